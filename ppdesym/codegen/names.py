"""Identifiers for generated code, which resemble the user's names and can clash with nothing."""

import keyword
import unicodedata
from collections.abc import Iterable

from ppdesym.codegen.graph import Level, Value
from ppdesym.symbolic.expressions.functions import Pick
from ppdesym.symbolic.expressions.nodes import Role, Variable

#: All that a generated function mentions without asking `Names`. Library functions are reached through `np`, `ops` and
#: `vm`, and `ops.evaluate` hides its operands' names from numexpr, so no library adds to this list.
_OURS = """np ops vm TILE abs len min range p clock past fixed timed state normals uniforms given out
tape seed sums group points total before work start first count step i j k l"""
# Longer names are closer to the user's, but two of them must fit on a line.
_LONGEST_NAME = 32
# Past this, a name spelt from a formula is harder to read than a number.
_LONGEST_PHRASE = 22
_MULTIPLES = {0.5: "half", 2.0: "twice"}
_NOUNS = frozenset(["sum", "prod", "max", "min", "dot", "cholesky", "inverse", "sort"])


class Names:
    """One function's identifiers. Each is given out once, in the form that Python compares: NFKC."""

    def __init__(self) -> None:
        self._taken = {*_OURS.split(), *keyword.kwlist}
        self._counts: dict[str, int] = {}
        self._given: dict[Value | Variable, str] = {}

    def copy(self) -> "Names":
        other = Names()
        other._taken, other._counts, other._given = set(self._taken), dict(self._counts), dict(self._given)
        return other

    def reserve(self, variables: Iterable[Variable]) -> None:
        """Name these now, the user's first, so that it is ours that give way."""
        for variable in sorted(variables, key=lambda v: "#" in v.name or v.role is Role.TIME):
            if variable not in self._given:
                self._given[variable] = self.fresh(variable.name)

    def of(self, value: Value, wish: str | None = None) -> str:
        """The value's identifier: its own name, else `wish`, else its formula in words, else a number."""
        key, own = (value.detail, value.detail.name) if value.op == "input" else (value, value.name)
        if key not in self._given:
            wish = own or wish or _phrase(value)
            self._given[key] = self.fresh(wish) if wish else self._numbered("tmp" if value.level is Level.LANE else "c")
        return self._given[key]

    def fresh(self, wish: str) -> str:
        stem = _identifier(wish)
        if stem in self._taken:
            ours = keyword.iskeyword(stem) or stem in _OURS.split()
            if not ours or f"{stem}_" in self._taken:
                return self._numbered(f"{stem}_", 2)
            stem += "_"
        self._taken.add(stem)
        return stem

    def _numbered(self, stem: str, first: int = 1) -> str:
        count = self._counts.get(stem, first)
        while f"{stem}{count}" in self._taken:
            count += 1
        self._counts[stem] = count
        self._taken.add(f"{stem}{count}")
        return f"{stem}{count}"


def _identifier(wish: str) -> str:
    letters = unicodedata.normalize("NFKC", wish.partition("#")[0])
    # Python keeps names such as __debug__ for itself.
    name = "".join(c if f"_{c}".isidentifier() else "_" for c in letters).lstrip("_")
    name = name if name.isidentifier() else f"v{name}"
    # Outside ASCII a letter may fill two columns. The end is kept, since it tells x from x_next.
    room = _LONGEST_NAME if name.isascii() else _LONGEST_NAME // 2
    return unicodedata.normalize("NFKC", name if len(name) <= room else f"{name[: room - 8]}_{name[-7:]}")


def _is_monomial(value: Value, depth: int = 4) -> bool:
    if value.name or not value.args:
        return True
    return value.op == "*" and depth > 0 and all(_is_monomial(arg, depth - 1) for arg in value.args)


def _phrase(value: Value, depth: int = 4) -> str | None:
    """A short formula in words, such as sigma_sqrt_h."""
    if name := value.detail.name if value.op == "input" else value.name:
        return name.partition("#")[0]
    if value.operands != value.args:
        stem = _phrase(value.args[-1], 1)
        return stem and f"{stem}_{'entry' if value.detail.node is Pick else 'passed'}"
    if not depth or not 1 <= len(value.args) <= 2:
        return None
    words = [_phrase(arg, depth - 1) for arg in value.args]
    first, last = value.args[0], value.args[-1]
    match value.op:
        case "*" | "/" if not _is_monomial(first):
            return None  # exp_x_y would be read as exp(x*y)
        case "*" if first is last:
            words[1] = "squared"
        case "*" if first.op == "number":
            words[0] = _MULTIPLES.get(first.detail)
        case "*":
            pass
        case "/":
            words.insert(1, "over")
        case "negative":
            words.insert(0, "minus")
        case "entry":
            words.append(str(value.detail[0] + 1))  # the language counts from 1
        case "call":
            words.insert(0, value.detail.name)
        case op if op in _NOUNS:
            words.insert(0, op)
        case _:
            return None
    phrase = "_".join(filter(None, words))
    return phrase if all(words) and len(phrase) <= _LONGEST_PHRASE else None
