"""Where the tables that a spec names come from."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from ppdesym.errors import InputError, nearest, printable

if TYPE_CHECKING:
    from ppdesym.tables.knots import Tabulation
    from ppdesym.tables.sheet import Sheet


class Unavailable(InputError):
    """A table's file is missing or may not be read. The arguments are a message and a fix."""


@dataclass
class TableFiles:
    """Each file is read once, so that a problem does not change under its user."""

    folder: Path | None = None  # the spec's own, with links followed; None for a spec from a string
    held: "Mapping[str, Tabulation]" = field(default_factory=dict)  # by name, in place of their files
    paths: list[Path] = field(default_factory=list)  # all that were read, which no output may overwrite
    _sheets: "dict[str, Sheet]" = field(default_factory=dict)
    _read: "dict[tuple[str, datetime.date | None], Tabulation]" = field(default_factory=dict)

    def load(self, name: str, file: str, labels: Sequence[str], origin: datetime.date | None) -> "Tabulation":
        from ppdesym.tables.knots import read_table

        if name in self.held:
            return self.held[name]
        if name not in self._sheets:
            self._sheets[name] = self.read(self._find(name, file), len(labels))
        if (name, origin) not in self._read:
            self._read[name, origin] = read_table(self._sheets[name], labels, origin)
        return self._read[name, origin]

    def read(self, path: Path, variables: int) -> "Sheet":
        """Most specs have no table, and should not wait for the readers to be imported."""
        from ppdesym.tables.files import read_file
        from ppdesym.tables.knot_layout import KnotLayout

        self.paths += [path] * (path not in self.paths)
        here = Path.cwd()
        return read_file(path.relative_to(here) if path.is_relative_to(here) else path, layout=KnotLayout(variables))

    def _find(self, name: str, file: str) -> Path:
        supply = f"give it with `--set {name}=FILE` (`params=` in Python)"
        if self.folder is None:
            raise Unavailable(
                "a spec from a string or a pipe can name no file", f"save the spec beside it, or {supply}"
            )
        # A spec written on Windows parts its folders by backslashes.
        for spelling in () if "\0" in file else dict.fromkeys([file, file.replace("\\", "/")]):
            path = Path(os.path.realpath(self.folder / spelling))
            if not path.is_relative_to(self.folder):
                raise Unavailable(f"`{file}` is outside the spec's folder", f"move it there, or {supply}")
            if os.path.isfile(path):
                return path
        try:
            similar = nearest(file, sorted(os.listdir(self.folder)))
        except OSError:
            similar = ""
        raise Unavailable(
            printable(f"there is no file `{file}` in the spec's folder"), similar[2:] or f"put it there, or {supply}"
        )
