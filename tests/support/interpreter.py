"""Euler's rule on the checked syntax tree, with none of the compiler. Lanes are the last axis of every value."""

import operator
from functools import reduce

import numpy as np

from ppdesym.language import tree

RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
REDUCTIONS = {"sum": np.sum, "mean": np.mean, "prod": np.prod, "min": np.min, "max": np.max}


class Interpreter:
    """On `steps` equal steps from 0 to the horizon, which must meet every date."""

    def __init__(self, spec, steps, lanes):
        self.spec, self.steps, self.lanes, self.h = spec, steps, lanes, spec.horizon_value / steps
        self.index, self.names = 0, {}
        self.arguments, self.values = {}, {}  # for each operator, a list by grid point
        #: How many updates there have been; and for each operator, how many it has seen, and its argument since.
        self.updates, self.seen, self.latest = 0, {}, {}

    def __call__(self, node):
        match node:
            case tree.Number():
                return float(node.value)
            case tree.Name(kind="parameter"):
                return self.spec.values[node.name][..., None]
            case tree.Name(kind="let"):
                return self(self.spec.lets[node.name])
            case tree.Name(kind="t"):
                return self.index * self.h
            case tree.Name(kind="state"):
                if node.name not in self.names:
                    self.names[node.name] = self.whole(self.spec.memories[node.name].first)
                return self.names[node.name]
            case tree.Name():
                return self.names[node.name if node.kind in ("path", "differential") else node.kind]
            case tree.Negate():
                return -self(node.operand)
            case tree.Sum():
                return sum(map(self, node.terms))
            case tree.Product():
                return reduce(np.divide, map(self, node.divisors), reduce(np.multiply, map(self, node.factors)))
            case tree.Power():
                return self(node.base) ** self(node.exponent)
            case tree.Compare():
                values = list(map(self, node.operands))
                links = zip(node.relations, values, values[1:], strict=False)
                return reduce(np.multiply, (RELATIONS[relation](a, b) for relation, a, b in links), 1.0)
            case tree.Logic():
                truths = [np.not_equal(self(each), 0) * 1.0 for each in node.operands]
                connect = np.minimum if node.connective == "and" else np.maximum
                return 1 - truths[0] if node.connective == "not" else reduce(connect, truths)
            case tree.Where():
                return np.where(self(node.condition) != 0, self(node.if_true), self(node.if_false))
            case tree.Function():
                return getattr(np, node.name)(self(node.argument))
            case tree.Extreme():
                return reduce(np.maximum if node.name == "max" else np.minimum, map(self, node.operands))
            case tree.Reduce():
                return REDUCTIONS[node.name](self.whole(node.operand).reshape(-1, self.lanes), axis=0)
            case tree.Dot():
                return (self.whole(node.left) * self.whole(node.right)).sum(axis=-2)
            case tree.Array():
                return np.stack([self.whole(each) for each in node.entries])
            case tree.Sort():
                return np.sort(self.whole(node.operand), axis=0)
            case tree.Lookup():
                return self.look_up(node)
            case tree.Slope():
                return (self.later(node.operand, 2e-4) - self.later(node.operand, 1e-4)) / (1e-4 * self.h)
            case tree.Index():
                return self.whole(node.operand)[node.indices]
            case tree.PathOperator():
                arguments, values = self.arguments.setdefault(node, []), self.values.setdefault(node, [])
                if len(values) == self.index:
                    # Fixings keep the argument as it was before a date's updates. The others go on from after them.
                    is_fixing = node.form in (("dates",), ("time",), ("lag",))
                    arguments[-1:] = [] if not arguments else [arguments[-1] if is_fixing else self.latest[node]]
                    arguments.append(self.whole(node.operand))
                    values.append(self.operate(node, arguments, values[-1] if values else None))
                    self.seen[node], self.latest[node] = self.updates, arguments[-1]
                elif self.seen[node] != self.updates:
                    self.seen[node], self.latest[node] = self.updates, self.whole(node.operand)
                    values[-1] = self.follow(node, self.latest[node], values[-1])
                return values[self.index]
        raise NotImplementedError(type(node).__name__)

    def whole(self, node):
        return self(node) + np.zeros((*node.shape, self.lanes))

    def later(self, node, steps):
        index, self.index = self.index, self.index + steps
        value, self.index = self(node), index
        return value

    def look_up(self, node):
        *knots, values = (self.whole(each)[..., 0] for each in (*node.knots, node.values))
        x, *others = map(self, node.coordinates)
        if node.is_stepped:
            return values[0] + sum(rise * (x >= knot) for knot, rise in zip(knots[0][1:], np.diff(values), strict=True))
        if not others:
            return np.interp(x, knots[0], values)
        hats = np.eye(len(values))
        return sum(
            np.interp(x, knots[0], hats[i]) * np.interp(others[0], knots[1], row) for i, row in enumerate(values)
        )

    def operate(self, node, e, before):
        """From the argument at all grid points so far, and the operator's value at the one before this."""
        i, h = self.index, self.h
        setting = np.ravel(self.whole(node.settings[0])[..., 0]) if node.settings else None
        points = [] if setting is None else [round(time / h) for time in setting]
        if node.form == ("start", "end"):
            first, last = (round(self.whole(each)[0] / h) for each in node.settings)
            seen = e[first : last + 1]
            if node.name == "integral":
                return h * sum(seen[:-1], 0 * e[i])
            summary = {"running_max": np.max, "running_min": np.min, "average": np.mean}[node.name]
            return summary(seen, axis=0) if seen else e[i]
        if node.name == "first_time":
            held = np.not_equal(e, 0)
            return h * np.where(held.any(axis=0), held.argmax(axis=0), i)
        if node.form == ("dates",):
            if node.name == "at":
                return np.array([e[min(i, point)] for point in points])
            if node.name == "previous":
                return e[max((point for point in points if point < i), default=0)]
            fixings = [e[point] for point in points if point <= i]
            if node.name == "running_sum":
                return sum(fixings, 0 * e[i])
            summary = {"running_max": np.max, "running_min": np.min, "average": np.mean}[node.name]
            return summary(fixings, axis=0) if fixings else e[i]
        if i == 0:
            return 0 * e[0] if node.name == "integral" else e[0]
        return {
            "running_max": lambda: np.maximum(before, e[i]),
            "running_min": lambda: np.minimum(before, e[i]),
            "integral": lambda: before + h * e[i - 1],
            "average": lambda: before + (e[i - 1] - before) / i,
            "ewma": lambda: before + setting[0] * h * (e[i - 1] - before),
            "at": lambda: e[min(i, points[0])],
            "delay": lambda: e[max(i - points[0], 0)],
        }[node.name]()

    def follow(self, node, e, value):
        """The operator just after its argument has jumped to e."""
        points = [round(time / self.h) for each in node.settings for time in np.ravel(self.whole(each)[..., 0])]
        if node.name == "at" and node.form == ("dates",):
            return np.where((self.index < np.array(points))[:, None], e, value)
        if node.name in ("running_max", "running_min", "average", "at") and points and self.index < points[0]:
            return e
        is_watched = not node.form or (node.form == ("start", "end") and self.index < points[1])
        if node.name in ("running_max", "running_min") and is_watched:
            return (np.maximum if node.name == "running_max" else np.minimum)(value, e)
        return value

    def look(self):
        """Everything is evaluated at every point, so that each operator sees all of them. Gives g."""
        for event in self.spec.events:
            for part in vars(event).values():
                if isinstance(part, tree.Node):
                    self(part)
        for name, memory in self.spec.memories.items():
            self(tree.Name(memory.span, memory.shape, "state", name))
        self.driver(0.0, np.zeros((sum(int(np.prod(each.shape)) for each in self.spec.brownians.values()), 1)))
        self.names |= {name: 0.0 * np.ones((*each.shape, 1)) for name, each in self.spec.brownians.items()}
        for sde in self.spec.sdes:
            self(sde.increment)
        return self.whole(self.spec.terminal)

    def act(self, first):
        """The events at this point: what they pay, and 1 where the problem goes on."""
        always = [event for event in self.spec.events if event.dates is None]
        dated = [event for event in self.spec.events if event not in always]
        due = [event for event in dated if np.isclose(self.whole(event.dates), self.index * self.h).any()]
        paid, alive = 0.0, 1.0
        for event in [*always, *due, *always]:
            if isinstance(event, tree.Boundary):
                holds = self.whole(event.condition) != 0
                paid = paid + alive * holds * self.whole(event.value) * (self.index >= first)
                alive = alive * ~holds
            elif isinstance(event, tree.Payment):
                paid = paid + alive * self.whole(event.amount) * (self.index > first)
            elif event.name in self.spec.memories or self.index > first:
                self.names[event.name] = self.whole(event.value) + 0 * self.names[event.name]
                self.updates += 1
                self.look()
        return paid, alive

    def driver(self, y, z):
        self.names |= {"Y": y, "Z": z}
        return self.whole(self.spec.driver)

    def run(self, increments, linear):
        """g and the payments, or with `linear` a sample of u for an affine driver.

        `increments` is (steps left, factors, lanes).
        """
        spec, first, factors = self.spec, self.steps - len(increments), increments.shape[1]
        sizes = np.cumsum([int(np.prod(each.shape)) for each in spec.brownians.values()])
        discount, collected, none = 1.0, 0.0, np.zeros((factors, 1))
        for index in range(self.steps + 1):
            self.index = index
            if self.index <= first:
                self.names |= {name: self(p.past) + np.zeros((*p.shape, self.lanes)) for name, p in spec.paths.items()}
            if spec.events:
                self.names["dt"] = self.h
                self.look()
                paid, alive = self.act(first)
                collected, discount = collected + discount * paid, discount * alive
            future = first <= self.index < self.steps
            noise, source = increments[self.index - first] if future else none, self.driver(0.0, none)
            if future and linear:
                tilt = np.array([self.driver(0.0, unit[:, None]) - source for unit in np.eye(factors)])
                noise, collected = noise + tilt * self.h, collected + discount * source * self.h
                discount = discount * np.exp((self.driver(1.0, none) - source) * self.h)
            for (name, brownian), rows in zip(spec.brownians.items(), np.split(noise, sizes), strict=False):
                self.names[name] = rows if brownian.shape else rows[0]
            self.names["dt"] = self.h
            # Everything is evaluated at every point, so that each operator sees all of them.
            terminal = self.whole(spec.terminal)
            self.names |= {sde.path: self.names[sde.path] + self(sde.increment) for sde in spec.sdes}
        return discount * terminal + collected
