"""A damaged spec gives a result or a SpecError, and nothing else. PPDESYM_MUTANTS sets how many are tried."""

import os
import random
import re

import pytest
from spec_texts import GALLERY

from ppdesym import Problem, SpecError
from ppdesym.language.checking.calls import built_in_names
from ppdesym.language.parsing.syntax import KEYWORDS
from ppdesym.symbolic.vocabulary import VOCABULARY

MUTANTS = int(os.environ.get("PPDESYM_MUTANTS", "200"))
BATCHES = 4

TEXTS = [re.sub("#.*\n", "", path.read_text(encoding="utf-8")) for path in GALLERY]
PIECE = re.compile(r"\d+\.?\d*|\w+|\s+|.")
FUNCTIONS = built_in_names(VOCABULARY)
NUMBERS = ["0", "1", "2", "3", "(-1)", "0.5", "1e-300", "1e308", "1e9", "9^9", "0.123456789", "pi", "[1, 2]", "[0.1]"]
NAMES = ["t", "u", "u_t", "u_x", "u_xx", "u_S", "Y", "Z", "dt", "dW", "T", "lambda", "eye(2)"]
OPERATORS = ["+", "-", "*", "/", "^", "<", ">=", " and ", " or "]
DEBRIS = [
    *"()[],=.#;_{}|\\\n\t\0\x1b²₀−×σ\u200b\u0301\udc80",
    "^+",
    "2025-01-06",
    *(f" {word} " for word in (*KEYWORDS, "not", "if", "origin")),
]


def mutate(text: str, chance: random.Random) -> str:
    """One edit. Most keep the syntax whole, so that the later stages get their share."""
    pieces = PIECE.findall(text) or [""]
    values = [at for at, piece in enumerate(pieces) if piece[:1].isalnum() and piece not in KEYWORDS] or [0]
    used = [at for at in values if "".join(pieces[at + 1 : at + 3]).strip()[:1] not in ("=", "(")] or values
    anywhere, value = chance.randrange(len(pieces)), chance.choice(used)
    other = chance.choice([chance.choice(NUMBERS), chance.choice(NAMES), pieces[chance.choice(used)]])
    lines = text.split("\n")
    line = chance.randrange(len(lines))
    match chance.randrange(12):
        case 0:
            del pieces[anywhere]
        case 1:
            pieces.insert(anywhere, chance.choice(DEBRIS))
        case 2:
            pieces[anywhere], pieces[value] = pieces[value], pieces[anywhere]
        case 3:
            lines[line : line + 1] = chance.choice(
                [[], [lines[line]] * 2, [chance.choice(chance.choice(TEXTS).split("\n"))]]
            )
            return "\n".join(lines)
        case 4 | 5:
            pieces[value] = other
        case 6 | 7:
            pieces[value] = f"({pieces[value]}{chance.choice(OPERATORS)}{other})"
        case 8 | 9:
            pieces[value] = f"{chance.choice(FUNCTIONS)}({pieces[value]}{chance.choice(['', '', f', {other}'])})"
        case 10:
            signs = [at for at, piece in enumerate(pieces) if piece in OPERATORS] or [anywhere]
            pieces[chance.choice(signs)] = chance.choice(OPERATORS)
        case _:
            pieces[value] = chance.choice([f"{pieces[value]}[{other}]", f"where({other}, {pieces[value]}, 1)"])
    return "".join(pieces)


def mutant(seed: int) -> str:
    chance = random.Random(seed)
    text = chance.choice(TEXTS)
    for _ in range(chance.choice([1, 1, 1, 2, 3])):
        text = mutate(text, chance)
    return text


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch", range(BATCHES))
def test_a_mutant_compiles_or_is_refused_with_a_place(batch):
    seeds = range(batch, MUTANTS, BATCHES)
    refused = 0
    for seed in seeds:
        text = mutant(seed)
        try:
            Problem.from_string(text).compile(backend="numpy")
        except SpecError as error:
            refused += 1
            lines = text.split("\n")
            for found in error.diagnostics:
                assert 1 <= found.column <= len(lines[found.line - 1]) + 1, text
            assert str(error).replace("\n", "").isprintable(), text
            assert not re.search(r"\b(NAME|NUMBER|[LR]PAR|[LR]SQB|Token|None|sympy)\b|\$END", str(error)), text
        except Exception as error:
            error.add_note(f"mutant {seed}:\n{text!a}")
            raise
    assert 0 < refused < len(seeds)
