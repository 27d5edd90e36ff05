import errno
import os
import stat

import pytest

from ppdesym.errors import InputError
from ppdesym.files import check_output, write_atomically


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "old.txt"
    path.write_text("old")
    return path


def test_text_is_utf8_and_bytes_are_kept(tmp_path):
    write_atomically(tmp_path / "text", "σ\n")
    write_atomically(tmp_path / "bytes", b"\xff\r\n")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "text": b"\xcf\x83\n",
        "bytes": b"\xff\r\n",
    }


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("fault", "reported"),
    [(OSError(errno.ENOSPC, "No space left on device"), InputError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_only_the_old_file(old, monkeypatch, step, fault, reported):
    def fail(*arguments):
        raise fault

    monkeypatch.setattr(os, step, fail)
    with pytest.raises(reported):
        write_atomically(old, "new")
    assert (list(old.parent.iterdir()), old.read_text()) == ([old], "old")


@pytest.mark.parametrize("name", ["old.txt", "./folder/../old.txt", "soft", "hard"])
def test_an_input_is_never_overwritten(old, monkeypatch, name):
    monkeypatch.chdir(old.parent)
    os.mkdir("folder")
    os.symlink(old, "soft")
    os.link(old, "hard")
    with pytest.raises(InputError, match="is the input"):
        write_atomically(name, "new", inputs=[old.with_name("absent"), old])
    assert old.read_text() == "old"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        (".", "is a folder"),
        ("new/", "is a folder"),
        ("missing/file", "does not exist"),
        ("old.txt/file", "does not exist"),
        ("", "not a file name"),
        ("a\0b", "not a file name"),
        ("x" * 5000, "too long"),
    ],
    ids=range(7),
)
def test_impossible_outputs(old, monkeypatch, name, message):
    monkeypatch.chdir(old.parent)
    with pytest.raises(InputError, match=message):
        check_output(name, [])


def test_a_read_only_file_is_not_replaced(old, monkeypatch):
    old.chmod(0o444)
    if os.geteuid() == 0:  # Permissions do not bind root.
        monkeypatch.setattr(os, "access", lambda path, mode: bool(os.stat(path).st_mode & stat.S_IWUSR))
    with pytest.raises(InputError, match="read-only"):
        write_atomically(old, "new")
    assert old.read_text() == "old"


@pytest.mark.parametrize("mode", [0o600, 0o777])
def test_a_link_and_the_permissions_survive(old, mode):
    old.chmod(mode)
    link = old.with_name("link")
    link.symlink_to(old.name)
    write_atomically(link, "new")
    assert (link.is_symlink(), old.read_text(), stat.S_IMODE(old.stat().st_mode)) == (True, "new", mode)


def test_a_new_file_has_the_usual_permissions(old):
    write_atomically(old.with_name("new"), "")
    assert old.with_name("new").stat().st_mode == old.stat().st_mode


def test_standard_output_is_appended_to(capfd):
    print("before")
    write_atomically("/dev/stdout", "written\n")
    assert capfd.readouterr().out == "before\nwritten\n"


def test_a_pipe_stays_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, "through")
        assert (reader.read(), pipe.is_fifo()) == (b"through", True)
