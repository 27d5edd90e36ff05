"""The `table` statement. Its values become a parameter of its name, and each variable's knots another."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ppdesym.errors import InputError, SpecError, printable
from ppdesym.language import limits, tree
from ppdesym.language.checking.context import Context
from ppdesym.language.checking.overrides import read_value
from ppdesym.language.parsing.syntax import Clause, Syntax
from ppdesym.language.source import Source
from ppdesym.language.table_files import TableFiles, Unavailable
from ppdesym.language.wording import describe
from ppdesym.tables.knots import Tabulation, read_table
from ppdesym.tables.sheet import Sheet

# Text that is a list or a number gives values. Any other text names a file.
_CONSTANT = re.compile(r"\s*(\[.*|linspace\(.*|[-+*/.\d\s()]*\d([eE][-+]?\d+)?[%\s)]*)", re.DOTALL)


class TableUnavailable(SpecError):
    """The spec may be sound: the table can still be given among the parameters."""


def check(context: Context, clause: Clause, given: object) -> tree.Table:
    source, name, labels = context.nodes.source, clause.name, [label.word for label in clause.arguments]
    if len(labels) > 2:
        raise source.error(clause.arguments[2].span, f"a table has one or two variables, not {len(labels)}")
    data = None if given is None else _with_own_knots(context, name, labels, given)
    if data is None:
        data = _from_file(context, clause, labels)
        data = data if given is None else replace(data, values=_values(context, name, data, given))
    if max(data.values.shape) > limits.VECTOR_LENGTH or data.values.size > limits.MATRIX_ENTRIES:
        most = f"{limits.VECTOR_LENGTH:,} knots of a variable and {limits.MATRIX_ENTRIES:,} values"
        raise source.error(clause.name_span, f"the table `{name}` is too large: the limit is {most}")
    context.calendar.is_used |= data.has_dates
    names: list[str] = []
    for label in labels:
        taken, knots = [*names, *(each for other in context.tables.values() for each in other.knots)], f"{name}_{label}"
        while context.scope.is_known(knots) or knots in taken:
            knots += "_"
        names.append(knots)
    return tree.Table(tuple(names), data)


def _from_file(context: Context, clause: Clause, labels: list[str]) -> Tabulation:
    source, (file,) = context.nodes.source, clause.sides
    try:
        return source.tables.load(clause.name, file.word, labels, context.calendar.origin)
    except Unavailable as fault:
        raise TableUnavailable(source.diagnostic(file.span, *fault.args)) from None
    except InputError as fault:
        message, _, fix = str(fault).partition("\n  fix: ")
        raise TableUnavailable(source.diagnostic(file.span, message, fix)) from None


def _with_own_knots(context: Context, name: str, labels: list[str], given: object) -> Tabulation | None:
    from ppdesym.tables.knot_objects import read_object

    sheet: Sheet | None
    if isinstance(given, os.PathLike) or (isinstance(given, str) and not _CONSTANT.fullmatch(given)):
        sheet = context.nodes.source.tables.read(Path(os.fsdecode(given)), len(labels))
    else:
        sheet = read_object(f"the table {name}", given, len(labels))
    return None if sheet is None else read_table(sheet, labels, context.calendar.origin)


def _values(context: Context, name: str, own: Tabulation, given: object) -> tree.Value:
    values = read_value(given, f"`{name}`", context.vocabulary, context.calendar.origin)
    if values.shape not in ((), own.values.shape):
        message = f"the values of the table `{name}` are {describe(own.values.shape)}, not {describe(values.shape)}"
        arrays = "(xs, ys)" if len(own.knots) == 1 else "(xs, ys, M)"
        raise InputError(printable(f"{message}; for other knots give a file, or in Python a frame or {arrays}"))
    return np.full(own.values.shape, values)


def holding_tables(syntax: Syntax, spec: tree.Spec) -> Source:
    """A valid spec's text without the names of its files, and with the tables that it now has in their place."""
    text = syntax.source.text
    for clause in reversed(syntax.clauses):
        if clause.keyword == "table":
            start, end = clause.sides[0].span
            text = f'{text[:start]}""{text[end:]}'
    held = {name: table.data for name, table in spec.tables.items()}
    return Source(text, syntax.source.name, TableFiles(held=held, paths=syntax.source.tables.paths))
