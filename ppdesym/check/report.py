"""What `check` found, as data and as text."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal

Verdict = Literal["holds", "fails", "undecided"]

_WIDTH = 100


@dataclass(frozen=True)
class Finding:
    name: str
    claim: str
    verdict: Verdict
    detail: str | None = None  # the offending term, the state at which it fails, or how much was tried
    method: Literal["sympy", "mpmath"] | None = None
    advice: str | None = None


@dataclass(frozen=True)
class Report:
    """`assumptions` are advice. `exact` has the conditions on the spec's known solution, or is None without one."""

    assumptions: tuple[Finding, ...]
    exact: tuple[Finding, ...] | None

    @property
    def verdict(self) -> Verdict | None:
        """On `exact` as a whole."""
        if self.exact is None:
            return None
        verdicts = {finding.verdict for finding in self.exact}
        return "fails" if "fails" in verdicts else "undecided" if "undecided" in verdicts else "holds"

    @property
    def passed(self) -> bool:
        """False only if `exact` was shown to be wrong."""
        return self.verdict != "fails"

    def to_dict(self) -> dict[str, Any]:
        return {
            "passed": self.passed,
            "verdict": self.verdict,
            "assumptions": [asdict(finding) for finding in self.assumptions],
            "exact": None if self.exact is None else [asdict(finding) for finding in self.exact],
        }

    def __str__(self) -> str:
        lines = ["The assumptions of Jang and Park (advice only)", *_rows(self.assumptions), ""]
        if all(finding.verdict == "holds" for finding in self.assumptions):
            lines[-1:] = ["  So the solution is unique, and the paper's convergence and tail bounds apply.", ""]
        if self.exact is not None:
            lines += ["The exact solution", *_rows(self.exact), ""]
        return "\n".join([*lines, _SUMMARIES[self.verdict]])


_SUMMARIES = {
    None: "The spec has no `exact` to verify.",
    "holds": "`exact` solves the problem.",
    "fails": "`exact` does not solve the problem.",
    "undecided": "Whether `exact` solves the problem is undecided: no fault was found, but a condition went untested.",
}


def _rows(findings: tuple[Finding, ...]) -> Iterator[str]:
    indent = " " * 13
    for finding in findings:
        yield f"  {finding.verdict:<11}{finding.claim}" + (f" [{finding.method}]" if finding.method else "")
        for text in filter(None, (finding.detail, finding.advice)):
            for line in text.splitlines():
                yield from textwrap.wrap(line, _WIDTH, initial_indent=indent, subsequent_indent=indent)
