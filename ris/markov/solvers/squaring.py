"""Powers and exponentials of a small stochastic matrix, held in logs.

Rounding would double with each squaring, so every product has its rows made to sum to 1. Entries that underflow are
lost, unless a function is told to go ``deep``.
"""

import math

import numpy as np

from ris.core.jit import kernel
from ris.core.logs import logs
from ris.core.protocols import Floats
from ris.core.threads import interruptibly

DENSE = 1500  # the most states that are held in a dense matrix
SPARE_SQUARINGS = 4  # these bring the first interval below 1/16 of a jump,
TAYLOR_TERMS = 16  # where so many terms give its exponential to rounding
LOG_FAINT = -650  # an entry of a product that is below this may have lost terms to underflow
NEGLIGIBLE = 45  # a term this far below the greatest, in ln, adds nothing


def log_power(log_p: Floats, steps: int, deep: bool = False) -> Floats:
    """ln P^steps, for one step or more."""
    power = log_p
    for bit in f"{steps:b}"[1:]:
        power = _product(power, power, deep)
        if bit == "1":
            power = _product(power, log_p, deep)
    return power


def log_exponential(log_p: Floats, mean: float, deep: bool = False) -> Floats:
    """ln exp(mean·(P - I)). A path may need a jump for each state, however low the mean."""
    squarings = math.ceil(math.log2(max(mean, len(log_p)))) + SPARE_SQUARINGS
    log_small = math.log(mean) - squarings * math.log(2)
    total = power = logs(np.eye(len(log_p)))
    for order in range(1, TAYLOR_TERMS):
        power = _product(power, log_p, deep)
        total = np.logaddexp(total, power + order * log_small - math.lgamma(order + 1))
    return log_power(total - math.exp(log_small), 2**squarings, deep)


def _product(log_a: Floats, log_b: Floats, deep: bool) -> Floats:
    product = np.exp(log_a) @ np.exp(log_b)
    result = logs(product)
    if deep:
        interruptibly(_mend, log_a, np.ascontiguousarray(log_b.T), result)
    return result - np.log(product.sum(axis=1, keepdims=True))


@kernel
def _mend(rows: Floats, columns: Floats, product: Floats) -> None:
    """Sum the faint entries of a product again, in logs."""
    size = len(rows)
    for i in range(size):
        for j in range(size):
            if product[i, j] < LOG_FAINT:
                top, total = -math.inf, 0.0
                for k in range(size):
                    term = rows[i, k] + columns[j, k]
                    if term > top:
                        top = term
                for k in range(size if top > -math.inf else 0):
                    term = rows[i, k] + columns[j, k] - top
                    if term > -NEGLIGIBLE:
                        total += math.exp(term)
                product[i, j] = top + np.log(total)
