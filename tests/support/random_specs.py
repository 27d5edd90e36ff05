"""Whole specs drawn from a seed. To draw a new form of the language, add its template to a table.

In a template {s} is a scalar, {v} a vector, {e} an expression of the shape asked for, {c} a condition of that shape,
{k} a constant and {time} a time. Times are eighths, so that equal steps meet them. Coefficients are bounded, and a
path is compared only with levels that it does not start on, so that a fine grid settles every spec.
"""

import random
import re

HEAD = """param p = 0.7, q = -0.6, w = [0.4, -0.9], ends = [0.375, 0.75], A = [[0.5, -0.2], [0.3, 0.8]]
param dates = [0.25, 0.5, 1], early = [0, 0.375, 0.625]
horizon T = 1
path x = 0.3 + sin(7*t)/3, S = 1.1 - t/3, v[2] = w + t*(1 - 2*t)
brownian W, B[2]
let call(x, K) = max(x - K, 0), curve(t) = interp(t, early, [0.4, -0.2, 0.3])
"""
LEAVES = {"s": ["x", "x", "S", "S", "v[1]", "v[2]", "t", "log(S)"], "v": ["v", "v", "w*x", "w", "[x, S]"]}
CONSTANTS = ["0.23", "0.57", "1.17", "-0.31", "2", "p/2", "q", "-1", "at(x, 0)"]
TIMES = ["0", "0.125", "0.25", "0.5", "0.5", "0.75", "ends[1]", "T/2", "T"]
RELATIONS = ["<", "<=", ">", ">="]
LEVELS = ["0.1713", "0.4637", "0.9371", "1.2119", "-0.7411", "p/1.3713", "0.8713*at(S, 0)"]
ELEMENTWISE = [
    *("({e} + {e})", "({e} - {s})", "({e} + {k})", "{k}*{e}", "({e})/p", "{e}*tanh({s})", "(-{e})"),
    *("sin({e})", "abs({e})", "exp(tanh({e}))", "max({e}, {k})", "min({e}, {e})", "max({e}, {s})"),
    *("({c})", "({c})*{e}", "(1 - ({c}))", "where({c}, {e}, {e})", "where({c}, {e}, {k})", "where({c}, {k}, {k})"),
    *("call({e}, {k})", "curve({e})", "stepwise({e}, [-0.7411, 0.4637, 1.2119], early)", "floor({e} + 0.1713)"),
    *("interp({s}, {e}, ends, [-0.5, 1], A)", "{e}*stepwise(t, early, dates)", "{e}*D(t*curve(t), t)"),
]
EXTREMES = ["running_max({e})", "running_min({e})", "running_max({c})", "running_min({c})"]
OPERATORS = [
    *EXTREMES * 2,
    *("running_max(where({clock}, {e}, {k}))", "running_min(({clock})*{e})", "integral({e})", "integral({c})"),
    *("average({e})", "ewma({e}, 3)", "at({e}, {time})", "delay({e}, 0.25)", "previous({e}, {dates})"),
    *(f"{name}({{e}}, {{dates}})" for name in ("running_max", "running_min", "average", "running_sum")),
    "running_max({c}, {dates})",
    *(f"{name}({{e}}, {{window}})" for name in ("running_max", "running_min", "average", "integral")),
    *("running_max({c}, {window})", "first_time({c})", "first_time({c})"),
]
RESHAPING = {
    "s": ["sum({v})", "mean({v})", "max({v})", "min({v})", "prod(tanh({v}))", "({v})[1]", "({v})[2]", "dot(w, {v})"],
    "v": ["dot(A, {v})", "[{s}, {s}]", "w*{s}", "(t < ends)*{s}", "(t >= ends)*w", "sort({v})", "at({s}, ends)"],
}
CLOCKS = ["t {relation} {time}", "T - t {relation} {time}", "{time} <= t < {time}", "sin(5*t) {relation} 0.3"]
CONDITIONS = [
    *["{e} {relation} {level}"] * 3,
    *["{extreme} {relation} {level}"] * 3,
    *("({c}) and ({c})", "({c}) or ({c})", "not ({c})", "({c}) and {clock}", "({c}) or {choice}"),
]
SCALAR_CONDITIONS = ["{clock}", "{clock}", "{choice}", "sum(t < ends) > 0.5"]
VECTOR_CONDITIONS = ["t {relation} ends", "w*t {relation} 0.1713"]
DYNAMICS = [
    "sde dx = {b}*dt + {sigma}*dW",
    "sde dx = ({b} - x)*dt + 0.3*dW + {sigma}*dB[1]",
    "sde dx = 0.1*dt + 0.3*dW",
    "sde dx = 0.1*dt + 0.3*dW",
]
POSITIVE = ["sde dS/S = {b}*dt + {sigma}*dW", "sde dS = {b}*S*dt + 0.15*S^p*dW", *["sde dS = 0.2*S*dB[2]"] * 2]
VECTOR = ["sde dv = tanh({v})*dt + tanh({v})*dB/3", "sde dv = -p*v*dt + dot(A, dB)/3", *["sde dv = 0.3*dB"] * 2]
DRIVERS = ["0", "-0.1*Y", "{s} + {b}*Y", "{b}*Y + {b}*Z[1] + dot(tanh({v}), [Z[2], Z[3]])/3"]
TERMINALS = [
    *["{s}"] * 3,
    "({c})*S + {s}",
    "running_max(where({clock}, {s}, {k}))",
    "running_min(({c}) or {clock}) + running_max(({c}) and {clock})",
    "where({choice}, running_max({s}), running_min({s}))",
    "where({choice}, running_max(S) < 1.2119, running_min(x) > 0.1713)*S",
    "(integral({c}) > 0)*S",
    "(first_time({c}) < T)*S + first_time(S > 1.2119)",
]
EVENTS = [
    *("pay {s} on {when}", "pay ({c})*m on {when}", "pay running_max(m) + integral(m*{s}) on {when}"),
    *("update m = m + {s} on {when}", "update m = where({c}, m + 1, 0) on {when}", "update n = n/2 + {v} on {when}"),
    *("update m = average(m) + previous(m*x, dates) on {when}", "update x = x/2 + tanh({s}) on {when}"),
    *("update S = 0.8731*S on {when}", "update v = tanh(n) - v on {when}"),
    *("boundary Y = {s} when {c} on {when}", "boundary Y = m when m > 0.9371 on {when}"),
    *("boundary Y = {s} when S > 1.2119", "boundary Y = m when ({c}) and {clock} and x < 0.1713"),
]


