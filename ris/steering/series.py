"""The normal distribution function for large arrays, at a few times the speed of SciPy's."""

import math

import numpy as np
from scipy import special

from ris.core.jit import kernel
from ris.core.protocols import Floats

REACH = 8.0  # The table goes so many standard deviations out.
KNOTS = 256  # It has so many knots to each of them.
TERMS = 5  # So many terms of Taylor's series, beyond the first, give a relative error below 1e-13.


def _table() -> Floats:
    z = np.arange(-REACH * KNOTS, REACH * KNOTS + 1) / KNOTS
    density = np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    terms = [density * special.eval_hermitenorm(k, -z) / math.factorial(k + 1) for k in range(TERMS)]
    return np.column_stack([special.ndtr(z), *terms])


TABLE = _table()


def normal_cdf(z: Floats) -> Floats:
    """Φ(z), laid out in memory as z is."""
    u = z.astype(float, order="K")
    _evaluate(u.ravel("K"), TABLE)
    return u


@kernel
def _evaluate(z: Floats, table: Floats) -> None:
    for at in range(len(z)):
        if abs(z[at]) < REACH:
            knot = int((z[at] + REACH) * KNOTS + 1 / 2)
            step, total = z[at] - (knot / KNOTS - REACH), 0.0
            for term in range(TERMS, -1, -1):
                total = total * step + table[knot, term]
            z[at] = total
        else:
            z[at] = math.erfc(-z[at] / math.sqrt(2)) / 2
