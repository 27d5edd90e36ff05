"""Names for what the user did not name."""

from collections.abc import Iterable
from itertools import chain, count


class Names:
    """Hands out names that are not yet taken."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)

    def fresh(self, stem: str) -> str:
        candidates = chain([stem], (f"{stem}{index}" for index in count(2)))
        name = next(name for name in candidates if name not in self.taken)
        self.taken.add(name)
        return name
