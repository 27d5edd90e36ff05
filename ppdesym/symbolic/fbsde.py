"""The value that the symbolic stage hands on: dX = b dt + σ dW, Y = g + ∫ f dt − ∫ Z dW."""

from dataclasses import dataclass

from ppdesym.symbolic.controls import Control
from ppdesym.symbolic.events import Event
from ppdesym.symbolic.expressions.nodes import Expr, Role, Variable
from ppdesym.symbolic.expressions.operators import State
from ppdesym.symbolic.partials import NormalForm

Y = Variable("Y", Role.UNKNOWN)


@dataclass(frozen=True)
class Parameter:
    variable: Variable
    definition: Expr  # in earlier parameters


@dataclass(frozen=True)
class Path:
    variable: Variable
    past: Expr  # γ, in t and parameters
    drift: Expr  # b
    noise: Expr  # σ dW, linear in the differentials; 0 for a path with no diffusion


@dataclass(frozen=True)
class Brownian:
    name: str
    differential: Variable  # dW, a scalar or a vector
    z: Variable  # the part of Z that multiplies it, in the same shape


@dataclass(frozen=True)
class Correlation:
    """Between two Brownian motions, or within a vector one if both are the same.

    Within a vector, a scalar value holds for every pair of entries. Between a scalar and a vector it holds for every
    entry, between two vectors for entries of equal index. A matrix gives all pairs.
    """

    first: Brownian
    second: Brownian
    value: Expr  # in parameters


@dataclass(frozen=True)
class FBSDE:
    """Expressions are in t and the variables listed here. One for a vector path may be a scalar, which broadcasts.

    The spec's `exact` is not here, so nothing downstream can use it.
    """

    parameters: tuple[Parameter, ...]  # in order of dependency
    horizon: Variable
    start: Expr
    paths: tuple[Path, ...]
    brownians: tuple[Brownian, ...]
    correlations: tuple[Correlation, ...]
    states: tuple[State, ...]  # the path operators and memories that the rest uses, inner ones first, each once
    driver: Expr  # also in Y and the Brownian motions' z
    terminal: Expr
    pde: NormalForm | None = None  # the equation that all this came from, if it was a PDE; for printing only
    events: tuple[Event, ...] = ()  # in written order
    controls: tuple[Control, ...] = ()  # outermost first; drifts, noises and the driver may hold them
    #: For declared controls whose optimum the driver has taken: the best choice, in the state, Y and Z.
    policy: tuple[tuple[Variable, Expr], ...] = ()
    premises: tuple[Expr, ...] = ()  # conditions on the parameters; with other values the FBSDE has another form
