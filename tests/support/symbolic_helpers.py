"""Reads an FBSDE's coefficients off numerically, for the tests of the symbolic stage."""

from pathlib import Path

import numpy as np
from spec_texts import source_of

from ppdesym.language import analyse, parse
from ppdesym.symbolic.derivation.derive import check_conditions, derive
from ppdesym.symbolic.expressions.evaluate import evaluate
from ppdesym.symbolic.expressions.nodes import t
from ppdesym.symbolic.fbsde import Y
from ppdesym.symbolic.printing import expression_text
from ppdesym.symbolic.vocabulary import VOCABULARY

GALLERY = sorted((Path(__file__).parents[2] / "specs").glob("*.ppde"))


def pde_spec(equation, paths="x = 1", params="sigma = 0.3", terminal="1"):
    """The equation is on line 4, from column 5."""
    return f"param {params}\nhorizon T = 1\npath {paths}\npde {equation}\nterminal u = {terminal}\n"


def sized(variable):
    return int(np.prod(variable.extent))


class Derived:
    """A spec and its FBSDE."""

    def __init__(self, text, **overrides):
        self.spec = analyse(parse(source_of(text)), VOCABULARY, overrides)
        self.derivation = derive(self.spec)
        self.fbsde = self.derivation.fbsde
        self.paths = [path.variable for path in self.fbsde.paths]
        self.dimension = sum(map(sized, self.paths))

    def text(self, expr):
        return expression_text(expr, self.fbsde)

    def parameters(self):
        return {each.variable: self.spec.values[each.variable.name] for each in self.fbsde.parameters}

    def check(self):
        """The conditions, at a start with no past."""
        values = {t: 0.0, **self.parameters()}
        values |= {path.variable: evaluate(path.past, values) for path in self.fbsde.paths}
        for state in self.fbsde.states:
            values[state.variable] = evaluate(state.argument, values)
        check_conditions(self.derivation, self.spec, values)

    def random_state(self, seed):
        """A path operator's value depends on its kind, argument and setting alone, so equal specs get equal states."""
        random = np.random.default_rng(seed)
        values = {t: random.uniform(0.1, 0.9), Y: random.normal(), **self.parameters()}
        values |= {path: random.uniform(0.5, 1.5, path.extent) * self._level(path, values) for path in self.paths}
        for control in self.fbsde.controls:
            low, high = (evaluate(end, values) for end in (control.low, control.high))
            values[control.variable] = random.uniform(low, high, control.variable.extent)
        for state in self.fbsde.states:
            setting = 0 if state.setting is None else evaluate(state.setting, values).sum()
            mark = sum(map(ord, state.operator.name)) + setting
            values[state.variable] = evaluate(state.argument, values) * (1 + np.sin(mark) / 5)
        return values

    def _level(self, variable, values):
        (path,) = (path for path in self.fbsde.paths if path.variable == variable)
        level = np.abs(evaluate(path.past, values))
        return np.where(level == 0, 1, level)

    def over_paths(self, exprs, values):
        entries = (np.broadcast_to(evaluate(e, values), p.extent) for e, p in zip(exprs, self.paths, strict=True))
        return np.concatenate([np.ravel(each) for each in entries])

    def spread(self, variables, vector):
        pieces = np.split(vector, np.cumsum([sized(each) for each in variables]))
        return {each: piece.reshape(each.extent) for each, piece in zip(variables, pieces, strict=False)}

    def drift(self, values):
        return self.over_paths([path.drift for path in self.fbsde.paths], values)

    def sigma(self, values):
        differentials = [each.differential for each in self.fbsde.brownians]
        noises = [path.noise for path in self.fbsde.paths]
        units = np.eye(sum(map(sized, differentials)))
        columns = [self.over_paths(noises, values | self.spread(differentials, unit)) for unit in units]
        return np.reshape(columns, (len(units), self.dimension)).T

    def correlation(self):
        """From the spec's own numbers."""
        sizes = {name: int(np.prod(each.shape)) for name, each in self.spec.brownians.items()}
        if not sizes:
            return np.eye(sum(sized(each.z) for each in self.fbsde.brownians))
        ends = dict(zip(sizes, np.cumsum(list(sizes.values())), strict=True))
        matrix = np.zeros((sum(sizes.values()),) * 2)
        for each in self.spec.correlations:
            rows, columns = (slice(ends[name] - sizes[name], ends[name]) for name in (each.first, each.second))
            shape, rho = matrix[rows, columns].shape, each.value
            are_vectors = self.spec.brownians[each.first].shape and self.spec.brownians[each.second].shape
            if rho.ndim < 2 and are_vectors and each.first != each.second:
                rho = np.eye(shape[0]) * rho
            matrix[rows, columns] = rho.reshape(shape) if rho.ndim else rho
            matrix[columns, rows] = matrix[rows, columns].T
        np.fill_diagonal(matrix, 1)
        return matrix

    def a(self, values):
        sigma = self.sigma(values)
        return sigma @ self.correlation() @ sigma.T

    def lower_order(self, values, slope):
        """b·∇u + f."""
        z = self.spread([each.z for each in self.fbsde.brownians], self.sigma(values).T @ slope)
        return self.drift(values) @ slope + evaluate(self.fbsde.driver, values | z)
