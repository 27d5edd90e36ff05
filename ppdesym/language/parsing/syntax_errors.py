"""Why a statement does not parse, in the writer's terms."""

import re
from dataclasses import dataclass

from lark import Token

from ppdesym.errors import SpecError
from ppdesym.language.parsing.building import span_of
from ppdesym.language.parsing.lookalikes import comma_in_number, splits_number
from ppdesym.language.parsing.syntax import CONTROLS, KEYWORDS
from ppdesym.language.parsing.tokens import OPENING_WORDS, ends_operand
from ppdesym.language.source import Source
from ppdesym.language.wording import listing, nearest

EXAMPLES = {
    "param": "param r = 0.03, weights = [1, 2]",
    "horizon": "horizon T = 1",
    "start": "start t = 0.1",
    "path": "path x = 1",
    "let": "let A = average(x)",
    "pde": "pde u_t + u_xx/2 = 0",
    "brownian": "brownian W, B",
    "correlation": "correlation W, B = 0.5",
    "sde": "sde dx = b*dt + s*dW",
    "driver": "driver f = -r*Y",
    "terminal": "terminal u = max(x - 1, 0)",
    "exact": "exact u = x",
    "origin": "origin 2025-01-06",
    "table": 'table rate(t) = "rates.csv"',
    "state": "state missed = 0",
    "update": "update missed = missed + 1 on dates",
    "pay": "pay 5 on [0.5, 1]",
    "boundary": "boundary u = 0 when x >= 2",
    "obstacle": "obstacle u >= max(1 - x, 0)",
    "maximize": "maximize sigma in [0.1, 0.2]",
    "minimize": "minimize a[3] in [-1, 1]",
}
_SYNONYMS = {
    **dict.fromkeys(("parameter", "parameters", "const", "constant"), "param"),
    **dict.fromkeys(("maturity", "expiry"), "horizon"),
    **dict.fromkeys(("var", "variable", "initial", "init"), "path"),
    **dict.fromkeys(("payoff", "final"), "terminal"),
    **dict.fromkeys(("def", "define", "function", "func"), "let"),
    "equation": "pde",
    "corr": "correlation",
    "generator": "driver",
    "wiener": "brownian",
    "solution": "exact",
    **dict.fromkeys(("date", "today"), "origin"),
    **dict.fromkeys(("pays", "payment", "cashflow", "receive"), "pay"),
    **dict.fromkeys(("barrier", "knockout"), "boundary"),
    "exercise": "obstacle",
    "memory": "state",
    **dict.fromkeys(("control", "controls", "sup"), "maximize"),
    "inf": "minimize",
}
_FORWARD = (
    "a spec runs backward from its horizon T: write `terminal` here, and in the equation turn the sign of `u_t` "
    "and put `T - t` for `t`. The value at time 0 is then that of your problem at time T"
)
_ALL_KEYWORDS = (*KEYWORDS, *dict.fromkeys(terminal.lower() for terminal in OPENING_WORDS.values()))
_CLOSERS = {"(": ")", "[": "]"}
_TAKE_LISTS = ("param", "path", "let", "brownian", "state", "table")
_WITHOUT_EQUALS = ("pay", "obstacle")


def intended_keyword(word: str) -> str | None:
    return _SYNONYMS.get(word.lower()) or (nearest(word, _ALL_KEYWORDS) if 1 < len(word) < 20 else None)


def _a_statement(keyword: str) -> str:
    return f"{'an' if keyword in ('update', 'obstacle') else 'a'} `{keyword}` statement"


