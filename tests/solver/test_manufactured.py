"""Pick a smooth u, add a nonlinearity, derive the source term by functional Itô calculus, solve, and compare."""

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from manufactured import manufacture

from ppdesym import Problem

DYNAMICS = [
    "path x = 0.2 + t\npde u_t + 0.1*u_xx - 0.5*x*u_x = 0",
    "path x = 1 - t/2\npde u_t + 0.04*x^2*u_xx + 0.1*x*u_x = 0",
    "path x = cos(3*t)\npde u_t + 0.08*u_xx - 0.3*integral(x)*u_x = 0",
]
SOLUTIONS = [
    "2 + sin({a}*x + {b}*integral(x))",
    "1 + exp(-t)*tanh({a}*x) + ({b}*integral(x))^2",
    "sqrt(2 + ({a}*x + {b}*integral(exp(-t)*x))^2)",
    "2 + {a}*t*x + cos({b}*integral(sin(x)))",
]
NONLINEARITIES = [
    "{c}*sin(u) + 0.2*abs(u_x)",
    "{c}*u*u_x/4",
    "{c}*u_x^2/4 - u^2/8",
    "{c}*max(u_x - u/4, 0)",
]
coefficients = st.sampled_from([0.7, -0.4, 1.0, -0.9])


@settings(max_examples=8, phases=[Phase.generate])
@given(*map(st.sampled_from, (DYNAMICS, SOLUTIONS, NONLINEARITIES, [0.25, 0.0])), *[coefficients] * 3)
def test_a_manufactured_solution_is_recovered(dynamics, u, nonlinearity, start, a, b, c):
    spec = manufacture(f"horizon T = 1\nstart t = {start}\n{dynamics}", u.format(a=a, b=b), nonlinearity.format(c=c))
    solution = Problem.from_string(spec).solve(method="regression", rtol=3e-3, backend="numpy")
    assert (solution.method, solution.converged) == ("regression", True)
    assert solution.value == pytest.approx(solution.exact, abs=2 * solution.error)
