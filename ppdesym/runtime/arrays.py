"""Array operations for generated NumPy code.

The last axis runs over paths (or times), and has length 1 where a value is the same for all. A scalar may lack it.
"""

import math
import re
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppdesym.runtime.quantile import invert_normcdf

Array = Any  # an ndarray or a float
SAME_TIME = 1e-9  # times this close, as a share of the horizon, are one time
_PIVOT_TOLERANCE = 1e-12


def parameter(given: Mapping[str, Any], name: str, default: Array) -> Array:
    if name not in given:
        return np.float64(np.asarray(default).item()) if np.ndim(default) < 2 else default
    value = np.asarray(given[name], dtype=float)
    return value[..., None] if value.ndim else value[()]


def plain(value: Array) -> Array:
    """A value that is the same for all paths, without the paths' axis."""
    return value[..., 0] if np.ndim(value) > 1 else float(np.asarray(value).item())


def pack(values: list[Array], lanes: int) -> np.ndarray:
    """A table with a row for each lane and a column for each entry of the values."""
    sizes = [math.prod(np.shape(value)[:-1]) for value in values]
    table, column = np.empty((lanes, sum(sizes))), 0
    for value, size in zip(values, sizes, strict=True):
        table[:, column : column + size] = np.reshape(value, (size, -1)).T
        column += size
    return table


def less(a: Array, b: Array) -> Array:
    """1 or 0, or NaN for a NaN: a faulty path must not pass as false."""
    return _keep_nan(np.less(a, b), a, b)


def less_equal(a: Array, b: Array) -> Array:
    return _keep_nan(np.less_equal(a, b), a, b)


def _keep_nan(truth: Array, a: Array, b: Array) -> Array:
    faulty = np.isnan(a) | np.isnan(b)
    return np.where(faulty, np.nan, truth) if faulty.any() else truth.astype(float)


def where(condition: Array, a: Array, b: Array) -> Array:
    is_whole = getattr(a, "ndim", 0) > 1 and np.shape(condition) == a.shape[-1:] and np.shape(b) in ((), a.shape)
    if is_whole and np.abs(condition).min(initial=1.0) > 0:  # far cheaper than a choice in every entry
        return a
    if isinstance(condition, float) and not math.isnan(condition):
        chosen, other = (a, b) if condition else (b, a)
        if getattr(chosen, "ndim", 0) >= getattr(other, "ndim", 0):
            return chosen
    chosen, faulty = np.where(np.not_equal(condition, 0), a, b), np.isnan(condition)
    return np.where(faulty, np.nan, chosen) if faulty.any() else chosen


def times(a: Array, b: Array) -> Array:
    """The product, but 0 if either is 0: a branch that was not taken may hold NaN, and must pass nothing back."""
    product = a * b
    return product if math.isfinite(np.sum(product)) else np.where((a == 0) | (b == 0), 0.0, product)


def group_sums(value: Array, lanes: int, groups: int) -> np.ndarray:
    """Over each of so many equal runs of paths."""
    rows = np.shape(value)[:-1]
    return np.einsum("...l->...", np.broadcast_to(value, (*rows, lanes)).reshape(*rows, groups, -1))


def erf(x: Array) -> Array:
    from scipy import special

    return special.erf(x)


def normcdf(x: Array) -> Array:
    from scipy import special

    return special.ndtr(x)


def normcdf_inverse(p: Array) -> Array:
    """−∞ at 0, ∞ at 1, and NaN for what is no probability."""
    flat = np.ravel(p)
    inside = (flat > 0) & (flat < 1)
    quantiles = np.where(inside, flat, 0.5).astype(float, copy=False)
    invert_normcdf(quantiles)
    if not inside.all():
        quantiles = np.select([inside, flat == 0, flat == 1], [quantiles, -np.inf, np.inf], np.nan)
    return quantiles.reshape(np.shape(p))[()]


def mean_growth(z: Array) -> Array:
    return np.where(z == 0, 1.0, np.expm1(z) / np.where(z == 0, 1.0, z))


