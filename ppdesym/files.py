"""Writing the user's files, so that a failure leaves the old one whole and no output overwrites an input."""

import contextlib
import os
import re
import stat
import sys
from collections.abc import Iterable
from pathlib import Path

from ppdesym.errors import InputError, printable

_DESCRIPTOR_NAME = re.compile(r"/dev/(stdout|stderr)|/(?:dev|proc/self)/fd/(\d+)")


def check_output(path: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]] = ()) -> None:
    """Raise `InputError` unless `path` may be written. Call it before long work, to fail early."""
    name = os.fspath(path)
    if not name or "\0" in name:
        raise InputError(f"{name!r} is not a file name; name the file to write")
    if os.path.isdir(name) or not os.path.basename(name):
        raise _refusal(name, "it is a folder; name a file inside it")
    existing = _status(name)
    if existing and not stat.S_ISREG(existing.st_mode):
        return
    for source in inputs:
        if _same_file(name, source):
            raise _refusal(name, f"it is the input {os.fspath(source)}; choose another name for the output")
    if _descriptor(name) is not None:
        return
    folder = os.path.dirname(os.path.realpath(name))
    if not os.path.isdir(folder):
        raise _refusal(name, f"the folder {folder} does not exist; create it first")
    if existing and not os.access(name, os.W_OK):
        raise _refusal(name, "it is read-only; change its permissions or choose another name")
    if not os.access(folder, os.W_OK):
        raise _refusal(name, f"the folder {folder} is read-only; choose another one")


def write_atomically(
    path: str | os.PathLike[str], data: bytes | str, inputs: Iterable[str | os.PathLike[str]] = ()
) -> None:
    """Write all of `data` (text as UTF-8) to `path`, or raise `InputError` and leave the file as it was.

    A symbolic link is followed, and a file that exists keeps its permissions. Devices and pipes are written in place.
    """
    check_output(path, inputs)
    name = os.fspath(path)
    content = data.encode("utf-8", "backslashreplace") if isinstance(data, str) else data
    existing = _status(name)
    try:
        if (descriptor := _descriptor(name)) is not None:
            # Opening the name anew would truncate a file that the shell is appending to.
            sys.stdout.flush()
            with open(descriptor, "wb", closefd=False) as stream:
                stream.write(content)
        elif existing and not stat.S_ISREG(existing.st_mode):
            Path(name).write_bytes(content)
        else:
            _replace(Path(os.path.realpath(name)), content, existing)
    except OSError as error:
        raise _refusal(name, error.strerror or str(error)) from error


def _replace(target: Path, content: bytes, existing: os.stat_result | None) -> None:
    draft = target.with_name(f".ppdesym-{os.urandom(8).hex()}.tmp")
    mode = stat.S_IMODE(existing.st_mode) if existing else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if existing:
            # Only a privileged user can give a file away, and some file systems have no owners or modes.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(draft, existing.st_uid, existing.st_gid)
            with contextlib.suppress(OSError):
                os.chmod(draft, mode)
        os.replace(draft, target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def _status(name: str) -> os.stat_result | None:
    try:
        return os.stat(name)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise _refusal(name, error.strerror or str(error)) from error


def _same_file(first: str, second: str | os.PathLike[str]) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _descriptor(name: str) -> int | None:
    """The open file that a name such as /dev/stdout stands for."""
    match = _DESCRIPTOR_NAME.fullmatch(os.path.abspath(name))
    if match is None:
        return None
    return {"stdout": 1, "stderr": 2}[match[1]] if match[1] else int(match[2])


def _refusal(name: str, reason: str) -> InputError:
    return InputError(printable(f"cannot write {name}: {reason}"))
