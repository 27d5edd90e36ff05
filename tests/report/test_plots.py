import pickle

import numpy as np
import pytest

from ppdesym import InputError, Problem
from ppdesym.solver.paths.samples import sample_signals

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

HEAT = "horizon T = 1 path x = 1 pde u_t + u_xx = 0 "
PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def problem():
    return Problem.from_string(HEAT + "terminal u = running_max(x) + integral(x)")


@pytest.fixture(scope="module")
def solution(problem):
    return problem.solve(history=([0, 0.25, 0.5], [1, 3, 2]), rtol=0.01)


def titles(figure):
    return [axes.get_title(loc="left") for axes in figure.axes]


def test_sample_paths_continue_the_past_and_their_operators_follow_them(solution):
    signals = {
        signal.block.formula: signal for signal in sample_signals(solution._record.model, solution._record.past, seed=0)
    }
    (path,) = (signal for signal in signals.values() if signal.is_path)
    peak, area = signals["running_max(x)"], signals["integral(x)"]
    np.testing.assert_allclose(path.past[0], np.interp(path.past_times, [0, 0.25, 0.5], [1, 3, 2]))
    for signal in signals.values():
        np.testing.assert_allclose(signal.future[0, :, 0], signal.past[0, -1])
    on_the_grid = np.maximum(np.maximum.accumulate(path.future[0], axis=1), 3)
    assert -1e-9 <= (peak.future[0] - on_the_grid).min() <= (peak.future[0] - on_the_grid).max() < 0.3
    expected = area.past[0, -1] + np.trapezoid(path.future[0], path.future_times)
    np.testing.assert_allclose(area.future[0, :, -1], expected, atol=0.01)


def test_an_extreme_shares_its_paths_axes_and_an_integral_does_not(solution):
    figure = solution.plot()
    assert [title.split(" = ")[-1] for title in titles(figure)] == [
        "x",
        "integral(x)",
        "Picard iterates",
        "Convergence",
    ]
    assert any(label.endswith("running_max(x)") for label in figure.axes[0].get_legend_handles_labels()[1])
    assert list(figure.axes[2].lines[-1].get_ydata()) == solution.iterates
    assert figure.axes[3].lines[0].get_ydata()[-1] == pytest.approx(solution.error)


def test_it_is_saved_in_the_format_that_the_name_asks_for(solution, tmp_path):
    solution.plot(tmp_path / "a.PDF")
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("text", "title"),
    [
        ("horizon T = 1 start t = 0.5 path x[40] = t pde u_t + sum(u_xx) = 0 terminal u = sum(x)", "16 of 40 entries"),
        (HEAT + "start t = 1 terminal u = delay(x, 0.3)", "x"),
        (HEAT + "terminal u = log(x)", "x"),
        ("horizon T = 1 path 語 = 5 brownian W sde d語 = 語^3*dt + dW terminal Y = 語", "語"),
    ],
    ids=["vector", "at the horizon", "failed", "overflowing"],
)
def test_awkward_solutions_are_drawn(text, title):
    figure = Problem.from_string(text).solve(paths=256, backend="numpy").plot()
    assert title in titles(figure)[0]
    assert figure._repr_png_().startswith(PNG)


def test_the_history_is_never_overwritten(problem, tmp_path):
    history = tmp_path / "past.png"
    history.write_text("t,x\n0,1\n0.5,2\n")
    with pytest.raises(InputError, match="it is the input"):
        problem.solve(history=history, rtol=0.01).plot(history)
    assert history.read_text().startswith("t,x")


def test_what_cannot_be_plotted_is_refused(solution):
    with pytest.raises(InputError, match="plot the original"):
        pickle.loads(pickle.dumps(solution)).plot()
    with pytest.raises(InputError, match="file's name"):
        solution.plot(3)


def test_barriers_are_drawn_and_ended_paths_are_marked():
    text = """horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS = 0 boundary u = 0 when S <= 90 and t >= 0.5
        boundary u = 1 when S/at(S, 0) > 1.1 + t/10 on [0.25, 0.75] terminal u = S"""
    axes = Problem.from_string(text).solve(rtol=0.1, backend="numpy").plot().axes[0]
    drawn = {style: line.get_xydata() for line in axes.lines for style in (line.get_marker(), line.get_linestyle())}
    dashes, ticks, ends = (drawn[style][np.isfinite(drawn[style][:, 1])] for style in ("--", "_", "x"))
    assert (dashes[0].tolist(), dashes[-1].tolist()) == ([0.5, 90], [1, 90])
    assert ticks == pytest.approx(np.array([[0.25, 112.5], [0.75, 117.5]]))
    assert len(ends) > 3 and all(level <= 90 or time in (0.25, 0.75) for time, level in ends)
