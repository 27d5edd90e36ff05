"""The manual stays true. doc_examples.py says how examples are marked."""

import re

import pytest
from doc_examples import PAGES, ROOT, matches, pictures, run_page

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_the_examples_run_and_print_what_is_shown(page, tmp_path):
    for command, shown, printed, status, _ in list(run_page(page.read_text(encoding="utf-8"), tmp_path)):
        assert matches(shown, printed) if shown.strip() else status == 0, f"$ ppdesym {command}\n{printed}"
    assert [picture.name for picture in pictures(page) if not (tmp_path / picture.name).exists()] == []


def test_every_picture_is_shown():
    assert set(ROOT.glob("docs/images/*.png")) == {picture for page in PAGES for picture in pictures(page)}


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!\w+:)([^)#]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("u = 0.5871 ± 0.0001\nany\nlines\nM = 3.001, 16,384 paths, 9.5 s", True),
        ("u = 0.5970 ± 0.0001\nM = 3.0, 4,096 paths, 0.1 s", False),
        ("u = 0.5870 ± 0.0004\nM = 3.1, 4,096 paths, 0.1 s", False),
        ("v = 0.5870 ± 0.0004\nM = 3.0, 4,096 paths, 0.1 s", False),
        ("u = 0.5870 ± 0.0004\nM = 3.0, 4,096 paths, 0.1 s\nmore", False),
    ],
)
def test_outputs_are_compared_loosely_but_not_blindly(printed, expected):
    assert matches("u = 0.5870 ± 0.0004\n...\nM = 3.0, 4,096 paths, 0.1 s", printed) == expected


def test_markers_skip_a_block_or_save_it(tmp_path):
    page = "<!-- skip: wrong -->\n```python\n1/0\n```\n<!-- file: a.ppde -->\n```\nhorizon\n```\n"
    (transcript,) = run_page(page + "```console\n$ ls\nx\n$ .venv/bin/ppdesym compile a.ppde\n```\n", tmp_path)
    assert (transcript.status, transcript.printed[:9]) == (2, "a.ppde:1:")
