"""The inverse of the normal distribution function in NumPy, and the coefficients that its compiled form shares.

It is as fast as `scipy.special.ndtri` and spares a solve that import. The two ratios were fitted with mpmath by
reweighted least squares; their coefficients are listed with the constant first.
"""

import numpy as np

# The tails are the probabilities within this distance of 0 or 1.
TAIL_PROBABILITY = 2.0**-11
TAIL_ORIGIN = 2.75

# x / (2p − 1) in w = −log(4p(1 − p)), the variable of Giles (2011), "Approximating the erfinv function", for w ≤ 6.24.
# The relative error is 2e-16.
CENTRE_NUMERATOR = (
    1.2533141373155003, 0.5253282878508249, 0.1441336984444655, 0.02888667228355732,
    0.004294249128076841, 0.0004845656988767172, 4.064676690696502e-05, 2.3252058554414392e-06,
    7.092268412195862e-08,
)  # fmt: skip
CENTRE_DENOMINATOR = (
    1.0, 0.15735194243004239, 0.060775373533063656, 0.0077215379642584766,
    0.0011718791214680323, 0.00010947778031134037, 7.06913520551576e-06, 3.6864391108639333e-07,
    2.915494748096884e-09,
)  # fmt: skip

# −x in √(−log p) − TAIL_ORIGIN, down to the least subnormal p. The relative error is 5e-17.
TAIL_NUMERATOR = (
    3.2797070271072073, 5.619186101495218, 4.117915115560738, 1.725714377659958,
    0.45398219220642516, 0.07522006497559362, 0.007439743374606463, 0.00039823671693366115,
    9.822486215348328e-06, 7.94652204004875e-08,
)  # fmt: skip
TAIL_DENOMINATOR = (
    1.0, 1.2401626993850228, 0.6798692816060923, 0.21512184342384688,
    0.04121266084939573, 0.0045550386210810685, 0.0002631130292114645, 6.791165034062063e-06,
    5.619001711750893e-08, 8.13967098225619e-16,
)  # fmt: skip


def invert_normcdf(p: np.ndarray) -> None:
    """Replace each probability in the one-dimensional `p`, strictly between 0 and 1, by its normal quantile."""
    w = 1.0 - p
    w *= p
    tails = np.flatnonzero(w < TAIL_PROBABILITY * (1.0 - TAIL_PROBABILITY))
    extreme = p[tails]
    w *= 4.0
    np.log(w, out=w)
    np.negative(w, out=w)
    p += p
    p -= 1.0
    p *= _horner(w, CENTRE_NUMERATOR)
    p /= _horner(w, CENTRE_DENOMINATOR)
    if tails.size:
        s = np.sqrt(-np.log(np.minimum(extreme, 1.0 - extreme))) - TAIL_ORIGIN
        p[tails] = np.copysign(_horner(s, TAIL_NUMERATOR) / _horner(s, TAIL_DENOMINATOR), extreme - 0.5)


def _horner(x: np.ndarray, coefficients: tuple[float, ...]) -> np.ndarray:
    total = x * coefficients[-1]
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= x
    total += coefficients[0]
    return total
