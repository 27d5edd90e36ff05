"""Exact numbers, as people write them."""

from decimal import Decimal, Inexact, localcontext

_LONGEST_DECIMAL = 40


def decimal_text(numerator: int, denominator: int) -> str | None:
    """A positive fraction as an exact decimal; None if there is none, or the fraction is plainly shorter."""
    with localcontext(prec=_LONGEST_DECIMAL) as context:
        context.clear_flags()
        value = (Decimal(numerator) / denominator).normalize()
        if context.flags[Inexact]:
            return str(numerator) if denominator == 1 else None
    text = f"{value:f}" if -5 <= value.adjusted() < 12 else f"{value:e}".replace("e+", "e")
    return text if denominator == 1 or len(value.as_tuple().digits) <= len(f"{numerator}{denominator}") else None


def coefficient_texts(numerator: int, denominator: int) -> tuple[str, str]:
    """What a positive coefficient puts above and below the line: `x/2` and `2*x/3`, but `0.2*x`."""
    if denominator not in (2, 4, 8) or numerator != 1:
        decimal = decimal_text(numerator, denominator)
        if decimal:
            return decimal, "1"
    return str(numerator), str(denominator)
