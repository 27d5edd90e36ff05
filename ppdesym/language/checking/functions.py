"""The functions that a spec declares, and `D` of an expression in time.

A call stands for the function's text, checked anew with the arguments in place of their names.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ppdesym.errors import SpecError
from ppdesym.language import limits, tree
from ppdesym.language.checking.context import Context
from ppdesym.language.checking.node_table import PAST
from ppdesym.language.parsing.syntax import Clause, Term


def expand(context: Context, call: Term, function: Clause, arguments: Sequence[tree.Node]) -> tree.Node:
    source, is_outermost = context.nodes.source, not context.arguments
    try:
        with _binding(context, dict(zip((each.word for each in function.arguments), arguments, strict=True))):
            value = context.check(function.sides[0])
    except SpecError as error:
        if not is_outermost:
            raise
        remark = f" (in the call `{source.quote(call.span)}` on line {source.line_of(call.span)})"
        raise SpecError(*(replace(each, message=each.message + remark) for each in error.diagnostics)) from None
    # Messages about the value then point at the call.
    node = context.nodes.add(replace(value, span=call.span))
    context.nodes.check_size(node)
    return node


def table_value(context: Context, call: Term, coordinates: Sequence[tree.Node]) -> tree.Node:
    def parameter(name: str) -> tree.Node:
        return context.nodes.add(tree.Name(call.span, context.shape_of(name), "parameter", name))

    values, shape = parameter(call.word), context.common_shape(coordinates)
    knots = tuple(map(parameter, context.tables[call.word].knots))
    return tree.Lookup(call.span, shape, tuple(coordinates), knots, values, is_table=True)


def is_time(context: Context, term: Term) -> bool:
    """Whether `D` can differentiate any expression by it: `t`, or an argument that depends on no path."""
    if term.form != "name" or term.word not in context.arguments:
        return (term.form, term.word) == ("name", "t")
    return context.nodes.fits(context.arguments[term.word], PAST)


def slope(context: Context, call: Term, operand: Term, by: Sequence[Term]) -> tree.Node:
    nodes, at = context.nodes, context.check(by[-1])
    nodes.require_scalar(at, "the variable of `D`")
    variable, bound = at, context.arguments
    if not (isinstance(at, tree.Name) and at.kind == "t"):  # the derivative is taken first, and the argument put in
        variable = nodes.add(tree.Name(at.span, (), "t", f"{by[-1].word}#{context.depth}#{len(by)}"))
        bound = {**bound, by[-1].word: variable}
    with _binding(context, bound):
        inner = nodes.add(slope(context, call, operand, by[:-1])) if by[1:] else context.check(operand)
    nodes.require(
        inner, PAST, "an expression that `D` differentiates, other than `u`,", "expand it by the product rule"
    )
    return tree.Slope(call.span, inner.shape, inner, variable, at)


@contextmanager
def _binding(context: Context, arguments: Mapping[str, tree.Node]) -> Iterator[None]:
    outer, context.arguments = context.arguments, arguments
    try:
        yield
    finally:
        context.arguments = outer


@contextmanager
def within_limits(context: Context, term: Term) -> Iterator[None]:
    """A call may drop or merely rename its arguments, so the limits on its value do not bound the work."""
    error = context.nodes.source.error
    context.expanded += bool(context.arguments)
    if context.arguments and context.expanded > limits.FILE_TOKENS:
        most = f"{limits.FILE_TOKENS:,} numbers, names and signs"
        raise error(term.span, f"the spec is too large: the limit is {most}, with its functions written out")
    if context.arguments and context.depth > limits.DEPTH:
        raise error(term.span, f"this is nested too deeply: the limit is {limits.DEPTH} levels, counting its functions")
    context.depth += 1
    try:
        yield
    finally:
        context.depth -= 1
