"""Families of small problems with known answers. Each draws its parameters from a random generator."""

from functools import cache
from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np
from closed_forms import CLOSED_FORMS
from known import call, cev_call, cir_bond, heston_call, stays_between, vasicek_bond
from manufactured import manufacture
from scipy.integrate import quad
from scipy.special import ndtr

from ppdesym import Problem

compiled = cache(Problem.from_string)
manufactured = cache(manufacture)
GBM = "param r = 0.05, sigma = 0.2, K = 100\nhorizon T = 1\npath S = 100\n"
BLACK_SCHOLES = GBM + "pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u\n"
ENTROPIC = "param a = 1, b = 0, c = 1\nhorizon T = 1\npath x = 0\npde u_t + u_xx/2 + a*u_x^2/2 = 0\n"


class Drawn(NamedTuple):
    spec: str
    params: dict
    truth: float | None = None  # None: the spec's `exact`
    at: float | None = None


def market(draw):
    return {"r": draw(0, 0.1), "sigma": draw(0.1, 0.6), "K": draw(85, 115), "T": draw(0.2, 3)}


def european(draw):
    p = market(draw)
    return Drawn(BLACK_SCHOLES + "terminal u = max(S - K, 0)", p, call(100, p["K"], p["r"], p["sigma"], p["T"]))


def digital(draw):
    r, sigma, strike, time = (p := market(draw)).values()
    chance = ndtr((log(100 / strike) + (r - sigma**2 / 2) * time) / (sigma * sqrt(time)))
    return Drawn(BLACK_SCHOLES + "terminal u = S > K", p, exp(-r * time) * chance)


def closed_form(name, seasoned=True, **ranges):
    def family(draw):
        params = {key: draw(*limits) for key, limits in ranges.items()}
        at = draw(0, 0.9) if seasoned and draw(0, 1) < 0.5 else None
        return Drawn(CLOSED_FORMS[name].replace("ONE", "1"), params, at=at)

    family.__name__ = name
    return family


def corridor(draw):
    low, high = draw(-2, -0.6), draw(0.6, 2)
    spec = "param L = -1, U = 1\nhorizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\n"
    spec += "terminal u = running_min(x) > L and running_max(x) < U"
    return Drawn(spec, {"L": low, "U": high}, stays_between(low, high))


def heston(draw):
    p = {"K": draw(85, 115), "v0": draw(0.02, 0.1), "kappa": draw(0.5, 3), "theta": draw(0.02, 0.1)}
    p |= {"xi": draw(0.2, 0.9), "rho": draw(-0.9, 0.2), "T": draw(0.3, 3)}
    spec = """param K = 100, v0 = 0.04, kappa = 1, theta = 0.04, xi = 0.3, rho = 0
        horizon T = 1  path S = 100, v = v0  brownian W, B  correlation W, B = rho
        sde dS = sqrt(v)*S*dW  sde dv = kappa*(theta - v)*dt + xi*sqrt(v)*dB  terminal Y = max(S - K, 0)"""
    return Drawn(spec, p, heston_call(100, *p.values()))


def short_rate(draw):
    p = {
        "r0": draw(0.01, 0.1),
        "kappa": draw(0.2, 2),
        "theta": draw(0.02, 0.08),
        "xi": draw(0.05, 0.5),
        "T": draw(1, 20),
    }
    spec = "param r0 = 0.03, kappa = 1, theta = 0.04, xi = 0.1\nhorizon T = 1\npath r = r0\nterminal u = 1\n"
    spec += "pde u_t + xi^2/2*{}*u_rr + kappa*(theta - r)*u_r = r*u"
    if draw(0, 1) < 0.5:
        return Drawn(spec.format("r"), p, cir_bond(*p.values()))
    p["xi"] /= 10
    return Drawn(spec.format("1"), p, vasicek_bond(*p.values()))


def cev(draw):
    p = {"K": draw(0.7, 1.3), "sigma": draw(0.2, 0.6), "beta": draw(0.1, 0.9), "T": draw(0.5, 4)}
    spec = "param K = 1, sigma = 0.3, beta = 0.5\nhorizon T = 1\npath F = 1\nbrownian W\n"
    return Drawn(spec + "sde dF = sigma*F^beta*dW\nterminal Y = max(F - K, 0)", p, cev_call(1, *p.values()))


def entropic_digital(draw):
    a, b = draw(-3, 3), draw(-1, 1)
    return Drawn(ENTROPIC + "terminal u = x > b", {"a": a, "b": b}, log(1 + (exp(a) - 1) * ndtr(-b)) / a)


def entropic_touch(draw):
    a, b = draw(-2, 2), draw(0.2, 1.5)
    return Drawn(
        ENTROPIC + "terminal u = running_max(x) > b", {"a": a, "b": b}, log(1 + (exp(a) - 1) * 2 * ndtr(-b)) / a
    )


