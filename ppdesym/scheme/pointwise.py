"""The programs that look at one time: g, f, the features, and σ."""

import sympy

from ppdesym.scheme.certainty import settled
from ppdesym.scheme.event_facts import ends_at_once
from ppdesym.scheme.extremes import vertical_tangents
from ppdesym.scheme.flags import OR, joined
from ppdesym.scheme.increments import correlate
from ppdesym.scheme.program import Program, Rows, in_order, stack_rows
from ppdesym.symbolic.calculus import directional, exposure, gradient
from ppdesym.symbolic.expressions.algebra import substitute
from ppdesym.symbolic.expressions.functions import Where
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable
from ppdesym.symbolic.fbsde import FBSDE, Y


def pointwise_programs(fbsde: FBSDE, features: list[Expr], rows: Rows) -> list[Program]:
    shapes = [brownian.z.extent for brownian in fbsde.brownians]
    z = [Variable(f"Z_{b.name}#", Role.UNKNOWN, b.z.extent) for b in fbsde.brownians]
    declared = correlate(fbsde, list(z), inverse=True, transpose=True)
    in_solver_z = {brownian.z: item for brownian, item in zip(fbsde.brownians, declared, strict=True)}
    driver = substitute(fbsde.driver, in_solver_z)

    def program(
        name: str,
        purpose: str,
        given: list[Variable],
        scalars: list[Expr],
        per_motion: list[Expr] | None = None,
        hot: bool = True,
    ) -> Program:
        outputs = [(value, ()) for value in scalars] + list(zip(per_motion or [], shapes, strict=False))
        return Program(name, purpose, {"state": rows, "given": stack_rows(given)}, {}, in_order(outputs), hot=hot)

    def loadings(noise: Expr) -> list[Expr]:
        return [gradient(noise, brownian.differential) for brownian in fbsde.brownians]

    slopes = {p.variable: Variable(f"u_{p.variable.name}#", Role.UNKNOWN, p.variable.extent) for p in fbsde.paths}
    weights = [Variable(f"weight#{i}", Role.UNKNOWN) for i in range(len(features))]
    tangents = vertical_tangents(fbsde, {path.variable: path.noise for path in fbsde.paths})
    noises = [directional(feature, tangents) for feature in features]
    # A feature with no weight may be undefined here, and must not spoil the others.
    feature_noise = sympy.Add(*(Where(w, w * noise, 0) for w, noise in zip(weights, noises, strict=True)))
    increments = dict(zip((b.differential for b in fbsde.brownians), correlate(fbsde, list(z)), strict=True))
    driver_slopes = [substitute(gradient(fbsde.driver, b.z), in_solver_z) for b in fbsde.brownians]
    rate = substitute(gradient(fbsde.driver, Y), in_solver_z)
    certain = joined(OR, (settled(fbsde), ends_at_once(fbsde)))
    return [
        program("terminal", "The terminal value g.", [], [fbsde.terminal]),
        program("driver", "The driver f, given Y and Z.", [Y, *z], [driver]),
        program(
            "slopes",
            "f and its derivatives in Y and Z, given Y and Z.",
            [Y, *z],
            [driver, rate],
            correlate(fbsde, driver_slopes, inverse=True),
        ),
        program("features", "The proposed features.", [], features),
        program(
            "feature_moves",
            "Each feature's first-order change, given the independent noise.",
            z,
            [substitute(noise, increments) for noise in noises],
        ),
        program(
            "feature_z",
            "The Z of a function of the features, given its derivative in each.",
            weights,
            [],
            correlate(fbsde, loadings(feature_noise), transpose=True),
        ),
        program("exposure", "The declared Z, given ∇u.", [*slopes.values()], [], exposure(fbsde, slopes), hot=False),
        program("declared_z", "The declared Z, given the solver's.", z, [], declared, hot=False),
        program(
            "solver_z",
            "The solver's Z, which multiplies independent noise, given the declared one.",
            z,
            [],
            correlate(fbsde, list(z), transpose=True),
            hot=False,
        ),
        program(
            "settled",
            "1 if the state already fixes f and g.",
            [],
            [certain],
            hot=False,
        ),
    ]
