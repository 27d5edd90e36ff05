"""Path operators on the past, against closed forms and against their definitions on a table."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdesym.past.evaluation import Formula, Table, evaluate_past, evaluate_pasts

pytestmark = pytest.mark.filterwarnings("error")
DATES = np.array([0.1, 0.2, 0.3, 0.6, 1.0])


def on(source, recall, start=1.0, named=(), lags=(), horizon=2.0, shape=()):
    source = source if isinstance(source, Table) else Formula(source)
    return evaluate_past(lambda k: recall(k, k.path(0)), [source], [shape], start, horizon, np.array(named), lags)


def close(expected, tolerance=1e-13):
    return pytest.approx(np.array(expected, dtype=float), rel=tolerance, abs=tolerance)


def previous(track, signal, dates):
    return track.hold(track.fixings(signal, dates), dates, track.stopped(signal, 0.0), strict=True)


def running_sum(track, signal, dates):
    return track.hold(np.cumsum(track.fixings(signal, dates), axis=-1), dates, 0.0)


def walk(rows, seed, end=1.0):
    steps = np.random.default_rng(seed).normal(size=rows) * 0.3 / np.sqrt(rows)
    return Table(np.linspace(0, end, rows), np.exp(np.cumsum(steps)))


@pytest.mark.parametrize(
    ("formula", "integral", "peak"),
    [
        (lambda t: 3.0, 3, 3),
        (lambda t: np.sin(3 * t), (1 - np.cos(3)) / 3, 1),
        (lambda t: 1 - np.abs(t - 0.3), 0.71, 1),
        (lambda t: np.where(t < 1 / 3, t, -1), 1 / 18 - 2 / 3, 1 / 3),
        (lambda t: np.sin(2000 * t), (1 - np.cos(2000)) / 2000, 1),
        (lambda t: np.exp(-1e7 * (t - 0.37) ** 2), np.sqrt(np.pi / 1e7), 1),
        (np.sqrt, 2 / 3, 1),
        (lambda t: np.floor(10 * t) % 2, 0.5, 1),
    ],
)
def test_integral_and_peak_of_awkward_formulas(formula, integral, peak):
    past = on(formula, lambda k, x: [k.integral(x), k.peak(x)])
    assert past.now == close([integral, peak])
    assert past.error == 0


def test_a_brief_excursion_over_a_level_is_seen():
    past = on(lambda t: np.sin(3 * t), lambda k, x: [k.peak(x > 1 - 1e-9), k.integral(x > 1 - 1e-9)])
    assert past.now == close([1, 2 * np.arccos(1 - 1e-9) / 3], 1e-10)


def test_nested_operators():
    def recall(k, x):
        high = k.peak(x)
        return [k.integral(high), k.peak(high - x), k.integral(k.integral(x))]

    past = on(np.sin, recall, start=6.0, horizon=7.0)
    assert past.now == close([7 - np.pi / 2, 2, 6 - np.sin(6)])


@pytest.mark.parametrize("rate", [0, 1e-9, 1, -5, 300, 2500, 3000, 1e5, 1e9])
def test_decay_at_any_rate(rate):
    exact = (rate**2 * np.cos(3) + 3 * rate * np.sin(3) + 9 * np.exp(-rate)) / (rate**2 + 9)
    assert on(lambda t: np.cos(3 * t), lambda k, x: [k.decay(x, rate)]).now == close([exact])


def test_a_fast_decay_after_a_jump_keeps_its_transient():
    past = on(lambda t: t > 0.3, lambda k, x: [k.integral(k.decay(x, 1e6))])
    assert past.now == close([0.7 - 1e-6])


def test_a_date_has_three_values():
    def recall(k, x):
        last = previous(k, x, DATES)
        return [last, running_sum(k, x / last, DATES), k.integral(last), k.stopped(last, 0.2)]

    past = on(lambda t: 1 + t, recall, start=0.1 + 0.2 - 1e-12, named=DATES)
    assert past.now == close([1.3, 1.1 + 1.2 / 1.1 + 1.3 / 1.2, 0.33, 1.1], 1e-11)
    assert past.at(0, [0, 0.1, 0.15, 0.2 + 1e-12, 0.3]) == close([1, 1, 1.1, 1.1, 1.2])


@pytest.mark.parametrize(("start", "expected"), [(0.0, [1, 0]), (0.05, [1, 0]), (1.0, [1.6, 7.2])])
def test_dates_before_the_first_and_at_the_horizon(start, expected):
    past = on(lambda t: 1 + t, lambda k, x: [previous(k, x, DATES), running_sum(k, x, DATES)], start, DATES, (), 1.0)
    assert past.now == close(expected)


def test_delay_carries_all_three_values_of_a_date():
    def recall(k, x):
        late = k.delayed(previous(k, x, DATES), 0.1)
        count = running_sum(k, 1.0, DATES)
        twice = k.delayed(k.delayed(count, 0.1), 0.1)
        return [late, running_sum(k, late, DATES), k.integral(twice), k.peak(count - k.delayed(count, 0.1))]

    assert on(lambda t: 1 + t, recall, 0.4, DATES, [0.1]).now == close([1.3, 3.1, 0.1, 1])


def test_values_between_nodes():
    times = np.linspace(0, 1, 37)
    past = on(lambda t: np.sin(5 * t), lambda k, x: [np.abs(x), k.peak(x), k.delayed(np.abs(x), 0.21)], lags=[0.21])
    assert past.at(0, times) == close(np.abs(np.sin(5 * times)))
    assert past.at(1, times) == close(np.sin(np.minimum(5 * times, np.pi / 2)))
    assert past.at(2, times) == close(np.abs(np.sin(5 * np.maximum(times - 0.21, 0))))
    assert past.at(0, 0.5).shape == ()


@pytest.mark.parametrize("start", [0.0, 0.5])
def test_vectors_and_constants_broadcast(start):
    scale = np.array([[1.0], [-2.0]])

    def recall(k, x):
        return [k.peak(x), k.integral(scale), k.decay(scale, 3.0), k.delayed(x, 0.2), running_sum(k, scale, DATES)]

    now = on(lambda t: scale * t, recall, start, DATES, [0.2], shape=(2,)).now
    factors = [start, 1, max(start - 0.2, 0), (start >= DATES).sum()]
    assert np.array(now) == close([[start, 0], *(factor * scale[:, 0] for factor in factors)])


def test_faults_pass_through_and_are_located():
    past = on(lambda t: 0.5 - t, lambda k, x: [x, np.sqrt(x), k.integral(np.sqrt(x))])
    assert np.isnan(past.now[2])
    assert past.first_fault() == (1, pytest.approx(0.5, abs=1e-6))
    assert on(lambda t: 1 - t, lambda k, x: [k.integral(np.log(x))]).first_fault() == (0, 1.0)
    assert on(np.exp, lambda k, x: [k.integral(x)]).first_fault() is None


def test_a_past_too_rough_to_resolve_says_so(monkeypatch):
    monkeypatch.setattr("ppdesym.past.evaluation._MOST_WORK", 100_000)
    assert on(lambda t: np.sin(1e9 * t), lambda k, x: [k.integral(x)]).error > 1e-6


def table_recall(k, x):
    high = k.peak(x)
    return [k.integral(np.log(x)), k.peak(high - x), k.integral(high), k.integral(x > 1)]


def table_truth(table):
    """The signals of `table_recall`, segment by segment."""
    step, a, b = np.diff(table.times), table.values[:-1], table.values[1:]
    high = np.maximum.accumulate(table.values)
    logs = np.log(a) + b * np.log1p((b - a) / a) / (b - a) - 1
    tops = high[:-1] + np.maximum(b - high[:-1], 0) ** 2 / (2 * (b - a))
    above = (np.maximum(b, 1) - np.maximum(a, 1)) / (b - a)
    return [step @ logs, (high - table.values).max(), step @ tops, step @ above]


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(2, 300), st.integers(0, 1000))
def test_tables_match_their_definition(rows, seed):
    table = walk(rows, seed)
    assert on(table, table_recall).now == close(table_truth(table))


def test_a_long_table():
    table = walk(160_000, 1)
    assert on(table, table_recall).now == close(table_truth(table), 1e-11)


def test_a_batch_agrees_with_single_pasts():
    def recall(k):
        x = k.path(0)
        fixed = k.fixings(x, DATES)
        mean = k.hold(np.cumsum(fixed, axis=-1) / np.arange(1, fixed.shape[-1] + 1), DATES, x)
        late = k.integral(k.delayed(x, 0.15))
        return [*table_recall(k, x[0]), mean, previous(k, x, DATES), k.decay(x, 4.0), late]

    starts = np.array([0, 0.3, 1, *np.linspace(0.01, 0.99, 12)])
    walks = [walk(5 + 7 * seed, seed) for seed in range(len(starts))]
    pasts = [[Table(table.times, np.array([table.values, table.values**2]))] for table in walks]
    times = starts[:, None] * [0, 0.37, 1]
    batch = evaluate_pasts(recall, pasts, [(2,)], starts, 1.0, DATES, [0.15], times)
    for row, (past, start) in enumerate(zip(pasts, starts, strict=True)):
        single = evaluate_past(recall, past, [(2,)], start, 1.0, DATES, [0.15])
        for index, value in enumerate(single.now):
            assert batch.now[index][..., row] == close(value, 2e-6)
        assert batch.sampled[5][:, row] == close(single.at(5, times[row]), 2e-6)


def test_a_batch_takes_a_parameter_for_each_history():
    levels = np.linspace(0.1, 0.9, 400)
    pasts = [[Table(np.array([0.0, 1.0]), np.array([0.0, 1.0]))]] * len(levels)
    batch = evaluate_pasts(
        lambda k: [k.integral(k.path(0) > k.each(levels))], pasts, [()], np.ones(400), 1.0, np.empty(0), []
    )
    assert batch.now[0] == close(1 - levels, 2e-6)
