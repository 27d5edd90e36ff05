"""A solution as lines of text, in the same two columns as the FBSDE."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from ppdesym.dates import date_at, read_origin
from ppdesym.errors import printable
from ppdesym.report.digits import UNKNOWN, abridged, bound, supported, with_error
from ppdesym.results import Result

_MOST_DATES = 12  # lines of payments; more would push the value off the screen


def solution_text(solution: Result, history: str | None) -> str:
    table = "\n".join(printable(f"{heading:<10}{content}") for heading, content in solution_rows(solution))
    return f"{history}\n\n{table}" if history else table


def headline(solution: Result) -> str:
    return f"u({solution.start:.6g}, γ) = {with_error(solution.value, solution.error)}"


def solution_rows(solution: Result) -> Iterator[tuple[str, str]]:
    """Each row's heading and content. What a failed run could not compute is left out."""
    found = math.isfinite(solution.value)
    yield "value", headline(solution)
    if not solution.converged:
        yield "warning", f"not converged: {solution.message}"
    if solution.ended is not None:
        yield "ended", f"the past met a boundary at t = {_time(solution.ended, solution.origin)}"
    if found:
        yield "error", _error_parts(solution)
    if solution.exact is not None:
        yield "exact", _distance_to_exact(solution, solution.exact)
    if found and solution.lower is not None and solution.upper is not None:
        lower, upper = (supported(each, solution.error) for each in (solution.lower, solution.upper))
        yield "bounds", f"lower {lower}, upper {upper}"
    if found and solution.exercise is not None:
        yield "exercise", "now: an obstacle binds at the start" if solution.exercise else "not now"
    for heading, name, values, errors in (
        ("hedge", "Z", solution.z, solution.z_error),
        ("gradient", "∇u", solution.gradient, solution.gradient_error),
    ):
        if found and values:
            yield heading, f"{name} = {_vector(values, errors)}"
    if found:
        yield from _sensitivities(solution)
    if found and solution.controls:
        yield "controls", ", ".join(f"{name} = {_choice(value)}" for name, value in solution.controls.items())
    for number, line in enumerate(_cash_flows(solution)):
        yield "" if number else "payments", line
    if solution.iterates:
        yield "iterates", _iterates(solution)
    if solution.horizon is not None:
        yield "times", times_text(solution.start, solution.horizon, solution.origin)
    yield "method", f"{solution.method}: {solution.reason}"
    yield "run", _run(solution)


def _time(time: float, origin: str | None) -> str:
    date = date_at(read_origin(origin), time) if origin else None
    return f"{time:.6g} ({date})" if date else f"{time:.6g}"


def times_text(start: float, horizon: float, origin: str | None) -> str:
    since = f", from {origin}" if origin and start else ""
    return f"start {_time(start, origin)}, horizon {_time(horizon, origin)}{since}"


def _error_parts(solution: Result) -> str:
    if solution.error == 0:
        return "none: the result is certain"
    if solution.nodes:
        return f"95% interval: time step, spacing and domain {bound(solution.error)}"
    if solution.bias is None:
        return f"95% interval from sampling alone: {bound(solution.error)}; the bias was not estimated"
    sampling = max(solution.error - solution.bias, 0.0)
    return f"95% interval: sampling {bound(sampling)}, bias {bound(solution.bias)}"


def _distance_to_exact(solution: Result, exact: float) -> str:
    if not math.isfinite(solution.value):
        return f"{exact:.10g}"
    distance = abs(solution.value - exact)
    # The formula has rounding errors of its own.
    inside = distance <= solution.error + 1e-12 * abs(exact)
    return f"{exact:.10g}, at a distance of {bound(distance)}: {'inside' if inside else 'outside'} the interval"


def _vector(values: Sequence[float], errors: Sequence[float]) -> str:
    if not any(map(math.isfinite, values)):
        return "not estimated"
    entries = [with_error(value, error) for value, error in zip(values, errors, strict=True)]
    if len(entries) == 1:
        return entries[0]
    return f"[{abridged(entries, 2, 1)}]" + (f"   ({len(entries):,} entries)" if len(entries) > 4 else "")


