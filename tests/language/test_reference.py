"""docs/language.md stays true."""

import re
from pathlib import Path

import pytest
from spec_texts import refusal

from ppdesym import Problem
from ppdesym.language import limits
from ppdesym.language.checking.calls import built_in_names
from ppdesym.language.parsing.syntax import KEYWORDS
from ppdesym.symbolic.vocabulary import VOCABULARY

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("text", re.findall(r"```ppde\n(.*?)```", PAGE, re.DOTALL), ids=lambda text: text[2:30])
def test_each_example_is_a_whole_spec(text):
    assert "def " in Problem.from_string(text).compile(backend="numpy").source


def test_every_keyword_and_built_in_is_described():
    assert [word for word in (*KEYWORDS, *built_in_names(VOCABULARY)) if not re.search(rf"`{word}\b", PAGE)] == []


def test_every_limit_is_stated():
    section = PAGE.partition("## Limits")[2]
    assert [name for name, value in vars(limits).items() if name.isupper() and f" {value:,} " not in section] == []


def test_the_sample_message_is_real():
    message = str(
        refusal("param sigma = 0.2\nhorizon T = 1\npath x = 0\npde u_t + sigam^2/2 * u_xx = 0\nterminal u = x")
    )
    assert message.replace("<string>", "heat.ppde") in PAGE
