"""From syntax to a checked `Spec`, with the parameters' current values."""

import datetime
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ppdesym.errors import Diagnostic, InputError, SpecError
from ppdesym.language import limits, tree
from ppdesym.language.checking import events, tables, times
from ppdesym.language.checking.calendar import Calendar
from ppdesym.language.checking.calls import built_in_names
from ppdesym.language.checking.controls import check_control
from ppdesym.language.checking.dynamics import Dynamics
from ppdesym.language.checking.expressions import Expressions
from ppdesym.language.checking.node_table import DRIVER, FIXED, PAST, PDE, STATE, NodeTable, Place
from ppdesym.language.checking.outline import outline
from ppdesym.language.checking.overrides import plain_name, read_overrides, read_value
from ppdesym.language.checking.scope import Scope
from ppdesym.language.checking.unknown_names import UnknownNames
from ppdesym.language.mistakes import AlreadyReported, Mistakes
from ppdesym.language.parsing.syntax import CONTROLS, Clause, Syntax
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.walking import walk
from ppdesym.language.wording import describe, listing

_REDUCE = "reduce it with `sum`, `mean`, `min`, `max` or `norm`, or take one entry"


def analyse(
    syntax: Syntax,
    vocabulary: Vocabulary,
    params: Mapping[str, object] | None = None,
    at: float | str | datetime.date | None = None,
    origin: datetime.date | None = None,
) -> tree.Spec:
    """Check a parsed spec, with `params`, the start `at` and `origin` in place of its own.

    `params` holds values of parameters and constant pasts of paths. Text is read as a constant of the language.
    Raises a SpecError that holds every independent mistake, or an InputError for a bad override or start.
    """
    try:
        return _Analysis(syntax, vocabulary, origin).run({} if params is None else params, at)
    except SpecError as error:
        if not params or isinstance(error, tables.TableUnavailable):
            raise
        with suppress(tables.TableUnavailable):
            _Analysis(syntax, vocabulary, origin).run({}, None if at is None else 0)  # is the file itself at fault?
        cause = f" (after setting {listing(f'`{name}`' for name in params)})"
        raise SpecError(*(replace(each, message=each.message + cause) for each in error.diagnostics)) from None


def value_reader(
    syntax: Syntax, vocabulary: Vocabulary, origin: datetime.date | None
) -> Callable[[str, object], tree.Value | None]:
    """A function that reads one value for a name in `params`, or for the start `t`. For a table it gives None."""
    analysis = _Analysis(syntax, vocabulary, origin)

    def read(name: str, value: object) -> tree.Value | None:
        if name == "t":
            return read_value(value, "the start time", vocabulary, analysis.origin, is_time=True)
        return read_overrides({name: value}, analysis.scope, vocabulary, analysis.origin).get(name)

    return read


