"""Numbers with only the digits that their errors support."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, Decimal

_MOST_DIGITS = 12
_DIGITS_WITHOUT_ERROR = 6
_PLAIN_EXPONENTS = range(-4, 10)
UNKNOWN = "unknown"


def _rounded_up(error: float) -> Decimal:
    """One digit, or two if the first is 1 or 2. It is rounded up, so that it never claims too much."""
    exact = Decimal(f"{error:.12g}")
    place = exact.adjusted() - (exact.as_tuple().digits[0] < 3)
    rounded = exact.quantize(Decimal(1).scaleb(place), ROUND_CEILING)
    return rounded if rounded.as_tuple().digits[0] < 3 else rounded.normalize()


def _parts(value: float, error: float) -> tuple[str, str, str]:
    """The value, the error, and the power of ten that they share if one is needed."""
    margin = _rounded_up(max(error, abs(value) * 10.0**-_MOST_DIGITS))
    centre = +Decimal(value).quantize(margin)  # the sign turns −0 into 0
    power = max(centre.copy_abs(), margin).adjusted()
    if power in _PLAIN_EXPONENTS:
        return f"{centre:f}", f"{margin:f}", ""
    return f"{centre.scaleb(-power):f}", f"{margin.scaleb(-power):f}", f"e{power}"


def with_error(value: float, error: float) -> str:
    """Such as `0.5870 ± 0.0004` or `(3.10 ± 0.12)e-7`."""
    if not math.isfinite(value):
        return UNKNOWN
    if not (math.isfinite(error) and error > 0):
        return f"{supported(value, error)} ± {bound(error)}"
    centre, margin, power = _parts(value, error)
    return f"({centre} ± {margin}){power}" if power else f"{centre} ± {margin}"


def supported(value: float, error: float) -> str:
    """The value alone, to the digits that the error supports."""
    if not math.isfinite(value):
        return UNKNOWN
    if not (math.isfinite(error) and error > 0):
        return f"{value + 0.0:.{_MOST_DIGITS if error == 0 else _DIGITS_WITHOUT_ERROR}g}"
    centre, _, power = _parts(value, error)
    return centre + power


def bound(error: float) -> str:
    """An error or a distance on its own."""
    if not math.isfinite(error):
        return UNKNOWN
    if error == 0:
        return "0"
    margin = _rounded_up(abs(error))
    return f"{margin:f}" if margin.adjusted() in _PLAIN_EXPONENTS else f"{margin:e}"


def abridged(entries: Sequence[str], first: int, last: int) -> str:
    """A list with commas; of a long one, only its ends."""
    if len(entries) <= first + last + 1:
        return ", ".join(entries)
    return ", ".join([*entries[:first], "…", *entries[-last:]])
