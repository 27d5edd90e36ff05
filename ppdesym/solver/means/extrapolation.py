"""From a mean on a base grid and its changes over halvings of the step, to the limit and an error for it."""

from dataclasses import dataclass

import numpy as np

#: How a bias of order ½, 1 or 2 shrinks when the step is halved.
_RATIOS = np.array([2**-0.5, 0.5, 0.25])
_SLOWEST = 0.9  # the largest ratio assumed; the geometric tail, 9 times the last change here, has no bound at 1
_SIGNIFICANT = 3.0  # standard errors by which a change must exceed 0 before a ratio to it means anything
_MISFIT = 0.15  # in the ratio; a looser fit would extrapolate sooner, but the orders are only 0.2 to 0.25 apart
_FALLING = 1.5  # times an order's ratio, the most for the two before; less would cost regular problems a level


@dataclass(frozen=True)
class Limit:
    """Each field has an entry for each quantity."""

    weight: np.ndarray  # the last change counts this many times: 1, or more when extrapolating
    bias: np.ndarray  # an estimate of what remains
    likely: np.ndarray  # where no order was measured, what first order would add; never more than `bias`
    bias_noise: np.ndarray  # the sampling error of that estimate
    sensitivity: np.ndarray  # (2, quantities): its slope in the earlier and in the last change


def extrapolate(changes: np.ndarray, noise: np.ndarray, rough: bool, mixed_orders: bool = False) -> Limit:
    """`changes` and their standard errors are (halvings ≥ 2, quantities).

    Where the last two changes measure an order, extrapolate with it; how badly it fits then bounds the remainder.
    Elsewhere sum the geometric tail at the slowest plausible rate, and leave the value alone.
    `mixed_orders`: the first and second orders are mixed, and either may take over as the step shrinks.
    """
    (earlier, last), (earlier_noise, last_noise) = changes[-2:], noise[-2:]
    size = np.abs(earlier)
    clear = size > _SIGNIFICANT * earlier_noise
    measured = np.divide(last, earlier, out=np.zeros_like(last), where=clear)
    ratio = _RATIOS[np.abs(measured - _RATIOS[:, None]).argmin(axis=0)]
    misfit, misfit_noise = np.abs(last - ratio * earlier), np.hypot(last_noise, ratio * earlier_noise)
    ordered = clear & (misfit <= _MISFIT * size) & (misfit_noise <= _MISFIT * size)
    # A ratio that has just fallen steeply may only be passing through an order, on the way to a change of sign.
    sizes, noises = np.abs(changes[-4:-1]), noise[-4:-1]
    ordered &= ((sizes - noises)[1:] <= _FALLING * ratio * (sizes + noises)[:-1]).all(axis=0)

    gain = 1 / (1 - ratio)
    rate = np.clip(measured, 1 / 3, _SLOWEST)
    tail = gain * rate / (1 - rate)
    # Two orders can mimic a third for one halving, so a good fit alone is not proof.
    doubt = (0.2 if rough else 0.1) * ratio * gain * np.abs(last)
    if len(changes) > 2:
        doubt = np.minimum(doubt, tail * ratio * np.abs(earlier - ratio * changes[-3]))
    if mixed_orders:
        doubt = np.maximum(doubt, np.maximum(0.75 * (ratio * gain - 1 / 3), 1 / 3) * np.abs(last))
    remainder = np.maximum(tail * misfit, doubt)

    assumed = _RATIOS[0] if rough else _RATIOS[1]
    surely = np.divide(np.abs(last) - 2 * last_noise, size + earlier_noise, out=np.zeros_like(last), where=size > 0)
    slowest = np.clip(surely, assumed, _SLOWEST)
    plain_tail = slowest / (1 - slowest)
    use_last = np.abs(last) >= assumed * size
    return Limit(
        weight=np.where(ordered, gain, 1.0),
        bias=np.where(ordered, remainder, plain_tail * np.where(use_last, np.abs(last), assumed * size)),
        likely=np.where(ordered | (size < 2 * earlier_noise), 0.0, (last + earlier / 2) / 2),
        sensitivity=np.where(ordered, [tail * ratio, tail], [plain_tail * assumed, plain_tail]),
        bias_noise=np.where(
            ordered,
            np.where(tail * misfit >= doubt, tail * misfit_noise, 0.0),
            plain_tail * np.where(use_last, last_noise, assumed * earlier_noise),
        ),
    )