def dates_up_to(dates: Array, time: Array, horizon: float) -> Array:
    return np.searchsorted(np.ravel(dates), time + SAME_TIME * horizon, side="right").astype(float)


def knots_up_to(x: Array, knots: np.ndarray) -> Array:
    return _keep_nan(np.ravel(knots).searchsorted(x, side="right"), x, 0.0)


def pick(place: Array, array: np.ndarray) -> Array:
    """The entries at these places, counted row by row from 0; NaN for a NaN."""
    faulty = np.isnan(place)
    if faulty.any():
        return np.where(faulty, np.nan, pick(np.where(faulty, 0.0, place), array))
    return np.ravel(array)[np.asarray(place).astype(np.intp)]


def sort(vector: np.ndarray) -> np.ndarray:
    """One NaN spoils every rank."""
    ranked = np.sort(vector, axis=0)
    return np.where(np.isnan(ranked[-1]), np.nan, ranked)


def numbers(text: str, shape: tuple[int, ...]) -> np.ndarray:
    """Python compiles one string far faster than as many literals."""
    return np.array(text.split(), dtype=float).reshape(*shape, 1)


def running_mean(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values, axis=-1) / np.arange(1, values.shape[-1] + 1)


def fill(value: Array, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(value, (*shape, np.shape(value)[-1] if np.ndim(value) else 1))


def stack(*items: Array) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*map(np.atleast_1d, items)))


def join(*arrays: np.ndarray) -> np.ndarray:
    lanes = max(array.shape[-1] for array in arrays)
    return np.concatenate([np.broadcast_to(array, (*array.shape[:-1], lanes)) for array in arrays])


def dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if left.shape[-1] == 1:
        return np.tensordot(left[..., 0], right, axes=1)
    subscripts = {(3, 2): "ij...,j...->i...", (2, 3): "j...,jk...->k...", (3, 3): "ij...,jk...->ik..."}
    return np.einsum(subscripts[left.ndim, right.ndim], left, right)


def linspace(first: Array, last: Array, count: int) -> np.ndarray:
    return np.linspace(plain(first), plain(last), count)[:, None]


def cholesky(matrix: np.ndarray) -> np.ndarray:
    """The lower-triangular root. A zero pivot gives a zero column, and a negative one NaN."""
    root = np.zeros(matrix.shape)
    for j in range(len(matrix)):
        column = matrix[j:, j] - np.einsum("ik...,k...->i...", root[j:, :j], root[j, :j])
        vanishes = np.abs(column[0]) <= _PIVOT_TOLERANCE * np.abs(matrix[j, j])
        root[j:, j] = np.where(vanishes, 0.0, column / np.sqrt(np.where(vanishes, 1.0, column[0])))
    return root


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, or NaN for a matrix that is not finite."""
    sound = np.isfinite(matrix).all(axis=(0, 1))
    inverses = np.linalg.pinv(np.moveaxis(np.where(sound, matrix, 0.0), -1, 0), rcond=_PIVOT_TOLERANCE)
    return np.where(sound, np.moveaxis(inverses, 0, -1), np.nan)


_compiled = threading.local()  # a compiled numexpr program must not be shared between threads
_MOST_PROGRAMS = 4096
_WORD = re.compile(r"[^-+*/(),<>=\s]+\(?")  # with its bracket, if it is a function


def evaluate(expression: str, /, **operands: Array) -> np.ndarray:
    """numexpr, with every name given: `numexpr.evaluate` would look for missing ones among the caller's globals."""
    programs = _compiled.__dict__
    if expression not in programs:
        import numexpr

        if len(programs) >= _MOST_PROGRAMS:
            programs.clear()
        # numexpr would take an operand called `floor` for its own function, so it sees none of their names.
        aliases = {name: f"operand{place}" for place, name in enumerate(operands)}
        text = _WORD.sub(lambda word: aliases.get(word[0], word[0]), expression)
        signature = [(alias, np.double) for alias in aliases.values()]
        programs[expression] = numexpr.NumExpr(text, signature, optimization="none")
    return programs[expression](*operands.values(), ex_uses_vml=False)
