"""No name that the language allows collides with anything in a generated module."""

import ast
import builtins
import keyword
import random
import re
from functools import cache

import numpy as np
import pytest
from models import BACKENDS, model_of
from numexpr import expressions

from ppdesym import InputError, Problem
from ppdesym.codegen.names import Names
from ppdesym.codegen.wrapping import WIDTH, columns
from ppdesym.language import Source, analyse, parse
from ppdesym.runtime import arrays, vecmath
from ppdesym.symbolic.vocabulary import VOCABULARY

ROLES = ["p0", "p1", "p2", "p3", "end", "x0", "x1", "x2", "w0", "w1", "s0", "s1"]
SPEC = """param {p0} = 0.3, {p1} = 0.7, {p2} = [1, 2], {p3} = 1.1
horizon {end} = 1
path {x0} = 1, {x1} = 2, {x2}[2] = {p2}
brownian {w0}, {w1}[2]
sde d{x0} = {p0}*{x0}*d{w0}
sde d{x1} = (sin({x0}) - {p1}*{x1})*dt + sqrt({p1} + {x1}^2)*d{w0}
sde d{x2} = dot(outer({p2}, {p2}), {x2})*dt/9 + abs({x0} - {p3})*d{w1}
let {s0} = running_max({x0}), {s1} = integral({x1}*{p3})
driver f = -{p0}*Y
terminal Y = max({s0} - {p3}, {p1}*{x1}) + {s1}*sum({p2}*{x2}) + exp(-{x0})"""
PLAIN = {role: f"plain_{role}" for role in ROLES}
# Names that Python, or a careless spelling, takes for one name.
LOOKALIKES = re.findall(
    r"\S+", "σ sigma ς Σ µ μ ﬁrst ｓｔｅｐ 𝐢 ℓ e\u0301 \u00e9 цена 价格 x² _x __x __debug__ _ _1 tmp1 lambda_ i_ x৴ ͺ"
)
# Up to the language's limit, and alike at both ends.
LONG = [f"{'long' * 12}{k}{'long' * 12}" for k in range(8)] + [f"{'価' * 45}{k}{'価' * 45}" for k in range(4)]


def results(names, backend):
    """Two steps from fixed noise, and the payoff after them."""
    model = model_of(SPEC.format(**names), backend=backend)
    walk, rng = model.walk(model.grid(2)), np.random.default_rng(1)
    state = walk.start(5)
    uniforms = rng.uniform(size=(2, model.layout.uniforms["advance_linear"], 5))
    walk.advance(state, 0, rng.normal(size=(2, 3, 5)), uniforms, linear=True)
    assert max(map(columns, model.kernels.source.split("\n"))) <= WIDTH
    return np.vstack([state[:4], walk.payoff(state)])


@cache
def expected():
    return results(PLAIN, "numpy")


@cache
def our_words():
    """Every identifier in the modules of the plain spec, less those made from its names."""
    problem = Problem.from_string(SPEC.format(**PLAIN))
    nodes = [node for backend in BACKENDS for node in ast.walk(ast.parse(problem.compile(backend).source))]
    words = {getattr(node, field, None) for node in nodes for field in ("id", "arg", "attr", "name")}
    return sorted(word for word in words if word and "plain" not in word)


def pools():
    return {
        "python": [*keyword.kwlist, *keyword.softkwlist, *dir(builtins)],
        "numexpr": [*expressions.functions, "expression", "operands", "operand0", "operand1", "inf", "nan", "e"],
        "libraries": [*np.__all__, *vecmath.__all__, "numpy", "numba", "njit", "prange", "float64", "literally"],
        "ours": our_words(),
        "unicode": LOOKALIKES,
        "long": LONG,
    }


def drawn(pool, seed):
    """A name from the pool for each role, among those that the language accepts beside the others."""
    names, words = dict(PLAIN), random.Random(seed).sample(pool, len(pool))
    for role in ROLES:
        while words and names[role] == PLAIN[role]:
            trial = names | {role: words.pop()}
            try:
                analyse(parse(Source(SPEC.format(**trial), "spec")), VOCABULARY)
            except InputError:
                continue
            names = trial
    assert len(set(names.values()) - set(PLAIN.values())) > len(ROLES) // 2
    return names


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("pool", ["python", "numexpr", "libraries", "ours", "unicode", "long"])
def test_renaming_changes_no_result(pool, seed):
    names = drawn(pools()[pool], seed)
    # Numba is slow to compile, and only these pools could mean more to it than to Python.
    for backend in BACKENDS if pool in ("ours", "unicode") and seed == 0 else BACKENDS[:2]:
        np.testing.assert_allclose(results(names, backend), expected(), rtol=1e-11, err_msg=f"{backend}: {names}")


@pytest.mark.parametrize("backend", BACKENDS)
def test_every_global_and_argument_that_a_function_uses_is_kept_from_users(backend):
    module = ast.parse(Problem.from_string(SPEC.format(**PLAIN)).compile(backend).source)
    for function in module.body:
        if isinstance(function, ast.FunctionDef) and function.name != "solve":
            nodes = [node for statement in function.body for node in ast.walk(statement)]
            targets = [node.targets[0] for node in nodes if isinstance(node, ast.Assign)]
            assigned = {target.id for target in targets if isinstance(target, ast.Name)}
            for word in {node.id for node in nodes if isinstance(node, ast.Name)} - assigned:
                assert Names().fresh(word) != word, f"{function.name} uses {word}"


def test_identifiers_stay_distinct_as_python_reads_them():
    names, wishes = Names(), [word for pool in pools().values() for word in pool] * 2
    given = [names.fresh(wish) for wish in wishes]
    function = compile(f"def f({', '.join(given)}): pass", "names", "exec").co_consts[0]
    assert list(function.co_varnames) == given


def test_numexpr_takes_an_operand_of_any_name():
    for name in [*pools()["numexpr"], "σ", "x\u0301", "__x__"]:
        assert arrays.evaluate(f"sqrt({name})*1e+1 - {name}", **{name: np.array([4.0])}) == 16


def test_users_names_come_before_ours():
    spec = "param h = 2, c1 = 3\nhorizon T = 1\npath m = 1\npde u_t + (h + c1)*u_mm = 0\nterminal u = m"
    source = Problem.from_string(spec).compile("numba").source
    assert all(re.search(rf"^ +{line}$", source, re.M) for line in (r"h = p\['h'\]", r"m = tile_m\[i\]"))