def random_spec(seed, events=False):
    choice = random.Random(seed).choice

    def fill(template, shape, depth):
        return re.sub(r"\{(\w+)\}", lambda found: part(found[1], shape, depth), template)

    def part(kind, shape, depth):
        if kind in "sve":
            shape = shape if kind == "e" else kind
            tables = [ELEMENTWISE, ELEMENTWISE, OPERATORS, OPERATORS, RESHAPING[shape], LEAVES[shape]]
            return fill(choice(choice(tables) if depth > 0 else LEAVES[shape]), shape, depth - 1)
        if kind == "c":
            timed = SCALAR_CONDITIONS if shape == "s" else VECTOR_CONDITIONS
            return fill(
                choice(choice([CONDITIONS, CONDITIONS, timed]) if depth > 0 else CONDITIONS[:6]), shape, depth - 1
            )
        if kind in ("b", "sigma"):
            return fill("tanh({s})/2" if kind == "b" else "(0.25 + tanh({s})/10)", "s", depth - 1)
        tables = {
            "k": CONSTANTS,
            "time": TIMES,
            "dates": ["dates", "early"],
            "window": ["0, 0.5", "0.25, T", "ends[1], ends[2]", "0.5, 0.5"],
            "when": ["dates", "early", "ends", "0.5", "T"],
            "relation": RELATIONS,
            "level": LEVELS,
            "clock": CLOCKS,
            "choice": ["p > 0", "q > 0", "p <= q"],
            "extreme": EXTREMES[:2],
        }
        return fill(choice(tables[kind]), shape, depth)

    lines = [fill(choice(table), "s", 2) for table in (DYNAMICS, POSITIVE, VECTOR)]
    lines += [f"driver f = {fill(choice(DRIVERS), 's', 2)}", f"terminal Y = {fill(choice(TERMINALS), 's', 4)}"]
    if events:
        lines += [fill("state m = {s}, n = {v}", "s", 1)]
        lines += [fill(choice(EVENTS), "s", 2) for _ in range(4)] + [fill("pay m + sum(n)/3 on {when}", "s", 0)]
    return HEAD + "\n".join([f"start t = {choice([0, 0, 0.25, 0.375, 0.625])}", *lines])
