"""From the results of ever finer lattices to their limit, by the order of convergence that they show."""

import numpy as np

#: Fewer show no order: the last two changes of an extrapolated value take four.
LEAST_LEVELS = 4

# The powers of the time step that may lead the error: ½ from jumps, 1 from drivers and images, 2 from smooth linear
# problems. More guesses would give chance more ways to fit.
_ORDERS = np.array([0.5, 1.0, 2.0])[:, None, None]
# One change can be small by luck, so the two before it count too, each shrunk by its factor. Smaller factors would
# trust luck, and larger ones overstate the error. These and the margin are set by benchmarks/lattice.py.
_EARLIER = np.array([0.06, 0.3])[:, None]
_MARGIN = 1.3
_SLOWEST = 0.75  # the ratio of successive changes that is assumed at worst; order ½ has 0.71
_SHRINKING = 0.85  # between the ratio of order ½ and 1
_ROUGH_TAIL = 1 / (2**0.5 - 1)  # all later changes at order ½, as a multiple of the last
_LEFT_OVER = 0.6  # the least error at order ½, as a share of the correction over √steps
_UNEXPECTED = 4.0  # orders 1 and 1½ together can mimic ½, so without a cause it must fit this much better


def extrapolate(results: np.ndarray, steps: int, rough: bool, decides: bool) -> tuple[np.ndarray, np.ndarray]:
    """The limit and its error, for results of (levels, quantities) with the time step halved at each level.

    Each guess at the order turns the results into a sequence that should settle faster. The one that settles best is
    taken, and its last changes give the error. The last has `steps`. `rough`: the compiler sees a cause for order ½.
    `decides`: controls or exercise are chosen on every step.
    """
    if len(results) < LEAST_LEVELS:
        return results[-1], 3 * np.ptp(results, axis=0) if len(results) > 1 else np.full(results.shape[1], np.inf)
    sequences = results[1:] + np.diff(results, axis=0) / (2**_ORDERS - 1)
    changes = np.abs(np.diff(sequences, axis=1))[:, -3:]
    earlier, last = changes[:, :-1], changes[:, -1]
    ratio = np.clip(last / np.maximum(earlier[:, -1], 1e-300), 0.5, _SLOWEST)
    errors = _MARGIN * np.maximum(last * ratio / (1 - ratio), (earlier * _EARLIER[-earlier.shape[1] :]).max(axis=1))
    if rough:
        # A term of order ½ can hide behind a larger one, so no other guess is trusted. What it leaves is of order 1.
        errors = np.maximum(errors[:1], _LEFT_OVER * np.abs(sequences[0, -1] - results[-1]) / np.sqrt(steps))
    else:
        # A decision is held for a whole step, which costs order 1: a fit at order 2 would be luck.
        errors = (errors * np.array([[_UNEXPECTED], [1.0], [1.0]]))[: 2 if decides else 3]
    # While the results' own changes do not shrink, no order holds yet, and a good fit is luck.
    own = np.abs(np.diff(results[-LEAST_LEVELS:], axis=0))
    tail = np.where(
        (own[1:] > _SHRINKING * own[:-1]).any(axis=0), own[1:].max(axis=0) * (_ROUGH_TAIL if rough else 1.0), 0.0
    )
    return sequences[errors.argmin(axis=0), -1, np.arange(results.shape[1])], np.maximum(errors.min(axis=0), tail)
