"""The true sensitivities of a spec that has an `exact`, by differences of that formula."""

import numpy as np
from closed_forms import BLACK_SCHOLES, CLOSED_FORMS, HEAT

from ppdesym import Problem
from ppdesym.solver.job.options import Options
from ppdesym.symbolic.expressions.evaluate import evaluate

SPECS = {name: text.replace("ONE", "1") for name, text in CLOSED_FORMS.items()} | {
    "digital": f"""{BLACK_SCHOLES}
        terminal u = 100*(S > K)
        exact u = 100*exp(-r*tau)*normcdf((log(S/K) + mu*tau)/v)""",
    "one touch": """
        param sigma = 0.3, B = 1.4
        horizon T = 1
        path x = 1
        pde u_t + sigma^2/2*u_xx = 0
        boundary u = 1 when x >= B
        terminal u = 0
        exact u = 2*normcdf((x - B)/(sigma*sqrt(T - t)))""",
    "early redemption": f"""{HEAT}
        param level = 0.5, coupon = 4, s = T/2
        boundary u = coupon when x >= level on s
        terminal u = x
        let z = (level - x)/sqrt(s - t)
        exact u = coupon*normcdf(-z) + x*normcdf(z) - sqrt(s - t)*normpdf(z)""",
    "entropic wave": """
        param sigma = 0.6, a = 0.8, k = 1.2
        horizon T = 0.5
        path x = 0.3
        pde u_t + sigma^2/2*(u_xx + a*u_x^2) = 0
        terminal u = log(2 + sin(k*x))/a
        exact u = log(2 + sin(k*x)*exp(-sigma^2*k^2*(T - t)/2))/a""",
    "logistic": """
        param sigma = 0.5, c = 0.6
        horizon T = 0.5
        path x = 0.2
        pde u_t + sigma^2/2*u_xx + c*u*(1 - u^2) = 0
        let k = sqrt(c)/sigma, front = 1/(1 + exp(-k*x - 1.5*c*(T - t)))
        terminal u = 1/(1 + exp(-k*x))
        exact u = front""",
}

_SAMPLED = {"method": "linear", "at": 0.3}
#: For the study of coverage: a spec and keywords. A lattice has no seed, so it is left to the tests.
STUDY = {
    name: (name, _SAMPLED)
    for name in ("call", "digital", "up and out", "one touch", "early redemption", "geometric Asian", "cliquet")
} | {
    "exchange": ("correlated exchange", _SAMPLED),
    "square-root bond": ("Cox-Ingersoll-Ross bond", _SAMPLED | {"hessian": False}),
    "digital, random noise": ("digital", _SAMPLED | {"sampler": "random", "paths": 2**16}),
    "quadratic driver": ("entropic wave", {"method": "regression", "sensitivities": "a,T", "hessian": False}),
    "cubic driver": ("logistic", {"method": "multilevel", "sensitivities": "c,T", "hessian": False}),
}


def _exact(problem, params, at, shifts=0.0):
    """The formula, with today's values moved after the operators have been taken on the past."""
    spec, compilation = problem._compiler.configure(params, at)
    formula = compilation.derivation.exact
    values = compilation.start_values(spec, compilation.prepare(spec, Options(at=at)), [formula])
    row, shifts = 0, np.broadcast_to(shifts, sum(np.size(values[path.variable]) for path in compilation.fbsde.paths))
    for path in compilation.fbsde.paths:
        value = values[path.variable]
        values[path.variable], row = value + shifts[row : row + value.size].reshape(value.shape), row + value.size
    return float(evaluate(formula, values))


def truths(problem: Problem, solution, params=None, at=None):
    """By name, for all that the solution holds. u_t is right only for a constant past."""
    params, found = params or {}, {}
    values = problem._compiler.configure(params, at)[0].values
    for name in solution.sensitivities or ():
        found[name] = np.zeros(values[name].shape)
        for entry in np.ndindex(found[name].shape):
            step = np.zeros(found[name].shape)
            step[entry] = 1e-5 * (abs(values[name][entry]) or 1)
            up, down = (_exact(problem, params | {name: values[name] + side * step}, at) for side in (1, -1))
            found[name][entry] = (up - down) / (2 * step[entry])
    if solution.hessian:
        steps = 3e-4 * np.diag(np.maximum(np.abs(solution._record.model.values[: len(solution.hessian)]), 0.1))

        def mixed(first, second):
            corners = (a * b * _exact(problem, params, at, a * first + b * second) for a in (1, -1) for b in (1, -1))
            return sum(corners) / (4 * first.sum() * second.sum())

        found["u_xx"] = np.array([[mixed(first, second) for second in steps] for first in steps])
        later = [_exact(problem, params, solution.start + k * 1e-5) for k in range(3)]
        found["u_t"] = np.array(np.dot([-1.5, 2, -0.5], later) / 1e-5)
    return found


def estimates(solution):
    """By the same names, each as (values, errors)."""
    found = {name: (value, solution.sensitivity_errors[name]) for name, value in (solution.sensitivities or {}).items()}
    if solution.hessian:
        found["u_xx"] = solution.hessian, solution.hessian_error
        found["u_t"] = solution.time_derivative, solution.time_derivative_error
    return {name: np.array(pair) for name, pair in found.items()}


def misses(solution, truth):
    """By name, each entry's distance from the truth in units of its error, less what the truth's own may explain."""
    scale = 1e-7 * abs(solution.value)
    return {
        name: np.maximum(np.abs(values - truth[name]) - 1e-5 * np.abs(truth[name]) - scale, 0) / (errors + 1e-300)
        for name, (values, errors) in estimates(solution).items()
    }
