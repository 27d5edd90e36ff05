"""`auto` changes to Numba only where Numba works and pays."""

import os
import subprocess
import sys

import pytest
from known import sde
from local_cluster import local_cluster
from models import gallery

from ppdesym import InputError, Problem
from ppdesym.runtime import loader, native
from ppdesym.solver.job import job
from ppdesym.solver.job.options import Options
from ppdesym.solver.paths.noise import kernels as noise_kernels

SOLVE = """
import sys
from ppdesym import InputError, Problem
from ppdesym.solver.job import job

job._WORTH_COMPILING = 0
problem = Problem.from_file("specs/asian.ppde")
auto, plain = problem.solve(method="linear"), problem.solve(method="linear", backend="numpy")
print(auto.backend, auto.converged, auto.value == plain.value, problem.compile().backend)
try:
    problem.solve(method="linear", backend="numba")
except InputError as error:
    print(error)
"""


@pytest.mark.parametrize(
    ("package", "source", "words"),
    [
        ("numba", "__version__ = '0.61.2'", "is at 0.61.2 here, below 0.62"),
        ("numba", "raise AttributeError('no fit')", "does not load (no fit)"),
        ("llvmlite", "raise OSError('no library')", "does not load (no library)"),
    ],
)
def test_an_unfit_numba_leaves_auto_on_numpy(package, source, words, tmp_path, request):
    (tmp_path / f"{package}.py").write_text(source)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    done = subprocess.run(
        [sys.executable, "-c", SOLVE], cwd=request.config.rootpath, env=environment, capture_output=True, text=True
    )
    assert done.stdout.startswith("numpy True True numpy\n"), done.stderr
    assert words in done.stdout


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_dask_worker_without_numba_leaves_auto_on_numpy(monkeypatch):
    monkeypatch.setattr(job, "_WORTH_COMPILING", 0)
    problem = gallery("asian")
    with local_cluster(workers=1) as client:
        client.run(lambda: sys.modules.update(numba=None))
        solution = problem.solve(method="linear", executor=client)
        with pytest.raises(InputError, match="needs Numba, which is not installed"):
            problem.solve(method="linear", executor=client, backend="numba")
    assert (solution.backend, solution.value) == ("numpy", problem.solve(method="linear", backend="numpy").value)


def test_many_fixings_stay_on_numpy_for_work_that_takes_one_average_to_numba():
    def backend(payoff):
        problem = Problem.from_string(sde("x = 1", "sde dx = x*dW", payoff))
        model = problem.solve(method="linear", paths=256, backend="numpy")._record.model
        work = job.Job(model, Options(), None, lambda: problem._compiler.compilation.kernels("numba"))
        work.expect(3e9)  # a few seconds of NumPy on many fixings
        return work.model.kernels.backend

    assert backend(" + ".join(f"at(x, {day}/50)" for day in range(1, 51))) == "numpy"
    assert backend("average(x)") == "numba"


def test_numbas_own_dispatcher_solves_alike(monkeypatch):
    """The way of every machine but Linux on x86-64. New kernels, since the usual ones may be linked already."""
    options = {"paths": 4096, "backend": "numba", "threads": 2}
    expected = gallery("lookback").solve(**options)
    monkeypatch.setattr(loader, "can_link", lambda: False)
    monkeypatch.setattr(native, "link", pytest.fail)
    module = loader.load_module(gallery("lookback").compile("numba").source + "# dispatched\n")
    for kernel in vars(noise_kernels).values():
        if isinstance(kernel, loader.Kernel):
            monkeypatch.setattr(kernel, "_variants", {})
    found = module.solve(**options)
    assert module.advance_linear.dispatcher.signatures
    assert noise_kernels.fill_sobol.dispatcher.signatures
    assert [found.value, *found.gradient] == pytest.approx([expected.value, *expected.gradient], rel=1e-12)
