"""Gathering independent mistakes, so that they are reported together."""

from types import TracebackType

from ppdesym.errors import Diagnostic, SpecError
from ppdesym.language import limits


class AlreadyReported(Exception):
    """Abandons a check that depends on something whose own mistake is on the list."""


class Mistakes:
    """A list of mistakes. `with mistakes:` runs one independent check and adds what it raises."""

    def __init__(self, *found: Diagnostic) -> None:
        self.found = list(found)

    def __enter__(self) -> None:
        if self.full:
            self.raise_any()

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if isinstance(error, SpecError):
            self.add(error)
        return isinstance(error, SpecError | AlreadyReported)

    @property
    def full(self) -> bool:
        return len(self.found) >= limits.MISTAKES_SHOWN

    def add(self, error: SpecError) -> None:
        self.found += error.diagnostics

    def raise_any(self) -> None:
        if self.found:
            raise SpecError(*sorted(self.found, key=lambda found: (found.line, found.column))[: limits.MISTAKES_SHOWN])