class _Analysis:
    def __init__(self, syntax: Syntax, vocabulary: Vocabulary, origin: datetime.date | None) -> None:
        self.syntax = syntax
        self.source = syntax.source
        self.vocabulary = vocabulary
        self.mistakes = Mistakes(*syntax.mistakes)
        self.scope = Scope(syntax, self.mistakes)
        self.clauses = outline(syntax, self.mistakes, self.scope.other_unknown)
        self.nodes = NodeTable(self.source, vocabulary)
        written = (datetime.date.fromisoformat(clause.sides[0].word) for clause in self.clauses["origin"])
        self.origin = origin or next(written, None)
        self.calendar = Calendar(self.source, self.origin, origin_is_lost="origin" in syntax.unparsed_words)
        self.expressions = Expressions(self.scope, self.nodes, vocabulary, self.calendar)
        self.parameters: dict[str, tree.Parameter] = {}
        self.memories: dict[str, tree.Memory] = {}
        self.controls: dict[str, tree.Control] = {}
        self.unavailable: list[Diagnostic] = []
        self.dimensions = {"path": 0, "brownian": 0}

    def run(self, overrides: Mapping[str, object], start: object) -> tree.Spec:
        mistakes, clauses = self.mistakes, self.clauses
        self._check_names()
        order = self.scope.in_dependency_order()
        given = {} if mistakes.found else read_overrides(overrides, self.scope, self.vocabulary, self.origin)
        for clause in order:
            with mistakes:
                if clause.keyword == "table":
                    supplied = (overrides[name] for name in overrides if plain_name(name) == clause.name)
                    self._table(clause, next(supplied, None))
                else:
                    self._declare(clause, given.get(clause.name))

        paths = {}
        for name, clause in self.scope.paths.items():
            with mistakes:
                paths[name] = self._path(clause, given.get(name))
        pde = self._pde()
        dynamics = Dynamics(self.expressions, mistakes)
        sdes = dynamics.sdes(clauses["sde"], all_parsed=not self.syntax.mistakes)
        correlated = dynamics.correlations(clauses["correlation"])
        driver = self._scalar("driver", DRIVER, "the driver", _REDUCE)
        terminal = self._scalar("terminal", STATE, "the terminal value", _REDUCE)
        exact = self._scalar("exact", STATE, "the exact solution", _REDUCE)
        written_start = self._scalar("start", FIXED, "the start time")

        stated = self._events()

        start_value = 0.0
        horizon = self.parameters.get(clauses["horizon"][0].name) if clauses["horizon"] else None
        if horizon:
            for operator in self.expressions.operators:
                with mistakes:
                    times.check_settings(self.nodes, operator, float(horizon.value), self.calendar.remark)
            for keyword, dates in {event.dates: (keyword, event.dates) for keyword, event in stated}.values():
                if dates:
                    with mistakes:
                        remark = self.calendar.remark
                        times.check_setting(self.nodes, keyword, "dates", dates, float(horizon.value), remark)
            if written_start and start is None:
                with mistakes:
                    start_value = self._written_start(written_start, float(horizon.value))
        if mistakes.found and mistakes.found == self.unavailable:
            raise tables.TableUnavailable(*self.unavailable)
        mistakes.raise_any()
        assert horizon is not None and terminal is not None  # or their absence would be among the mistakes

        shapes = self.expressions.shapes
        return tree.Spec(
            source=self.source,
            parameters=self.parameters,
            lets=self.nodes.lets,
            tables=self.expressions.tables,
            horizon=horizon.name,
            start=written_start if start is None else None,
            start_value=start_value if start is None else self._given_start(start, float(horizon.value)),
            paths=paths,
            brownians={
                name: tree.Brownian(name, c.name_span, shapes[name]) for name, c in self.scope.brownians.items()
            },
            correlations=correlated,
            pde=pde,
            sdes=sdes,
            driver=driver,
            terminal=terminal,
            memories=self.memories,
            events=tuple(event for _, event in stated),
            controls={name: self.controls[name] for name in self.scope.declarations if name in self.controls},
            exact=exact,
            sizes={name: _plain(self.parameters[name].value) for name in sorted(self.nodes.sizing)},
            origin=self.origin,
            has_dates=self.calendar.is_used,
            constant_pasts={name: _plain(given[name]) for name in paths if name in given},
        )

    def _check_names(self) -> None:
        """Report each unknown name once, where it is first used, even if a statement has several."""
        scope, seen = self.scope, set[str | None]()
        unknown = UnknownNames(self.source, scope, self.vocabulary)
        for clause in self.syntax.clauses:
            for word, term in clause.mentions.items():
                if scope.is_known(word) or scope.may_be_lost(word):
                    continue
                mistake = scope.other_unknown if scope.is_other_unknown(word) else word
                if mistake not in seen:
                    seen.add(mistake)
                    with self.mistakes:
                        if word in built_in_names(self.vocabulary) and len(word) > 1:
                            fix = f"write `{word}(...)`, or declare `{word}` as a parameter"
                            raise self.source.error(term.span, f"the function `{word}` needs its arguments", fix)
                        raise unknown.explain(term, clause)

    def _declare(self, clause: Clause, override: tree.Value | None) -> None:
        name = clause.name
        if name in self.scope.refused:
            return
        if clause.arguments:  # its text is checked at each call
            shape: tree.Shape = ()
        elif clause.keyword == "let":
            self.nodes.define_let(name, self.expressions.check(clause.sides[0]))
            shape = self.nodes.lets[name].shape
        elif clause.keyword == "state":
            self.memories[name] = self._memory(clause)
            shape = self.memories[name].shape
        elif clause.keyword in CONTROLS:
            self.controls[name] = check_control(self.expressions, clause)
            shape = self.controls[name].shape
        elif clause.keyword in self.dimensions:
            shape = self._declared_shape(clause)
        else:
            self.parameters[name] = parameter = self._parameter(clause, override)
            self.nodes.evaluator.parameters[name] = parameter.value
            shape = parameter.shape
        self.expressions.shapes[name] = shape

    def _table(self, clause: Clause, given: object) -> None:
        if clause.name in self.scope.refused:
            return
        try:
            self.expressions.tables[clause.name] = table = tables.check(self.expressions, clause, given)
        except tables.TableUnavailable as error:
            self.unavailable += error.diagnostics
            raise
        self.nodes.table_calls[clause.name] = clause.signature
        for name, value in zip((*table.knots, clause.name), (*table.data.knots, table.data.values), strict=True):
            value.flags.writeable = False
            self.parameters[name] = tree.Parameter(name, clause.name_span, None, value)
            self.nodes.evaluator.parameters[name], self.expressions.shapes[name] = value, value.shape

    def _declared_shape(self, clause: Clause) -> tree.Shape:
        shape: tree.Shape = ()
        if clause.size:
            size = self.expressions.check(clause.size)
            shape = (self.nodes.count(size, f"the size of `{clause.name}`", limits.DIMENSION),)
        if self.dimensions[clause.keyword] > limits.DIMENSION:
            raise AlreadyReported
        self.dimensions[clause.keyword] += math.prod(shape)
        if self.dimensions[clause.keyword] > limits.DIMENSION:
            message = (
                f"the dimension is too large: the limit is {limits.DIMENSION:,} for all `{clause.keyword}` entries"
            )
            raise self.source.error(clause.name_span, message)
        return shape

    def _parameter(self, clause: Clause, value: tree.Value | None) -> tree.Parameter:
        name, definition = clause.name, None
        is_horizon = clause.keyword == "horizon"
        subject = f"the horizon `{name}`" if is_horizon else f"the parameter `{name}`"
        if value is None:
            definition = self.expressions.check(clause.sides[0])
            self.nodes.require(definition, FIXED, subject, None if is_horizon else "use `let` for what varies")
            # A table of numbers may be as large as the file allows.
            self.nodes.check_size(definition, allowance=definition.span.end - definition.span.start)
            value = self.nodes.evaluator.finite(definition, subject)
        if is_horizon and (value.shape or value <= 0):
            found = describe(value.shape) if value.shape else f"{value:g}"
            message = f"{subject} must be a positive number, but it is {found}{self.calendar.remark}"
            raise self.nodes.error(definition, message) if definition else InputError(message)
        value.flags.writeable = False
        return tree.Parameter(name, clause.name_span, definition, value)

    def _path(self, clause: Clause, constant: tree.Value | None) -> tree.Path:
        name = clause.name
        past = self.expressions.check_in(clause.sides[0], PAST, f"the past of `{name}`")
        shape = self.expressions.shape_of(name)
        fix = f"declare it as `path {name}[{past.shape[0]}]`" if len(past.shape) == 1 else None
        self.expressions.require_fit(past, name, "past", fix)
        if constant is not None and constant.shape not in ((), shape):
            raise InputError(f"the path `{name}` is {describe(shape)}, and cannot be {describe(constant.shape)}")
        return tree.Path(name, clause.name_span, shape, past)

    def _memory(self, clause: Clause) -> tree.Memory:
        name = clause.name
        first = self.expressions.check_in(clause.sides[0], STATE, f"the first value of `{name}`")
        shape = first.shape
        if clause.size:
            shape = (self.nodes.count(self.expressions.check(clause.size), f"the size of `{name}`", limits.DIMENSION),)
        if first.shape not in ((), shape):
            message = f"the state `{name}` is {describe(shape)}, but its first value {self.nodes.is_a(first)}"
            raise self.nodes.error(first, message)
        return tree.Memory(name, clause.name_span, shape, first)

    def _events(self) -> list[tuple[str, tree.Event]]:
        """In written order, each with its keyword."""
        checker, found = events.Events(self.expressions), []
        written = (clause for keyword in events.KEYWORDS for clause in self.clauses[keyword])
        for clause in sorted(written, key=lambda clause: clause.span):
            with self.mistakes:
                found += [(clause.keyword, event) for event in checker.check(clause)]
        return found

    def _scalar(self, keyword: str, place: Place, subject: str, fix: str | None = None) -> tree.Node | None:
        for clause in self.clauses[keyword]:
            with self.mistakes:
                node = self.expressions.check_in(clause.sides[0], place, subject)
                if node.shape == (1,) and any(isinstance(inner, tree.Array) for inner in walk(node, self.nodes.lets)):
                    fix = "use round brackets to group: square ones make a vector"
                self.nodes.require_scalar(node, subject, fix)
                return node
        return None

    def _pde(self) -> tree.Pde | None:
        for clause in self.clauses["pde"]:
            sides = []
            for term in clause.sides:
                with self.mistakes:
                    side = self.expressions.check_in(term, PDE, "the pde")
                    # The term that is a vector says more than the whole side does.
                    for part in side.terms if isinstance(side, tree.Sum) else (side,):
                        fix = "add its entries with `sum`: the Laplacian is `sum(u_xx)`"
                        self.nodes.require_scalar(part, "each side of the pde", fix)
                    sides.append(side)
            if len(sides) == 2:
                return tree.Pde(clause.span, *sides)
        return None

    def _written_start(self, node: tree.Node, horizon: float) -> float:
        time = float(self.nodes.evaluator.finite(node, "the start time"))
        if not times.within_horizon(time, horizon):
            raise self.nodes.error(node, f"the start time {times.outside(time, horizon)}{self.calendar.remark}")
        return times.snap(time, horizon)

    def _given_start(self, start: object, horizon: float) -> float:
        value = read_value(start, "the start time", self.vocabulary, self.origin, is_time=True)
        if value.shape:
            raise InputError(f"the start time must be one number, not {describe(value.shape)}")
        if not times.within_horizon(float(value), horizon):
            choice = f"choose one in [0, {horizon:.12g}]{self.calendar.remark}"
            raise InputError(f"the start time {times.outside(float(value), horizon)}; {choice}")
        return times.snap(float(value), horizon)


def _plain(value: tree.Value) -> float | tuple[float, ...]:
    return tuple(np.ravel(value).tolist()) if value.shape else float(value)
