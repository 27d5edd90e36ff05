"""Random and awkward expressions on each backend, against an evaluation in plain Python."""

import math
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from models import BACKENDS, model_of

from ppdesym import Problem
from ppdesym.solver.paths.grid import Grid

A, C, M = 0.7, np.array([0.5, -1.5, 2.0]), np.array([[1.0, 2.0, 0.0], [0.0, -1.0, 0.5], [3.0, 0.25, 1.0]])
HEAD = """param a = 0.7, c = [0.5, -1.5, 2], M = [[1, 2, 0], [0, -1, 0.5], [3, 0.25, 1]]
horizon T = 1.5
start t = 0.5
path x = 1, y = 2, v[3] = [1, 2, 3]
brownian W
sde dx = dW
sde dy = 0*dt
sde dv = 0*dt
"""
POINTS = np.random.default_rng(5).uniform(-2, 2, (5, 37))


class Term(NamedTuple):
    text: str
    value: object  # a function of (x, y, v)


def lift(template, function):
    def build(*parts):
        text = template.format(*(f"({part.text})" for part in parts))
        return Term(text, lambda *point: function(*(part.value(*point) for part in parts)))

    return build


def each(function):
    return np.vectorize(function, otypes=[float])


def surface(p, q):
    return np.interp(p, np.sort(C), [np.interp(q, [-1, 0, 1], row) for row in M])


UNARY = [
    lift("-{}", lambda p: -p),
    lift("{}^2", lambda p: p * p),
    lift("{}^3", lambda p: p * p * p),
    lift("(2 + {}^2)^-1.5", lambda p: (2 + p * p) ** -1.5),
    lift("(1 + abs{})^a", lambda p: (1 + abs(p)) ** A),
    lift("exp(sin{})", each(lambda p: math.exp(math.sin(p)))),
    lift("log(1 + {}^2)", each(lambda p: math.log(1 + p * p))),
    lift("sqrt(1 + abs{})", each(lambda p: math.sqrt(1 + abs(p)))),
    lift("tan(tanh{})", each(lambda p: math.tan(math.tanh(p)))),
    lift("sinh(atan{0}) - cosh(cos{0})", each(lambda p: math.sinh(math.atan(p)) - math.cosh(math.cos(p)))),
    lift("erf{}", each(math.erf)),
    lift("normcdf{}", each(lambda p: math.erfc(-p / math.sqrt(2)) / 2)),
    lift("normpdf{}", each(lambda p: math.exp(-p * p / 2) / math.sqrt(2 * math.pi))),
    lift("sign({} - 0.123)", lambda p: np.sign(p - 0.123)),
    lift("floor({} - 0.123)", each(lambda p: math.floor(p - 0.123))),
    lift("interp({}, [-1, 0.2, a], c)", lambda p: np.interp(p, [-1, 0.2, A], C)),
    lift("stepwise({}, [-1.1, 0.21, 1.3], c)", each(lambda p: C[0] if p < 0.21 else C[1] if p < 1.3 else C[2])),
]
BINARY = [
    lift("{} + {}", lambda p, q: p + q),
    lift("{} - {}", lambda p, q: p - q),
    lift("{}*{}", lambda p, q: p * q),
    lift("{}/(3 + {}^2)", lambda p, q: p / (3 + q * q)),
    lift("max({}, {})", np.maximum),
    lift("interp({}, {}, sort(c), [-1, 0, 1], M)", each(surface)),
    lift("min({}, {}, 1)", lambda p, q: np.minimum(np.minimum(p, q), 1)),
    lift("({} > 0.123) + ({} <= 0.321)", each(lambda p, q: int(p > 0.123) + int(q <= 0.321))),
    lift("{} > 0.123 or not {} < 0.321", each(lambda p, q: p > 0.123 or not q < 0.321)),
    lift("where({0} < 0.123 and {1} > -0.9, {1}, -{0})", each(lambda p, q: q if p < 0.123 and q > -0.9 else -p)),
]
TO_SCALAR = [
    lift("sum{}", sum),
    lift("mean{}", lambda p: sum(p) / 3),
    lift("prod{}", math.prod),
    lift("max{}", max),
    lift("min{}", min),
    lift("norm({} + 0.123)", lambda p: math.hypot(*(p + 0.123))),
    lift("{}[2]", lambda p: p[1]),
    lift("dot({}, c)", lambda p: p @ C),
    lift("sum(outer({0}, c)*M + eye(3)*{0}[1])", lambda p: (np.outer(p, C) * M).sum() + 3 * p[0]),
]
TO_VECTOR = [
    lift("dot(M, {})", lambda p: M @ p),
    lift("sort{}", np.sort),
    lift("dot({}, M)", lambda p: p @ M),
    lift("dot(dot(outer({0}, c), M), {0})", lambda p: np.outer(p, C) @ M @ p),
]
SCALAR_LEAVES = [
    Term("x", lambda x, y, v: x),
    Term("y", lambda x, y, v: y),
    Term("t", lambda *_: 0.5),
    Term("a", lambda *_: A),
    Term("0.3", lambda *_: 0.3),
    Term("pi", lambda *_: math.pi),
]
VECTOR_LEAVES = [Term("v", lambda x, y, v: v), Term("c", lambda *_: C)]


