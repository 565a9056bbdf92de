"""The arithmetic of `ris.steering.variates` for single floats. It is ten times as fast as NumPy's, and can be compiled.

Each function does what its namesake in `ris.steering.arrays` does.
"""

import sys
from math import ceil, copysign, erfc, exp, expm1, log, log1p, sqrt, tan
from typing import Any

from scipy.special.cython_special import (
    betainc,
    betaincc,
    betainccinv,
    betaincinv,
    gammainccinv,
    gammaincinv,
    ndtri,
    pdtr,
    pdtrc,
)

from ris.laws import temme

__all__ = ["copysign", "exp", "expm1", "log", "log1p", "sqrt", "tan"]

FARTHEST = 37.5  # Beyond so many standard deviations, a tail probability underflows.
LAST_UNIFORM = 8.2  # Beyond so many, a uniform variate is the last float below 1.
LEAST_UNIFORM = sys.float_info.min  # A uniform variate is never 0.
GREATEST_UNIFORM = 1 - sys.float_info.epsilon / 2  # It is never 1.
GREATEST_COUNT = 2**63 - 1  # This is NumPy's greatest integer.
LAST_COUNT = 2.0**63 - 1024  # This is the last float below it.
GALLOP = 4  # The search for a count lengthens its steps by this factor.
ROOT_HALF = sqrt(0.5)  # It turns a standard normal into the argument of erfc.


def where(holds: bool, then: float, otherwise: float) -> float:
    return then if holds else otherwise


def everywhere(holds: bool) -> bool:
    return holds


def tail(z: float) -> float:
    return erfc(min(abs(z), FARTHEST) * ROOT_HALF) / 2


def uniform(z: float) -> float:
    u = erfc(-z * ROOT_HALF) / 2
    return GREATEST_UNIFORM if u > GREATEST_UNIFORM else LEAST_UNIFORM if u < LEAST_UNIFORM else u


def exponential(z: float) -> float:
    if z > 0:
        return -log(erfc((z if z < FARTHEST else FARTHEST) * ROOT_HALF) / 2)
    return -log1p(-erfc((-z if z > -FARTHEST else FARTHEST) * ROOT_HALF) / 2)


def gamma(z: float, shape: float) -> float:
    if shape >= temme.LARGE_SHAPE:
        return temme.quantile(min(max(z, -FARTHEST), FARTHEST), shape)
    return 0.0 if shape == 0 else gammainccinv(shape, tail(z)) if z > 0 else gammaincinv(shape, tail(z))


def beta(z: float, a: float, b: float) -> float:
    return betainccinv(a, b, tail(z)) if z > 0 else betaincinv(a, b, tail(z))


def trials(x: float) -> int:
    return GREATEST_COUNT if x > LAST_COUNT else ceil(x) if x > 1 else 1


def count(q: Any, z: float, edge: Any, parameters: tuple[float, ...], mean: float, deviation: float) -> int:  # noqa: PLR0917
    return search(q, z, edge, parameters, mean + deviation * z)


def search(q: Any, z: float, edge: Any, parameters: tuple[float, ...], guess: float) -> int:
    z, k = min(max(z, -FARTHEST), FARTHEST), min(guess, LAST_COUNT) // 1 if guess > 0 else 0.0
    short, enough, step = -1.0, LAST_COUNT, max(k * 2.0**-52 // 1, 1.0)
    while short < k and k < enough:
        if edge(q, k, parameters) >= z:
            enough, k = k, max(k - step, (short + k) // 2)
        else:
            short, k = k, min(k + step, (k + enough) // 2)
        step *= GALLOP
    return int(enough)


FUNCTIONS = (where, everywhere, tail, uniform, exponential, gamma, beta, trials, count, search)
SPECIAL = (betainc, betaincc, betainccinv, betaincinv, gammainccinv, gammaincinv, ndtri, pdtr, pdtrc)
