"""From a PDE's matrix a to its Brownian motions and noise, and from ∇u in its driver to Z."""

from collections.abc import Sequence

import sympy

from ppdesym.symbolic.derivation.blocks import Coupled, coupled_blocks, in_order
from ppdesym.symbolic.derivation.conditions import (
    Condition,
    Determined,
    Divisor,
    Parabolic,
    not_parabolic,
    undetermined,
)
from ppdesym.symbolic.derivation.equation import Equation
from ppdesym.symbolic.derivation.roots import Indefinite, Scaled, Triangle, root_of
from ppdesym.symbolic.expressions.algebra import (
    ONE,
    ZERO,
    dot,
    entry,
    padded,
    part,
    subexpressions,
    substitute,
    transpose,
)
from ppdesym.symbolic.expressions.coefficients import collected
from ppdesym.symbolic.expressions.factors import factors_of, may_divide
from ppdesym.symbolic.expressions.identity import is_free_of
from ppdesym.symbolic.expressions.nodes import (
    Cholesky,
    Entry,
    Expr,
    Fill,
    Inverse,
    Join,
    Role,
    Shape,
    Stack,
    Variable,
    depends_on,
    flatten,
    shaped,
    variables_of,
)
from ppdesym.symbolic.fbsde import Brownian
from ppdesym.symbolic.partials import Coordinate, slope_of

#: Up to this length, a vector with few entries that are not zero is still written entry by entry.
_LONGEST_LIST = 8


