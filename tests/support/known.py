"""Linear problems with solutions that owe nothing to the solver: closed forms, series and quadrature."""

from dataclasses import dataclass
from math import cos, exp, log, pi, sin, sqrt

import numpy as np
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import ncx2


@dataclass(frozen=True)
class Known:
    spec: str
    value: float
    gradient: tuple[float, ...] | None = None


def call(spot, strike, rate, volatility, time):
    d1 = (log(spot / strike) + (rate + volatility**2 / 2) * time) / (volatility * sqrt(time))
    return spot * ndtr(d1) - strike * exp(-rate * time) * ndtr(d1 - volatility * sqrt(time))


def heston_call(spot, strike, variance, kappa, theta, xi, rho, time):
    """Lewis's integral, with no interest."""

    def integrand(w):
        u = w - 0.5j
        b = kappa - rho * xi * 1j * u
        d = np.sqrt(b * b + xi**2 * (u * u + 1j * u))
        g, decay = (b - d) / (b + d), np.exp(-d * time)
        level = kappa * theta * ((b - d) * time - 2 * np.log((1 - g * decay) / (1 - g)))
        slope = (b - d) * (1 - decay) / (1 - g * decay)
        return np.exp(1j * w * log(spot / strike) + (level + variance * slope) / xi**2).real / (w * w + 0.25)

    return spot - sqrt(spot * strike) / pi * quad(integrand, 0, 500, limit=500)[0]


def cir_bond(rate, kappa, theta, xi, time):
    g = sqrt(kappa**2 + 2 * xi**2)
    denominator = (g + kappa) * (exp(g * time) - 1) + 2 * g
    level = (2 * g * exp((kappa + g) * time / 2) / denominator) ** (2 * kappa * theta / xi**2)
    return level * exp(-rate * 2 * (exp(g * time) - 1) / denominator)


def cev_call(spot, strike, sigma, beta, time):
    """dS = σ S^β dW, absorbed at 0 (Schroder, 1989)."""
    k, c = 1 / (1 - beta), 1 / (sigma**2 * (1 - beta) ** 2 * time)
    x, y = c * spot ** (2 / k), c * strike ** (2 / k)
    return spot * ncx2.sf(y, k + 2, x) - strike * ncx2.cdf(x, k, y)


def stays_between(low, high):
    """The chance that a standard Brownian motion stays in (low, high) up to time 1."""
    width = high - low
    return sum(4 / (n * pi) * sin(-n * pi * low / width) * exp(-((n * pi / width) ** 2) / 2) for n in range(1, 40, 2))


def vasicek_bond(rate, kappa, theta, sigma, time):
    b = (1 - exp(-kappa * time)) / kappa
    return exp((theta - sigma**2 / (2 * kappa**2)) * (b - time) - sigma**2 * b**2 / (4 * kappa) - b * rate)


def corridor_claim(low, high, payoff):
    """Black–Scholes as below, knocked out at either level: the killed density's sine series, integrated."""
    drift, width, start = 0.03 / 0.04, log(high / low), log(100 / low)

    def density(y):
        modes = sum(sin(w * start) * sin(w * y) * exp(-0.02 * w * w) for w in np.arange(1, 60) * pi / width)
        return 2 / width * modes * exp(drift * (y - start) - 0.02 * drift**2)

    return exp(-0.05) * quad(lambda y: density(y) * payoff(low * exp(y)), 0, width, points=[start])[0]


def down_and_out(spot, barrier=90):
    return call(spot, 100, 0.05, 0.2, 1) - (barrier / spot) ** 1.5 * call(barrier**2 / spot, 100, 0.05, 0.2, 1)


def brownian(terminal, more=""):
    return f"horizon T = 1\npath x = 0\npde u_t + u_xx/2 = 0\nterminal u = {terminal}\n{more}"


def black_scholes(terminal, more="", past="100"):
    return f"""param r = 0.05, sigma = 0.2
horizon T = 1
path S = {past}
pde u_t + sigma^2/2*S^2*u_SS + r*S*u_S = r*u
terminal u = {terminal}
{more}"""


def sde(paths, equations, terminal, noise="brownian W"):
    return f"horizon T = 1\npath {paths}\n{noise}\n{equations}\nterminal Y = {terminal}"


_DISCOUNT, _DENSITY = exp(-0.05), 1 / sqrt(2 * pi)
_PAIR = "brownian W, B\ncorrelation W, B = {}"

