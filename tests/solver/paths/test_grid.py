import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ppdesym.solver.means.extrapolation import extrapolate
from ppdesym.solver.paths.grid import Grid

dates = st.lists(st.integers(0, 1000), max_size=12, unique=True).map(lambda days: np.sort(days) / 1000)


@given(dates, st.integers(0, 990), st.integers(1, 40), st.booleans())
def test_every_named_time_is_on_the_grid_once(named, start, steps, equal):
    start /= 1000
    grid = (Grid.equal if equal else Grid.fitted)(start, 1.0, steps, named)
    assert (grid.times[0], grid.times[-1]) == (start, 1.0)
    assert 1e-9 < grid.lengths.min() <= grid.lengths.max() <= (1 - start) / steps * (1 + 1e-6)
    assert set(named[named >= start]) <= set(grid.times)
    assert np.array_equal(grid.refined(2).coarsened().coarsened().times, grid.times)


@given(dates, st.integers(20, 700))
def test_a_delay_reads_grid_points(named, lag):
    lag /= 1000
    times = Grid.fitted(0.0, 1.0, 8, named[:3], (lag,)).refined().times
    wanted = times[times >= lag] - lag
    assert np.abs(wanted[:, None] - times).min(axis=1).max() < 1e-9


@given(st.sampled_from([0.5, 1.0, 2.0]) | st.floats(0.5, 3), st.floats(-0.3, 0.3), st.booleans())
def test_the_bias_estimate_covers_a_two_term_expansion(order, second, rough):
    steps = 1 / np.array([8, 16, 32])
    values = steps**order + second * steps ** (order + 1)
    changes = np.diff(values)[:, None]
    limit = extrapolate(changes, np.zeros_like(changes), rough)
    estimate = values[-1] + (limit.weight[0] - 1) * changes[-1, 0]
    assert abs(estimate) <= 1.3 * limit.bias[0]
