"""Daily histories that owe nothing to the trainer's sampler, and closed forms of u and ∇u on them."""

import numpy as np
from scipy.special import ndtr

DAYS = 252


def _geometric(sigma, rate):
    return lambda t, w, index: 100 * np.exp((rate - sigma**2 / 2) * t + sigma * w)


#: From times, a Brownian motion and the history's number. Where the spec has a past of its own, every other follows it.
PATHS = {
    "seasoned_lookback": _geometric(0.3, 0.1),
    "two_rate_asian": _geometric(0.2, 0.01),
    "paper_linear": lambda t, w, index: (12 * (1 + t) ** 2 if index % 2 else 12 * np.exp(-t / 2)) + w,
    "drift_control": lambda t, w, index: 0.2 + index % 2 * t + 0.3 * w,
}


def daily_histories(name, count, seed=1):
    """Pairs (times, values) that end on any day before the horizon, which is 1."""
    random, histories = np.random.default_rng(seed), []
    for index, days in enumerate(random.integers(0, DAYS, count)):
        times = np.arange(days + 1) / DAYS
        brownian = np.append(0.0, np.cumsum(random.standard_normal(days))) / np.sqrt(DAYS)
        histories.append((times, PATHS[name](times, brownian, index)))
    return histories


def lookback_put(time, spot, peak, r=0.1, sigma=0.3):
    """Goldman, Sosin and Gatto (1979), for a horizon of 1."""
    tau = 1 - time
    root, discount, power = sigma * np.sqrt(tau), np.exp(-r * tau), 2 * r / sigma**2
    d = (np.log(spot / peak) + (r + sigma**2 / 2) * tau) / root
    premium = spot / power * (ndtr(d) - discount * (spot / peak) ** -power * ndtr(d - power * root))
    return peak * discount * ndtr(root - d) - spot * ndtr(-d) + premium


def _on_lookback(times, values, **params):
    time, spot, peak = times[-1], values[-1], values.max()
    value = lookback_put(time, spot, peak, **params)
    return value, (value - lookback_put(time, spot - 1e-5, peak, **params)) / 1e-5


def _phase(times, values):
    return values[-1] + np.trapezoid(values, times)


_EXACT = {
    "seasoned_lookback": _on_lookback,
    "paper_linear": lambda *history: (_phase(*history), 1.0),
    "drift_control": lambda *history: (np.cos(_phase(*history)), -np.sin(_phase(*history))),
}


def exact(name, histories, **params):
    """The values and the gradients."""
    return np.array([_EXACT[name](*history, **params) for history in histories]).T


def relative_l2(found, truth):
    return np.linalg.norm(np.ravel(found) - truth) / np.linalg.norm(truth)
