"""Specs as people save and paste them."""

import codecs
import dataclasses
import gzip

import pytest
from spec_texts import check, heat, refusal

from ppdesym.errors import InputError, SpecError
from ppdesym.language import Source, analyse, parse, read_source
from ppdesym.symbolic.vocabulary import VOCABULARY

CLEAN = "# Café… 5 €\n" + heat("(0 <= x)*(x >= -1) - 2*fix^2/μ*é*σ", "param fix = 1e-3, μ = 1, é = 1, σ = 1")
WESTERN = CLEAN.replace("σ", "s").replace("μ", "µ")


def _meaning(node):
    """A tree without its spans."""
    if dataclasses.is_dataclass(node):
        return type(node), [_meaning(value) for name, value in vars(node).items() if name != "span"]
    return [_meaning(each) for each in node] if isinstance(node, tuple) else node


def _assert_same(spec, text):
    clean = check(text)
    assert _meaning(spec.terminal) == _meaning(clean.terminal)
    assert spec.values == clean.values


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (codecs.BOM_UTF32_LE, "utf-32-le"),
        (b"", "utf-16-le"),
        (b"", "utf-16-be"),
        (b"", "cp1252"),
    ],
)
def test_encodings(tmp_path, mark, encoding, newline):
    path = tmp_path / "a.ppde"
    path.write_bytes(mark + WESTERN.replace("*", "×\xa0").replace("\n", newline).encode(encoding))
    _assert_same(analyse(parse(read_source(path)), VOCABULARY), WESTERN)


@pytest.mark.parametrize(("encoding", "comment"), [("cp1251", "Опцион"), ("shift_jis", "表示ソ"), ("gbk", "期权")])
def test_a_comment_in_any_code_page(tmp_path, encoding, comment):
    path = tmp_path / "a.ppde"
    path.write_bytes(f"# {comment}\n{heat()}\x1a".encode(encoding))
    _assert_same(analyse(parse(read_source(path)), VOCABULARY), heat())


@pytest.mark.parametrize(
    ("plain", "pasted"),
    [
        *((" ", space) for space in ("\t", "\xa0", "\u202f", "\u2009", "\u3000", " \u200b", "\f")),
        *(("-", "−"), ("-", "–"), ("*", "×"), ("*", "·"), ("*", "∗"), ("/", "÷"), ("^", "ˆ"), ("(", "（")),
        *(("<=", "≤"), (">=", "≥"), (">=", "⩾")),
        *(("*fix", "*ﬁx"), ("/μ", "/µ"), ("*é", "*e\u0301"), ("*σ", "*𝜎"), ("# C", "\ufeff# C")),
    ],
)
def test_pasted_characters(plain, pasted):
    _assert_same(check(CLEAN.replace(plain, pasted)), CLEAN)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (gzip.compress(CLEAN.encode(), mtime=0), "not a plain text"),
        (b"%PDF-1.7\n", "not a plain text"),
        (b"{\\rtf1 param", "not a plain text"),
        (b" " * 4_100_000, "too large"),
    ],
    ids=["gzip", "pdf", "rtf", "huge"],
)
def test_files_that_are_not_specs(tmp_path, content, said):
    (tmp_path / "a.ppde").write_bytes(content)
    with pytest.raises(InputError, match=said):
        read_source(tmp_path / "a.ppde")


def test_missing_files_and_folders(tmp_path):
    (tmp_path / "lookback.ppde").touch()
    with pytest.raises(InputError, match=r"no such file; did you mean .*lookback\.ppde"):
        read_source(tmp_path / "lookback")
    with pytest.raises(InputError, match="folder"):
        read_source(tmp_path)
    with pytest.raises(InputError, match="cannot read"):
        read_source("a\0b")


def test_control_characters_never_reach_the_terminal():
    source = Source(heat("y # \x1b[2J\x07\x9b\u202e\u2028\udc80"), "a\x1b]0;b\n.ppde")
    with pytest.raises(SpecError) as caught:
        analyse(parse(source), VOCABULARY)
    lines = str(caught.value).split("\n")
    assert len(lines) == 4
    assert all(line.isprintable() for line in lines)


def test_a_comment_ends_only_at_a_real_line_break():
    assert "a" not in check(heat(more="# note\u2028\x85\f\v param a = 1")).parameters


@pytest.mark.parametrize(("before", "cells"), [("\t", 1), ("價 + ", 5), ("e\u0301 + ", 4)])
def test_the_caret_stands_under_the_mistake(before, cells):
    caret = str(refusal(heat(f"{before}wrong", "param 價 = 1, é = 1"))).split("\n")[2]
    assert caret == " " * (len("  terminal u = ") + cells) + "^~~~~"


def test_a_long_line_is_shown_around_the_mistake():
    _, excerpt, caret, _ = str(refusal(heat("x + " * 500 + "wrong" + " + x" * 500))).split("\n")
    assert len(excerpt) < 140
    assert excerpt.index("wrong") == caret.index("^")