@st.composite
def terms(draw, depth, vector=False):
    def pick(options):
        return draw(st.sampled_from(options))

    def part(is_vector):
        return draw(terms(depth - 1, is_vector))

    if depth == 0:
        return pick(VECTOR_LEAVES if vector else SCALAR_LEAVES)
    match pick(["unary", "binary", "binary", "array", "list"]):
        case "unary":
            return pick(UNARY)(part(vector))
        case "binary":
            return pick(BINARY)(part(vector), part(vector and draw(st.booleans())))
        case "list" if vector:
            return lift("[{}, {}, 2]", lambda p, q: np.array([p, q, 2.0]))(part(False), part(False))
    return pick(TO_VECTOR if vector else TO_SCALAR)(part(True))


def evaluated(texts, backend, points=POINTS):
    """One Euler step of length 1 adds each expression to an entry of `out`."""
    spec = f"{HEAD}path out[{len(texts)}] = 0\nsde dout = [{', '.join(texts)}]*dt\nterminal Y = x"
    model = model_of(spec, backend=backend, scheme="euler")
    walk, lanes = model.walk(Grid(np.array([0.5, 1.5]))), points.shape[1]
    state = walk.start(lanes)
    state[:5] = points
    with np.errstate(all="ignore"):
        walk.advance(state, 0, np.zeros((1, 1, lanes)), np.zeros((1, 0, lanes)))
    return state[5 : 5 + len(texts)]


def check(chosen, backend):
    expected = [[float(term.value(p[0], p[1], p[2:])) for p in POINTS.T] for term in chosen]
    np.testing.assert_allclose(evaluated([term.text for term in chosen], backend), expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("backend", ["numpy", "numexpr"])
@settings(max_examples=40, suppress_health_check=list(HealthCheck))
@given(st.lists(terms(3), min_size=3, max_size=3))
def test_random_expressions(backend, chosen):
    check(chosen, backend)


@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(st.lists(terms(2), min_size=4, max_size=4))
def test_random_expressions_on_numba(chosen):
    check(chosen, "numba")


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_construction(backend):
    x, y, v = SCALAR_LEAVES[0], SCALAR_LEAVES[1], VECTOR_LEAVES[0]
    chosen = [build(x) for build in UNARY] + [build(x, y) for build in BINARY] + [build(v) for build in TO_SCALAR]
    check(chosen + [TO_SCALAR[2](build(v)) for build in TO_VECTOR], backend)


@pytest.mark.parametrize("backend", BACKENDS)
def test_traps(backend):
    cases = {
        "1/(1 + exp(-10*(x - 100.0)))": 0.5,
        "(x > 0) + (y > 0)": 2,
        "-2^2 + 0*x": -4,
        "x": 100,
        "where(v[1] > 0, 1/v[1], 7)": 7,
        "v[2] > 0 and log(v[2]) > 1": 0,
        "y/49 >= 1": 1,
        "sum(v - v + 1)": 3,
        "log(v[2]) > 0": math.nan,
        "max(sqrt(v[2]), 0)": math.nan,
        "where(log(v[2]), 1, 2)": math.nan,
        "v[2]^(10*a)": -1,
        "stepwise(y, [0, 49, 50], c)": -1.5,
        "interp(log(v[1]), [0, 49, 50], c)": 0.5,
        "interp(x, [3], [7])": 7,
        "interp(log(v[2]), [0, 49, 50], c)": math.nan,
        "stepwise(log(v[2]), [0, 49, 50], c)": math.nan,
        "sort(sqrt(v))[2]": math.nan,
    }
    point = np.array([[100.0], [49.0], [0.0], [-1.0], [1.0]])
    np.testing.assert_allclose(evaluated(list(cases), backend, point)[:, 0], list(cases.values()), rtol=1e-15)


@pytest.mark.parametrize("backend", BACKENDS)
def test_names_of_python_and_of_the_generated_module(backend):
    spec = """param lambda = 2, np = 3, None = 1, fixed = 0.5, σ = 1, h = 4, before = 0, range = 1
    horizon clock = 1
    path state = 1, i = 2, class = 3, work[2] = 1
    brownian W
    sde dstate = σ*dW
    sde di = h*dt
    sde dclass = (None + before)*dt
    sde dwork = range*dt
    let step = integral(class), exp = running_max(i)
    terminal Y = lambda*state + np*exp + fixed*step + sum(work)"""
    solution = Problem.from_string(spec).solve(backend=backend, rtol=1e-4)
    assert solution.value == pytest.approx(2 + 18 + 1.75 + 4, abs=2 * solution.error)


def test_a_sum_of_two_thousand_terms():
    terminal = " + ".join(f"sin({k}*x)/{k}" for k in range(1, 2001))
    problem = Problem.from_string(f"horizon T = 1\npath x = 1\npde u_t + u_xx/2 = 0\nterminal u = {terminal}")
    for backend in BACKENDS:
        value = problem.solve(at=1, backend=backend).value
        assert value == pytest.approx(sum(math.sin(k) / k for k in range(1, 2001)), rel=1e-12)
