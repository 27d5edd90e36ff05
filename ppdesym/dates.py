"""Calendar dates as times, ACT/365 from the origin, for specs, flags and generated modules alike."""

import datetime
import re
from fractions import Fraction
from typing import Any

from ppdesym.errors import InputError

YEAR_PATTERN = "(?:19|20|21)[0-9]{2}"
_DATE = re.compile(YEAR_PATTERN + "-[0-9]{2}-[0-9]{2}")
_DAY_SECONDS, _YEAR_DAYS = 86_400, 365


def is_date(text: str) -> bool:
    try:
        return bool(_DATE.fullmatch(text) and datetime.date.fromisoformat(text))
    except ValueError:
        return False


def years_between(origin: datetime.date, moment: datetime.date) -> Fraction:
    """A `datetime` counts with its time of day, on its own clock."""
    elapsed = moment.toordinal() - origin.toordinal()
    clock = moment.hour * 3600 + moment.minute * 60 + moment.second if isinstance(moment, datetime.datetime) else 0
    return Fraction(elapsed * _DAY_SECONDS + clock, _YEAR_DAYS * _DAY_SECONDS)


def date_at(origin: datetime.date, time: float) -> datetime.date | None:
    """The day on which a time falls, to the nearest minute; None beyond the calendar's end."""
    try:
        return origin + datetime.timedelta(minutes=round(time * _YEAR_DAYS * 24 * 60))
    except OverflowError:
        return None


def read_origin(origin: object) -> datetime.date:
    """From a date, a `datetime`, a `datetime64` or YYYY-MM-DD."""
    text = str(origin).strip()
    text = text[:10] if isinstance(origin, datetime.date) or is_numpy_date(origin) else text
    if not is_date(text):
        raise InputError(f"origin must be a date from 1900 to 2199, such as 2025-01-06, not {text[:40]!r}")
    return datetime.date.fromisoformat(text)


def read_time(time: Any, origin: datetime.date | None) -> float:
    """A number, a fraction or a date. It stands in for the language's constants where the parser is not at hand."""
    if is_numpy_date(time):
        time = time.astype("datetime64[s]").item()
    elif isinstance(time, str) and is_date(time.strip()):
        time = datetime.date.fromisoformat(time.strip())
    if isinstance(time, datetime.date) and time == time:  # pandas' missing date differs from itself
        if origin is None:
            raise InputError(f"the date {time} needs an origin, the date of t = 0; give one with `origin=`")
        return float(years_between(origin, time))
    try:
        above, slash, below = time.partition("/") if isinstance(time, str) else (time, "", "")
        return float(above) / float(below if slash else 1)
    except (ValueError, TypeError, ZeroDivisionError):
        raise InputError(f"at must be a number, a fraction such as 1/12, or a date, not {time!r}") from None


def is_numpy_date(value: object) -> bool:
    """By name, as `--help` imports this module and must not wait for NumPy."""
    return type(value).__name__ == "datetime64"
