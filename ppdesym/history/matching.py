"""Decides which series each path takes."""

import difflib
import math
import re
from collections.abc import Callable, Collection, Mapping

from ppdesym.errors import InputError
from ppdesym.history.series import NO_PRICE, Series, closing
from ppdesym.tables.sheet import Sheet, listed, quoted, without_unit

Shapes = Mapping[str, tuple[int, ...]]


class Matcher:
    """`positive` paths cannot reach 0. `factors` drive other paths, as a variance does, so they are no prices."""

    def __init__(
        self, sheet: Sheet, series: list[Series], paths: Shapes, positive: Collection[str], factors: Collection[str]
    ) -> None:
        self._sheet, self._series, self._paths = sheet, series, paths
        self._positive, self._factors = positive, factors
        self._sizes = {name: math.prod(shape) for name, shape in paths.items()}

    def match(self, choices: Mapping[str, str]) -> dict[str, list[Series]]:
        """For each path that the sheet covers, in the paths' order, a series for each of its entries."""
        taken = {path: self._chosen(path, choice) for path, choice in choices.items()}
        # Scalars go first, so that a path x1 is not mistaken for an entry of a vector x.
        for name in sorted(self._paths, key=lambda name: bool(self._paths[name])):
            if name not in taken and (found := self._by_name(name, self._unused(taken))):
                taken[name] = found
        taken |= self._without_names(taken)
        return {name: taken[name] for name in self._paths if name in taken}

    def remarks(self, taken: Mapping[str, list[Series]]) -> list[str]:
        """A word for each path that keeps its formula while the sheet has a column that might be meant for it."""
        free, remarks = self._unused(taken), []
        for path in (name for name in self._paths if name not in taken):
            if any(each.abbreviated and each.name == path for each in free):
                remarks.append(f"column {quoted(path)} is taken for part of a price bar, unless --column {path}={path}")
            elif path not in self._factors and len(prices := _prices(free)) >= self._sizes[path]:
                remarks.append(f"not used: {_names(prices)}; for {path}, choose as in {self._flag(path, prices)}")
        return remarks

    def _unused(self, taken: Mapping[str, list[Series]]) -> list[Series]:
        used = {each for own in taken.values() for each in own}
        return [each for each in self._series if each not in used]

    def _chosen(self, path: str, choice: str) -> list[Series]:
        """What --column asks for: a name for a scalar, and names joined by commas for a vector."""
        size = self._sizes[path]
        names = [choice] if size == 1 else choice.split(",")
        if len(names) != size:
            message = f"{path} has {size} entries, but --column names {len(names)}"
            raise self._sheet.error(message, f"list a column for each, as in --column {path}=A,B")
        return [self._called(name.strip(), path) for name in names]

    def _called(self, name: str, path: str) -> Series:
        found = _called(name, self._series, _all_names) or [s for s in self._series if _abridges(name, s)]
        if found:
            return self._only(found, path)
        known = list(dict.fromkeys(n for each in self._series for n in (each.column.name, each.ticker.name) if n))
        near = difflib.get_close_matches(name, known, 1)
        fix = f"did you mean {quoted(near[0])}?" if near else "choose one of those with --column"
        if sheets := [note for note in self._sheet.notes if "--sheet" in note]:
            fix += f" ({sheets[0]})"
        kind = "column or ticker" if any(each.ticker.name for each in self._series) else "column"
        raise self._sheet.error(f"there is no {kind} {quoted(name)} for {path} among {listed(map(quoted, known))}", fix)

    def _by_name(self, path: str, series: list[Series]) -> list[Series]:
        # A column spelt exactly like another path is that path's, whatever a change of case would allow.
        series = [s for s in series if path in _labels(s) or not any(label in self._paths for label in _labels(s))]
        series = [each for each in series if not each.abbreviated]
        if self._sizes[path] == 1:
            # One letter is a ticker's name by chance too often to allow any other spelling of it.
            found = _called(path, series, _labels if len(path) > 1 else lambda each: each.column.labels)
            found = found or [each for each in series if path in _labels(each)]
            found = found or [each for each in closing(series) if len(path) > 1 and _abridges(path, each)]
            if found:
                return [self._only(found, path)]
        return self._entries(path, series) if self._paths[path] else []

    def _entries(self, path: str, series: list[Series]) -> list[Series]:
        """The columns x[1], x1 or x_1 and so on, counted from 1 or from 0."""
        size = self._sizes[path]
        pattern = re.compile(rf"{re.escape(path)}[ _.]?[\[(]?(\d{{1,9}})[\])]?", re.IGNORECASE)
        entries: dict[int, list[Series]] = {}
        for each in series:
            for number in {int(m[1]) for label in _labels(each) if (m := pattern.fullmatch(without_unit(label)))}:
                entries.setdefault(number, []).append(each)
        if entries and sorted(entries) not in (list(range(size)), list(range(1, size + 1))):
            message = f"{path} has {size} entries, but its columns are {_names([s[0] for s in entries.values()])}"
            raise self._sheet.error(message, f"give {path}[1] to {path}[{size}], or list them with --column {path}=A,B")
        return [self._only(entries[number], path) for number in sorted(entries)]

    def _without_names(self, taken: Mapping[str, list[Series]]) -> dict[str, list[Series]]:
        """What the paths take whose names the sheet does not bear: prices, if their count fits."""
        free, left = self._unused(taken), [name for name in self._paths if name not in taken]
        if not taken and not any(each.column.labels for each in free):
            wanting, found = left, _prices(free)
        else:
            wanting = [name for name in left if name not in self._factors]
            if taken:
                # The rest of a chosen ticker's columns, or of a bar whose Open was chosen, are nobody's.
                priced = {(s.clock, s.ticker) for own in taken.values() for s in own if s.field.kind}
                free = [each for each in free if (each.clock, each.ticker) not in priced]
                if not wanting or not closing(free) or any(name not in self._factors for name in taken):
                    return {}
            found = _prices(free)
            # A lone path takes any prices. Beside others, one that can be negative may well be a logarithm.
            sure = len(wanting) == 1 and (len(left) == 1 or (wanting[0] in self._positive and closing(found)))
            if not sure:
                raise self._in_doubt(wanting or left, found, free)
        if len(found) != sum(self._sizes[name] for name in wanting) or _are_fields(found):
            raise self._in_doubt(wanting, found, free)
        remaining = iter(found)
        return {name: [next(remaining) for _ in range(self._sizes[name])] for name in wanting}

    def _in_doubt(self, paths: list[str], prices: list[Series], free: list[Series]) -> InputError:
        wanted = listed(f"{name}[{self._sizes[name]}]" if self._paths[name] else name for name in paths)
        numeric, path = [each for each in free if each.numeric], paths[0]
        if not numeric:
            return self._sheet.error(f"there is no column of numbers for {wanted}", "add one beside the times")
        if not prices:
            fix = f"add a column of prices, or insist as in {self._flag(path, numeric)}"
            return self._sheet.error(f"there is no price for {wanted} among {_names(numeric)}", fix)
        if len(paths) == 1 and (len(prices) < self._sizes[path] or (self._paths[path] and _are_fields(prices))):
            message = f"{wanted} needs {self._sizes[path]} series, and the columns are {_names(numeric)}"
            return self._sheet.error(message, f"add a column for each entry, or list them with --column {path}=A,B")
        # Without a header, four prices or more are most likely a bar, which closes with the fourth.
        likely = prices[3:] if len(prices) > 3 and not (any(_labels(prices[0])) or self._paths[path]) else prices
        return self._sheet.error(
            f"cannot tell what {wanted} should take from {_names(prices)}",
            f"choose as in {self._flag(path, likely)}, or head the columns with the paths' names",
        )

    def _only(self, found: list[Series], path: str) -> Series:
        """The one series; of the several that a ticker heads, its price."""
        prices = _prices(found) or found
        if len(prices) == 1:
            return prices[0]
        raise self._sheet.error(
            f"{path} could take any of {_names(prices)}", f"choose as in {self._flag(path, prices[:1])}"
        )

    def _flag(self, path: str, series: list[Series]) -> str:
        """The flag that chooses the first of the series, each by the shortest name that is its alone."""

        def handle(each: Series) -> str:
            for name in filter(None, (each.ticker.name, *sorted(each.column.labels, key=len), each.name)):
                found = _called(name, self._series, _all_names)
                if [each] in (found, _prices(found)):
                    return name
            return f"column {each.column.position}"

        size = self._sizes[path]
        text = f"{path}={','.join([*map(handle, series[: min(size, 3)]), *['...'] * (size > 3)])}"
        return f"--column {text}" if re.fullmatch(r"[\w=,./-]+", text) else f'--column "{text}"'


