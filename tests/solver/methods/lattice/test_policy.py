"""The choices of a solved lattice: run on fresh paths, and mapped."""

import numpy as np
import pytest
from lattice_families import BLACK_SCHOLES, compiled

from ppdesym.solver.methods.decisions import Frame, map_decisions
from ppdesym.solver.methods.lattice import survey
from ppdesym.solver.methods.lattice.quadrature import rule_for

BAND = "horizon T = 1\npath S = 100\nmaximize s in [0.1, 0.2]\npde u_t + s^2/2*S^2*u_SS = 0\n"
SPREAD = BAND + "terminal u = max(S - 90, 0) - max(S - 110, 0)\n"
PUT = BLACK_SCHOLES + "let payoff = max(K - S, 0)\nterminal u = payoff\n"


def solve(spec, **options):
    return compiled(spec).solve(**{"method": "lattice", "backend": "numpy", **options})


def maps(spec, **options):
    return solve(spec, **options)._record.maps()


def test_an_at_the_money_digital_under_a_band_of_volatilities():
    found = solve(BAND + "terminal u = 100*(S > 100)")
    assert found.converged
    # By monotone finite differences, on up to 1,600 nodes for each unit of log S, extrapolated.
    assert found.value == pytest.approx(64.0082, abs=found.error)


@pytest.mark.parametrize(
    "events",
    [
        "",
        "boundary u = 20 when S >= 130",
        "obstacle u >= 12 - abs(S - 80)/2",
        "obstacle u <= 15 on 0.5\npay S/100 on [0.25, 0.5]\nupdate S = S - 1 on 0.75",
    ],
)
def test_a_lattice_that_settles_on_a_wrong_value_is_contradicted_by_its_policy(monkeypatch, events):
    assert solve(SPREAD + events, rtol=1e-2).converged

    def too_wide(directions):
        return rule_for(directions)._replace(points=1.5 * rule_for(directions).points)

    monkeypatch.setattr(survey, "rule_for", too_wide)
    monkeypatch.setattr("ppdesym.solver.methods.lattice.method.MOST_STEPS", 512)
    found = solve(SPREAD + events, rtol=1e-2)
    assert not found.converged
    assert "on fresh paths the best controls found earn" in found.message


def test_the_exercise_boundary_of_a_long_put_is_that_of_the_perpetual_one():
    (region,) = maps(PUT + "obstacle u >= payoff", params={"T": 15, "r": 0.1}, rtol=1e-2)
    assert (region.name, region.coordinates) == (None, ("S",))
    (prices,) = region.places
    gap = prices[1] - prices[0]
    assert np.all(region.values[0][prices < 100 / 1.2 - 3 - gap] == 1)
    assert np.all(region.values[0][prices > 100 / 1.2 + 3 + gap] == 0)


def test_a_bermudan_region_lies_on_its_dates_and_tells_the_two_sides_apart():
    (region,) = maps(PUT + "obstacle u >= payoff on 0.5\nobstacle u <= 15 on 0.25")
    sides = {float(t): set(row) - {0} for t, row in zip(region.times, region.values, strict=True) if row.any()}
    assert sides == {0.25: {-1}, 0.5: {1}}


def test_the_region_is_drawn_against_the_coordinates_that_decide():
    paths = np.random.default_rng(0).normal(size=(4, 200))
    frames = [Frame(t, paths, lambda x: np.array([x[3] + x[1] + x[0] / 4 > 0, x[2]])) for t in range(9)]
    region, control = map_decisions([None, "a"], frames, dict(enumerate("wxyz")))
    assert (region.coordinates, control.coordinates) == (("x", "z"), ("y",))
    np.testing.assert_array_equal(region.values[0], np.add.outer(*region.places) + paths[0, 0] / 4 > 0)


def test_a_volatility_is_high_where_u_is_convex():
    (control,) = maps(SPREAD)
    (prices,) = control.places
    late = control.values[np.searchsorted(control.times, 0.8)]
    assert control.name == "s"
    assert set(late[(prices > 82) & (prices < 95)]) == {0.2}
    assert set(late[(prices > 105) & (prices < 118)]) == {0.1}


def test_a_control_with_a_formula_is_mapped_as_riccati_gives_it():
    spec = "horizon T = 1 path x = 0 minimize a in [-20, 20] pde u_t + u_xx/2 + a*u_x + a^2/2 = 0 terminal u = x^2"
    (control,) = maps(spec, rtol=1e-4)
    expected = -2 * control.places[0] / (3 - 2 * control.times[:, None])
    np.testing.assert_allclose(control.values, expected, atol=0.03)


def test_the_figure_shows_the_region_and_each_control():
    figure = solve(SPREAD + "obstacle u >= 7", rtol=0.01).plot()
    assert {"Exercise region", "Best s"} <= {axes.get_title(loc="left") for axes in figure.axes}
