"""Notations from LaTeX, Python, spreadsheets and term sheets, each with how a spec writes it.

They are looked for only in a statement that does not parse, and only to word its fix. A fix that begins with
"write `...`" gives the text to put in place of what the message underlines.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal

from ppdesym.errors import SpecError
from ppdesym.language.source import Source, Span
from ppdesym.language.synonyms import meant_by
from ppdesym.language.wording import bracketed, one_line

# The patterns backtrack, so a longer statement gets the general messages.
_LONGEST = 600


def _nested(depth: int) -> str:
    return r"[(\[{](?:[^()\[\]{}]" + (f"|{_nested(depth - 1)}" if depth else "") + r")*[)\]}]"


_GROUP = _nested(5)
_PIECE = rf"(?:[^()\[\]{{}},]|{_GROUP})"
_BRACES, _ROUND = rf"(?=\{{){_GROUP}", rf"(?=\(){_GROUP}"
_NAME = r"[^\W\d_][^\W_]*"
_NUMBER = r"(?<![\w.])[0-9]+(?:\.[0-9]+)?"
_PARTIAL = r"(?:\\partial\b|∂)\s*"
_SQUARED = r"(?:²|\^2|\^\{2\})?\s*"
_UP_TO = r"\s*(?:<=?|≤|\\leq?)\s*"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_PER_YEAR = {"d": "/365", "w": "*7/365", "m": "/12", "y": ""}
_COMMANDS = {
    **dict.fromkeys(("cdot", "times"), "*"),
    **dict.fromkeys(("le", "leq"), "<="),
    **dict.fromkeys(("ge", "geq"), ">="),
    **{"lt": "<", "gt": ">", "ln": "log"},
}

Found = re.Match[str]
#: From a match and the whole spec's text to the fix, or to None if the match is something else after all.
Advice = Callable[[Found, str], str | None]


def _write(text: str, remark: str = "") -> str:
    return f"write `{one_line(text)}`{remark}"


def _inside(group: str) -> str:
    """Without its brackets, or LaTeX's `\\{` and `\\}`."""
    while re.fullmatch(_GROUP, group):
        group = re.sub(r"^\\(?=\{)|\\$", "", group[1:-1].strip())
    return group


def _tight(found: Found, text: str) -> str:
    """`text`, in brackets if a sign beside the match would split it."""
    before, after = found.string[: found.start()].rstrip(), found.string[found.end() :].lstrip()
    return bracketed(text) if before.endswith(("/", "^", "**")) or after.startswith(("^", "**")) else text


def _is_declared(name: str, spec: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name)}\s*(\[[^\]]*\])?\s*=", spec))


def _where(found: Found, spec: str) -> str:
    return _write(f"where({_inside(found['test'].strip())}, {found['yes'].strip()}, {found['no'].strip()})")


def _derivative(found: Found, spec: str) -> str:
    variables = re.findall(rf"{_PARTIAL}((?a:[A-Za-z]\w*))\s*(²|\^)?", found["by"] or found["under"])
    return _write("u_" + "".join(name * (2 if squared else 1) for name, squared in variables))


def _fraction(found: Found, spec: str) -> str:
    return _write(_tight(found, f"{bracketed(_inside(found[1]))}/{bracketed(_inside(found[2]))}"))


def _over_time(operator: str, operand: str, time: str | None) -> str:
    time = time or "t"
    operand = re.sub(rf"(?<=\w)(_{time}\b|_\{{{time}\}}|\({time}\))", "", operand.strip())
    operand = re.sub(rf"\b{time}\b", "t", _inside(operand))
    return _write(f"{operator}({operand})")


def _extreme(found: Found, spec: str) -> str:
    operator = "running_max" if found["which"] in ("sup", "max") else "running_min"
    so_far = rf"(?:0{_UP_TO})?([a-z])(?:{_UP_TO}[tT]|\s*(?:\\in|∈|in)\s*\[0, ?[tT]\])|([st])|0, ?[tT]"
    if found["of"] and (times := re.fullmatch(so_far, _inside(found["over"]))):
        return _over_time(operator, found["of"], times[1] or times[2])
    others = f"`{operator}(x, dates)` over dates, and `{operator.removeprefix('running_')}(v)` over entries"
    return f"`{operator}(x)` is over all times so far, {others}"


