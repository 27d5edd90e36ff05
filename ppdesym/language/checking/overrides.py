"""Values given at solve time, in place of those in the spec."""

import datetime
import reprlib
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real

import numpy as np

from ppdesym.dates import is_date, years_between
from ppdesym.errors import InputError, SpecError, printable
from ppdesym.language import limits, tree
from ppdesym.language.checking.calendar import Calendar
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import FIXED, NodeTable
from ppdesym.language.checking.scope import Scope
from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.parser import parse_expression
from ppdesym.language.parsing.syntax import CONTROLS, Syntax
from ppdesym.language.source import Source
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import describe, listing, nearest

_NOT_PARAMETERS = {
    "let": "it is a `let`; declare it with `param` to set it",
    "state": "it is a state, which follows from the past; give its first value by a `param` to set that",
    **dict.fromkeys(CONTROLS, "it is a control, which the solver chooses; give its bounds by a `param` to set those"),
    "brownian": "it is a Brownian motion",
}


class _NoOrigin(Exception):
    pass


def read_overrides(
    overrides: Mapping[str, object], scope: Scope, vocabulary: Vocabulary, origin: datetime.date | None
) -> dict[str, tree.Value]:
    """The value of each parameter that is set, and the constant past of each path."""
    if not isinstance(overrides, Mapping):
        raise InputError(f"parameters are given as a dict, such as {{'sigma': 0.3}}, not as {_shown(overrides)}")
    values = {}
    for given, value in overrides.items():
        name = plain_name(given)
        _require_parameter(name, scope)
        if name in scope.functions:
            continue  # a table, which is read when its turn comes
        values[name] = read_value(value, f"`{name}`", vocabulary, origin)
    return values


def plain_name(name: object) -> str:
    """As the language reads it."""
    return unicodedata.normalize("NFKC", str(name)).strip()


def _require_parameter(name: str, scope: Scope) -> None:
    clause = scope.declarations.get(name)
    if clause and clause.keyword not in _NOT_PARAMETERS:
        return
    if clause:
        raise InputError(f"`{name}` is not a parameter: {_NOT_PARAMETERS[clause.keyword]}")
    known = [other for other, clause in scope.declarations.items() if clause.keyword not in _NOT_PARAMETERS]
    similar = nearest(name, known)
    parameters = listing(other for other in known if other not in scope.paths)
    fix = f"did you mean `{similar}`?" if similar else f"the parameters are {parameters}"
    if name == "origin":
        fix = "the date of t = 0 is chosen with `--origin` (`origin=` in Python)"
    if name in ("t", "start"):
        fix = "the start time is chosen with `--at` (`at=` in Python)"
    raise InputError(printable(f"unknown parameter `{name[: limits.NAME_CHARACTERS]}`; {fix}"))


def read_value(
    value: object, subject: str, vocabulary: Vocabulary, origin: datetime.date | None, is_time: bool = False
) -> tree.Value:
    """A number or a date, nested sequences or an array of them, or a constant of the language, as a fresh array."""

    def refusal(reason: str) -> InputError:
        return InputError(printable(f"cannot set {subject} to {_shown(value)}: {reason}"))

    try:
        array = _evaluate(value, vocabulary, origin, is_time) if isinstance(value, str) else _numbers(value, origin)
    except SpecError as error:
        first = error.diagnostics[0]
        raise refusal(f"{first.message}; {first.fix}" if first.fix else first.message) from None
    except _NoOrigin:
        raise refusal(
            "a date needs an origin: add `origin YYYY-MM-DD` to the spec, or give `--origin` (`origin=` in Python)"
        ) from None
    except OverflowError:
        raise refusal("it is too large") from None
    if array is None or array.ndim > 2 or array.size == 0:
        raise refusal("give a real number, a list of them, or a list of rows of one length")
    if max(array.shape, default=1) > limits.VECTOR_LENGTH or array.size > limits.MATRIX_ENTRIES:
        most = f"{limits.VECTOR_LENGTH:,} entries in a vector and {limits.MATRIX_ENTRIES:,} in a matrix"
        raise refusal(f"{describe(array.shape)} is too large: the limit is {most}")
    if not np.isfinite(array).all():
        raise refusal("only finite numbers can be used")
    return array


def _shown(value: object) -> str:
    try:
        return " ".join(reprlib.repr(value).split())
    except ValueError:  # Python will not print an integer of thousands of digits
        return "that"


def _numbers(value: object, origin: datetime.date | None) -> tree.Value | None:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    if array.dtype.kind == "M":
        array = array.astype("datetime64[s]").astype(object)
    if array.dtype.kind in "OU":
        array = np.array([_as_time(entry, origin) for entry in array.flat], dtype=object).reshape(array.shape)
    is_real = array.dtype.kind in "biuf" or (array.dtype.kind == "O" and all(entry is not None for entry in array.flat))
    return np.array(array, dtype=np.float64, order="C") if is_real and not np.ma.is_masked(value) else None


def _as_time(entry: object, origin: datetime.date | None) -> object:
    """A date as its time, a number as it is, and None for anything else."""
    if isinstance(entry, str) and is_date(entry):
        entry = datetime.date.fromisoformat(entry)
    if not isinstance(entry, datetime.date) or entry != entry:  # pandas' missing date differs from itself
        return entry if isinstance(entry, Real | Decimal) else None
    if origin is None:
        raise _NoOrigin
    return years_between(origin, entry)


def _evaluate(text: str, vocabulary: Vocabulary, origin: datetime.date | None, is_time: bool) -> tree.Value:
    source = Source(text)
    term = parse_expression(source, among_dates=is_time or origin is not None)
    for name in term.names():
        if name.word != "pi":
            raise source.error(
                name.span, f"`{name.word}` is not a number", "write a constant, like 0.3, 1/12 or [1, 2]"
            )
    nodes = NodeTable(source, vocabulary)
    scope = Scope(Syntax(source, (), (), frozenset()), Mistakes())
    node = Expressions(scope, nodes, vocabulary, Calendar(source, origin)).check(term)
    nodes.require(node, FIXED, "a value")
    return nodes.evaluator.finite(node)
