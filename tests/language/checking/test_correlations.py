"""Correlations are accepted exactly when the whole matrix, built here entry by entry, is positive semidefinite."""

import itertools

import numpy as np
import pytest
from spec_texts import check, refusal

from ppdesym.errors import SpecError

BASE = "horizon T = 1 path x = 0 sde dx = dt terminal Y = x\n"
LENGTHS = {"A": None, "B": None, "V": 3, "W": 3, "X": 2, "U": 1}


def _random_statements(random, uniform):
    entries = [(name, i) for name, length in LENGTHS.items() for i in range(length or 1)]
    matrix, lines = np.eye(len(entries)), []
    for first, second in itertools.combinations_with_replacement(LENGTHS, 2):
        n, m = LENGTHS[first], LENGTHS[second]
        paired = bool(n and m)
        if random.random() < 0.5 or (first == second and not n) or (uniform and paired and n != m):
            continue
        if paired and n != m:
            shape = (n, m)
        elif uniform or first == second or not m:
            shape = ()
        else:
            shape = [(), (m,), (n, m) if n else (m,)][random.integers(3)]
        rho = random.uniform(-0.45, 0.55, shape).round(2)
        lines.append(f"correlation {first}{'' if first == second else ', ' + second} = {rho.tolist()}")
        for i, j in itertools.product(range(n or 1), range(m or 1)):
            if rho.ndim == 2 or not paired or (i == j) != (first == second):
                row, column = entries.index((first, i)), entries.index((second, j))
                matrix[row, column] = matrix[column, row] = rho[(i, j)[2 - rho.ndim :]]
    return "\n".join(lines), matrix


@pytest.mark.parametrize("uniform", [True, False])
def test_against_the_eigenvalues_of_the_whole_matrix(uniform):
    random = np.random.default_rng(1)
    motions = ", ".join(f"{name}[{length}]" if length else name for name, length in LENGTHS.items())
    verdicts = []
    for _ in range(50):
        statements, matrix = _random_statements(random, uniform)
        try:
            check(f"{BASE}brownian {motions}\n{statements}")
            verdicts.append(True)
        except SpecError as error:
            assert "semidefinite" in error.message
            verdicts.append(False)
        assert verdicts[-1] == (np.linalg.eigvalsh(matrix)[0] > -1e-9), statements
    assert 5 < sum(verdicts) < 45


@pytest.mark.parametrize(
    "statements",
    ["W, B correlation W, B = 1", "W, B correlation B, W = -1", "W[4] correlation W = -1/3", "W[1] correlation W = -1"],
)
def test_the_edge_is_allowed(statements):
    assert len(check(f"{BASE}brownian {statements}").correlations) == 1


def test_one_number_needs_no_matrix_in_any_dimension():
    text = f"{BASE}param rho = 0.5 brownian W[9000], B correlation W = rho correlation W, B = 0.7"
    assert check(text).correlations[0].value == 0.5
    assert "semidefinite" in refusal(text, {"rho": 0.48}).message  # the bound is nearly 0.7^2
    assert "between -1 and 1, but `rho` is 1.01" in refusal(text, {"rho": 1.01}).message


def test_vectors_of_two_lengths_need_a_matrix():
    assert "must be a 2×3 matrix" in refusal(f"{BASE}brownian W[2], B[3] correlation W, B = 0.1").message
