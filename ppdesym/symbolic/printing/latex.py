"""Expressions in LaTeX, for pdfLaTeX with amsmath as well as MathJax."""

import re
import unicodedata
from collections.abc import Sequence

from ppdesym.symbolic.expressions.nodes import Expr, Role, Stack, Variable, shape_of
from ppdesym.symbolic.printing.text import Binding, Printed, TextPrinter

_SMALL_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi"
_CAPITAL_GREEK = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_GREEK = frozenset(f"{_SMALL_GREEK} chi psi omega {_CAPITAL_GREEK}".split())

_WORDS = {"<=": r"\le", ">=": r"\ge", "and": r"\land", "or": r"\lor", "not": r"\lnot"}
_FUNCTIONS = {
    **{name: f"\\{name}" for name in ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "max", "min")},
    **{"atan": r"\arctan", "sum": r"\sum", "prod": r"\prod", "normcdf": r"\Phi", "normpdf": r"\varphi"},
}


def _character(character: str) -> str:
    if character.isascii():
        return r"\_" if character == "_" else character
    letter = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    name = letter[2].lower().replace("lamda", "lambda") if letter else ""
    name = name.capitalize() if letter and letter[1] == "CAPITAL" else name
    return f"{{\\{name}}}" if name in _GREEK else f"\\text{{{character}}}"


def _letters(word: str) -> str:
    if word in _GREEK:
        return f"\\{word}"
    text = "".join(map(_character, word))
    return text if len(word) == 1 or word.isdigit() else f"\\mathrm{{{text}}}"


class LatexPrinter(TextPrinter):
    def word(self, word: str) -> str:
        return _WORDS.get(word, word)

    def prose(self, text: str) -> str:
        return rf"\text{{{text}}}"

    def name(self, name: str) -> str:
        parts = re.fullmatch(r"([^_]+)_(.+)", name) or re.fullmatch(r"([^_0-9]+)([0-9]+)", name)
        return f"{_letters(parts[1])}_{{{_letters(parts[2])}}}" if parts else _letters(name)

    def number(self, text: str) -> Printed:
        digits, _, exponent = text.partition("e")
        if not exponent:
            return Printed(text)
        return Printed(("" if digits == "1" else rf"{digits} \cdot ") + f"10^{{{exponent}}}", Binding.PRODUCT)

    def group(self, text: str) -> str:
        return rf"\left({text}\right)"

    def call(self, name: str, args: Sequence[Expr]) -> Printed:
        inside = ", ".join(map(self, args))
        if name == "sqrt":
            return Printed(rf"\sqrt{{{inside}}}")
        if name == "abs":
            return Printed(rf"\left|{inside}\right|")
        if name == "transpose":
            return Printed(rf"{{{self.within(args[0], Binding.ATOM)}}}^{{\top}}", Binding.POWER)
        return Printed(_FUNCTIONS.get(name, rf"\operatorname{{{''.join(map(_character, name))}}}") + self.group(inside))

    def raised(self, base: Expr, exponent: Expr) -> Printed:
        return Printed(f"{{{self.within(base, Binding.ATOM)}}}^{{{self(exponent)}}}", Binding.POWER)

    def quotient(self, above: Sequence[Printed], below: Sequence[Printed]) -> Printed:
        top, bottom = (
            side[0].text if len(side) == 1 else r" \, ".join(self.grouped(each, Binding.PRODUCT) for each in side)
            for side in (above, below)
        )
        return Printed(rf"\frac{{{top}}}{{{bottom}}}" if below else top, Binding.PRODUCT)

    def indexed(self, array: Expr, indices: str) -> Printed:
        return Printed(f"{{{self.within(array, Binding.ATOM)}}}_{{{indices}}}")

    def array(self, items: Sequence[Expr]) -> Printed:
        rows = (" & ".join(map(self, item.args)) if isinstance(item, Stack) else self(item) for item in items)
        if not shape_of(items[0]):
            return Printed(rf"\left[{', '.join(rows)}\right]")
        return Printed(r"\begin{bmatrix}" + r" \\ ".join(f"{{}}{row}" for row in rows) + r"\end{bmatrix}")

    def node(self, expr: Expr) -> Printed:
        if isinstance(expr, Variable) and expr.role is Role.NOISE:
            return Printed(rf"\mathrm{{d}}{self.name(expr.name.removeprefix('d'))}")
        return super().node(expr)