@dataclass(frozen=True)
class Statement:
    """The tokens of one statement, and the first of the next."""

    source: Source
    tokens: list[Token]
    following: Token | None

    @property
    def end(self) -> int:
        return span_of(self.following).start if self.following else len(self.source.text)

    def check_quotes(self, has_strays: bool) -> None:
        """A table's `=` is followed by quoted text, which stands nowhere else."""
        is_table = bool(self.tokens) and self._keyword == "table"
        for at, token in enumerate(self.tokens):
            following = self.tokens[at + 1].type if at + 1 < len(self.tokens) else None
            if is_table and token == "=" and following != "TEXT":
                fix = f"{self._example}; for knots and values in the spec itself, use `interp`"
                raise self._error(token, "a table's `=` is followed by a file's name in double quotes", fix)
            if token.type == "TEXT" and not is_table and not has_strays:
                is_file = re.search(r"\.[A-Za-z]\w+.$", token)
                fix = f"a file is read by a statement like `{EXAMPLES['table']}`"
                message = "quoted text has no meaning here"
                raise self._error(token, message, fix if is_file else "remove the quotation marks")

    def check_brackets(self) -> None:
        opened: list[Token] = []
        for token in self.tokens:
            if token in _CLOSERS:
                opened.append(token)
            elif token in (")", "]"):
                if not opened:
                    raise self._error(token, f"this `{token}` closes no bracket", "remove it, or add the opening one")
                opener = opened.pop()
                if token != _CLOSERS[opener]:
                    message = f"this `{opener}` is closed by `{token}` on line {token.line}"
                    raise self._error(opener, message, f"close it with `{_CLOSERS[opener]}`")
        if opened:
            raise self._error(opened[-1], f"this `{opened[-1]}` is never closed", f"add `{_CLOSERS[opened[-1]]}`")

    def explain(self, at: int, expected: set[str]) -> SpecError:
        """The parser stopped at token `at`, which may be the end, and would have taken one of the types `expected`."""
        if at == 0:
            return self._not_a_keyword(0)
        if self._keyword == "origin":
            return self._error(self.tokens[min(at, len(self.tokens) - 1)], "`origin` takes one date", self._example)
        if self._keyword == "table":
            token = self.tokens[min(at, len(self.tokens) - 1)]
            return self._error(token, "a table has a name, one or two variables in brackets, and a file", self._example)
        if misplaced := self._control_clause(at, expected) or self._event_clause(at):
            return misplaced
        if at == len(self.tokens):
            return self._unfinished(expected)
        previous, token = self.tokens[at - 1], self.tokens[at]
        if token in (*KEYWORDS, "and", "or", "not") and "NAME" in expected and not self._lacks_operand(at, expected):
            return self._error(token, f"`{token}` is a reserved word", f"choose another name, such as `{token}_`")
        for comma in (at - 1, at):
            if splits_number(self.tokens, comma):
                return comma_in_number(self.source, span_of(self.tokens[comma]).start)
        if "=" not in self.tokens[:at] and self._keyword not in ("pde", *_WITHOUT_EQUALS, *CONTROLS):
            return self._bad_opening(at)
        if token == "=":
            return self._stray_equals(at)
        if ends_operand(previous) and token.type in ("NAME", "NUMBER", "DATE", "LPAR"):
            return self._side_by_side(at)
        if token == "," and ends_operand(previous):
            return self._stray_comma(at)
        if token == "not":
            return self._error(token, f"`not` cannot follow `{previous}`", "put `not` and its condition in brackets")
        if "NUMBER" in expected:
            fix = "a comment starts with `#`" if previous + token in ("//", "/*") else None
            return self._error(token, f"a value is missing between `{previous}` and `{token}`", fix)
        return self._error(token, f"`{token}` cannot follow `{previous}`", self._example)

    @property
    def _keyword(self) -> str:
        return self.tokens[0].type.lower()

    @property
    def _example(self) -> str:
        return f"write it like `{EXAMPLES[self._keyword]}`"

    def _error(self, token: Token, message: str, fix: str | None = None) -> SpecError:
        return self.source.error(span_of(token), message, fix)

    def _after(self, at: int) -> str:
        return str(self.tokens[at + 1]) if at + 1 < len(self.tokens) else ""

    def _inside_brackets(self, at: int) -> bool:
        return sum((token in ("(", "[")) - (token in (")", "]")) for token in self.tokens[:at]) > 0

    def _lacks_operand(self, at: int, expected: set[str]) -> bool:
        return "NUMBER" in expected and self.tokens[at] not in KEYWORDS

    def _control_clause(self, at: int, expected: set[str]) -> SpecError | None:
        """The mistake, if it is in the frame `NAME in [LOW, HIGH]`, or in an `in` elsewhere."""
        previous, token = self.tokens[at - 1], self.tokens[min(at, len(self.tokens) - 1)]
        if self._keyword not in CONTROLS:
            fix = "compare, as in `a <= x <= b`; a control is declared by `maximize` or `minimize`"
            is_stray = token.type == "IN" and at < len(self.tokens)
            return self._error(token, f"`in` cannot stand in {_a_statement(self._keyword)}", fix) if is_stray else None
        if "IN" in expected:
            if previous in ("u", "Y"):
                fix = f"name what is chosen, as in `{EXAMPLES[self._keyword]}`; `terminal` and `driver` give the aim"
                return self._error(previous, f"`{self.tokens[0]}` declares a control, not the unknown", fix)
            return self._error(token, "each control needs `in` and a range of its own", self._example)
        if previous.type == "IN" or (token in (",", "]") and ends_operand(previous) and self._inside_brackets(at)):
            return self._error(token, "a control's range is two bounds in square brackets", self._example)
        if previous == "]" and not self._inside_brackets(at):
            fix = "put a comma before another control; another statement needs its own keyword"
            return self._error(token, f"`{self.source.quote(span_of(token))}` cannot follow a control's range", fix)
        return None

    def _event_clause(self, at: int) -> SpecError | None:
        """The mistake, if it is in `on` or `when`, or in an `=` where an event has none."""
        keyword, token = self._keyword, self.tokens[min(at, len(self.tokens) - 1)]
        words, is_end = {each.type for each in self.tokens[:at]}, at == len(self.tokens)
        is_cut = ends_operand(self.tokens[at - 1]) and ("EQUAL" in words or keyword == "pay")
        is_stray = not is_end and (token.type in ("ON", "WHEN") or token in ("at", "if", "every", "from"))
        if is_cut and (is_end or is_stray) and keyword == "boundary" and "WHEN" not in words:
            fix = "write `boundary u = VALUE when CONDITION`, and then `on DATES` if it is tested on those only"
            return self._error(token, "a boundary needs `when` and a condition after its value", fix)
        if is_stray and token in ("when", "if") and keyword in ("pay", "update", "obstacle"):
            fix = "put the condition in the value, with `where(condition, a, b)`"
            return self._error(token, f"`{keyword}` takes no condition", fix)
        if is_cut and (is_end or is_stray) and keyword in ("pay", "update") and "ON" not in words:
            return self._error(token, f"`{keyword}` needs `on` and its dates", self._example)
        if not is_end and token.type in ("ON", "WHEN") and not self._inside_brackets(at):
            place = "here" if token.type in words or "ON" in words else f"in {_a_statement(keyword)}"
            return self._error(token, f"`{token}` cannot stand {place}", self._example)
        if not is_end and token == "=" and keyword in _WITHOUT_EQUALS and not self._inside_brackets(at):
            return self._error(token, f"`{keyword}` takes no `=`", self._example)
        return None

    def _not_a_keyword(self, at: int) -> SpecError:
        token = self.tokens[at]
        keyword = intended_keyword(token)
        listed = f"the keywords are {listing(_ALL_KEYWORDS, most=30)}; `#` starts a comment"
        fix = f"did you mean `{keyword}`?" if keyword else listed
        if token.lower() in ("initial", "init"):
            fix = _FORWARD if self._after(at) in ("u", "condition") else "write `path`: its `=` gives the first value"
        word = self.source.quote(span_of(token))
        return self._error(token, f"a statement starts with a keyword, and `{word}` is not one", fix)

    def _unfinished(self, expected: set[str]) -> SpecError:
        last = self.tokens[-1]
        if last == ",":
            return self._error(last, "nothing follows this comma", "remove it")
        if self._keyword == "pde" and "=" not in self.tokens and ends_operand(last):
            return self._error(last, "the equation has no `=`", "end it with `= 0`")
        if "NUMBER" in expected:
            return self._error(last, f"a value is missing after `{last}`")
        missing = "a name" if "NAME" in expected else "`=` and a value"
        return self._error(last, f"`{self.source.quote(span_of(last))}` must be followed by {missing}", self._example)

    def _bad_opening(self, at: int) -> SpecError:
        """Something is wrong between the keyword and `=`."""
        previous, token = self.tokens[at - 1], self.tokens[at]
        keyword, fix = self._keyword, self._example
        if token.type == "NAME" and previous.line != token.line and keyword == "brownian":
            return self._side_by_side(at)
        if token == "[" and keyword == "correlation":
            fix = "correlate the entries of a vector with one number or a matrix: `correlation W = rho`"
        elif token == "[" and keyword == "sde":
            fix = "a vector path has one sde for all entries: `sde dx = [b1, b2]*dt + dot(A, dW)`"
        elif token == "[" and keyword == "update":
            fix = "`update` replaces a whole name: choose entries with `where`, or list them all in `[...]`"
        elif token == "," and keyword == "correlation":
            fix = "give each pair a `correlation` statement of its own"
        elif keyword == "let" and self._inside_brackets(at):
            fix = "a function's arguments are names, as in `let call(K) = max(S - K, 0)`"
        elif token == "(" and keyword == "param":
            fix = "declare a function with `let`, as in `let r(t) = 0.03 + 0.01*t`"
        elif token == "(" and previous.type == "NAME":
            fix = f"leave out the arguments: `{EXAMPLES[keyword]}`"
        message = f"`{self.source.quote(span_of(token))}` cannot follow `{self.source.quote(span_of(previous))}`"
        return self._error(token, f"{message} in {_a_statement(keyword)}", fix)

    def _stray_equals(self, at: int) -> SpecError:
        previous, token = self.tokens[at - 1], self.tokens[at]
        if previous == "=" and self.tokens[:at].count(previous) == 1 and not self._inside_brackets(at):
            return self._error(token, "`==` is not an operator", "write a single `=`")
        if self._after(at) in ("<", ">"):
            return self._error(token, f"`={self._after(at)}` is not an operator", f"write `{self._after(at)}=`")
        if self._after(at) == "=" or self._inside_brackets(at):
            fix = "compare with <, <=, > or >=, as in `a <= x <= a`; arguments are given by position"
            return self._error(token, "there is no test for equality", fix)
        if not ends_operand(previous):
            return self._error(token, f"a value is missing between `{previous}` and `=`")
        return self._error(token, "this is a second `=`", "a comma or a keyword may be missing before it")

    def _stray_comma(self, at: int) -> SpecError:
        token = self.tokens[at]
        if self._inside_brackets(at):
            return self._error(token, "a comma cannot stand inside these brackets", "write a vector as `[a, b]`")
        fix = "write a vector as `[a, b]`; another statement needs its own keyword"
        return self._error(token, "only one value can stand here, and a comma follows it", fix)

    def _side_by_side(self, at: int) -> SpecError:
        previous, token = self.tokens[at - 1], self.tokens[at]
        left, right = (self.source.quote(span_of(each)) for each in (previous, token))
        starts_line, after = previous.line != token.line, self._after(at)
        inside = self._inside_brackets(at)
        if token.type == "NAME" and not inside:
            if after == "=" and "=" in self.tokens[:at] and self._keyword in _TAKE_LISTS:
                fix = f"put a comma before it, or a keyword such as `{self._keyword}`"
                return self._error(token, f"the declaration of `{right}` is not separated from the one before", fix)
            if starts_line and (after.isidentifier() or (after == "=" and "=" in self.tokens[:at])):
                return self._not_a_keyword(at)
        if previous.type == "POSITIVE_PART":
            fix = "`^+` is the positive part: put `*` or `+` after it, or leave out the `+` for a power"
        elif previous.type == token.type == "NUMBER":
            fix = "write one number with no space or second point in it, or put `*` or a comma between them"
        elif starts_line:
            fix = "a statement runs on until the next keyword: add `+`, `*` or a keyword"
        else:
            product = "`*` between them" if previous in (")", "]") or token == "(" else f"`{left}*{right}`"
            fix = f"write {product}: a product needs its `*`" + (", and a list its commas" if inside else "")
        return self._error(token, f"an operator is missing between `{left}` and `{right}`", fix)
