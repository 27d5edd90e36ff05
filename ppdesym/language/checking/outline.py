"""Which statements a spec must have, may have once, and may not have together."""

from collections import defaultdict

from ppdesym.language.mistakes import Mistakes
from ppdesym.language.parsing.syntax import Clause, Syntax
from ppdesym.language.parsing.syntax_errors import EXAMPLES
from ppdesym.language.source import Source, Span

_AT_MOST_ONCE = ("origin", "horizon", "start", "pde", "driver", "terminal", "exact")
_FBSDE_ONLY = ("sde", "brownian", "correlation", "driver")
_SUBJECTS = {"start": ("t",), "driver": ("f",), "terminal": ("u", "Y"), "exact": ("u", "Y"), "boundary": ("u", "Y")}


def outline(syntax: Syntax, mistakes: Mistakes, other_unknown: str | None) -> dict[str, list[Clause]]:
    """The clauses under each keyword, those that are refused left out. `other_unknown` is reported elsewhere."""
    source = syntax.source
    by_keyword: dict[str, list[Clause]] = defaultdict(list)
    for clause in syntax.clauses:
        with mistakes:
            _check_clause(source, clause, by_keyword[clause.keyword], other_unknown)
            by_keyword[clause.keyword].append(clause)
    with mistakes:
        _check_one_form(source, by_keyword)
    if not syntax.mistakes:  # otherwise what is missing may be among the statements that do not parse
        _check_complete(syntax, mistakes)
    return by_keyword


def _check_clause(source: Source, clause: Clause, earlier: list[Clause], other_unknown: str | None) -> None:
    keyword = clause.keyword
    if earlier and keyword in _AT_MOST_ONCE:
        if keyword == "horizon" and clause.name == earlier[0].name:
            return  # reported as a name that is declared twice
        message = f"`{keyword}` is already stated, on line {source.line_of(earlier[0].span)}"
        raise source.error(clause.span, message, "a spec has only one; remove the other")
    if keyword in _SUBJECTS and clause.name not in (*_SUBJECTS[keyword], other_unknown):
        wanted = _SUBJECTS[keyword][0]
        message = f"`{keyword}` gives the value of `{wanted}`, not of `{clause.name}`"
        raise source.error(clause.name_span, message, f"write `{wanted}`, as in `{keyword} {wanted} = ...`")


def _check_one_form(source: Source, by_keyword: dict[str, list[Clause]]) -> None:
    if not by_keyword["pde"]:
        return
    pde = by_keyword["pde"][0]
    other = next((by_keyword[keyword][0] for keyword in _FBSDE_ONLY if by_keyword[keyword]), None)
    if other is None:
        return
    earlier, later = (other, pde) if other.keyword == "sde" and other.span < pde.span else (pde, other)
    message = f"`{later.keyword}` cannot be used with the `{earlier.keyword}` on line {source.line_of(earlier.span)}"
    for keyword in _FBSDE_ONLY:
        by_keyword[keyword].clear()
    raise source.error(later.span, message, "state the problem either by `pde`, or by `brownian`, `sde` and `driver`")


def _check_complete(syntax: Syntax, mistakes: Mistakes) -> None:
    source = syntax.source
    if not syntax.clauses:
        fix = "a problem needs `horizon`, `path`, `pde` (or `sde`) and `terminal`"
        mistakes.add(source.error(Span(0, 0), "the spec is empty", fix))
        return
    present = {clause.keyword for clause in syntax.clauses}
    end = Span(syntax.clauses[-1].span.end, syntax.clauses[-1].span.end)
    for keyword in ("horizon", "path", "terminal"):
        if keyword not in present:
            message = f"the spec has no `{keyword}` statement"
            fix = f"add one, like `{EXAMPLES[keyword]}`"
            if keyword == "path" and "state" in present:
                fix += ": a path moves by the equation, and a `state` by `update` alone"
            if keyword == "terminal" and "pay" in present:
                fix = "add `terminal u = 0` if nothing more is paid at the horizon"
            mistakes.add(source.error(end, message, fix))
    if not present & {"pde", "sde"}:
        fix = f"add one, like `{EXAMPLES['pde']}` or `{EXAMPLES['sde']}`"
        mistakes.add(source.error(end, "the spec has no equation: neither `pde` nor `sde`", fix))
