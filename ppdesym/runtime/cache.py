"""Compiled kernels in the user's cache folder, on Linux. Whatever goes wrong here is a miss, never an error."""

import contextlib
import hashlib
import os
import re
import stat
import time
from pathlib import Path

MAX_BYTES = 128 * 2**20
MAX_ENTRIES = 2000
_ABANDONED_SECONDS = 3600
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.(kernel|[0-9a-f]{16}\.tmp)")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def folder() -> Path:
    """Where entries are kept. Raises `OSError` if the user has no home."""
    if chosen := os.environ.get("PPDESYM_CACHE_DIR"):
        return Path(os.path.expanduser(chosen), "kernels")
    import platformdirs

    try:
        default = platformdirs.user_cache_path("ppdesym", appauthor=False)
    except (KeyError, RuntimeError) as error:
        raise FileNotFoundError("no home folder") from error
    if not default.is_absolute():
        raise FileNotFoundError("no home folder")
    return default / "kernels"


def read(key: str) -> bytes | None:
    """What was written under `key`, a SHA-256 digest in hexadecimal, if it is there and whole."""
    try:
        path = folder() / f"{key}.kernel"
        with open(path, "rb", opener=_open_entry) as stream:
            if not _trusted(os.fstat(stream.fileno())):
                return None
            entry = stream.read()
    except OSError:
        return None
    checksum, content = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
    if checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # The least recently used entries go first.
    return content


def write(key: str, content: bytes) -> None:
    """Keep `content` if possible. A rename publishes it, so writers need no lock and readers never see a part."""
    with contextlib.suppress(OSError):
        home = folder()
        home.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = home / f"{key}.{os.urandom(8).hex()}.tmp"
        try:
            with open(draft, "xb", opener=_open_entry) as stream:
                stream.write(_checksum(key, content) + content)
            os.replace(draft, home / f"{key}.kernel")
        finally:
            draft.unlink(missing_ok=True)
        _prune(home)


def _checksum(key: str, content: bytes) -> bytes:
    """Covers the key too, so that a whole entry under another's name is refused."""
    return hashlib.sha256(key.encode() + content).digest()


def _open_entry(path: str, flags: int) -> int:
    """Follows no link and waits for no pipe. A new file is writable by its owner alone, whatever the umask."""
    return os.open(path, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o644)


def _trusted(status: os.stat_result) -> bool:
    """An entry is code that we will run, so nobody but this user and the administrator may be able to write it."""
    shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return stat.S_ISREG(status.st_mode) and not shared and status.st_uid in (os.geteuid(), 0)


def _prune(home: Path) -> None:
    """Remove the drafts of killed processes, and the oldest entries past the limits."""
    entries = []
    for path in home.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            with contextlib.suppress(OSError):
                status = path.stat()
                if path.suffix == ".kernel":
                    entries.append((status.st_mtime, status.st_size, path))
                elif time.time() - status.st_mtime > _ABANDONED_SECONDS:
                    path.unlink()
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True), start=1):
        total += size
        if total > MAX_BYTES or count > MAX_ENTRIES:
            with contextlib.suppress(OSError):
                path.unlink()
