"""Problems of the kinds on which an error bar is most easily too small, with independent values and gradients."""

from dataclasses import dataclass, field
from math import cos, exp, log, pi, sin, sqrt

from known import black_scholes, brownian, call, cev_call, cir_bond, down_and_out, heston_call, sde
from scipy.integrate import quad
from scipy.special import ndtr


@dataclass(frozen=True)
class Hard:
    spec: str
    value: float
    gradient: dict[int, float]  # by entry, where it is known
    options: dict = field(default_factory=dict)
    method: str = "linear"
    slack: float = 0.0  # the uncertainty of `value`


def _of(spec, truth, start, entry=0, method="linear", **options):
    """`truth` is the value as a function of one entry of the start."""
    step = 1e-4 * (abs(start) or 1)
    return Hard(spec, truth(start), {entry: (truth(start + step) - truth(start - step)) / (2 * step)}, options, method)


def _density(x):
    return exp(-x * x / 2) / sqrt(2 * pi)


def _late_down_and_out(spot):
    def from_half_time(z):
        s = spot * exp(0.015 + 0.2 * sqrt(0.5) * z)
        return _density(z) * (call(s, 100, 0.05, 0.2, 0.5) - (90 / s) ** 1.5 * call(8100 / s, 100, 0.05, 0.2, 0.5))

    return exp(-0.025) * quad(from_half_time, (log(90 / spot) - 0.015) / (0.2 * sqrt(0.5)), 10)[0]


def _paid_at_touch(spot, level):
    """E[exp(−rτ); τ < 1] under `black_scholes`, for a level below the spot."""
    z = log(level / spot) / 0.2 + 0.35
    return (level / spot) ** 2.5 * ndtr(z) + spot / level * ndtr(z - 0.7)


def _touch_time(spot):
    terminal = "(not alive)*15*exp(r*(T - integral(alive)))"
    spec = black_scholes(terminal, "let alive = running_min(S) > 100", past=spot)
    return _of(spec, lambda s: 15 * _paid_at_touch(s, 100), spot)


def heston(variance, kappa, xi, rho, horizon):
    equations = f"sde dS = sqrt(v)*S*dW\nsde dv = {kappa}*(0.04 - v)*dt + {xi}*sqrt(v)*dB"
    spec = sde(f"S = 100, v = {variance}", equations, "max(S - 100, 0)", f"brownian W, B\ncorrelation W, B = {rho}")
    return spec.replace("T = 1", f"T = {horizon}")


def _long_heston(kappa, xi, rho):
    spec = heston(0.04, kappa, xi, rho, 10)
    return _of(spec, lambda s: heston_call(s, 100, 0.04, kappa, 0.04, xi, rho, 10), 100, rtol=0.1, max_seconds=1)


def _jumping(unknown, truth, method, rtol):
    """u = sin(x), as the driver's two jumps cancel on it."""
    spec = sde("x = 0.3", f"sde dx = dW\ndriver f = sin(x)/2 + 0.3*(({unknown} > 0.5) - ({truth} > 0.5))", "sin(x)")
    return Hard(spec, sin(0.3), {0: cos(0.3)}, {"rtol": rtol}, method)


_PAIR = "brownian W, B"
_CALL = "max(S - 100, 0)"
_SABR = "sde dF = a*(F + 0.02)^0.5*dW\nsde da = 0.3*a*dB"
_AMERICAN = sde("S = 1", "sde dS = 0.05*S*dt + 0.2*S*dW\ndriver f = -0.05*Y + 0.05*(Y <= 1 - S)", "max(1 - S, 0)")
AMERICAN_PUT = 0.0609037061  # QuantLib 1.44

