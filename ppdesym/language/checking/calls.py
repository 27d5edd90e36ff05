"""Checking `name(...)`: the language's own built-ins, and the vocabulary's functions and path operators."""

import re
from collections.abc import Callable

from ppdesym.errors import SpecError
from ppdesym.language import limits, synonyms, tree
from ppdesym.language.checking import functions, lookups
from ppdesym.language.checking.context import Context
from ppdesym.language.checking.node_table import FIXED, STATE
from ppdesym.language.mistakes import AlreadyReported
from ppdesym.language.parsing.lookalikes import comma_in_number
from ppdesym.language.parsing.syntax import Term
from ppdesym.language.vocabulary import Vocabulary
from ppdesym.language.wording import bracketed, listing, nearest

# What someone who reduces a scalar most likely wants.
_OVER_TIME = {"max": "running_max", "min": "running_min", "mean": "average", "sum": "integral"}


def check(context: Context, call: Term) -> tree.Node:
    name = call.word
    if (declared := context.scope.functions.get(name)) and name not in context.arguments:
        context.shape_of(name)  # nothing more is said if its declaration is at fault
        arguments = _arguments(context, call, *(argument.word for argument in declared.arguments))
        if declared.keyword == "table":
            return functions.table_value(context, call, arguments)
        return functions.expand(context, call, declared, arguments)
    if context.scope.may_be_lost(name) and name not in built_in_names(context.vocabulary):
        raise AlreadyReported
    if name in _STRUCTURAL:
        return _STRUCTURAL[name](context, call)
    if name in context.vocabulary.functions:
        (argument,) = _arguments(context, call, "x")
        return tree.Function(call.span, argument.shape, name, argument)
    if name in context.vocabulary.operators:
        return _path_operator(context, call)
    raise _not_a_function(context, call)


def built_in_names(vocabulary: Vocabulary) -> list[str]:
    return [*vocabulary.functions, *vocabulary.operators, *_STRUCTURAL]


def _not_a_function(context: Context, call: Term) -> SpecError:
    name, source = call.word, context.nodes.source
    if name in context.arguments:
        fix = f"write `{name}*(...)` to multiply: an argument is a value"
    elif name in context.scope.paths:
        fix = f"write `{name}` for its current value, `at({name}, s)` for that at time s, or `{name}*(...)` to multiply"
    elif name in ("u", "Y") and context.scope.is_known(name):
        fix = f"write `{name}` without arguments, or `{name}*(...)` to multiply"
    elif context.scope.is_known(name):
        fix = f"write `{name}*(...)`: a product needs its `*`"
    else:
        return source.error(call.span, f"unknown function `{name}`", _other_function(context, call))
    return source.error(call.span, f"`{name}` is not a function", fix)


def _other_function(context: Context, call: Term) -> str:
    name, known = call.word, [*context.scope.functions, *built_in_names(context.vocabulary)]
    arguments = [bracketed(context.nodes.source.quote(part.span, longest=200)) for part in call.parts]
    if formula := synonyms.written_out(name, arguments):
        return f"write `{formula}`"
    similar = synonyms.meant_by(name) or nearest(name, known)
    guess = f"did you mean `{similar}`?" if similar else f"the functions are {listing(known, most=60)}"
    return synonyms.CAUTIONS.get(name, guess)


def _wrong_count(context: Context, call: Term, *signatures: tuple[str, ...]) -> SpecError:
    source = context.nodes.source
    if len(call.parts) > max(map(len, signatures)):
        for end in (part.span.end for part in call.parts):
            if re.search(r"\b[0-9]+,[0-9]$", source.text[max(end - 30, 0) : end + 2]):
                return comma_in_number(source, end)
    counts = listing(sorted({str(len(signature)) for signature in signatures}), "or")
    message = f"`{call.word}` takes {counts} argument{'' if counts == '1' else 's'}, not {len(call.parts)}"
    usage = listing([f"`{call.word}({', '.join(signature)})`" for signature in signatures], "or")
    return source.error(call.span, message, f"write {usage}")


def _arguments(context: Context, call: Term, *signature: str) -> list[tree.Node]:
    if len(call.parts) != len(signature):
        raise _wrong_count(context, call, signature)
    return list(map(context.check, call.parts))


def _where(context: Context, call: Term) -> tree.Node:
    arguments = _arguments(context, call, "condition", "a", "b")
    return tree.Where(call.span, context.common_shape(arguments), *arguments)


def _extreme(context: Context, call: Term) -> tree.Node:
    if len(call.parts) < 2:
        return _reduce(context, call)
    operands = tuple(map(context.check, call.parts))
    return tree.Extreme(call.span, context.common_shape(operands), call.word, operands)


def _reduce(context: Context, call: Term) -> tree.Node:
    (operand,) = _arguments(context, call, "vector")
    if operand.shape:
        return tree.Reduce(call.span, (), call.word, operand)
    name, text = call.word, context.nodes.quote(operand)
    fix = f"write `abs({text})`" if name == "norm" else f"leave out `{name}`"
    if name in _OVER_TIME:
        fix = f"write `{_OVER_TIME[name]}({text})` to take it over time"
    if name in ("min", "max"):
        fix += f", or give a second value, as in `{name}({text}, 0)`"
    message = f"`{name}` of one argument reduces a vector, but {context.nodes.is_a(operand)}"
    raise context.nodes.source.error(call.span, message, fix)


