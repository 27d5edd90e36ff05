"""Correlations: each on its own, then all together."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ppdesym.language import limits, tree
from ppdesym.language.checking.node_table import NodeTable
from ppdesym.language.wording import describe, listing

_ROUNDING = 1e-10

Shapes = Mapping[str, tree.Shape]


def check_one(nodes: NodeTable, correlation: tree.Correlation, shapes: Shapes) -> None:
    first, second, rho, value = correlation.first, correlation.second, correlation.rho, correlation.value
    allowed = _allowed_shapes(shapes[first], shapes[second], is_own=first == second)
    if rho.shape not in allowed:
        pair = f"`{first}`" if first == second else f"`{first}` and `{second}`"
        raise nodes.error(
            rho, f"the correlation of {pair} must be {listing(map(describe, allowed), 'or')}, but {nodes.is_a(rho)}"
        )
    is_block = first == second and value.ndim == 2
    if is_block and abs(value.diagonal() - 1).max() > _ROUNDING:
        at = int(abs(value.diagonal() - 1).argmax())
        raise nodes.error(rho, f"a correlation matrix has 1 on its diagonal, but {_entry(value, (at, at))}")
    if abs(value).max() > 1 + (_ROUNDING if is_block else 0):
        found = _entry(value, _largest(abs(value))) if value.ndim else nodes.has_value(rho)
        raise nodes.error(rho, f"a correlation must lie between -1 and 1, but {found}")
    if is_block and abs(value - value.T).max() > _ROUNDING:
        place = _largest(abs(value - value.T))
        message = f"a correlation matrix must be symmetric, but {_entry(value, place)} and {_entry(value, place[::-1])}"
        raise nodes.error(rho, message)
    if first == second and not is_block and (length := shapes[first][0]) > 1 and value < -1 / (length - 1) - _ROUNDING:
        message = f"with the correlation {value:.12g} the matrix of `{first}` is not positive semidefinite"
        raise nodes.error(rho, message, f"{length} motions can share a correlation no lower than -1/{length - 1}")


def _allowed_shapes(first: tree.Shape, second: tree.Shape, is_own: bool) -> list[tree.Shape]:
    if is_own:
        return [(), first + first]
    if not (first and second):
        return list(dict.fromkeys([(), first + second]))
    return [(), first, first + second] if first == second else [first + second]


def _largest(values: tree.Value) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(values.argmax(), values.shape)))


def _entry(values: tree.Value, place: tuple[int, ...]) -> str:
    return f"entry [{', '.join(str(index + 1) for index in place)}] is {values[place]:.12g}"


def check_together(nodes: NodeTable, correlations: Sequence[tree.Correlation], shapes: Shapes) -> None:
    """The matrix over all Brownian motions must be positive semidefinite."""
    for group in _linked(correlations):
        lengths = {name: math.prod(shapes[name]) for each in group for name in (each.first, each.second)}
        is_uniform = not any(each.value.ndim for each in group)
        side = len(lengths) if is_uniform else sum(lengths.values())
        if side**2 > limits.MATRIX_ENTRIES:
            message = f"the correlation matrix is too large: the limit is {limits.MATRIX_ENTRIES:,} entries"
            raise nodes.source.error(group[-1].span, message, "one number for a whole vector has no such limit")
        for matrix in _reduced(group, lengths) if is_uniform else [_dense(group, lengths, shapes)]:
            try:
                np.linalg.cholesky(matrix + _ROUNDING * len(matrix) * np.eye(len(matrix)))
            except np.linalg.LinAlgError:
                message = (
                    f"the correlation matrix of {listing(f'`{name}`' for name in lengths)} is not positive "
                    f"semidefinite: it has the eigenvalue {np.linalg.eigvalsh(matrix)[0]:.3g}"
                )
                fix = "no Brownian motions have all these correlations at once; bring some nearer to 0"
                raise nodes.source.error(group[-1].span, message, fix) from None


def _linked(correlations: Sequence[tree.Correlation]) -> list[list[tree.Correlation]]:
    """The statements, in groups that share no Brownian motion."""
    leaders: dict[str, str] = {}

    def leader(name: str) -> str:
        while (above := leaders.setdefault(name, name)) != name:
            leaders[name] = leaders[above]
            name = above
        return name

    for each in correlations:
        first, second = leader(each.first), leader(each.second)
        leaders[second] = first
    groups: dict[str, list[tree.Correlation]] = {}
    for each in correlations:
        groups.setdefault(leader(each.first), []).append(each)
    return list(groups.values())


def _reduced(group: Sequence[tree.Correlation], lengths: Mapping[str, int]) -> list[tree.Value]:
    """Two small matrices with the eigenvalues of the whole one, when every correlation is a single number.

    The whole matrix is then unchanged by permuting the entries of the vectors, so it acts separately on the vectors'
    means and on the deviations from those means.
    """
    place = {name: at for at, name in enumerate(lengths)}
    means, deviations = np.eye(len(place)), np.eye(len(place))
    for each in group:
        i, j, rho = place[each.first], place[each.second], float(each.value)
        n, m = lengths[each.first], lengths[each.second]
        if i == j:
            means[i, i] = 1 + (n - 1) * rho
            deviations[i, i] = 1 - rho if n > 1 else 1
        elif n == m > 1:
            means[i, j] = means[j, i] = deviations[i, j] = deviations[j, i] = rho
        else:
            means[i, j] = means[j, i] = rho * math.sqrt(n * m)
    return [means, deviations]


def _dense(group: Sequence[tree.Correlation], lengths: Mapping[str, int], shapes: Shapes) -> tree.Value:
    ends = np.cumsum(list(lengths.values()))
    rows = {name: slice(end - length, end) for (name, length), end in zip(lengths.items(), ends, strict=True)}
    matrix = np.zeros((ends[-1], ends[-1]))
    for each in group:
        size, block = (lengths[each.first], lengths[each.second]), each.value
        if each.first != each.second and shapes[each.first] and shapes[each.second] and block.ndim < 2:
            block = np.eye(size[0]) * block
        block = block.reshape(size) if block.ndim else block
        matrix[rows[each.first], rows[each.second]] = block
        matrix[rows[each.second], rows[each.first]] = block.T
    np.fill_diagonal(matrix, 1)
    return matrix
