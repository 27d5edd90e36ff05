"""Each NAME.ppde here has one mistake, and NAME.txt is what it must print.

The first line of a spec gives the mistake's line and a phrase of the message. After a change of wording, run these
tests with PPDESYM_REWRITE_EXPECTED=1 and read the diff.
"""

import os
import re
from pathlib import Path

import pytest

from ppdesym import Problem, SpecError

FOLDER = Path(__file__).parent


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ppde")), ids=lambda path: path.stem)
def test_mistake(path, monkeypatch):
    monkeypatch.chdir(FOLDER)
    with pytest.raises(SpecError) as caught:
        Problem.from_file(path.name)
    (found,) = caught.value.diagnostics
    line, phrase = re.match(r"# expect line (\d+): (.*)", path.read_text(encoding="utf-8")).groups()
    assert found.line == int(line)
    assert phrase in f"{found.message} {found.fix}"

    expected = path.with_suffix(".txt")
    if os.environ.get("PPDESYM_REWRITE_EXPECTED"):
        expected.write_text(f"{caught.value}\n", encoding="utf-8")
    assert f"{caught.value}\n" == expected.read_text(encoding="utf-8")
