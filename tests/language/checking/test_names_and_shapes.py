import pickle

import pytest
from spec_texts import GALLERY, check, heat, refusal

from ppdesym.language import tree
from ppdesym.language.walking import walk

VECTORS = "horizon T = 1 path x[3] = 1, y[3] = 1, z[2] = 1, S = 1, v = 1 pde u_t + u_SS = 0 terminal u = S\n"
NOISE = "horizon T = 1 path x = 1 terminal Y = x\n"


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_every_name_in_the_gallery_points_at_its_own_text(path):
    spec = check(path)
    roots = [spec.terminal, *(sde.increment for sde in spec.sdes), *([spec.pde.left] if spec.pde else [])]
    names = [node for root in roots for node in walk(root, spec.lets) if isinstance(node, tree.Name)]
    assert names
    for name in (name for name in names if not spec.quote(name.span).endswith(")")):  # a table's call has several
        assert spec.quote(name.span) == ("d" if name.kind == "differential" else "") + name.name


@pytest.mark.parametrize(
    ("written", "variables", "shape", "diagonal"),
    [
        ("u_t", [("t", None)], (), False),
        ("D(u, t)", [("t", None)], (), False),
        ("u_Sv", [("S", None), ("v", None)], (), False),
        ("u_x", [("x", None)], (3,), False),
        ("u_xx", [("x", None), ("x", None)], (3,), True),
        ("u_xy", [("x", None), ("y", None)], (3,), True),
        ("u_Sz", [("S", None), ("z", None)], (2,), False),
        ("D(u, x, z)", [("x", None), ("z", None)], (3, 2), False),
        ("D(u, x[1], x[3])", [("x", 0), ("x", 2)], (), False),
        ("D(u, x[2], z)", [("x", 1), ("z", None)], (2,), False),
    ],
)
def test_derivative(written, variables, shape, diagonal):
    node = check(f"{VECTORS}let a = {written}").lets["a"]
    assert (list(node.variables), node.shape, node.diagonal) == (variables, shape, diagonal)


@pytest.mark.parametrize(("motions", "shape"), [("W", ()), ("W[1]", (1,)), ("W, B", (2,)), ("W[3], B", (4,))])
def test_the_shape_of_z(motions, shape):
    assert check(f"let a = Z {NOISE} sde dx = dt brownian {motions}").lets["a"].shape == shape


@pytest.mark.parametrize(
    "name",
    ["lambda", "gamma", "E", "I", "S", "N", "D", "mean", "delay", "σ", "class", "f", "u_0", "Y", "Z", "dt", "dx"],
)
def test_any_unreserved_name_is_the_users(name):
    spec = check(heat(f"{name} + delay(x, {name}) + mean([x, 1])", f"param {name} = 2"))
    assert spec.terminal.terms[0].kind == "parameter"


@pytest.mark.parametrize("name", ["t", "u", "pi", "u_t", "u_xx", "Y", "Z", "dt", "dx", "dW", "and", "not", "path"])
def test_reserved_names(name):
    error = refusal(f"{NOISE}brownian W sde dx = dW\nparam {name} = 1")
    assert (len(error.diagnostics), error.line, error.column) == (1, 3, 7)
    assert "reserved" in error.message


def test_declarations_are_in_dependency_order_and_paths_in_their_own():
    spec = check(
        "let b = 2*a, a = x param c = k + 1, n = 2 let k = n*T horizon T = 3 path y[n] = t, x = c brownian W "
        "sde dx = dW sde dy = b*dt terminal Y = b"
    )
    assert list(spec.lets).index("a") < list(spec.lets).index("b")
    assert list(spec.parameters)[-1] == "c"
    assert spec.values["c"] == 7
    assert list(spec.paths) == [sde.path for sde in spec.sdes] == ["y", "x"]


def test_a_relative_increment_is_multiplied_out():
    spec = check(f"{NOISE}brownian W sde dx/x = dt + dW")
    assert [spec.quote(factor.span) for factor in spec.sdes[0].increment.factors] == ["x", "dt + dW"]


def test_a_multiple_of_zero_keeps_its_mistake():
    assert "unknown name `typo`" in refusal(heat("0*typo")).message


def test_independent_mistakes_come_together_in_order_and_without_echoes():
    error = refusal(
        "param r = 0.03, sigma = 0.2 +\n"
        "horizon T = 1\n"
        "path x = 1\n"
        "pde u_t + sigma*u_xx + rate*u + drift*u_x = 0\n"
        "let a = max(x), b = a + rate\n"
        "terminal u = b + (1\n"
        "exact u = integral(u)\n"
    )
    assert [found.line for found in error.diagnostics] == [1, 4, 4, 5, 6, 7]


def test_the_list_of_mistakes_is_bounded():
    assert len(refusal(heat(" + ".join(f"name{i}" for i in range(500)))).diagnostics) == 20


def test_an_error_survives_pickling():
    error = refusal(heat("y + z"))
    copy = pickle.loads(pickle.dumps(error))
    assert (str(copy), copy.line, copy.column, copy.message) == (str(error), 4, 14, "unknown name `y`")


@pytest.mark.parametrize("text", ["", "\n\n", "# nothing yet"])
def test_an_empty_spec(text):
    assert refusal(text).message == "the spec is empty"
