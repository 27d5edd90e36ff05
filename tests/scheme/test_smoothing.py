"""A date's conditions, integrated over one normal; and a coarse step that is given its middle."""

import numpy as np
import pytest
from models import model_of

from ppdesym import Problem
from ppdesym.solver.paths.coupling import coarsened
from ppdesym.solver.paths.draws import REPLICATES, Noise

ONE = "horizon T = 1 path S = 100 pde u_t + 0.02*S^2*u_SS + 0.03*S*u_S = 0.03*u param dates = [0.3, 0.6, 1] "
THREE = """horizon T = 1 path S[3] = [50, 100, 200] brownian W[3] correlation W = 0.4 param dates = [0.3, 0.6, 1]
    sde dS/S = [0.2, 0.25, 0.3]*dW driver f = -0.03*Y let worst = min(S/at(S, 0)) """


def replicates(model, smoothed, points=1024):
    """The means of 16 replicates, by the linear steps or by the plain ones, which smooth nothing."""
    walk = model.walk(model.grid(1))
    state, draw = walk.start(REPLICATES * points), Noise("sobol", (1,)).stored(walk, 0, points, smoothed)
    with np.errstate(all="ignore"):
        if smoothed:
            walk.run(state, draw, linear=True)
            return walk.payoff(state).reshape(REPLICATES, -1).mean(axis=1)
        weight, total = 1.0, 0.0
        for index, h in enumerate(walk.grid.lengths):
            walk.advance(state, index, draw.normals[index : index + 1], draw.uniforms[index : index + 1])
            outcome = walk.outcome(state)
            total, weight = total + weight * outcome.cash(-0.03 * h), weight * outcome.kept * np.exp(-0.03 * h)
        return (total + weight * walk.terminal(state)).reshape(REPLICATES, -1).mean(axis=1)


@pytest.mark.parametrize(
    ("text", "gain"),
    [
        (ONE + "pay S > 100 on dates terminal u = 0", 5),
        (ONE + "pay where(95 < S <= 110, S, 7) on dates terminal u = 0", 5),
        (ONE + "boundary u = 0 when log(S/90) <= 0 on dates terminal u = S", 5),
        (ONE + "boundary u = 1 when not 85 < S < 120 on dates terminal u = 0", 5),
        (ONE + "pay 2*(S > 80) on dates boundary u = S when -2*S < -210 on dates terminal u = 0", 5),
        (ONE + "pay average(S, dates) > 101 on dates terminal u = 0", 3),
        (ONE + "state n = 0 pay n > 0 and S > 100*n/n on dates update n = n + 1 on dates terminal u = 0", 5),
        (ONE + "state g = 0 update g = g + (S - 95)^+ on dates boundary u = 1 when g >= 20 on dates terminal u = 0", 3),
        (THREE + "boundary Y = 1 when worst >= 0.95 on dates terminal Y = 0", 3),
        (THREE + "boundary Y = 1 when max(S/at(S, 0) <= 0.8) on dates terminal Y = 0", 3),
        (THREE + "pay S[2] > 100 on dates terminal Y = 0", 3),
        (THREE + "boundary Y = 1 when S[1] > 55 and sum(S) < 360 or S[3] < 150 on dates terminal Y = 0", 0.5),
    ],
)
def test_smoothing_keeps_the_mean_and_quietens_sobol_points(text, gain):
    model = model_of(Problem.from_string(text), backend="numpy")
    smooth, plain = replicates(model, smoothed=True), replicates(model, smoothed=False)
    assert model.layout.smoothed
    assert abs(smooth.mean() - plain.mean()) < np.hypot(smooth.std(), plain.std())  # four standard errors
    assert smooth.std() < plain.std() / gain


def test_a_condition_that_decides_what_is_remembered_is_left_alone():
    text = ONE + "state n = 0 update n = n + (S < 95) on dates boundary u = 0 when n >= 2 on dates terminal u = S"
    assert not model_of(Problem.from_string(text), backend="numpy").layout.smoothed


def test_a_lone_digital_is_not_taken_for_a_payoff_that_no_path_has_moved():
    solution = Problem.from_string(ONE + "pay S > 100 on 1 terminal u = 0").solve(method="linear", backend="numpy")
    assert solution.converged
    assert abs(solution.value - 0.5045722) <= 2 * solution.error  # exp(−0.03) Φ(0.05)
    assert abs(solution.gradient[0] - 0.0193334) <= 2 * solution.gradient_error[0]


def test_a_coarse_step_that_knows_its_middle_has_the_fine_grid_s_chance_of_a_touch():
    model = model_of(Problem.from_string(ONE + "boundary u = 0 when S >= 120 terminal u = S"), backend="numpy")
    fine, coarse = model.walk(model.grid(4).refined()), model.walk(model.grid(4))
    draw, payoffs = Noise("sobol", (1,)).stored(fine, 0, 16, linear=True), []
    for walk, noise in ((fine, draw), (coarse, coarsened(draw, fine, linear=True))):
        state = walk.start(REPLICATES * 16)
        walk.run(state, noise, linear=True)
        payoffs.append(walk.payoff(state))
    assert payoffs[0] == pytest.approx(payoffs[1], abs=1e-9) and payoffs[0].std() > 10
