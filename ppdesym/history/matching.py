"""Decides which columns each path takes."""

import difflib
import math
import re
from collections.abc import Callable, Mapping

from ppdesym.history.numerals import has_numbers
from ppdesym.history.sheet import Column, Sheet, listed, quoted, without_unit, words

Shapes = Mapping[str, tuple[int, ...]]
# How vendors head a closing price, best first. Each is matched against the words of a column's name.
_CLOSING = (
    r"clos(e|ing)|schluss(kurs)?|cloture|cierre|chiusura|fechamento|slot(koers)?|zamkniecie|закрытие|收盘价?|終値|종가",
    r"last|settle(ment)?|zuletzt|letzter|dernier|ultimo",
    r"adjclose|^c$",
    r"price|kurs|preis|prix|cours|precio|prezzo|preco|цена",
)
_NOT_CLOSING = re.compile(
    r"\b(prev(ious)?|prior|vortag|time|date|change|chg|return|volume|size|qty|quantity"
    r"|open(ing)?|high(est)?|low(est)?|bid|ask|avg|average|strike)\b"
)
_ADJUSTED = re.compile(r"\b(adj|adjusted)\b")


def match_columns(
    sheet: Sheet, free: list[Column], paths: Shapes, choices: Mapping[str, str]
) -> dict[str, list[Column]]:
    """For each path that the sheet covers, in the paths' order, a column for each of its entries."""
    matcher = _Matcher(sheet, free, paths)
    taken = matcher.chosen(choices)
    # Scalars go first, so that a path x1 is not mistaken for an entry of a vector x.
    for name in sorted(paths, key=lambda name: bool(paths[name])):
        if name not in taken:
            used = {column for columns in taken.values() for column in columns}
            if columns := matcher.by_name(name, [column for column in free if column not in used]):
                taken[name] = columns
    taken = taken or matcher.without_names()
    return {name: taken[name] for name in paths if name in taken}


def names_closing_price(label: str) -> bool:
    return bool(_closing([Column((label,), 1, [])]))


class _Matcher:
    def __init__(self, sheet: Sheet, free: list[Column], paths: Shapes) -> None:
        self.sheet = sheet
        self.free = free
        self.paths = paths

    def chosen(self, choices: Mapping[str, str]) -> dict[str, list[Column]]:
        """What --column asks for: a name for a scalar, and names joined by commas for a vector."""
        taken = {}
        for path, choice in choices.items():
            size = math.prod(self.paths[path])
            names = [choice] if size == 1 else choice.split(",")
            if len(names) != size:
                message = f"{path} has {size} entries, but --column names {len(names)}"
                raise self.sheet.error(message, f"list a column for each, as in --column {path}=A,B")
            taken[path] = [self._called(name.strip(), path) for name in names]
        return taken

    def by_name(self, path: str, columns: list[Column]) -> list[Column]:
        # A column spelt exactly like another path is that path's, whatever a change of case would allow.
        columns = [c for c in columns if path in c.labels or not any(label in self.paths for label in c.labels)]
        size = math.prod(self.paths[path])
        if size == 1 and (found := _called(path, columns)):
            return [self._only(found, path)]
        return self._entries(path, size, columns) if self.paths[path] else []

    def without_names(self) -> dict[str, list[Column]]:
        """No column bears a path's name: take the closing prices, or all the numbers if their count fits."""
        headed = any(column.labels for column in self.free)
        # Among named columns, one without a name is the row count that a data frame saves.
        numeric = [column for column in self.free if (column.labels or not headed) and has_numbers(column)]
        sizes = {name: math.prod(shape) for name, shape in self.paths.items()}
        if len(sizes) == 1 or not headed:
            for columns in (_closing(self.free), numeric, self.free if len(self.free) == 1 else []):
                if len(columns) == sum(sizes.values()):
                    remaining = iter(columns)
                    return {name: [next(remaining) for _ in range(size)] for name, size in sizes.items()}
        wanted = listed(f"{name}[{sizes[name]}]" if shape else name for name, shape in self.paths.items())
        if not numeric:
            raise self.sheet.error(f"there is no column of numbers for {wanted}", "add one beside the times")
        path = next(iter(sizes))
        example = ",".join(column.name for column in numeric[: min(sizes[path], 3)])
        raise self.sheet.error(
            f"cannot tell what {wanted} should take from the columns {_names(numeric)}",
            f"head the columns with the paths' names, or choose as in --column {_shell_word(f'{path}={example}')}",
        )

    def _entries(self, path: str, size: int, columns: list[Column]) -> list[Column]:
        """The columns x[1], x1 or x_1 and so on, counted from 1 or from 0."""
        pattern = re.compile(rf"{re.escape(path)}[ _.]?[\[(]?(\d{{1,9}})[\])]?", re.IGNORECASE)
        entries: dict[int, list[Column]] = {}
        for column in columns:
            for number in {int(m[1]) for label in column.labels if (m := pattern.fullmatch(without_unit(label)))}:
                entries.setdefault(number, []).append(column)
        if entries and sorted(entries) not in (list(range(size)), list(range(1, size + 1))):
            message = f"{path} has {size} entries, but its columns are {_names([c[0] for c in entries.values()])}"
            raise self.sheet.error(message, f"give {path}[1] to {path}[{size}], or list them with --column {path}=A,B")
        return [self._only(entries[number], path) for number in sorted(entries)]

    def _called(self, name: str, path: str) -> Column:
        if found := _called(name, self.free):
            return self._only(found, path)
        near = difflib.get_close_matches(name, [column.name for column in self.free], 1)
        fix = f"did you mean {quoted(near[0])}?" if near else "choose one of those with --column"
        raise self.sheet.error(f"there is no column {quoted(name)} for {path} among {_names(self.free)}", fix)

    def _only(self, found: list[Column], path: str) -> Column:
        """The one column; of the several that a ticker heads, its closing price."""
        closing = _closing(found)
        if len(found) == 1 or len(closing) == 1:
            return (closing or found)[0]
        fix = f"rename all but one, or choose as in --column {_shell_word(f'{path}={found[0].name}')}"
        raise self.sheet.error(f"{path} could take any of the columns {_names(found)}", fix)


def _called(name: str, columns: list[Column]) -> list[Column]:
    """The columns that match the name in the strictest way that any does."""
    spellings: list[Callable[[str], str]] = [str, str.casefold, lambda label: without_unit(label).casefold()]
    for spell in spellings:
        if found := [column for column in columns if spell(name) in map(spell, (column.name, *column.labels))]:
            return found
    return []


def _closing(columns: list[Column]) -> list[Column]:
    """The columns that best answer to a closing price. An adjusted one serves only if there is no other."""
    names = {column: " ".join(words(column.name)) for column in columns}
    names = {column: name for column, name in names.items() if not _NOT_CLOSING.search(name)}
    for pattern in _CLOSING:
        found = [column for column, name in names.items() if re.search(rf"\b({pattern})\b", name)]
        if found:
            return [column for column in found if not _ADJUSTED.search(names[column])] or found
    return []


def _names(columns: list[Column]) -> str:
    return listed(quoted(column.name) for column in columns)


def _shell_word(text: str) -> str:
    return text if re.fullmatch(r"[\w=,./-]+", text) else f'"{text}"'