class Diffusion:
    """`brownians`, each path's `noise`, the `driver` in Z, and the `conditions` under which all that holds."""

    def __init__(self, equation: Equation) -> None:
        self._equation, self._spec = equation, equation.translate.spec
        self._paths = list(equation.translate.paths.values())
        blocks = coupled_blocks(equation.second_order, self._paths)
        roots = self._roots(blocks)
        self._motions = self._name_motions(roots)
        self.brownians = tuple(self._motions.values())
        self.conditions: list[Condition] = [Parabolic(tuple(block.block() for block in blocks))] if blocks else []

        self._noise: dict[Coordinate, Expr] = {}
        self._slopes: dict[Coordinate, Expr] = {}
        #: Slopes that Z does not give. They must cancel from the driver.
        self._unknown: dict[Variable, Coordinate] = {}
        #: For each divisor in those slopes, the paths whose slopes have it.
        self._divisors: dict[Expr, set[Variable]] = {}
        #: Slopes that a linear system gives: their variable, its matrix and solution, and the paths concerned.
        self._systems: list[tuple[Variable, Expr, Expr, set[Variable]]] = []
        for block, root in zip(blocks, roots, strict=True):
            if isinstance(root, Triangle):
                self._use_triangle(root, block.coordinates)
            else:
                self._use_scaled(root)
        self.noise = {path: self._path_noise(path) for path in self._paths}
        self.driver = self._rewrite_driver()

    def _roots(self, blocks: list[Coupled]) -> list[Triangle | Scaled]:
        try:
            return [root_of(block) for block in blocks]
        except Indefinite as error:
            own = [term for term in self._equation.second_order if term.derivative.first == term.derivative.second]
            forward = bool(own) and all(factors_of(term.coefficient)[ONE] < 0 for term in own)
            raise not_parabolic(self._spec, error.span, forward=forward) from None

    def _name_motions(self, roots: Sequence[Triangle | Scaled]) -> dict[Coordinate, Brownian]:
        shapes: dict[Coordinate, Shape] = {}
        for root in roots:
            if isinstance(root, Triangle):
                shapes |= {each: each.shape for each in root.columns}
            else:
                shapes |= {each: () if root.matrix is None else each.shape for each in root.scales}
        names, motions = self._equation.translate.names, {}
        for number, coordinate in enumerate(in_order(list(shapes), self._paths), start=1):
            suffix, shape = "" if len(shapes) == 1 else f"_{number}", shapes[coordinate]
            name, z = names.fresh(f"W{suffix}"), names.fresh(f"Z{suffix}")
            motions[coordinate] = Brownian(
                name, Variable(f"d{name}", Role.NOISE, shape), Variable(z, Role.UNKNOWN, shape)
            )
        return motions

    def _note_divisor(self, divisor: Expr, paths: set[Variable]) -> None:
        for factor in sympy.Mul.make_args(divisor):
            self._divisors.setdefault(factor.as_base_exp()[0], set()).update(paths)

    def _use_triangle(self, root: Triangle, coordinates: list[Coordinate]) -> None:
        for p in coordinates:
            self._noise[p] = sympy.Add(
                *(column.get(p, ZERO) * self._motions[k].differential for k, column in root.columns.items())
            )
        # Back substitution in Z = σᵀ∇u. A coordinate with no column of its own stays unknown.
        for k, column in reversed(root.columns.items()):
            ratios = root.ratios[k]
            others = sympy.Add(*(ratio * self._slope(p) for p, ratio in ratios.items()))
            self._slopes[k] = self._motions[k].z / column[k] - others
            for divisor in (column[k], *ratios.values()):
                self._note_divisor(divisor, {each.path for each in coordinates})

    def _use_scaled(self, root: Scaled) -> None:
        motions = [self._motions[p] for p in root.scales]
        n, paths = sum(p.size for p in root.scales), {p.path for p in root.scales}
        scaled_slope = Variable(f"slope {len(self._systems)}", Role.UNKNOWN, (n,))
        if root.matrix is None:
            matrix, mixed, solution = Fill(1, n, n), motions[0].differential, motions[0].z / n
        else:
            matrix = shaped(root.matrix, (n, n))
            noises = flatten([(each.differential, each.differential.extent) for each in motions])
            mixed = dot(Cholesky(matrix), (n, n), noises, (n,))
            z = flatten([(each.z, each.z.extent) for each in motions])
            solution = dot(Inverse(transpose(Cholesky(matrix))), (n, n), z, (n,))
        self._systems.append((scaled_slope, matrix, solution, paths))
        first = 0
        for p, scale in root.scales.items():
            noise, slope = (
                part(each, first, p.size) if p.shape else entry(each, first) for each in (mixed, scaled_slope)
            )
            self._noise[p], self._slopes[p] = scale * noise, slope / scale
            self._note_divisor(scale, {p.path})
            first += p.size

    def _path_noise(self, path: Variable) -> Expr:
        entries = {p.position: noise for p, noise in self._noise.items() if p.path == path}
        if None in entries or not entries:
            return entries.get(None, ZERO)
        (n,) = path.extent
        if n <= max(_LONGEST_LIST, 2 * len(entries)):
            return Stack(*(entries.get(index, ZERO) for index in range(n)))
        return sympy.Add(*(padded(Stack(noise), index or 0, (n,)) for index, noise in entries.items()))

    def _slope(self, p: Coordinate) -> Expr:
        return self._slopes[p] if p in self._slopes else self._unknown_slope(p, p.shape)

    def _unknown_slope(self, p: Coordinate, shape: Shape) -> Variable:
        variable = Variable(f"slope in {p}", Role.UNKNOWN, shape)
        self._unknown[variable] = p
        return variable

    def _path_slope(self, path: Variable) -> Expr:
        positions = sorted(p.position for p in self._noise if p.path == path and p.position is not None)
        if not positions:
            return self._slope(Coordinate(path))
        pieces, first = [], 0
        for position in [*positions, path.extent[0]]:
            if position > first:
                pieces.append(self._unknown_slope(Coordinate(path, first), (position - first,)))
            if position < path.extent[0]:
                pieces.append(Stack(self._slope(Coordinate(path, position))))
            first = position + 1
        return Join(*pieces) if len(positions) < path.extent[0] else Stack(*(piece.args[0] for piece in pieces))

    def _rewrite_driver(self) -> Expr:
        equation = self._equation
        needed = [path for path in self._paths if slope_of(path) in variables_of(equation.rest)]
        slopes = {slope_of(path): self._path_slope(path) for path in needed}
        driver = substitute(equation.rest, slopes)

        if any(slope.is_Add for slope in self._slopes.values()):
            driver = collected(driver, frozenset([*self._unknown, *(each.z for each in self.brownians)]))

        for variable, coordinate in self._unknown.items():
            if not is_free_of(driver, variable):
                span = equation.term_needing(frozenset(s for s in slopes if variable in variables_of(slopes[s])))
                raise undetermined(self._spec, span, f"{coordinate} has no diffusion of its own")
        driver = substitute(driver, dict.fromkeys(self._unknown, ZERO))

        for node in subexpressions(driver):
            if node.is_Pow and may_divide(node.exp) and not depends_on(node, Role.UNKNOWN):
                whole = node.base.args[0] if isinstance(node.base, Entry) else None
                paths = self._divisors.get(node.base) or self._divisors.get(whole) or set()
                concerned = frozenset(slope_of(path) for path in needed if path in paths)
                if concerned and not node.base.is_nonzero:
                    self.conditions.append(Divisor(node.base**-node.exp, equation.term_needing(concerned)))
        for variable, matrix, _, paths in self._systems:
            if variable in variables_of(driver):
                span = equation.term_needing(frozenset(map(slope_of, paths)))
                self.conditions.append(Determined(matrix, variable, driver, span))
        return substitute(driver, {variable: solution for variable, _, solution, _ in self._systems})
