"""Values given at solve time, in place of those in the spec."""

import reprlib
import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real

import numpy as np

from ppdesym.errors import InputError, SpecError, printable
from ppdesym.language import limits, tree
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import FIXED, NodeTable
from ppdesym.language.checking.scope import Scope
from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.parser import parse_expression
from ppdesym.language.parsing.syntax import Syntax
from ppdesym.language.source import Source
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import describe, listing, nearest

_NOT_PARAMETERS = {
    "let": "it is a `let`; declare it with `param` to set it",
    "path": "it is a path; give it a history, or write its past with a parameter, as in `path x = x0`",
    "brownian": "it is a Brownian motion",
}


def read_overrides(overrides: Mapping[str, object], scope: Scope, vocabulary: Vocabulary) -> dict[str, tree.Value]:
    if not isinstance(overrides, Mapping):
        raise InputError(f"parameters are given as a dict, such as {{'sigma': 0.3}}, not as {_shown(overrides)}")
    values = {}
    for given, value in overrides.items():
        name = unicodedata.normalize("NFKC", str(given)).strip()
        _require_parameter(name, scope)
        values[name] = read_value(value, f"`{name}`", vocabulary)
    return values


def _require_parameter(name: str, scope: Scope) -> None:
    clause = scope.declarations.get(name)
    if clause and clause.keyword not in _NOT_PARAMETERS:
        return
    if clause:
        raise InputError(f"`{name}` is not a parameter: {_NOT_PARAMETERS[clause.keyword]}")
    known = [other for other, clause in scope.declarations.items() if clause.keyword not in _NOT_PARAMETERS]
    similar = nearest(name, known)
    fix = f"did you mean `{similar}`?" if similar else f"the parameters are {listing(known)}"
    if name in ("t", "start"):
        fix = "the start time is chosen with `--at` (`at=` in Python)"
    raise InputError(printable(f"unknown parameter `{name[: limits.NAME_CHARACTERS]}`; {fix}"))


def read_value(value: object, subject: str, vocabulary: Vocabulary) -> tree.Value:
    """A number, nested sequences or an array of numbers, or a constant written in the language, as a fresh array."""

    def refusal(reason: str) -> InputError:
        return InputError(printable(f"cannot set {subject} to {_shown(value)}: {reason}"))

    try:
        array = _evaluate(value, vocabulary) if isinstance(value, str) else _numbers(value)
    except SpecError as error:
        first = error.diagnostics[0]
        raise refusal(f"{first.message}; {first.fix}" if first.fix else first.message) from None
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


def _numbers(value: object) -> tree.Value | None:
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    is_real = array.dtype.kind in "biuf" or (
        array.dtype.kind == "O" and all(isinstance(entry, Real | Decimal) for entry in array.flat)
    )
    return np.array(array, dtype=np.float64, order="C") if is_real and not np.ma.is_masked(value) else None


def _evaluate(text: str, vocabulary: Vocabulary) -> tree.Value:
    source = Source(text)
    term = parse_expression(source)
    for name in term.names():
        if name.word != "pi":
            raise source.error(
                name.span, f"`{name.word}` is not a number", "write a constant, like 0.3, 1/12 or [1, 2]"
            )
    nodes = NodeTable(source, vocabulary)
    scope = Scope(Syntax(source, (), (), frozenset()), Mistakes())
    node = Expressions(scope, nodes, vocabulary).check(term)
    nodes.require(node, FIXED, "a value")
    return nodes.evaluator.finite(node)
