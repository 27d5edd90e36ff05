"""docs/language.md stays true."""

import re
from pathlib import Path

import pytest
from spec_texts import refusal

from ppdesym import Problem
from ppdesym.language import limits
from ppdesym.language.checking.calls import built_in_names
from ppdesym.language.parsing.syntax import KEYWORDS
from ppdesym.language.parsing.tokens import OPENING_WORDS
from ppdesym.symbolic.vocabulary import VOCABULARY

PAGE = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("text", re.findall(r"```ppde\n(.*?)```", PAGE, re.DOTALL), ids=lambda text: text[2:30])
def test_each_example_is_a_whole_spec(text):
    assert "def " in Problem.from_string(text).compile(backend="numpy").source


def test_every_keyword_and_built_in_is_described():
    assert [
        word for word in (*KEYWORDS, *OPENING_WORDS, *built_in_names(VOCABULARY)) if not re.search(rf"`{word}\b", PAGE)
    ] == []


def test_every_limit_is_stated():
    section = PAGE.partition("## Limits")[2]
    assert [name for name, value in vars(limits).items() if name.isupper() and f" {value:,} " not in section] == []


def test_the_sample_message_is_real():
    message = str(
        refusal("param sigma = 0.2\nhorizon T = 1\npath x = 0\npde u_t + sigam^2/2 * u_xx = 0\nterminal u = x")
    )
    assert message.replace("<string>", "heat.ppde") in PAGE


@pytest.mark.parametrize(("condition", "payments"), [("called", 0), ("t > 0 and called", 1)])
def test_the_warning_on_previous_is_true(condition, payments):
    assert f"previous({condition}, dates)" in PAGE
    note = f"""param K = 100, dates = [0.5, 1] horizon T = 1 path S = 100 let called = S >= K
        pde u_t + 10*u_S + 0.01*u_SS = 0 terminal u = running_sum(called and not previous({condition}, dates), dates)"""
    assert Problem.from_string(note).solve(backend="numpy", threads=1, paths=256).value == pytest.approx(payments)