def entropic_spread(draw):
    a, b, c = draw(-4, 4), draw(-1, 0.5), draw(0.2, 2)
    mean = quad(lambda x: exp(a * min(max(x - b, 0), c) - x * x / 2), -12, 12, points=[b, b + c])[0] / sqrt(2 * np.pi)
    return Drawn(ENTROPIC + "terminal u = min(max(x - b, 0), c)", {"a": a, "b": b, "c": c}, log(mean) / a)


def ambiguous_touch(draw):
    k, b = draw(0.1, 1.5), draw(0.3, 2)
    spec = "param k = 1, b = 1\nhorizon T = 1\npath x = 0\npde u_t + u_xx/2 + k*abs(u_x) = 0\n"
    return Drawn(
        spec + "terminal u = running_max(x) > b", {"k": k, "b": b}, ndtr(k - b) + exp(2 * k * b) * ndtr(-k - b)
    )


def two_rate_call(draw):
    """Its hedger always borrows."""
    p = market(draw)
    spec = GBM + "pde u_t + sigma^2/2*S^2*u_SS + r*max(S*u_S - u, 0) = 0\nterminal u = max(S - K, 0)"
    return Drawn(spec, p, call(100, p["K"], p["r"], p["sigma"], p["T"]))


def travelling_front(draw):
    time = draw(0.5, 12)
    spec = "param b = 0\nhorizon T = 1\npath x = 0\npde u_t + u_xx/2 + u*(1 - u) = 0\n"
    spec += "terminal u = 1/(1 + exp(x/sqrt(3) + b))^2\nexact u = 1/(1 + exp(x/sqrt(3) + b - 5/6*(T - t)))^2"
    return Drawn(spec, {"T": time, "b": 5 / 6 * time + draw(-1, 1)})


def uncertain_call(draw):
    """A convex payoff takes the highest volatility, and a concave one the lowest."""
    p, sign = market(draw) | {"low": draw(0.05, 0.1)}, 1 if draw(0, 1) < 0.5 else -1
    spec = GBM + "param low = 0.1, side = 1\npde u_t + max(low^2*u_SS, sigma^2*u_SS)/2*S^2 + r*S*u_S = r*u\n"
    truth = sign * call(100, p["K"], p["r"], p["sigma" if sign > 0 else "low"], p["T"])
    return Drawn(spec + "terminal u = side*max(S - K, 0)", p | {"side": sign}, truth)


def uncertain_digital(draw):
    low, b = draw(0.3, 0.9), draw(0.1, 1.5)
    spec = "param low = 0.5, b = 1\nhorizon T = 1\npath x = 0\nbrownian W\nmaximize s in [low, 1]\nsde dx = s*dW\n"
    return Drawn(spec + "terminal Y = x > b", {"low": low, "b": b}, 2 / (1 + low) * ndtr(-b))


def made_to_measure(solution, *nonlinearities):
    def family(draw):
        dynamics = "param a = 1, k = 1, s = 1, x0 = 0\nhorizon T = 1\npath x = x0 + t\n"
        dynamics += "pde u_t + s^2*(1 + cos(x)/3)/2*u_xx - x/2*u_x = 0"
        spec = manufactured(dynamics, solution, nonlinearities[int(draw(0, len(nonlinearities)))])
        params = {"a": draw(0.3, 2), "k": draw(0.5, 1.5), "s": draw(0.3, 1.2), "x0": draw(-1, 1), "T": draw(0.6, 2)}
        return Drawn(spec, params, at=draw(0, 0.5))

    family.__name__ = f"manufactured {solution}"
    return family


_MARKET = {"r": (0, 0.1), "sigma": (0.15, 0.5), "K": (90, 110)}
FAMILIES = [
    european,
    digital,
    closed_form("up and out", **_MARKET, B=(120, 170)),
    closed_form("geometric Asian", **_MARKET),
    closed_form("dated geometric Asian", **_MARKET),
    closed_form("forward start", **_MARKET, s=(0.05, 0.95)),
    closed_form("ewma", k=(0.5, 8)),
    closed_form("correlated exchange", a=(0.1, 0.5), b=(0.1, 0.5), rho=(-0.9, 0.7)),
    closed_form("risk sensitive", sigma=(0.2, 0.8), a=(-2, 2)),
    corridor,
    heston,
    short_rate,
    cev,
    entropic_digital,
    entropic_touch,
    entropic_spread,
    ambiguous_touch,
    two_rate_call,
    travelling_front,
    uncertain_call,
    uncertain_digital,
    made_to_measure("2 + sin(k*x + t)", "-20*a*u", "-a*u^3", "a*u_x^2", "a*abs(u_x)", "a*max(u_x, u - 2)", "a*u*u_x"),
    made_to_measure("2 + cos(k*x + integral(x))", "a*sin(u)", "a*u_x^2/2", "a*abs(u_x)"),
]


def draw_problem(number):
    """The families in turn, each time with other parameters."""
    family, random = FAMILIES[number % len(FAMILIES)], np.random.default_rng(number)
    return family.__name__, family(lambda low, high: float(random.uniform(low, high)))