def _prices(series: list[Series]) -> list[Series]:
    """For each ticker, or each series of those side by side: its closing price, else all that could be prices."""
    groups: dict[object, list[Series]] = {}
    for each in series:
        groups.setdefault((each.clock, each.ticker.name), []).append(each)
    found = []
    for group in groups.values():
        possible = [each for each in group if each.field.kind != NO_PRICE]
        # A lone column is read even if it shows no number, so that its first fault is reported.
        found += closing(group) or [each for each in possible if each.numeric or len(series) == 1]
    return found


def _are_fields(series: list[Series]) -> bool:
    """Whether they are several measures of one thing, such as its high and its low."""
    return len({each.field.kind for each in series} - {None}) > 1


def _labels(series: Series) -> tuple[str, ...]:
    return (*series.column.labels, *series.ticker.aliases)


def _all_names(series: Series) -> tuple[str, ...]:
    parts = [*series.column.labels, *series.ticker.fields, *filter(None, [series.ticker.name])]
    whole = series.name, " ".join(parts[::-1]), series.ticker.name
    fields = (f"{alias} {series.column.name}" for alias in series.ticker.aliases)
    return (*whole, *series.column.names, *series.ticker.aliases, *fields)


def _called(name: str, series: list[Series], names: Callable[[Series], tuple[str, ...]]) -> list[Series]:
    """The series that match the name in the strictest way that any does."""
    spellings: list[Callable[[str], str]] = [str, str.casefold, lambda label: without_unit(label).casefold()]
    for spell in spellings:
        if (spelt := spell(name)) and (found := [each for each in series if spelt in map(spell, names(each))]):
            return found
    return []


def _abridges(name: str, series: Series) -> bool:
    """ABC stands for `ABC US Equity`, `ABC.Close` and `Close_ABC`."""
    pattern = re.compile(rf"^{re.escape(name)}[ ._]|[_:]{re.escape(name)}$", re.IGNORECASE)
    return any(map(pattern.search, _labels(series)))


def _names(series: list[Series]) -> str:
    return listed(quoted(each.name) for each in series)