KNOWN = {
    "call": Known(black_scholes("max(S - 100, 0)"), call(100, 100, 0.05, 0.2, 1), (ndtr(0.35),)),
    "far strike": Known(black_scholes("max(S - 300, 0)"), call(100, 300, 0.05, 0.2, 1)),
    "digital": Known(black_scholes("S > 100"), _DISCOUNT * ndtr(0.15), (_DISCOUNT * _DENSITY * exp(-0.01125) / 20,)),
    "forward start": Known(
        black_scholes("max(S - at(S, 0.3), 0)"), call(100, 100, 0.05, 0.2, 0.7), (call(1, 1, 0.05, 0.2, 0.7),)
    ),
    "fixing at the start": Known(
        black_scholes("max(S - at(S, 0.3), 0)", "start t = 0.3"),
        call(100, 100, 0.05, 0.2, 0.7),
        (ndtr(0.35 * sqrt(0.7)),),
    ),
    "dates around the start": Known(
        black_scholes("average(S, [0.25, 0.5, 0.75, 1])", "start t = 0.5", past="100 + 8*t"),
        exp(-0.025) * (102 + 104 + 104 * exp(0.0125) + 104 * exp(0.025)) / 4,
        (exp(-0.025) * (exp(0.0125) + exp(0.025)) / 4,),
    ),
    "far barrier": Known(brownian("running_max(x) > 5"), 2 * ndtr(-5)),
    "one touch": Known(brownian("running_max(x) >= 1"), 2 * ndtr(-1), (2 * _DENSITY * exp(-0.5),)),
    "two barriers": Known(brownian("(running_min(x) > -1) and (running_max(x) < 1.5)"), stays_between(-1, 1.5)),
    "two levels": Known(brownian("0.5 < running_max(x) < 1"), 2 * (ndtr(1) - ndtr(0.5))),
    "squared range": Known(brownian("(running_max(x) - running_min(x))^2"), 4 * log(2)),
    "largest distance": Known(brownian("running_max(abs(x))"), sqrt(pi / 2)),
    "integral of a maximum": Known(brownian("integral(running_max(x))"), 4 / 3 * _DENSITY),
    "occupation": Known(brownian("integral(x > 0)^2"), 3 / 8),
    "slow ewma": Known(brownian("(x - ewma(x, 2))^2"), (1 - exp(-4)) / 4),
    "fast ewma": Known(brownian("(x - ewma(x, 5000))^2"), 1e-4),
    "odd delay": Known(brownian("(x - delay(x, 0.37))^2"), 0.37),
    "two delays": Known(brownian("integral((delay(x, 0.1) - delay(x, 0.25))^2)"), 0.15 * 0.75 + 0.15**2 / 2),
    "realised variance": Known(brownian("running_sum((x - previous(x, D))^2, D)", "param D = [0.2, 0.3, 0.9]"), 0.9),
    "integral of a reset": Known(brownian("integral((x - previous(x, [0.25, 0.5]))^2)"), 0.25**2 + 0.5**2 / 2),
    "switching volatility": Known(sde("x = 0", "sde dx = where(t < 0.3, 1, 2)*dW", "x^2"), 0.3 + 4 * 0.7),
    "short seasons": Known(sde("x = 0", "sde dx = (1 + cos(64*pi*t))*dW", "x^2"), 1.5),
    "stiff reversion": Known(sde("x = 1", "sde dx = -200*x*dt + dW", "x^2"), 1 / 400),
    "vasicek bond": Known(
        sde("r = 0.03", "sde dr = (0.05 - r)*dt + 0.1*dW\ndriver f = -r*Y", "1"), vasicek_bond(0.03, 1, 0.05, 0.1, 1)
    ),
    "fast vasicek bond": Known(
        sde("r = 1.8", "sde dr = 300*(0.9 - r)*dt + dW\ndriver f = -r*Y", "1"), vasicek_bond(1.8, 300, 0.9, 1, 1)
    ),
    "cir bond without Feller": Known(
        sde("r = 0.1", "sde dr = 0.5*(0.2 - r)*dt + sqrt(r)*dW\ndriver f = -r*Y", "1"), cir_bond(0.1, 0.5, 0.2, 1, 1)
    ),
    "heston without Feller": Known(
        sde(
            "S = 100, v = 0.04",
            "sde dS = sqrt(v)*S*dW\nsde dv = 0.5*(0.04 - v)*dt + sqrt(v)*dB",
            "max(S - 100, 0)",
            _PAIR.format(-0.9),
        ),
        heston_call(100, 100, 0.04, 0.5, 0.04, 1, -0.9, 1),
    ),
    "heston as a pde": Known(
        """horizon T = 1
        path S = 100, v = 0.04
        pde u_t + v*S^2/2*u_SS - 0.7*0.6*v*S*u_Sv + 0.6^2/2*v*u_vv + 1.5*(0.05 - v)*u_v = 0
        terminal u = max(S - 105, 0)""",
        heston_call(100, 105, 0.04, 1.5, 0.05, 0.6, -0.7, 1),
    ),
    "heston with fast reversion": Known(
        sde(
            "S = 100, v = 0.04",
            "sde dS = sqrt(v)*S*dW\nsde dv = 40*(0.04 - v)*dt + sqrt(v)*dB",
            "max(S - 100, 0)",
            _PAIR.format(-0.7),
        ),
        heston_call(100, 100, 0.04, 40, 0.04, 1, -0.7, 1),
    ),
    "tilted square root": Known(
        sde("v = 0.04", "sde dv = 0.3*sqrt(v)*dW + 0.0225*dt\ndriver f = 2*Z", "v"),
        # √v is a Brownian motion reflected at 0, with drift 0.3 and volatility 0.15; it all but never gets there.
        0.5**2 + 0.15**2,
    ),
    "absorbed at once": Known(sde("x = 0.001", "sde dx = sqrt(x)*dW", "1 + 10*x"), 1.01),
    "narrow corridor": Known(
        black_scholes("running_min(S) > 90 and running_max(S) < 110"), corridor_claim(90, 110, lambda s: 1)
    ),
    "double knock-out": Known(
        black_scholes("(running_min(S) > 80)*(running_max(S) < 140)*max(S - 100, 0)"),
        corridor_claim(80, 140, lambda s: max(s - 100, 0)),
    ),
    "one side touched": Known(
        brownian("(running_min(x) < -1)*(running_max(x) < 1.5)"), 2 * ndtr(1.5) - 1 - stays_between(-1, 1.5)
    ),
    "beside a barrier": Known(
        black_scholes("max(S - 100, 0)*(running_min(S) > 90)", past="90.005"),
        down_and_out(90.005),
        ((down_and_out(90.006) - down_and_out(90.004)) / 0.002,),
    ),
    "digital just before a date": Known(
        black_scholes("(S > 100)*(running_max(S, [0.5, 1]) > 0)", "start t = 0.4999"),
        exp(-0.025005) * ndtr(0.15 * sqrt(0.5001)),
        (exp(-0.025005 - 0.01125 * 0.5001) * _DENSITY / (20 * sqrt(0.5001)),),
    ),
    "digital near zero": Known(
        sde("x = 0.001", "sde dx = -x*dt + dW", "x > 0"),
        ndtr(0.001 * sqrt(2 / (exp(2) - 1))),
        (_DENSITY * sqrt(2 / (exp(2) - 1)),),
    ),
    "a date that rounds down": Known(brownian("running_sum(t >= 0.5, linspace(T/12, T, 12)) + x"), 7),
    "a window in time": Known(sde("x = 0", "sde dx = where(abs(t - 0.5) < 0.245, 2, 1)*dW", "x^2"), 2.47),
    "a sign in time": Known(sde("x = 0", "sde dx = (2 + sign(t - 0.51))*dW", "x^2"), 4.92),
    "a short delay": Known(brownian("exp(5*(x - delay(x, 0.004)))"), exp(0.05)),
    "a delay onto a date": Known(brownian("delay(previous(x, [0.5]), 0.5)^2 + x^2"), 1),
    "maxima of a matrix": Known(
        sde("x[2] = 0", "sde dx = dW", "sum(running_max(outer(x, [1, 2, 3])))", "brownian W[2]"), 24 * _DENSITY
    ),
    "cev": Known(sde("S = 1", "sde dS = 0.8*S^0.6*dW", "max(S - 1, 0)"), cev_call(1, 1, 0.8, 0.6, 1)),
    "no diffusion": Known(sde("x = 1, y = 2", "sde dx = dW\nsde dy = x*dt", "y^2"), 9 + 1 / 3, gradient=(6.0, 6.0)),
    "no noise at all": Known(sde("x = 1", "sde dx = -x^2*dt + 0*dW", "integral(x)"), log(2), (0.5,)),
    "driver in a correlated Z": Known(
        sde(
            "x = 0, y = 0",
            "sde dx = dW\nsde dy = 2*dB\ndriver f = 0.3*Z[1] - 0.1*Z[2]",
            "exp(x + y)",
            _PAIR.format(0.5),
        ),
        exp(0.3 - 0.2 + 3.5),
        (exp(3.6), exp(3.6)),
    ),
    "path in every coefficient of f": Known(
        sde("x = 0.3", "sde dx = dW\ndriver f = x*Z + sin(x)*Y + x*sin(x) + cos(x)/2 - sin(x)*cos(x)", "cos(x)"),
        cos(0.3),
        (-sin(0.3),),
    ),
    "exchange": Known(
        sde("A = 100, C = 95", "sde dA = 0.3*A*dW\nsde dC = 0.2*C*dB", "max(A - C, 0)", _PAIR.format(0.4)),
        call(100, 95, 0, sqrt(0.082), 1),
    ),
    "negative equicorrelation": Known(
        sde("x[5] = 0", "sde dx = dW", "running_max(sum(x))", "brownian W[5]\ncorrelation W = -0.2"), 2 * _DENSITY
    ),
    "correlation matrix": Known(
        sde(
            "x[3] = 1",
            "sde dx = [1, 2, 3]*dW",
            "sum(x)^2",
            "brownian W[3]\ncorrelation W = [[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]",
        ),
        9 + 14 + 2 - 3.6,
        (6.0, 6.0, 6.0),
    ),
    "vector of maxima": Known(sde("x[4] = 0", "sde dx = dW", "mean(running_max(x))", "brownian W[4]"), 2 * _DENSITY),
    "drift through a matrix": Known(
        sde("x[2] = [1, 0]", "sde dx = dot([[0, 1], [-1, 0]], x)*dt + 0.5*dW", "x[1]", "brownian W[2]"),
        cos(1),
        (cos(1), sin(1)),
    ),
}