def _subscript(found: Found, spec: str) -> str:
    name, index = found[1], unicodedata.normalize("NFKC", found[2])
    declared = next((each for each in (name + index, f"{name}_{index}") if _is_declared(each, spec)), None)
    if declared or _is_declared(found[0], spec):
        return _write(declared or name + index)
    if index == "0":
        return _write(f"at({name}, 0)", f" for the value at time 0, or declare a parameter `{name}0`")
    return _write(f"{name}[{index}]", " for an entry of a vector") if index.isdigit() else _write(f"{name}_{index}")


def _tenor(found: Found, spec: str) -> str | None:
    keyword, unit = found.string.split()[0], found[2]
    is_name = keyword == "driver" if unit == "Y" else _is_declared(unit, spec)
    if is_name and keyword not in ("horizon", "start"):
        return None
    million = f"; {found[1]} million is `{found[1]}e6`" if unit in ("m", "M") and keyword != "horizon" else ""
    return _write(_tight(found, found[1] + _PER_YEAR[unit[0].lower()]), f", as times are in years{million}")


def _scaled(found: Found, spec: str) -> str | None:
    power = {"%": -2, "b": -4, "k": 3}[found[2][0]]
    number = Decimal(found[1]).scaleb(power)
    return None if _is_declared(found[2], spec) else _write(f"{number:f}", ", as a fraction" * (power < 0))


def _semicolon(found: Found, spec: str) -> str:
    keyword = found.string.split()[0]
    if keyword in ("param", "let"):
        return _write(",", " between declarations")
    return f"in its place put the keyword of the next declaration, such as `param`{' or `path`' * (keyword == 'path')}"


def _qualified(found: Found, spec: str) -> str:
    *_, module, name = found[0].split(".")
    return _write(meant_by(f"{module}.{name}") or meant_by(name) or name)