def _entries(values: Any, errors: Any) -> list[str]:
    """A number, a vector, or a matrix with a line for each row. Of a large one, only the ends."""
    if not isinstance(values, list):
        return [with_error(values, errors)]
    parts = [_entries(*pair)[0] for pair in zip(values, errors, strict=True)]
    if set(parts) == {UNKNOWN}:
        return [UNKNOWN]
    if not isinstance(values[0], list):
        return [f"[{abridged(parts, 3, 1)}]"]
    return parts if len(parts) <= 5 else [*parts[:3], "…", parts[-1]]


def _sensitivities(solution: Result) -> Iterator[tuple[str, str]]:
    errors = solution.sensitivity_errors or {}
    found = [("partials", name, value, errors[name]) for name, value in (solution.sensitivities or {}).items()]
    if (hessian := solution.hessian) and (error := solution.hessian_error):
        lone = len(hessian) == 1
        found += [("hessian", "u_xx", hessian[0][0] if lone else hessian, error[0][0] if lone else error)]
        found += [("", "u_t", solution.time_derivative, solution.time_derivative_error)]
    symbols, last = {"u_xx": "∇²u", "u_t": "u_t"}, None
    for heading, name, values, error in found:
        symbol = symbols[name] if heading != "partials" else f"du/d{name}"
        first, *rest = _entries(values, error)
        yield heading * (heading != last), f"{symbol} = {first}"
        yield from (("", " " * len(f"{symbol} = ") + line) for line in rest)
        last = heading
    for heading, remarks in (("obtained", solution.sensitivity_methods), ("warning", solution.sensitivity_warnings)):
        for number, remark in enumerate(dict.fromkeys((remarks or {}).values())):
            names = [symbols.get(name, name) for name, own in (remarks or {}).items() if own == remark]
            yield heading * (not number), f"{', '.join(names)}: {remark}"


def _choice(value: float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{abridged(list(map(_choice, value)), 2, 1)}]"
    return f"{value + 0.0:.4g}" if math.isfinite(value) else "not estimated"


def _cash_flows(solution: Result) -> list[str]:
    flows = solution.cash_flows or []
    can_end = any(flow.ending for flow in flows)
    times = [f"to t = {_time(flow.time, solution.origin)}:" for flow in flows]
    lines = [
        f"{time:<{max(map(len, times))}} {with_error(flow.payment, flow.payment_error)}"
        for time, flow in zip(times, flows, strict=True)
    ]
    if can_end:
        width = max(map(len, lines))
        chances = (with_error(flow.ending, flow.ending_error) for flow in flows)
        lines = [f"{line:<{width}}   ends with chance {chance}" for line, chance in zip(lines, chances, strict=True)]
    if len(lines) > _MOST_DATES:
        lines[_MOST_DATES - 4 : -3] = [f"… {len(lines) - _MOST_DATES + 1:,} more dates, which the JSON lists"]
    return lines


def _iterates(solution: Result) -> str:
    entries = [supported(iterate, solution.error) for iterate in solution.iterates]
    return abridged(entries, 5, 2) + (f"   ({len(entries)} iterates)" if len(entries) > 8 else "")


def _run(solution: Result) -> str:
    parts = [solution.backend, f"{solution.seconds:.2f} s"]
    if solution.nodes:
        parts = [f"{solution.nodes:,} node{'s' * (solution.nodes != 1)}", f"{solution.steps:,} steps", *parts]
    elif solution.paths:
        noise = "Sobol" if solution.sampler == "sobol" else "random"
        kind = "Euler step" if solution.scheme == "euler" else "step"
        steps = f"{solution.steps:,} {kind}{'s' * (solution.steps != 1)}"
        parts = [f"{solution.paths:,} {noise} paths", steps, f"seed {solution.seed}", *parts]
    return ", ".join(parts)
