"""What a generated module says about itself: the rows of its state, and what the compiler could prove."""

import math
from dataclasses import dataclass
from typing import Literal

FORMAT = 2


@dataclass(frozen=True)
class Block:
    """A path or a path operator, in consecutive rows of the state."""

    name: str
    row: int
    shape: tuple[int, ...]
    formula: str  # for messages

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rows(self) -> slice:
        return slice(self.row, self.row + self.size)


@dataclass(frozen=True)
class Delayed:
    """The kernel writes a `delay`'s argument to one block of rows, and reads its earlier value from another."""

    argument_row: int
    lagged_row: int
    size: int


#: How a lattice spaces a coordinate: evenly, in its logarithm, in the root of its distance from a floor, or not at all.
Kind = Literal["linear", "log", "floor", "sheet"]


@dataclass(frozen=True)
class Coordinate:
    """A row of the state that f or g can feel."""

    row: int
    kind: Kind
    flows: bool  # it moves between dates, and is no running extreme
    extreme: int  # +1 for a maximum, −1 for a minimum, else 0


@dataclass(frozen=True)
class Layout:
    """The state is an array of (rows, paths): the paths come first, then the operators, then working rows."""

    paths: tuple[Block, ...]
    states: tuple[Block, ...]
    delays: tuple[Delayed, ...]
    rows: int
    collected_row: int  # the linear steps' running sum, which starts at 0; every later row starts at 1
    factors: int  # normals for a path and step
    correlated: bool  # the declared Z differs from the one that multiplies those normals
    uniforms: dict[str, int]  # uniforms for a path and step, by step kernel
    rates: tuple[int, int]  # how many rates of reversion, and of forgetting, the kernel `rates` gives
    driver: str
    terminal: str
    features: tuple[str, ...]
    relevant_paths: tuple[str, ...]  # those that f or g can feel
    linear: bool  # f is affine in Y and Z
    uses_y: bool
    uses_z: bool
    exact_steps: bool  # `advance` has no step bias
    exact_mean: bool  # nor has `advance_linear` with `payoff`
    exact_weight: bool  # nor has the estimator ΔW/h × payoff of Z
    rough: bool  # the step bias may fall as slowly as √h
    rough_euler: bool
    continuous: bool  # b, σ, f and g have no jump in the path
    continuous_payoff: bool  # nor has `payoff`, in which barriers are smoothed
    kinked_in_z: bool = False  # ∂f/∂Z may jump
    #: If f is ½ Z·AZ + β·Z + r, with a constant A and no Y: which of "source" (r), "tilt" (β) and "random tilt" it has.
    beside_square: tuple[str, ...] | None = None
    features_suffice: bool = False  # the features are likely to stand for the whole state
    origin: str | None = None  # the date of t = 0
    has_dates: bool = False  # the kernels hold times that were counted from it
    positive_paths: tuple[str, ...] = ()  # those that never come back from 0, if any `exponents` of theirs are positive
    factor_paths: tuple[str, ...] = ()  # those that stand beside a price, as its variance does
    #: The jumps and kinks in g, and those in b, σ, f and the operators, by their rows in the kernel `margins`.
    final_comparisons: tuple[Block, ...] = ()
    running_comparisons: tuple[Block, ...] = ()
    known_means: bool = False  # the kernel `known_means` gives some path's mean
    coordinates: tuple[Coordinate, ...] | None = None  # None if the module has no kernels for a lattice
    jumping_integrand: bool = False  # f or an operator that moves between dates jumps, in Y, Z or the state
    statements: tuple[str, ...] = ()  # the keywords of its events, each once
    outcome_row: int | None = None  # the first of the rows that say what the events made of a step
    obstacle_row: int | None = None  # the first of the two that bound the value of going on after a step
    obstacles: tuple[tuple[bool, bool], ...] = ()  # for each: whether it is a lower one, and whether it is dated
    bridged: bool = False  # a boundary is watched at all times, so the default step can be left in its course
    smoothed: bool = False  # `advance_linear` integrates a date's conditions over a normal of the step before it
    barriers: tuple[tuple[str, bool], ...] = ()  # for the kernel `barriers`: each one's path, and whether it is dated
    memories: tuple[int, ...] = ()  # which of the states are changed by events alone
    #: The controls that a method must choose, outermost first. Their rows count among themselves.
    controls: tuple[Block, ...] = ()
    #: Those that a result names: the first of `controls`, or else the rows of the kernel `policy`.
    declared_controls: tuple[Block, ...] = ()
    #: For each of `controls`: whether it maximises, and whether it enters as "linear", "quadratic" or "other".
    control_facts: tuple[tuple[bool, str], ...] = ()
    premises: tuple[str, ...] = ()  # what the kernels take for granted of the parameters, as `premises` tests it
    knots: tuple[str, ...] = ()  # the parameters that hold the knots of tables
    #: The matrix parameters behind a correlation, which must stay symmetric. None if the module does not say.
    symmetric: tuple[str, ...] | None = None

    @property
    def comparisons(self) -> tuple[Block, ...]:
        return self.final_comparisons + self.running_comparisons

    @property
    def dimension(self) -> int:
        return sum(path.size for path in self.paths)

    def name_of(self, row: int) -> str:
        """As a user would write that entry of a path or an operator."""
        block = next(block for block in self.paths + self.states if block.row <= row < block.row + block.size)
        name = block.name if block in self.paths else block.formula
        return f"{name}[{row - block.row + 1}]" if block.shape else name


@dataclass(frozen=True)
class AdjointLayout:
    """Where an adjoint kernel writes the derivatives in the forward kernel's tables.

    A column counts through `fixed` and on through a row of `timed`. Most have a row of `sums`. Those of a matrix or a
    searched array would be too many, so each path gives their factors, in rows of `out`.
    """

    sums: tuple[tuple[int, int], ...] = ()  # (column, count), in the order of the rows
    rows: int = 0  # of `out`
    #: (column, row, m, n): the outer product of m rows and the next n.
    outers: tuple[tuple[int, int, int, int], ...] = ()
    #: (column, row, count): so many rows of places in the array, then as many of derivatives there.
    picks: tuple[tuple[int, int, int], ...] = ()