def _notations() -> Iterator[tuple[str, str, Advice]]:
    """What each is called, its pattern and its fix. One that can hold another comes before it."""
    test, yes, no = (rf"\s*(?P<{part}>(?!\s){_PIECE}+{'?' * (part != 'no')})" for part in ("test", "yes", "no"))
    value_starts = r"(?<=[=(,])(?<![<>]=)\s*(?!\s)"
    yield "`if`", rf"(?i:\bif\b{test}(?:\bthen\b|:){yes}\belse\b:?{no})", _where
    yield "`if`", rf"\bif\s*(?P<test>{_ROUND}){yes}\belse\b{no}", _where
    yield "`if`", rf"{value_starts}(?P<shown>{yes}\bif\b{test}\belse\b{no})", _where
    yield "`?`", rf"{value_starts}(?P<shown>{test}\?{yes}:{no})", _where
    yield "`if`", r"(?i:\bif\b)(?!\s*\()|\\begin\{cases\}", lambda *_: "use `where(condition, a, b)`, with both values"

    yield "LaTeX", r"\\(?:left|right|[bB]igg?[lr]?|q?quad)\b|\\[,;!]", lambda *_: "remove it"
    top, bottom = rf"{_PARTIAL}{_SQUARED}{_NAME}\s*", rf"(?:{_PARTIAL}(?a:[A-Za-z]\w*){_SQUARED})+(?<!\s)"
    yield "`∂`", rf"\\[dt]?frac\{{{top}\}}\{{(?P<under>{bottom})\}}|{top}/\s*(?P<by>{bottom})", _derivative
    yield "LaTeX", rf"\\[dt]?frac\s*({_BRACES}|[0-9])\s*({_BRACES}|[0-9])", _fraction
    yield "", rf"(?:\\sqrt\s*|√)({_BRACES}|{_ROUND}|[\w.]+)", lambda m, _: _write(f"sqrt({_inside(m[1])})")
    one = r"(?:\\(?:math\w+|bm|boldsymbol)\s*(?:\{[1I]\}|[1I])|(?<![\w.])[1I]|\\chi|χ)"
    yield "", rf"{one}(?:_|(?=\\?\{{))\\?({_GROUP})", lambda m, _: _write(f"({_inside(m[1])})")
    operand = rf"{_GROUP}|{_NAME}(?:_\w|_{_BRACES}|{_ROUND})?"
    yield "", rf"\\?\b(?P<which>sup|inf|max|min)_(?P<over>{_GROUP}|[a-z]\b)\s*(?P<of>{operand})?", _extreme
    limits = r"\s*(?:_0\^\{?[tT]\}?|_\{0\}\^\{?[tT]\}?|₀[ᵀᵗ])"
    integral = rf"(?:\\int|∫){limits}({_PIECE}+?)[\s*]*\bd([a-z])\b"
    yield "", integral, lambda m, _: _over_time("integral", m[1], m[2])
    plus = r"[\^_]\{\+\}|\^\(\+\)|[⁺₊]|(?<=[)\]])_\+|(?<=[)\]])\+(?=\s*(?:$|[)\],*/<>]))"
    yield "", plus, lambda *_: _write("^+", " for the positive part: `(x)^+` is `max(x, 0)`")
    yield "LaTeX", rf"\^({_BRACES})", lambda m, _: _write(f"^{bracketed(_inside(m[1]))}")
    yield "LaTeX", r"_\{(\w+)\}", lambda m, _: _write(f"_{m[1]}")
    yield "LaTeX", r"\\(?:math\w+|text|operatorname)\{(\w+)\}", lambda m, _: _write(m[1])
    bar = rf"\\(?:bar|overline)\s*\{{?({_NAME})\}}?"
    yield "LaTeX", bar, lambda m, _: _write(f"average({m[1]})", " for the average over time")
    yield "", rf"\\?({_BRACES})", lambda m, _: _write(f"({_inside(m[1])})", ", or `[...]` for a vector")
    yield "LaTeX", r"\\(?!int|sum|partial|infty|frac)([A-Za-z]{2,})", lambda m, _: _write(_COMMANDS.get(m[1], m[1]))

    yield "", "⁻?[⁰¹²³⁴-⁹]+", lambda m, _: _write("^" + unicodedata.normalize("NFKC", m[0]).replace("−", "-"))
    yield "", r"([^\W\d₀-ₜ][^\W₀-ₜ]*)([₀-₉ₐ-ₜ]+)", _subscript
    yield "", rf"(?<!\|)\|((?:[^()\[\]{{}}|]|{_GROUP})+)(?<!\s)\|(?!\|)", lambda m, _: _write(f"abs({m[1]})")
    normal = rf"NORM\.S\.DIST\(({_PIECE}+), *(TRUE|FALSE|1|0)\)"
    yield "", normal, lambda m, _: _write(f"norm{'cdf' if m[2] in ('TRUE', '1') else 'pdf'}({m[1]})")
    modules = "np|numpy|jnp|math|scipy|sp|sympy|torch|stats|special|norm|Math"
    yield "", rf"\b(?:{modules})(?:\.[A-Za-z]\w*)+", _qualified
    yield "", rf"\b({_NAME})\.(max|min|mean|sum|prod)\(\)", lambda m, _: _write(f"{m[2]}({m[1]})")
    arguments = rf"\((?:[^()\[\]{{}};]|{_GROUP})*;(?:[^()\[\]{{}}]|{_GROUP})*\)"
    yield "`;`", arguments, lambda m, _: _write(re.sub(r"\s*;\s*", ", ", re.sub("(?<=[0-9]),(?=[0-9])", ".", m[0])))
    yield "", rf";(?=\s*\w+\s*(?:{_GROUP})?\s*=)", _semicolon

    yield "", r"(?<=^sde)\s*-\s*dY", lambda *_: "give the f of -dY = f*dt - Z*dW instead, as in `driver f = -r*Y`"
    day = r"(?:[0-9]{1,2}\w*,? )?"
    dates = rf"\b(?:[0-9]{{1,4}}\.[0-9]{{1,2}}\.[0-9]{{2,4}}|{day}{_MONTH} {day}[0-9]{{4}})\b"
    yield "", dates, lambda *_: "a date is written YYYY-MM-DD, and counts from `origin`"
    yield "", rf"{_NUMBER}(?:_[0-9]+|['’ ][0-9]{{3}}\b)+", lambda m, _: _write(re.sub("[_'’ ]", "", m[0]))
    yield "", rf"({_NUMBER}) ?([dwmyDWMY]|(?i:days?|weeks?|months?|mo|years?|yrs?))\b", _tenor
    yield "", rf"({_NUMBER}) ?(%(?! *[\w(])|bps?\b|k\b)", _scaled


def explain_notation(source: Source, text: str, span: Span) -> SpecError | None:
    """The mistake, if the statement at `span` holds a known notation. `text` is the source's, without comments."""
    statement = text[span.start : span.end].rstrip()
    if len(statement) > _LONGEST:
        return None
    for called, pattern, advise in _notations():
        for found in re.finditer(pattern, statement):
            if fix := advise(found, text):
                start, end = found.span("shown" if "shown" in found.re.groupindex else 0)
                place = Span(span.start + start, span.start + end)
                message = f"there is no {called} in a spec" if called else f"a spec cannot say `{source.quote(place)}`"
                return source.error(place, message, fix)
    return None
