"""Checks both tails of every law that SciPy ships against quadrature or summation: python -m benchmarks.laws.

It prints the counts of docs/laws.md, and exits with 1 if any tail is wrong.
"""

import contextlib
import math
import sys
import time
import warnings
from collections import Counter

import mpmath
import numpy as np
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from ris.laws import as_law

LEVELS = (1e-6, 1e-12, 1e-30)
TOLERANCE = 1e-5  # relative, of a tail probability
SPACINGS = 4  # of floats, by which a point may be off
NEAR = 2.0**-24  # to a finite end, relative to its size: nearer than this, floats are too coarse for quadrature
TERMS = 20_000

# Densities that SciPy computes with cancellation in a tail, so that they cannot serve as the reference there.
STABLE = {
    "cosine": lambda x: math.cos(x / 2) ** 2 / math.pi,
    "jf_skew_t": lambda x, a, b: float(_skew_t(mpmath.mpf(x), a, b)),
}
# Masses with a power tail, as smooth functions whose sum's remainder is an integral.
POWERS = {
    "zipf": lambda k, a: k**-a / special.zeta(a),
    "yulesimon": lambda k, a: a * mpmath.beta(k, a + 1),
    "betanbinom": lambda k, n, a, b: mpmath.binomial(n + k - 1, k) * mpmath.beta(a + n, b + k) / mpmath.beta(a, b),
}


@mpmath.workdps(60)
def _skew_t(x, a, b):
    r = x / mpmath.sqrt(a + b + x * x)
    return (1 + r) ** (a + 0.5) * (1 - r) ** (b + 0.5) / (2 ** (a + b - 1) * mpmath.beta(a, b) * mpmath.sqrt(a + b))


def shipped():
    """One frozen law for each set of parameters in SciPy's own tests."""
    return [getattr(stats, name)(*shapes) for name, shapes in distcont + distdiscrete if isinstance(name, str)]


def integral(frozen, x, sign):
    """The mass beyond x by QUADPACK, on pieces that grow fourfold away from x or shrink towards a finite end."""
    name, end = frozen.dist.name, float(frozen.support()[sign > 0])
    if name == "pearson3" and sign * frozen.args[0] < 0:
        end = -2 / frozen.args[0]  # SciPy does not declare it
    if name in STABLE:
        return _integral(np.vectorize(lambda t: STABLE[name](t, *frozen.args)), x, end, sign)
    return _integral(lambda t: np.nan_to_num(frozen.pdf(t)), x, end, sign)


def _integral(pdf, x, end, sign):
    gap, near = sign * (end - x), NEAR * abs(end)
    if gap <= 0:
        return 0.0

    def last(distance):
        """Next to the end, the density is a power of the distance."""
        inner, outer = pdf(end - sign * 2 * near), pdf(end - sign * near)
        power = 1 + math.log2(inner / outer) if outer > 0 else math.inf
        return outer * near / power * (distance / near) ** power

    if math.isfinite(end) and gap <= near:
        return last(gap)
    total, here, step = 0.0, x, min(max(abs(x), 1), gap) / 256
    while True:
        there = here + sign * min(step, sign * (end - here) * 3 / 4)
        if is_last := math.isfinite(end) and sign * (end - there) <= near:
            there = end - sign * near
        piece = abs(integrate.quad(pdf, here, there, epsabs=total * 1e-9, epsrel=1e-8, limit=30)[0])
        total, here, step = total + piece, there, 4 * step
        if is_last:
            return total + (last(near) if near else 0)
        if piece <= total * 1e-9:
            return total


@mpmath.workdps(60)
def summed(frozen, x, sign):
    """P[X > x], or P[X ≤ x] if the sign is negative."""
    name, (low, high) = frozen.dist.name, frozen.support()
    if sign < 0:
        return math.fsum(frozen.pmf(np.arange(max(low, x - TERMS), math.floor(x) + 1)))
    first = math.floor(x) + 1
    if name not in POWERS:
        return math.fsum(frozen.pmf(np.arange(first, min(high, first + TERMS) + 1)))
    head = sum(POWERS[name](mpmath.mpf(first + j), *frozen.args) for j in range(500))
    start = mpmath.mpf(first) + 499.5
    rest = mpmath.quad(
        lambda t: POWERS[name](start * mpmath.exp(t), *frozen.args) * start * mpmath.exp(t),
        [0, 1, 4, 16, 40],
        maxdegree=2,
    )
    return float(head + rest)


def is_right(law, frozen, q, sign):
    """Whether a quantile has the tail q, and the law's tail there is the reference's, both up to rounding of x."""
    x = float(law.isf(q) if sign > 0 else law.ppf(q))
    tail = math.exp(law.logsf(x) if sign > 0 else law.logcdf(x))
    if not math.isfinite(x):
        return False
    if law.discrete:
        at, before = summed(frozen, x, sign), summed(frozen, x - 1, sign)
        return _within(q, *sorted([at, before])) and _within(tail, at, at)
    at = integral(frozen, x, sign)
    if _within(q, at, at) and _within(tail, at, at):
        return True
    slack = sign * SPACINGS * np.spacing(abs(x))
    bounds = integral(frozen, x + slack, sign), integral(frozen, x - slack, sign)
    return _within(q, *bounds) and _within(tail, *bounds)


def _within(value, low, high):
    return low * (1 - TOLERANCE) <= value <= high * (1 + TOLERANCE)


def outcomes(frozen):
    """For each tail and level: right, refused or wrong."""
    law, found = as_law("the law", frozen), {}
    for sign in (-1, 1):
        for q in LEVELS:
            try:
                law.isf(q) if sign > 0 else law.ppf(q)
            except ValueError as error:
                if law.name not in str(error):
                    raise
                found[sign, q] = "refused"
                continue
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                found[sign, q] = "right" if is_right(law, frozen, q, sign) else "wrong"
    return found


def first_use(frozen):
    """The CPU seconds until a law first answers or refuses."""
    start = time.process_time()
    with contextlib.suppress(ValueError):
        as_law("the law", frozen).from_normal([-1.0, 1.0])
    return time.process_time() - start


def main(names):
    counts, laws, seconds = Counter(), Counter(), []
    for frozen in shipped():
        if names and frozen.dist.name not in names:
            continue
        seconds.append(first_use(frozen))
        kind, found = "discrete" if hasattr(frozen.dist, "pmf") else "continuous", outcomes(frozen)
        laws[kind] += 1
        counts.update((kind, outcome) for outcome in found.values())
        if faults := {case: outcome for case, outcome in found.items() if outcome != "right"}:
            print(frozen.dist.name, frozen.args, faults, flush=True)
    print("| Kind | Laws | Tails right | Refused | Wrong |\n|---|---|---|---|---|")
    for kind, number in laws.items():
        print(f"| {kind} | {number} |", *(f"{counts[kind, word]} |" for word in ("right", "refused", "wrong")))
    print(
        "CPU seconds to first use: median {:.2f}, 95% {:.2f}, most {:.2f}".format(*np.quantile(seconds, [0.5, 0.95, 1]))
    )
    return any(word == "wrong" for _, word in counts)


if __name__ == "__main__":
    sys.exit(int(main(sys.argv[1:])))
