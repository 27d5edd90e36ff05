"""Dates and clock times as people write them.

General date parsers take each cell alone, and so read 05/02 as May in the column where 20/03 is March. Here one
order of day and month has to fit the whole column.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ppdesym.tables.sheet import Sheet, Stamps, quoted, words

# English, German, French, Spanish, Italian, Portuguese and Dutch. Any start of three letters or more will do.
_MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(
    r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|(mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|mo|di|mi|do|fr|sa|so|st|nd|rd|th|er|of|de|at|[年月日년월일]"
)
# Hours east of UTC. Names that stand for several zones, such as CST and IST, are left out.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES |= {"EET": 2, "EEST": 3, "JST": 9, "HKT": 8, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<![^\s,_]))(\d\d?:\d\d(?::\d\d)?|\d\d?(?= ?[AaPp]\.?[Mm]\b)|(?<=\dT)\d{6})([.,]\d+)?(.*)", re.DOTALL
)
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([-+−])(\d\d?):?(\d\d)?(?:\s*(?:[A-Z]+|[(\[].*[)\]]))?")
_ZONE_NAME = re.compile(r"[A-Z]{0,5}|Uhr|[A-Za-z]+/[\w/]+")
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_CENTURY_PIVOT = 69  # As POSIX reads a year of two digits.
_LONGEST = 80
_Reading = TypeVar("_Reading")


def is_date(cell: str) -> bool:
    if len(cell) > _LONGEST:
        return False
    date, clock, _, rest = _split(cell)
    return _days(date) is not None and _clock(clock, rest) is not None


def is_clock(cell: str) -> bool:
    date, clock, _, rest = _split(cell)
    return bool(clock) and not date.strip() and len(cell) <= _LONGEST and _clock(clock, rest) is not None


def read_dates(sheet: Sheet, cells: Sequence[str], order: str | None) -> Stamps:
    def each(keys: list[str], read: Callable[[str], _Reading | None]) -> tuple[list[_Reading], np.ndarray]:
        """The readings of the distinct keys, which are few even in a long column, and which one each row has."""
        numbers: dict[str, int] = {}
        which = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
        readings = []
        for key in numbers:
            reading = read(key) if len(key) <= _LONGEST else None
            if reading is None:
                index = keys.index(key)
                fault = f"{quoted(cells[index])} is not a date" if cells[index].strip() else "the time is missing"
                raise sheet.error(fault, "write it like 2025-01-31 or 2025-01-31 16:00, or delete the row", index)
            readings.append(reading)
        return readings, which

    dates, clocks, fractions = [], [], []
    for date, clock, fraction, rest in map(_split, cells):
        dates.append(date)
        clocks.append(f"{clock}|{rest}")
        fractions.append(float(fraction.replace(",", ".")) if fraction else 0.0)
    readings, which = each(dates, _days)
    days = _settle_order(sheet, cells, np.array(readings)[which], order)
    _refuse_half_converted(sheet, cells, dates, days)
    times, which = each(clocks, lambda key: _clock(*key.split("|", 1)))
    seconds = np.array([second for second, _ in times])[which]
    local = (days.astype(np.int64) * 86400 + seconds) * 10**6 + np.rint(np.array(fractions) * 1e6).astype(np.int64)
    stamps = local.astype("datetime64[us]")
    offsets = {zone: _offset(zone) for zone in {zone for _, zone in times}}
    if None in offsets.values():
        return Stamps(stamps, stamps if len(offsets) == 1 else None)
    return Stamps(stamps, stamps - np.array([offsets[zone] for _, zone in times], dtype="timedelta64[m]")[which])


def _settle_order(sheet: Sheet, cells: Sequence[str], readings: np.ndarray, order: str | None) -> np.ndarray:
    """Choose between the columns of `readings`: each row's day number if day first, and if month first."""
    days = {"dmy": readings[:, 0], "mdy": readings[:, 1]}
    unfit = {name: np.flatnonzero(np.isnan(values)) for name, values in days.items()}
    if order and unfit[order].size:
        index = int(unfit[order][0])
        message = f"{quoted(cells[index])} is not a date with the {'day' if order == 'dmy' else 'month'} first"
        raise sheet.error(message, "change or drop --date-order", index)
    if unfit["dmy"].size and unfit["mdy"].size:
        first, index = sorted(int(rows[0]) for rows in unfit.values())
        message = f"{quoted(cells[index])} has day and month the other way round from {quoted(cells[first])}"
        raise sheet.error(f"{message} in row {sheet.rows[first]}", "write all dates in one order", index)
    doubtful = np.flatnonzero(days["dmy"] != days["mdy"])
    if order or unfit["dmy"].size or unfit["mdy"].size or not doubtful.size:
        return days[order or ("mdy" if unfit["dmy"].size else "dmy")]
    index = int(doubtful[0])
    if re.search(r"\d\. ?\d\d?\. ?\d", cells[index]):  # No country writes the month first with dots.
        return days["dmy"]
    either = " or ".join(
        f"{datetime.date.fromordinal(int(day) + _EPOCH):%d %B %Y}".lstrip("0") for day in readings[index]
    )
    fix = "pass --date-order dmy for the first or --date-order mdy for the second"
    raise sheet.error(f"{quoted(cells[index])} could be {either}", fix, index)


