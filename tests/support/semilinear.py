"""Nonlinear problems that one Gaussian martingale drives, so that finite differences in it give the truth."""

from dataclasses import dataclass
from functools import cache

import numpy as np


@dataclass(frozen=True)
class Case:
    spec: str
    value: float
    z: float  # along the martingale's own noise


def _differences(terminal, driver, volatility, span, origin, points):
    """u_t + v²/2 u_mm + f(u, v u_m) = 0 by Heun's method. `volatility` takes the time left."""
    top = max(volatility(left) for left in np.linspace(0, span, 33))
    m, dm = np.linspace(-1, 1, points, retstep=True)
    m, dm = origin + m * 6 * top * span**0.5, dm * 6 * top * span**0.5
    steps = int(1.5 * span * top**2 / dm**2)

    def rate(u, left):
        v = volatility(left)
        return v**2 / 2 * np.pad(np.diff(u, 2), 1) / dm**2 + driver(u, v * np.gradient(u, dm))

    u, h = terminal(m), span / steps
    for left in h * np.arange(steps):
        first = rate(u, left)
        u = u + h / 2 * (first + rate(u + h * first, left + h))
    return np.array([u[points // 2], volatility(span) * np.gradient(u, dm)[points // 2]])


def _truth(*problem):
    return ((4 * _differences(*problem, 401) - _differences(*problem, 201)) / 3).tolist()


#: Each driver as a spec writes it, and as a function.
DRIVERS = {
    "y": ("0.5*sin(2*Y) - 0.3*Y", lambda y, z: 0.5 * np.sin(2 * y) - 0.3 * y),
    "z": ("0.3*abs(Z)", lambda y, z: 0.3 * np.abs(z)),
    "both": ("0.4*max(Z - 0.3*Y, 0) - 0.2*Y", lambda y, z: 0.4 * np.maximum(z - 0.3 * y, 0) - 0.2 * y),
    "smooth": ("0.4*cos(Y) + 0.3*sqrt(1 + Z^2)", lambda y, z: 0.4 * np.cos(y) + 0.3 * np.sqrt(1 + z * z)),
}


def _wave(m):
    return 1 + np.sin(m)


@cache
def plain(driver, horizon=1.0):
    text, function = DRIVERS[driver]
    spec = f"horizon T = {horizon}\npath x = 0.3\nbrownian W\nsde dx = dW\ndriver f = {text}\nterminal Y = 1 + sin(x)"
    return Case(spec, *_truth(_wave, function, lambda left: 1.0, horizon, 0.3))


@cache
def delayed(driver):
    """E[x(T) | now] starts at 1 + 2b + b²/2, and its volatility is σ times the equation's fundamental solution."""
    (text, function), b, sigma = DRIVERS[driver], -0.8, 0.5
    spec = f"""horizon T = 3 start t = 1 path x = 1 brownian W
        sde dx = {b}*delay(x, 1)*dt + {sigma}*dW driver f = {text} terminal Y = 1 + sin(x)"""
    origin = 1 + 2 * b + b * b / 2
    return Case(spec, *_truth(_wave, function, lambda left: sigma * (1 + b * max(left - 1, 0)), 2.0, origin))


@cache
def wide(driver, dimension=100, norm=False):
    """g sees the paths through one unit vector with unequal entries. With `norm`, abs(Z) is the length of all of Z."""
    text, function = DRIVERS[driver]
    text = text.replace("abs(Z)", "norm(Z)").replace("Z^2", "sum(Z^2)") if norm else text.replace("Z", "dot(a, Z)")
    spec = f"""param d = {dimension}, w = linspace(0.2, 2, d), a = w/norm(w) horizon T = 1 path x[d] = 0 brownian W[d]
        sde dx = dW driver f = {text} terminal Y = 1 + sin(0.3 + dot(a, x))"""
    return Case(spec, *_truth(_wave, function, lambda left: 1.0, 1.0, 0.3))
