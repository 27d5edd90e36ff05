"""Derivatives against finite differences, and cancellation."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdesym.symbolic.calculus import NotDifferentiable, directional, divide, gradient
from ppdesym.symbolic.expressions import functions, nodes
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.functions import Less, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.nodes import Role, Variable, shape_of, shaped

y, x, A = Variable("y", Role.PATH), Variable("x", Role.PATH, (3,)), Variable("A", Role.PARAMETER, (3, 3))
SCALAR, VECTOR, MATRIX = (), (3,), (3, 3)

ELEMENTWISE = [
    lambda a, b: a + 2 * b,
    lambda a, b: a * b,
    lambda a, b: a / (2 + sympy.sin(b)),
    lambda a, b: (2 + sympy.cos(a)) ** sympy.tanh(b),
    lambda a, b: Maximum(a, b + sympy.Rational(1, 7)),
    lambda a, b: Minimum(a + sympy.Rational(1, 7), b),
    lambda a, b: Where(Less(sympy.Rational(1, 9), a), sympy.log(a) if a.is_Symbol else a, b),
    lambda a, b: functions.Absolute(a) * functions.NormalCdf(b) + functions.NormalPdf(b) * functions.Sign(a),
    lambda a, b: functions.MeanGrowth(sympy.atan(a)) + functions.NormalQuantile((2 + sympy.erf(b)) / 4),
]
#: For each shape of result: how to build it, and the shapes of the arguments.
ARRAYS = {
    SCALAR: [
        *((node, [VECTOR]) for node in (nodes.Sum, nodes.Product, nodes.Largest, nodes.Smallest)),
        (nodes.Sum, [MATRIX]),
        (lambda v: nodes.Entry(v, 1), [VECTOR]),
    ],
    VECTOR: [
        (nodes.Dot, [MATRIX, VECTOR]),
        (nodes.Dot, [VECTOR, MATRIX]),
        (lambda a, b: nodes.Stack(a, 1, b), [SCALAR, SCALAR]),
        (lambda a, v: nodes.Join(nodes.Stack(a), nodes.Part(v, 1, 2)), [SCALAR, VECTOR]),
        (lambda a, b: nodes.Linspace(a, b, 3), [SCALAR, SCALAR]),
        (lambda a: nodes.Fill(a, 3), [SCALAR]),
        (lambda m: nodes.Entry(m, 2), [MATRIX]),
    ],
    MATRIX: [
        (nodes.Outer, [VECTOR, VECTOR]),
        (nodes.Dot, [MATRIX, MATRIX]),
        (nodes.Transpose, [MATRIX]),
        (lambda v, m: nodes.Join(nodes.Stack(v), nodes.Part(m, 0, 2)), [VECTOR, MATRIX]),
    ],
}


def random_expression(random, shape, depth):
    if depth == 0:
        return {SCALAR: y, VECTOR: x, MATRIX: A}[shape]
    if random.random() < 0.5:
        build, shapes = random.choice(ARRAYS[shape])
    else:
        build, shapes = random.choice(ELEMENTWISE), random.sample([shape, random.choice([shape, SCALAR])], 2)
    return shaped(build(*(random_expression(random, each, depth - 1) for each in shapes)), shape)


@settings(max_examples=70, deadline=None, derandomize=True)
@given(st.randoms(use_true_random=True), st.integers(1, 4))
def test_both_modes_match_finite_differences(random, depth):
    expr = random_expression(random, SCALAR, depth)
    numbers = np.random.default_rng(random.getrandbits(32))
    values = {each: numbers.uniform(-1, 1, each.extent) for each in (y, x, A)}
    for variable in (y, x, A):
        tangent = Variable("tangent", Role.LOCAL, variable.extent)
        values[tangent] = direction = numbers.normal(size=variable.extent)
        up, down = (evaluate(expr, values | {variable: values[variable] + h * direction}) for h in (1e-6, -1e-6))
        expected = pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-6)
        slope = gradient(expr, variable)
        assert shape_of(slope) in ((), variable.extent)
        assert np.sum(evaluate(slope, values) * direction) == expected
        assert evaluate(directional(expr, {variable: tangent}), values) == expected


def test_an_independent_expression_gives_exactly_zero():
    expr = nodes.Sum(Where(Less(y, x), x, nodes.Dot(nodes.Cholesky(A), x)))
    assert directional(expr, {y: 1}) == gradient(expr, y) == 0


def test_an_arm_not_taken_leaves_no_nan():
    expr = nodes.Sum(Where(Less(0, x), sympy.sqrt(x) * sympy.log(x), x)) + Where(Less(0, y), sympy.sqrt(y), 0)
    values = {x: np.array([-1.0, 0.0, 1.0]), y: -1.0}
    assert evaluate(gradient(expr, x), values) == pytest.approx([1, 1, 1])
    assert evaluate(gradient(expr, y), values) == 0
    assert evaluate(directional(expr, {x: 1, y: 1}), values) == 3


@pytest.mark.parametrize(
    ("node", "at", "expected"),
    [
        (nodes.Largest, [2, 1, 2], [0.5, 0, 0.5]),
        (nodes.Smallest, [2, 1, 2], [0, 1, 0]),
        (nodes.Product, [2, 0, 3], [0, 6, 0]),
        (nodes.Product, [2, 0, 0], [0, 0, 0]),
    ],
)
def test_ties_and_zeros_in_reductions(node, at, expected):
    assert evaluate(gradient(node(x), x), {x: at}) == pytest.approx(expected)


def test_shared_subexpressions_are_visited_once():
    expr = y
    for _ in range(40):
        expr = Maximum(expr, -5) + Minimum(expr, 10**20)
    assert evaluate(directional(expr, {y: 1}), {y: 1.0}) == evaluate(gradient(expr, y), {y: 1.0}) == 2**40


@pytest.mark.parametrize("node", [nodes.Cholesky, nodes.Inverse])
def test_matrix_functions_are_not_differentiable(node):
    with pytest.raises(NotDifferentiable):
        gradient(nodes.Sum(node(A * y)), y)
    with pytest.raises(NotDifferentiable):
        directional(node(A * y), {y: 1})


def test_divide_cancels_what_is_common():
    a, b = Variable("a", Role.PARAMETER), Variable("b", Role.PARAMETER)
    assert divide(a * x - b * x, x) == a - b
    assert divide(y * (a * x + b * x**2), x * y) == a + b * x
    assert divide(Where(y, a * x, x + b * x), x) == Where(y, a, 1 + b)
    assert divide(a * (2 + 2 * y), 1 + y) == 2 * a
    assert divide(a * x + b, x) == (a * x + b) / x
