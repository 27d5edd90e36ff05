"""The checked tree → sympy. Path operators become states, and u's derivatives become variables."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import reduce

import sympy

from ppdesym.language import tree
from ppdesym.symbolic import events
from ppdesym.symbolic.calculus.derivatives import directional
from ppdesym.symbolic.expressions import functions, nodes, reals
from ppdesym.symbolic.expressions.algebra import dot, entry, in_pairs, outer, substitute, total
from ppdesym.symbolic.expressions.functions import Less, LessEqual, Maximum, Minimum, Where
from ppdesym.symbolic.expressions.lookups import Curve, Stepwise, Surface, Tabulated
from ppdesym.symbolic.expressions.names import Names
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable, shaped, t
from ppdesym.symbolic.expressions.operators import FirstTime, Operator, State, find_operator, states_behind
from ppdesym.symbolic.fbsde import Brownian, Y
from ppdesym.symbolic.partials import Coordinate, SecondDerivative, slope_of, u_t

dt = Variable("dt", Role.NOISE)

_STATE_NAMES = {
    "running_max": "M",
    "running_min": "m",
    "integral": "I",
    "average": "A",
    "ewma": "E",
    "at": "F",
    "delay": "L",
    "running_sum": "R",
    "previous": "P",
    "first_time": "tau",
}
_REDUCTIONS = {"prod": nodes.Product, "max": nodes.Largest, "min": nodes.Smallest}


class Translator:
    """Call it on a node. The result may be a scalar that stands for an array."""

    def __init__(self, spec: tree.Spec) -> None:
        self.spec = spec
        self.parameters = {name: Variable(name, Role.PARAMETER, each.shape) for name, each in spec.parameters.items()}
        self.paths = {name: Variable(name, Role.PATH, each.shape) for name, each in spec.paths.items()}
        self.second_derivatives: dict[Variable, SecondDerivative] = {}
        self._let_names: dict[int, str] = {}
        # A state takes the name of a let that holds it, which may come after its first use.
        self._read_lets()
        if any(self.states[index].variable.name != name for index, name in self._let_names.items()):
            self._read_lets()

    def _read_lets(self) -> None:
        spec = self.spec
        self.names = Names([*spec.parameters, *spec.lets, *spec.paths, *spec.memories, *spec.brownians, "t", "u", "Y"])
        self.names.taken.update(spec.controls)
        self.brownians = {name: self._brownian(each) for name, each in spec.brownians.items()}
        self.states: list[State] = []
        self._state_numbers: dict[tuple[Operator, Expr, Expr | None], int] = {}
        self._done: dict[tree.Node, Expr] = {}
        self._memories: dict[str, Variable] = {}
        for name, node in spec.lets.items():
            if isinstance(node, tree.PathOperator):
                key = self._state_key(node)
                self._let_names.setdefault(self._state_numbers.get(key, len(self.states)), name)
            self(node)

    def _brownian(self, declared: tree.Brownian) -> Brownian:
        name, shape = declared.name, declared.shape
        z = self.names.fresh("Z" if len(self.spec.brownians) == 1 else f"Z_{name}")
        return Brownian(name, Variable(f"d{name}", Role.NOISE, shape), Variable(z, Role.UNKNOWN, shape))

    def __call__(self, node: tree.Node) -> Expr:
        if node not in self._done:
            expr = self._translate(node)
            if fault := reals.fault(expr):
                raise self.spec.error(node.span, f"`{self.spec.quote(node.span)}` {fault}")
            self._done[node] = expr
        return self._done[node]

    def array(self, node: tree.Node) -> Expr:
        """In the node's own shape."""
        return shaped(self(node), node.shape)

    def event(self, event: tree.Event) -> events.Event:
        dates = event.dates and (self.array(event.dates) if event.dates.shape else nodes.Stack(self(event.dates)))
        match event:
            case tree.Update():
                return events.Update(dates, self.paths.get(event.name) or self._memory(event.name), self(event.value))
            case tree.Payment():
                return events.Payment(dates, self(event.amount))
            case tree.Boundary():
                return events.Boundary(dates, self(event.value), self(event.condition))
            case tree.Obstacle():
                return events.Obstacle(dates, self(event.value), event.lower)
        raise TypeError(type(event).__name__)

    def states_in(self, exprs: Iterable[Expr]) -> tuple[State, ...]:
        return states_behind(self.states, exprs)

    def locate(self, roots: Sequence[tree.Node], test: Callable[[Expr], bool], *, terms: bool) -> tree.Node | None:
        """The first innermost node that passes the test; with `terms`, looking only into sums."""
        found = None
        while inner := next((node for node in roots if test(self(node))), None):
            found = inner
            is_sum = isinstance(found, tree.Sum | tree.Negate | tree.Name)
            roots = list(self._children(found)) if is_sum or not terms else []
        return found

    def _children(self, node: tree.Node) -> Iterator[tree.Node]:
        if isinstance(node, tree.Name) and node.kind == "let":
            yield self.spec.lets[node.name]
        for field in fields(node):
            value = getattr(node, field.name)
            yield from (
                each for each in (value if isinstance(value, tuple) else [value]) if isinstance(each, tree.Node)
            )

    def _translate(self, node: tree.Node) -> Expr:
        match node:
            case tree.Number():
                return sympy.Rational(node.value.numerator, node.value.denominator)
            case tree.Name():
                return self._name(node)
            case tree.Derivative():
                return self._derivative(node.variables, node.diagonal)
            case tree.Negate():
                return -self(node.operand)
            case tree.Sum():
                return sympy.Add(*map(self, node.terms))
            case tree.Product():
                divisors = [self(divisor) for divisor in node.divisors]
                if 0 in divisors:
                    raise self.spec.error(node.span, f"`{self.spec.quote(node.span)}` divides by zero")
                return sympy.Mul(*map(self, node.factors), *(1 / divisor for divisor in divisors))
            case tree.Power():
                return reals.power(self(node.base), self(node.exponent))
            case tree.Compare():
                return self._compare(node)
            case tree.Logic(connective="not"):
                return functions.negation(self(node.operands[0]))
            case tree.Logic():
                connect = functions.both if node.connective == "and" else functions.either
                return in_pairs(connect, [*map(self, node.operands)])
            case tree.Where():
                return Where(self(node.condition), self(node.if_true), self(node.if_false))
            case tree.Function():
                build = reals.exponential if node.name == "exp" else functions.BY_NAME[node.name].node
                return build(self(node.argument))
            case tree.Extreme():
                return in_pairs(Maximum if node.name == "max" else Minimum, [*map(self, node.operands)])
            case tree.PathOperator():
                return self._state(self._state_key(node)).variable
            case tree.Lookup():
                values = (Tabulated if node.is_table else nodes.Whole)(self.array(node.values))
                kind = Stepwise if node.is_stepped else Surface if node.knots[1:] else Curve
                return kind(*map(self, node.coordinates), *(nodes.Whole(self.array(k)) for k in node.knots), values)
            case tree.Slope():
                variable = self(node.variable)
                return substitute(directional(self(node.operand), {variable: sympy.S.One}), {variable: self(node.at)})
        return self._array_node(node)

    def _array_node(self, node: tree.Node) -> Expr:
        match node:
            case tree.Reduce(name="sum" | "mean"):
                count = sympy.Mul(*node.operand.shape) if node.name == "mean" else 1
                return total(self(node.operand), node.operand.shape) / count
            case tree.Reduce(name="norm"):
                return sympy.sqrt(total(self(node.operand) ** 2, node.operand.shape))
            case tree.Reduce():
                return _REDUCTIONS[node.name](self.array(node.operand))
            case tree.Dot():
                return dot(self(node.left), node.left.shape, self(node.right), node.right.shape)
            case tree.Outer():
                return outer(self(node.left), node.shape[0], self(node.right), node.shape[1])
            case tree.Sort():
                return nodes.Sort(self.array(node.operand))
            case tree.Eye():
                return nodes.Eye(node.shape[0])
            case tree.Linspace():
                return nodes.Linspace(self(node.first), self(node.last), node.shape[0])
            case tree.Array():
                return nodes.Stack(*map(self.array, node.entries))
            case tree.Index(operand=tree.Derivative() as derivative):
                return self._indexed_derivative(derivative, node.indices)
            case tree.Index():
                return reduce(entry, node.indices, self(node.operand))
        raise TypeError(type(node).__name__)

    def _name(self, node: tree.Name) -> Expr:
        match node.kind:
            case "parameter":
                return self.parameters[node.name]
            case "path":
                return self.paths[node.name]
            case "state":
                return self._memory(node.name)
            case "control":
                return Variable(node.name, Role.CONTROL, node.shape)
            case "let":
                return self(self.spec.lets[node.name])
            case "t" if node.name != "t":
                return Variable(node.name, Role.LOCAL)
            case "differential":
                return self.brownians[node.name].differential
            case "Z":
                parts = [(each.z, each.z.extent) for each in self.brownians.values()]
                return parts[0][0] if len(parts) == 1 else nodes.flatten(parts)
        return {"t": t, "u": Y, "Y": Y, "dt": dt, "pi": sympy.pi}[node.kind]

    def _compare(self, node: tree.Compare) -> Expr:
        values, links = [*map(self, node.operands)], []
        for left, relation, right in zip(values, node.relations, values[1:], strict=False):
            smaller, larger = (left, right) if relation.startswith("<") else (right, left)
            links.append((LessEqual if relation.endswith("=") else Less)(smaller, larger))
        return in_pairs(functions.both, links)

    def _derivative(self, by: Sequence[tree.Variable], diagonal: bool) -> Expr:
        if by[0].name == "t":
            return u_t
        first, *others = (Coordinate(self.paths[name], index) for name, index in by)
        if not others:
            return slope_of(first.path) if first.position is None else entry(slope_of(first.path), first.position)
        derivative = SecondDerivative(first, others[0], diagonal)
        self.second_derivatives[derivative.variable] = derivative
        return derivative.variable

    def _indexed_derivative(self, node: tree.Derivative, indices: tuple[int, ...]) -> Expr:
        """`u_xx[1]` is `D(u, x[1], x[1])`."""
        unused = iter(indices * 2 if node.diagonal else indices)
        by = [
            tree.Variable(name, next(unused, None) if index is None and self.paths[name].extent else index)
            for name, index in node.variables
        ]
        return self._derivative(by, diagonal=False)

    def _memory(self, name: str) -> Variable:
        if name not in self._memories:
            declared = self.spec.memories[name]
            first = shaped(self(declared.first), declared.shape)
            self._memories[name] = Variable(name, Role.STATE, declared.shape)
            self.states.append(State(self._memories[name], events.MEMORY, first))
        return self._memories[name]

    def _state_key(self, node: tree.PathOperator) -> tuple[Operator, Expr, Expr | None]:
        operator, argument = find_operator(node.name, *node.form), self.array(node.operand)
        if isinstance(operator, FirstTime):
            ever = self._state((find_operator("running_max"), functions.truth(argument), None))
            argument = functions.negation(ever.variable)
        settings = [*map(self.array, node.settings)]
        return operator, argument, nodes.Stack(*settings) if len(settings) > 1 else next(iter(settings), None)

    def _state(self, key: tuple[Operator, Expr, Expr | None]) -> State:
        operator, argument, setting = key
        number = self._state_numbers.setdefault(key, len(self.states))
        if number == len(self.states):
            name = self._let_names.get(number) or self.names.fresh(_STATE_NAMES.get(operator.name, "H"))
            self.states.append(State(Variable(name, Role.STATE, operator.shape(argument, setting)), *key))
        return self.states[number]