def _dot(context: Context, call: Term) -> tree.Node:
    nodes = context.nodes
    left, right = _arguments(context, call, "a", "b")
    for operand in (left, right):
        if not operand.shape:
            raise nodes.error(operand, f"`dot` takes vectors and matrices, but {nodes.is_a(operand)}", "use `*`")
    if left.shape[-1] != right.shape[0]:
        raise nodes.error(right, f"the sizes in `dot` do not match: {nodes.is_a(left)}, and {nodes.is_a(right)}")
    return tree.Dot(call.span, left.shape[:-1] + right.shape[1:], left, right)


def _outer(context: Context, call: Term) -> tree.Node:
    left, right = _arguments(context, call, "a", "b")
    for operand in (left, right):
        if len(operand.shape) != 1:
            raise context.nodes.error(operand, f"`outer` takes two vectors, but {context.nodes.is_a(operand)}")
    return tree.Outer(call.span, left.shape + right.shape, left, right)


def _eye(context: Context, call: Term) -> tree.Node:
    (size,) = _arguments(context, call, "n")
    length = context.nodes.count(size, "the size of `eye`", limits.VECTOR_LENGTH)
    return tree.Eye(call.span, (length, length))


def _linspace(context: Context, call: Term) -> tree.Node:
    first, last, count = _arguments(context, call, "first", "last", "count")
    for end in (first, last):
        context.nodes.require_scalar(end, "an end of `linspace`")
    length = context.nodes.count(count, "the count in `linspace`", limits.VECTOR_LENGTH)
    return tree.Linspace(call.span, (length,), first, last)


def _sort(context: Context, call: Term) -> tree.Node:
    (operand,) = _arguments(context, call, "vector")
    if len(operand.shape) != 1:
        raise context.nodes.error(operand, f"`sort` takes a vector, but {context.nodes.is_a(operand)}")
    return tree.Sort(call.span, operand.shape, operand)


def _lookup(context: Context, call: Term) -> tree.Node:
    if len(call.parts) not in map(len, lookups.SIGNATURES[call.word]):
        raise _wrong_count(context, call, *lookups.SIGNATURES[call.word])
    return lookups.check(context, call, list(map(context.check, call.parts)))


def _derivative(context: Context, call: Term) -> tree.Node:
    if len(call.parts) < 2:
        raise _wrong_count(context, call, ("u", "x"), ("u", "x", "y"))
    unknown, *variables = call.parts
    bound = context.arguments.get(unknown.word)
    is_u = isinstance(bound, tree.Name) and bound.kind == "u" if bound else unknown.word == "u"
    if not (unknown.form == "name" and is_u):
        if len(variables) <= 2 and all(functions.is_time(context, term) for term in variables):
            return functions.slope(context, call, unknown, variables)
        source = context.nodes.source
        message = f"`D` differentiates only `u` by a path, not `{source.quote(unknown.span)}`"
        raise source.error(unknown.span, message, "expand it into terms such as `D(u, x)` and `D(u, x, y)`")
    return context.derivative(call.span, [_variable(context, term) for term in variables], entrywise=False)


def _variable(context: Context, term: Term) -> tree.Variable:
    node = context.check(term)
    whole, index = (node.operand, node.indices[0]) if isinstance(node, tree.Index) else (node, None)
    if isinstance(whole, tree.Name) and (whole.kind == "path" or (whole.kind, whole.name) == ("t", "t")):
        return tree.Variable(whole.name, index)
    message = f"`u` can be differentiated by `t`, a path or an entry of one, but not by `{context.nodes.quote(node)}`"
    raise context.nodes.error(node, message)


def _path_operator(context: Context, call: Term) -> tree.Node:
    name, nodes = call.word, context.nodes
    forms = context.vocabulary.operators[name]
    fitting = [form for form in forms if len(form) == len(call.parts) - 1]
    if not fitting:
        raise _wrong_count(context, call, *(("x", *form) for form in forms))
    operand, *settings = map(context.check, call.parts)
    form = fitting[-1 if settings and settings[0].shape else 0]  # `at` takes a time, or dates
    shape = settings[0].shape if form != fitting[0] else operand.shape
    if form != fitting[0]:
        nodes.require_scalar(operand, f"what `{name}` takes at several dates", "take one entry, or one date")
    nodes.require(operand, STATE, f"the path operator `{name}`")
    for sort, setting in zip(form, settings, strict=True):
        subject = f"the {sort} of `{name}`" if len(form) == 1 else f"the {sort} of the window of `{name}`"
        nodes.require(setting, FIXED, f"the list of dates of `{name}`" if sort == "dates" else subject)
        if sort != "dates":
            nodes.require_scalar(setting, subject)
        elif len(setting.shape) != 1:
            fix = "write them like `[0.25, 0.5]` or `linspace(T/12, T, 12)`"
            raise nodes.error(setting, f"{subject} must be a vector, but {nodes.is_a(setting)}", fix)
    node = tree.PathOperator(call.span, shape, name, operand, form, tuple(settings))
    context.operators.append(node)
    return node


_STRUCTURAL: dict[str, Callable[[Context, Term], tree.Node]] = {
    "where": _where,
    **dict.fromkeys(("min", "max"), _extreme),
    **dict.fromkeys(("sum", "mean", "prod", "norm"), _reduce),
    "dot": _dot,
    "outer": _outer,
    "eye": _eye,
    "linspace": _linspace,
    "sort": _sort,
    **dict.fromkeys(lookups.SIGNATURES, _lookup),
    "D": _derivative,
}
