"""A solution as HTML, for Jupyter."""

from html import escape

from ppdesym.report.text import solution_rows
from ppdesym.results import Result

_CELL = "text-align: left; vertical-align: top; white-space: pre-wrap"
_EMPHASIS = {"value": "; font-weight: bold", "warning": "; color: #d55e00"}


def solution_html(solution: Result, history: str | None) -> str:
    rows = list(solution_rows(solution))
    if history:
        rows.append(("history", history.removeprefix("History: ")))
    lines = (
        f'<tr><th style="{_CELL}">{heading}</th>'
        f'<td style="{_CELL}{_EMPHASIS.get(heading, "")}">{escape(content)}</td></tr>'
        for heading, content in rows
    )
    # The classes stop MathJax from reading a $ in a column's heading as mathematics.
    return '<table class="tex2jax_ignore mathjax_ignore">\n' + "\n".join(lines) + "\n</table>"
