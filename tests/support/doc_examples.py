"""The examples in README.md and docs/, and how to run them.

A page's blocks run in order, in one folder that holds specs/, and its Python blocks share their names.

    ```ppde       must compile
    ```python     must run, but for what stands under `if __name__ == "__main__"`
    ```console    each `$ ppdesym …` line runs. If output follows it, that must match, where a line `...` stands for any
                  lines; if none follows, the command must succeed. Other commands are not run.

A comment on the line before a block changes that:

    <!-- skip: the reason -->    the block is not run
    <!-- file: NAME -->          the block is also saved as NAME, for later ones to use

`python tests/support/doc_examples.py PAGE …` rewrites the shown outputs but for those that hold a `...` line.
"""

import io
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

from ppdesym import Problem
from ppdesym.cli import main

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_BLOCK = re.compile(r"^(?:<!-- *(skip|file):? *(.*?) *-->\n+)?```(\w*)\n((?s:.*?))^```$", re.MULTILINE)
_COMMAND = re.compile(r"^\$ (?:.* && )?(?:\S*/)?ppdesym (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?<!,)"
_FIGURE = re.compile(rf"({_NUMBER})(?: ± ({_NUMBER}))?")
# Times, and how the solver spent its effort, are not what an example is about.
_EFFORT = re.compile(
    rf"{_NUMBER} (?:m?s|lines|(?:Sobol |random )?paths|(?:Euler )?steps?)\b|(?:sampling|bias|distance of) {_NUMBER}"
)


class Transcript(NamedTuple):
    command: str
    shown: str
    printed: str
    status: int
    span: tuple[int, int]  # of the shown output, in the page


def run_page(text: str, folder: Path) -> Iterator[Transcript]:
    shutil.copytree(ROOT / "specs", folder / "specs")
    names = {"__name__": "example"}
    with chdir(folder), patch.object(sys, "path", [str(folder), *sys.path]):
        for block in _BLOCK.finditer(text):
            marker, file, language, content = block.groups()
            if marker == "skip":
                continue
            if marker == "file":
                Path(file).write_text(content, encoding="utf-8")
            if language == "ppde":
                Problem.from_string(content).compile("numpy")
            elif language == "python":
                exec(content, names)
            elif language == "console":
                yield from map(_run_command, _COMMAND.finditer(text, *block.span(4)))


def _run_command(command: re.Match[str]) -> Transcript:
    screen = io.StringIO()
    with redirect_stdout(screen), redirect_stderr(screen):
        status = main(shlex.split(command[1], comments=True))
    return Transcript(command[1], command[2], screen.getvalue(), status, command.span(2))


def pictures(page: Path) -> list[Path]:
    """The pictures that a page shows. Its own examples must write a file of the same name for each."""
    return [page.parent / target for target in re.findall(r"!\[.*?\]\((.+?)\)", page.read_text(encoding="utf-8"))]


def matches(shown: str, printed: str) -> bool:
    return _lines_match(shown.strip().splitlines(), printed.strip().splitlines())


def _lines_match(shown: list[str], printed: list[str]) -> bool:
    if not shown:
        return not printed
    if shown[0].strip() == "...":
        return any(_lines_match(shown[1:], printed[skipped:]) for skipped in range(len(printed) + 1))
    return bool(printed) and _line_matches(shown[0], printed[0]) and _lines_match(shown[1:], printed[1:])


def _line_matches(*lines: str) -> bool:
    lines = [_EFFORT.sub("#", line) for line in lines]
    shown, printed = (_FIGURE.sub("#", line).split() for line in lines)
    return shown == printed and all(map(_figures_agree, *map(_FIGURE.findall, lines)))


def _figures_agree(*figures: tuple[str, str]) -> bool:
    """Within twice their errors if they have them, else within 1%."""
    (a, a_error), (b, b_error) = ([float(part.replace(",", "") or 0) for part in figure] for figure in figures)
    return abs(a - b) <= (2 * (a_error + b_error) or 0.01 * abs(a))


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        transcripts = list(run_page(text, Path(folder)))
    for each in reversed(transcripts):
        if each.shown.strip() and "..." not in each.shown.splitlines():
            text = text[: each.span[0]] + each.printed + text[each.span[1] :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name))
