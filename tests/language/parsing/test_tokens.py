"""New words and signs, beside the released spellings that they must leave alone."""

import numpy as np
import pytest
from spec_texts import check, heat, refusal, value_of

from ppdesym.language import Source
from ppdesym.language.parsing import parser, tokens


@pytest.mark.parametrize("word", [*tokens.OPENING_WORDS, *tokens.CONTINUING_WORDS])
def test_a_new_word_is_still_a_name(word):
    spec = check(heat(f"\n{word}*x +\n{word}", f"param\n{word} = 2, b = ({word})^+ + 2^+{word} + [1,\n{word}][2]"))
    assert spec.values["b"] == 8
    assert check(heat().replace("x", word)).paths.keys() == {word}
    assert check(heat().replace("T", word), {word: "3"}).horizon_value == 3
    assert check(f"horizon T = 1 path x = 0 brownian {word} sde dx = d{word} terminal u = x").brownians.keys() == {word}


@pytest.mark.parametrize(
    "before",
    [
        "",
        "param a = 1",
        "param a = T",
        "param a = (1)",
        "param a = [1]",
        "param a = 1^+",
        "param a = 2025-01-07",
        "param origin = 1, a = origin",
    ],
)
def test_origin_begins_a_statement_at_the_start_and_after_any_operand(before):
    assert str(check(f"{before} origin 2025-01-06 {heat()}").origin) == "2025-01-06"


def test_words_that_open_and_continue_a_statement_are_told_by_their_place(monkeypatch):
    monkeypatch.setitem(tokens.OPENING_WORDS, "pay", "PAY")
    monkeypatch.setitem(tokens.CONTINUING_WORDS, "on", "ON")
    lexed, _ = parser._tokens(Source("pay pay on on pay on + pay on pay"))
    kinds = [token.type for token in tokens.with_soft_keywords(lexed)]
    assert kinds == ["PAY", "NAME", "ON", "NAME", "PAY", "NAME", "PLUS", "NAME", "ON", "NAME"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("(1 - 4)^+ + 2", 2),
        ("(4 - 1)^++2", 5),
        ("(4 - 1)^+-2", 1),
        ("(4 − 1)ˆ+ − (1 − 4)^+", 3),
        ("-(4 - 1)^+^2", -9),
        ("2^(-3)^+", 1),
        ("[-1, 2]^+", [0, 2]),
        ("[-1, 2]^+[2]", 2),
        ("(-3)^+# a comment", 0),
        ("(-3)^+2", 9),
        ("4^+.5", 2),
        ("(-3)^+T", -3),
        ("(-3)**+ 2", 9),
        ("(-3)^ + 2", 9),
        ("2^- 1", 0.5),
        ("(1)+-5", -4),
        ("(1) + -5", -4),
        ("(1)+ 5", 6),
        ("max(4,500,0)", 500),
        ("max(4,500)", 500),
        ("max(max(1,2), [3,4][1], 0)", 3),
        ("linspace(0,1, 2)", [0, 1]),
    ],
)
def test_value(expression, expected):
    np.testing.assert_array_equal(value_of(expression), expected)


@pytest.mark.parametrize(
    "expression", ["(x)+ - 5", "(x)+ +5", "(x)+\n- 5", "max(1,2, 3)", "min(x, 0,5)", "max(x,\n1,5)"]
)
def test_refused_though_it_would_parse(expression):
    assert len(refusal(heat(expression)).diagnostics) == 1
