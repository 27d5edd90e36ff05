"""Generated modules: they agree across backends, stand alone, and stay readable."""

import ast
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from models import BACKENDS, SPECS, gallery, model_of

from ppdesym import InputError, Problem
from ppdesym.codegen.wrapping import WIDTH, columns
from ppdesym.solver import solve

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("name", sorted(path.stem for path in SPECS.glob("*.ppde")))
def test_the_gallery_compiles_and_only_numba_loops_over_paths(name):
    for backend in BACKENDS:
        loops = [
            node for node in ast.walk(ast.parse(gallery(name).compile(backend).source)) if isinstance(node, ast.For)
        ]
        assert backend == "numba" or {loop.target.id for loop in loops} == {"step"}


@pytest.mark.parametrize("name", sorted(path.stem for path in SPECS.glob("*.ppde")))
def test_a_module_opens_with_its_fbsde_and_keeps_within_its_columns(name):
    for backend in BACKENDS:
        source = gallery(name).compile(backend).source
        assert "".join(str(gallery(name).fbsde).split()) in "".join(ast.get_docstring(ast.parse(source)).split())
        assert max(map(columns, source.split("\n"))) <= WIDTH


def test_a_module_shows_a_comparison_in_t_as_it_was_written():
    spec = "horizon T = 1\npath x = 0\npde u_t + u_xx = 0\nterminal u = running_sum((t < 0.5)*x, [0.25, 0.5, 1])"
    assert "running_sum((t < 0.5)*x, " in ast.get_docstring(ast.parse(Problem.from_string(spec).compile().source))


def test_long_lists_keep_within_the_columns():
    names = [f"asset_number_{k}" for k in range(12)]
    spec = f"""param weights = {[k / 7 for k in range(60)]}
    horizon T = 1
    path {", ".join(f"{name} = 1" for name in names)}
    brownian W
    {" ".join(f"sde d{name} = dW" for name in names)}
    terminal Y = sum(weights)*max([{", ".join(names)}])"""
    problem = Problem.from_string(spec)
    for backend in BACKENDS:
        assert max(map(columns, problem.compile(backend).source.split("\n"))) <= WIDTH
    assert problem.solve(at=1, backend="numpy").value == pytest.approx(60 * 59 / 14)


@pytest.mark.parametrize("name", ["lookback", "heston_asian", "basket"])
def test_a_numba_loop_loads_then_computes_then_stores(name):
    def stage(statement):
        if isinstance(statement, ast.AugAssign) or isinstance(statement.targets[0], ast.Subscript):
            return 2
        if isinstance(statement.value, ast.Subscript):
            return 0
        assert not any(isinstance(node, ast.Subscript) for node in ast.walk(statement))
        return 1

    nodes = ast.walk(ast.parse(gallery(name).compile("numba").source))
    loops = [list(map(stage, node.body)) for node in nodes if isinstance(node, ast.For) and node.target.id == "i"]
    assert loops
    assert all(stages == sorted(stages) for stages in loops)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("lookback", {"at": 0.2}),
        ("barrier", {}),
        ("heston_asian", {"paths": 4096}),
        ("basket", {"paths": 3000, "sampler": "random"}),
        ("delay", {"paths": 4096}),
        ("cliquet", {"paths": 4096, "scheme": "euler", "steps": 6}),
        ("drawdown", {"paths": 4096, "sampler": "random"}),
    ],
)
def test_backends_agree(name, options):
    first, *others = (gallery(name).solve(backend=backend, seed=3, **options) for backend in BACKENDS)
    for other in others:
        assert other.value == pytest.approx(first.value, rel=1e-8)
        assert other.error == pytest.approx(first.error, rel=1e-5)
        assert other.gradient == pytest.approx(first.gradient, rel=1e-6, abs=1e-8)


def test_the_numba_step_uses_vector_instructions():
    from llvmlite import binding

    if not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this looks for x86 instructions")
    kernel = model_of(gallery("asian_fixings"), backend="numba").kernels["advance_linear"].dispatcher
    kernel(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros((0, 0, 0)))
    assert re.search(r"vfmadd\d+pd\s.*%[yz]mm", kernel.inspect_asm(kernel.signatures[0]))


def test_a_changed_parameter_reuses_the_kernels():
    problem = gallery("basket")
    assert model_of(problem, params={"rho": 0.1, "T": 2}).kernels is model_of(problem).kernels
    assert model_of(problem, params={"d": 3}).layout.dimension == 3


def test_source_does_not_grow_with_the_dimension():
    text = (SPECS / "basket.ppde").read_text()
    for backend in BACKENDS:
        small, large = (Problem.from_string(text.replace("d = 10", f"d = {d}")).compile(backend) for d in (10, 1000))
        assert large.source.count("\n") <= small.source.count("\n") + 4


def test_a_repeated_subexpression_is_computed_once():
    spec = "horizon T = 1\npath x = 0\npde u_t + u_xx = 0\nterminal u = tanh(x) + tanh(x)^2*cos(tanh(x))"
    source = Problem.from_string(spec).compile("numpy").source
    assert source.partition("def terminal(")[2].partition("\ndef ")[0].count("np.tanh") == 1


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_written_module_solves_without_sympy_or_lark(backend, tmp_path):
    (tmp_path / "written.py").write_text(gallery("lookback").compile(backend).source, encoding="utf-8")
    script = """import json, sys, written
value = written.solve(at=0.2, params={"sigma": 0.5}).value
print(json.dumps([value, [name for name in ("sympy", "lark") if name in sys.modules]]))"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    value, imported = json.loads(done.stdout)
    assert imported == []
    assert value == pytest.approx(gallery("lookback").solve(at=0.2, params={"sigma": 0.5}).value, rel=1e-8)


def test_a_module_follows_dependent_parameters_and_refuses_another_size():
    names = {}
    exec(gallery("asian_fixings").compile("numpy").source, names)
    assert solve(names, params={"T": 2}).value == gallery("asian_fixings").solve(params={"T": 2}).value
    with pytest.raises(InputError, match="compiled for n = 12"):
        solve(names, params={"n": 5})
    with pytest.raises(InputError, match="did you mean 'sigma'"):
        solve(names, params={"sigam": 1})
    with pytest.raises(InputError, match="newer ppdesym"):
        solve({**names, "FORMAT": 999})


@pytest.mark.parametrize("path", sorted(STORED.glob("*.txt")), ids=lambda path: path.stem)
def test_modules_written_by_earlier_releases_still_run(path):
    """Never regenerate these files: add one for each new format. Each holds a problem of the gallery."""
    expected = {"lookback": 0.587006687, "drift_control": 0.86217448, "american_put": 4.48667442}[
        path.stem.partition("-")[0]
    ]
    solution = runpy.run_path(str(path))["solve"](rtol=3e-3)
    assert solution.converged
    assert solution.value == pytest.approx(expected, abs=2 * solution.error)


def test_a_module_of_format_1_keeps_to_the_methods_that_it_had():
    stored = runpy.run_path(str(STORED / "drift_control-numpy-format1.txt"))["solve"]
    with pytest.raises(InputError, match="older than the lattice"):
        stored(method="lattice")