HARD = {
    "stepped volatility": _of(
        sde("S = 100", "sde dS = sum((t < [0.4, 2])*[0.1, 0.2])*S*dW", _CALL),
        lambda s: call(s, 100, 0, sqrt(0.06), 1),
        100,
    ),
    "stepped discount": _of(
        sde("S = 100", "sde dS = 0.2*S*dW\ndriver f = -sum((t < [0.5, 2])*[0.02, 0.03])*Y", _CALL),
        lambda s: exp(-0.04) * call(s, 100, 0, 0.2, 1),
        100,
    ),
    "barrier as a flag": _of(black_scholes(f"(1 - running_max(S <= 90))*{_CALL}"), down_and_out, 100),
    "barrier on an entry": _of(
        sde(
            "S[2] = 100",
            "sde dS/S = 0.05*dt + 0.2*dW\ndriver f = -0.05*Y",
            "(running_min(S)[2] > 90)*max(S[2] - 100, 0) + S[1]/10",
            "brownian W[2]\ncorrelation W = 0.5",
        ),
        lambda s: down_and_out(s) + 10,
        100,
        entry=1,
    ),
    "late barrier": _of(
        black_scholes(f"(running_min(where(t >= 0.5, S, 1000)) > 90)*{_CALL}"), _late_down_and_out, 100
    ),
    "barrier chosen by a parameter": _of(
        black_scholes(f"where(phi > 0, running_min(S) > 90, running_max(S) < 130)*{_CALL}", "param phi = 1"),
        down_and_out,
        100,
    ),
    "cev": _of(sde("S = 1", "sde dS = 0.8*S^0.6*dW", "max(S - 1, 0)"), lambda s: cev_call(s, 1, 0.8, 0.6, 1), 1),
    "cev below zero": _of(
        sde("S = 1", "sde dS = 0.6*S^(-0.5)*dW", "max(S - 1, 0)"), lambda s: cev_call(s, 1, 0.6, -0.5, 1), 1
    ),
    # An absorbed martingale keeps its mean.
    "sabr forward": _of(sde("F = 0.01, a = 0.2", _SABR, "F + 0.02", _PAIR), lambda f: f + 0.02, 0.01),
    "lognormal volatility": Hard(
        sde("F = 1, a = 0.3", "sde dF = a*F*dW\nsde da = a*dB", "max(F - 1, 0)", _PAIR).replace("T = 1", "T = 10"),
        0.2775,  # the put's value, by parity
        {},
        {"rtol": 0.05, "max_seconds": 1},
        slack=0.001,
    ),
    "heston with exploding moments": _long_heston(0.5, 1, 0.5),
    "heston without a variance": _long_heston(1, 0.8, 0.3),
    "heston with a variance that lingers at zero": _of(
        heston(0.04, 0.5, 1, -0.9, 10), lambda s: heston_call(s, 100, 0.04, 0.5, 0.04, 1, -0.9, 10), 100
    ),
    "wide lognormal": _of(
        sde("S = 1", "sde dS = 2*S*dW", "max(S - 1, 0)"), lambda s: call(s, 1, 0, 2, 1), 1, sampler="random", rtol=0.1
    ),
    "rare digital": _of(
        black_scholes(f"{_CALL} + 1e9*(S > 340)"),
        lambda s: call(s, 100, 0.05, 0.2, 1) + 1e9 * exp(-0.05) * ndtr((log(s / 340) + 0.03) / 0.2),
        100,
    ),
    "rare kink": _of(
        brownian("x^2 + 1e10*max(x - 6, 0)"), lambda x: 1 + x * x + 1e10 * (_density(6 - x) - (6 - x) * ndtr(x - 6)), 0
    ),
    "rare touch": _of(brownian("x^2 + 1e8*(running_max(x) > 6)"), lambda x: 1 + x * x + 2e8 * ndtr(x - 6), 0),
    "rare together": _of(
        sde("x = 0, y = 0", "sde dx = dW\nsde dy = dB", "x^2 + 1e6*(x > 3.5 and y > 3)", _PAIR),
        lambda x: 1 + x * x + 1e6 * ndtr(x - 3.5) * ndtr(-3),
        0,
    ),
    "rare in the driver": _of(
        sde("x = 0", "sde dx = dW\ndriver f = 1e7*(x > 5)", "x^2"),
        lambda x: 1 + x * x + 1e7 * quad(lambda t: ndtr((x - 5) / sqrt(t)), 0, 1, epsabs=0)[0],
        0,
        rtol=0.05,
    ),
    "jump in Y, regression": _jumping("Y", "sin(x)", "regression", 0.1),
    "jump in Z, multilevel": _jumping("Z", "cos(x)", "multilevel", 0.3),
    "exercise as a jump, regression": Hard(_AMERICAN, AMERICAN_PUT, {}, {"rtol": 0.3}, "regression"),
    "exercise as a jump, multilevel": Hard(_AMERICAN, AMERICAN_PUT, {}, {"rtol": 0.3}, "multilevel"),
    "time of a touch": _touch_time(105),
    "time of a touch, next to it": _touch_time(100.2),
    "square root next to zero": _of(sde("x = 0.003", "sde dx = sqrt(x)*dW", "1 + 10*x"), lambda x: 1 + 10 * x, 0.003),
    "cir next to zero": _of(
        sde("r = 1e-4", "sde dr = 0.5*(0.02 - r)*dt + sqrt(r)*dW\ndriver f = -r*Y", "1"),
        lambda r: cir_bond(r, 0.5, 0.02, 1, 1),
        1e-4,
    ),
    "heston next to zero": _of(
        heston(1e-3, 0.5, 1, -0.7, 1), lambda v: heston_call(100, 100, v, 0.5, 0.04, 1, -0.7, 1), 1e-3, 1, rtol=0.05
    ),
}
