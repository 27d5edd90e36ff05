"""`ppdesym examples`: the gallery, for someone who has no checkout."""

import re
from argparse import Namespace
from pathlib import Path

from ppdesym.cli import flags, terminal
from ppdesym.cli.parser import Parser
from ppdesym.errors import InputError, nearest, printable
from ppdesym.files import write_atomically
from ppdesym.resources import data_folder

_TABLE_FILE = re.compile(r'^table .* = "(.+)"$', re.MULTILINE)


def register(parser: Parser) -> None:
    command = parser.add_command("examples", run, "list, print or copy the example specs")
    command.add_argument("names", nargs="*", metavar="NAME", help="the examples to print or copy")
    description = "copy the named examples, or all, into this folder; no file is overwritten"
    command.add_argument("--copy", type=flags.file_name, metavar="FOLDER", help=description)


def run(arguments: Namespace) -> int:
    gallery = {spec.stem: spec for spec in sorted(data_folder("specs").glob("*.ppde"))}
    chosen = [_find(name, gallery) for name in arguments.names]
    if arguments.copy is not None:
        return _copy(chosen or list(gallery.values()), Path(arguments.copy))
    if chosen:
        terminal.show("\n".join(spec.read_text("utf-8") for spec in chosen).rstrip("\n"))
        return terminal.DONE
    width = max(map(len, gallery)) + 2
    for name, spec in gallery.items():
        comment = spec.read_text("utf-8").partition("\n")[0]
        terminal.show(f"{name:<{width}}{comment.lstrip('# ')}")
    terminal.show("\nPrint one with `ppdesym examples NAME`; copy all with `ppdesym examples --copy FOLDER`.")
    return terminal.DONE


def _find(name: str, gallery: dict[str, Path]) -> Path:
    stem = name.removesuffix(".ppde")
    if stem not in gallery:
        hint = nearest(stem, list(gallery)) or "; `ppdesym examples` lists them"
        raise InputError(printable(f"there is no example {name!r}{hint}"))
    return gallery[stem]


def _copy(specs: list[Path], folder: Path) -> int:
    """With their tables. A file of the same name is kept; if it differs, the copy is incomplete and the status is 1."""
    copied, different = [], []
    tables = [spec.with_name(name) for spec in specs for name in _TABLE_FILE.findall(spec.read_text("utf-8"))]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in dict.fromkeys([*specs, *tables]):
            target, content = folder / file.name, file.read_bytes()
            if not (target.exists() or target.is_symlink()):
                write_atomically(target, content)
                copied.append(file)
            elif not target.is_file() or target.read_bytes() != content:
                different.append(file.name)
    except FileExistsError:
        raise InputError(printable(f"cannot copy into {folder}: it is a file; name a folder")) from None
    except OSError as error:
        raise InputError(printable(f"cannot copy into {folder}: {error.strerror}")) from None
    count = sum(spec in copied for spec in specs)
    present = sum(spec not in copied and spec.name not in different for spec in specs)
    remark = f"; {present} already there" if present else ""
    terminal.show(printable(f"Copied {count} example{'s' * (count != 1)} to {folder}{remark}"))
    if different:
        return terminal.fail(f"kept your own {', '.join(different)}; rename or delete a file to get the example")
    return terminal.DONE
