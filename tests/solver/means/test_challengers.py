"""Antithetic levels and the hedge lower the variance, leave the limit alone, and are kept only where they pay."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hard_cases import HARD, heston
from known import black_scholes, heston_call, sde
from models import model_of

from ppdesym import Problem
from ppdesym.solver.means.challengers import Challengers
from ppdesym.solver.means.extrapolation import extrapolate
from ppdesym.solver.means.hedge import fit_hedge, traded_rows
from ppdesym.solver.means.samplers import ValueSampler
from ppdesym.solver.means.tally import Tally
from ppdesym.solver.methods.linear import Limit
from ppdesym.solver.paths.draws import Noise

MILD = heston(0.09, 1, 0.3, -0.6, 1)
PAIR = "brownian W, B"


@pytest.fixture
def held(monkeypatch):
    """Solves, and gives the sampler that won as well."""
    seen, best = [], Challengers.best
    monkeypatch.setattr(Challengers, "best", lambda self, *given: seen.append(self) or best(self, *given))

    def solve(spec, **options):
        solution = Problem.from_string(spec).solve(**{"method": "linear", "backend": "numba", "threads": 1, **options})
        assert solution.converged
        return solution, seen[-1].holder

    return solve


def test_antithetic_changes_keep_their_mean_and_fall_like_the_step():
    model = model_of(MILD, backend="numpy")

    def change(level, antithetic):
        sampler = ValueSampler(Limit(), model.grid(4), Noise("sobol", (1,), antithetic=antithetic), centre=0.0)
        return Tally.of(sampler.sample(model, level, 0, 512))

    plain, first, later = change(1, False), change(1, True), change(3, True)
    assert first.mean[0] == pytest.approx(plain.mean[0], abs=3 * plain.stderr[0])
    assert first.deviation < plain.deviation / 3
    assert later.deviation < first.deviation / 2.8  # without the twin it is a half


def test_a_mild_volatility_gets_antithetic_levels_and_so_do_its_sensitivities(held):
    def truth(spot=100, xi=0.3):
        return heston_call(spot, 100, 0.09, 1, 0.04, xi, -0.6, 1)

    spec = "param xi = 0.3\n" + MILD.replace("0.3*sqrt", "xi*sqrt")
    solution, sampler = held(spec, rtol=1e-3, sensitivities=["xi"], backend="numpy")
    assert sampler.noise.antithetic
    assert sampler.hedge is None
    assert solution.value == pytest.approx(truth(), abs=1.5 * solution.error)
    assert solution.gradient[0] == pytest.approx((truth(101) - truth(99)) / 2, abs=1.5 * solution.gradient_error[0])
    slope = (truth(xi=0.31) - truth(xi=0.29)) / 0.02
    assert solution.sensitivities["xi"] == pytest.approx(slope, abs=1.5 * solution.sensitivity_errors["xi"])


def test_a_variance_that_lingers_at_zero_gets_a_hedge(held):
    def truth(spot):
        return heston_call(spot, 100, 0.04, 0.5, 0.04, 1, -0.9, 10)

    solution, sampler = held(heston(0.04, 0.5, 1, -0.9, 10), rtol=2.5e-3)
    assert sampler.hedge.rows == [0, 1]
    assert solution.value == pytest.approx(truth(100), abs=1.5 * solution.error)
    assert solution.gradient[0] == pytest.approx((truth(101) - truth(99)) / 2, abs=1.5 * solution.gradient_error[0])


def test_where_sobol_points_do_well_nothing_changes(held):
    _, sampler = held(black_scholes("max(average(S) - 100, 0)"), rtol=3e-5)
    assert not sampler.noise.antithetic
    assert sampler.hedge is None


@pytest.mark.parametrize(
    "spec",
    [
        sde("S = 100", "sde dS = 0.2*S*dW\ndriver f = -0.05*Y + 0.4*Z", "max(S - 100, 0)"),
        sde("x[2] = [1, 3]", "sde dx = ([1, 4]*(t < 0.3) - (1 + t)*x)*dt + dW", "max(sum(x), 2)", "brownian W[2]"),
        sde("S = 1", "sde dS = 0.2*S*dt + (0.1 + 0.2*delay(S, 0.25)/(1 + delay(S, 0.25)))*S*dW", "max(S - 1, 0)"),
    ],
    ids=["a drift from the driver", "a vector with seasons", "a delay"],
)
def test_the_gains_of_a_hedge_have_mean_zero_and_explain_the_payoff(spec):
    model = model_of(spec, backend="numpy")
    base = model.grid(32)
    hedge = fit_hedge(model, (Noise("sobol", (0,)), traded_rows(model.walk(base))), base)
    plain = ValueSampler(Limit(), base, Noise("sobol", (1,)), centre=0.0)
    hedged = pickle.loads(pickle.dumps(replace(plain, hedge=hedge)))
    before, after = (sampler.sample(model, 0, 0, 1024) for sampler in (plain, hedged))
    gap = Tally.of(before - after)
    assert after[0].std() < before[0].std() / 3
    assert (np.abs(gap.mean) < 4 * gap.stderr).all()  # in the weight for Z too


@pytest.mark.parametrize(
    ("equations", "rows"),
    [
        ("sde dx = x*y*dW\nsde dy = (1 - y)*dt + sqrt(y)*dB", [0, 1]),
        ("sde dx = y*dt + dW\nsde dy = -y*dt + dB", [1]),
        ("sde dx = x^2*dW\nsde dy = dB", [1]),  # x loses mean
        ("sde dx = dW\nsde dy = -dt + sqrt(y)*dB", [0]),  # y stops at 0
        ("sde dx = dW\nsde dy = dB\nupdate x = x/2 on 0.5", []),
        ("sde dx = dW\nsde dy = dB\nboundary Y = 0 when x > 2", []),
    ],
)
def test_only_paths_whose_mean_is_sure_are_traded(equations, rows):
    model = model_of(sde("x = 1, y = 1", equations, "x*y", PAIR), backend="numpy")
    assert traded_rows(model.walk(model.grid(8))) == rows


def test_a_heavy_tail_is_not_hedged_out_of_sight():
    case = HARD["heston with exploding moments"]
    model = model_of(case.spec, backend="numpy")
    hedge = fit_hedge(model, (Noise("sobol", (0,)), [0, 1]), model.grid(32))
    far = replace(model, values=model.values * [1e9, 1])
    plain = ValueSampler(Limit(), model.grid(32), Noise("sobol", (1,)), centre=0.0)
    before, after = (sampler.sample(far, 0, 0, 4)[0] for sampler in (plain, replace(plain, hedge=hedge)))
    assert np.array_equal(before, after)


def test_a_ratio_that_falls_through_an_order_is_not_taken_for_it():
    values = np.array([0.39, 0.22, 0.04, -0.007, -0.018])  # the limit is 0
    for count in (3, 4):
        changes = np.diff(values)[:count, None]
        limit = extrapolate(changes, np.zeros_like(changes), rough=False)
        assert abs(values[count] + (limit.weight[0] - 1) * changes[-1, 0]) <= limit.bias[0]


def test_one_ratio_from_grids_that_hardly_agree_is_not_trusted():
    """The first two changes, −0.6 and −0.35, look like first order. The next is −0.09."""
    case = HARD["heston with a variance that lingers at zero"]
    problem = Problem.from_string(case.spec)
    for seed in range(6):
        solution = problem.solve(method="linear", backend="numba", threads=1, rtol=1e-2, seed=seed)
        assert solution.value == pytest.approx(case.value, abs=1.2 * solution.error)