def _refuse_half_converted(sheet: Sheet, cells: Sequence[str], dates: list[str], days: np.ndarray) -> None:
    """A spreadsheet set to another country swaps day and month where it can, and leaves the other dates as text."""
    steps = np.diff(days)
    if (steps > 0).any() and (steps < 0).any():
        year_first = [date.strip()[:4].isdigit() for date in dates]
        if any(year_first) and not all(year_first):
            index = year_first.index(not year_first[0])
            message = f"{quoted(cells[index])} is spelt unlike {quoted(cells[0])}, and the dates are out of order"
            raise sheet.error(message, "check for swapped days and months, and write all dates one way", index)


def _split(cell: str) -> tuple[str, str, str, str]:
    """The date, the clock, the fraction of a second, and what follows them."""
    found = _CLOCK.search(cell)
    if not found:
        return cell, "", "", ""
    clock, fraction, rest = found.groups("")
    year = rest[-5:] if rest[-5:-4] == " " and rest[-4:].isdigit() else ""  # Mon Jan 6 16:00:00 2025
    return cell[: found.start()] + year, clock, fraction, rest.removesuffix(year)


def _days(text: str) -> tuple[float, float] | None:
    """The days since 1970 if the day comes first, and if the month does; NaN where that is no date."""
    if ":" in text:
        return None
    parts = [word for word in words(text) if not _FILLER.fullmatch(word)]
    digits = [part for part in parts if part.isdecimal()]
    months = [_month(part) for part in parts if not part.isdecimal()]
    match [len(part) for part in digits], months:
        case [8], []:
            fields = [(digits[0][:4], digits[0][4:6], digits[0][6:])]
        case [4, 1 | 2, 1 | 2], []:
            fields = [(digits[0], digits[1], digits[2])]
        case [4, 2], [] if re.search("[-/年]", text):
            fields = [(digits[0], digits[1], "1")]
        case [1 | 2, 1 | 2, 2 | 4], []:
            fields = [(digits[2], digits[1], digits[0]), (digits[2], digits[0], digits[1])]
        case [1 | 2, 2 | 4], [month]:
            fields = [(digits[1], str(month), digits[0])]
        case [4, 1 | 2], [month]:
            fields = [(digits[0], str(month), digits[1])]
        case [4], [month]:
            fields = [(digits[0], str(month), "1")]
        case _:
            return None
    readings = [_day_number(*map(int, field)) for field in fields]
    return None if all(day != day for day in readings) else (readings[0], readings[-1])


def _day_number(year: int, month: int, day: int) -> float:
    if year < 100:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    try:
        return datetime.date(year, month, day).toordinal() - _EPOCH
    except ValueError:
        return np.nan


def _month(word: str) -> int:
    """The month's number, or 0."""
    found = [number for number, names in enumerate(_MONTHS, 1) if f" {word}" in f" {names}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else 0


def _clock(clock: str, rest: str) -> tuple[int, str] | None:
    """The seconds since midnight, and the zone as written."""
    fields = clock.split(":") if ":" in clock else re.findall(r"\d\d?", clock)
    hour, minute, second = [*map(int, fields), 0, 0, 0][:3]
    zone = rest.strip()
    if half := re.match(r"([ap])\.?m\b\.?\s*", zone, re.IGNORECASE):
        if hour > 12:
            return None
        hour, zone = hour % 12 + (12 if half[1] in "pP" else 0), zone[half.end() :]
    seconds = 3600 * hour + 60 * minute + second
    valid = (
        seconds <= 86400 and minute < 60 and second <= 60 and (_ZONE_NAME.fullmatch(zone) or _OFFSET.fullmatch(zone))
    )
    return (seconds, zone) if valid else None


def _offset(zone: str) -> int | None:
    """Minutes east of UTC."""
    if found := _OFFSET.fullmatch(zone):
        return (1 if found[1] == "+" else -1) * (60 * int(found[2]) + int(found[3] or 0))
    return 60 * _ZONES[zone] if zone in _ZONES else None
