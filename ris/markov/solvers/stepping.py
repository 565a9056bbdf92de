"""The two ways to carry the law of a chain forwards: by squaring its matrix, and step by step."""

import math
from dataclasses import dataclass

import numpy as np

from ris.core.jit import kernel
from ris.core.logs import LOG_SAFE, log_sum, logs
from ris.core.protocols import Floats, Ints
from ris.core.threads import interruptibly
from ris.markov.chains import by_rows
from ris.markov.solvers.wide import LOG_UNIT, from_logs, gather, tidy, to_logs

# Powers and exponentials of a small stochastic matrix, held in logs.
#
# Rounding would double with each squaring, so every product has its rows made to sum to 1. Entries that underflow are
# lost, unless a function is told to go ``deep``.

DENSE = 1500  # A dense matrix holds at most so many states.
SPARE_SQUARINGS = 4  # So many more squarings bring the first interval below 1/16 of a jump.
TAYLOR_TERMS = 16  # So many terms give the exponential of that interval to rounding.
LOG_FAINT = -650  # An entry of a product that is below this may have lost terms to underflow.
NEGLIGIBLE = 45  # A term this far below the greatest, in ln, adds nothing.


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


# Carries the law of a chain forwards, step by step, over the states that can still hit. Nothing is subtracted.

FLUSHED = 1e-285  # In plain floats a state's chance is dropped below this, as subnormal numbers are slow.
PIECE_STEPS = 60, 4096  # One call of the kernel takes a number of steps in this range, so that no rounding builds up.
PIECE_UPDATES = 5e8  # One call takes about so many multiplications, so that it can be interrupted.
STEP_COST = 20  # Apart from its states, a step costs so many multiplications.


@dataclass(frozen=True)
class Step:
    """One step, in logs: along each edge, and for each state the chances to stay, to hit, and to lose all hope."""

    src: Ints
    dst: Ints
    log_move: Floats
    log_stay: Floats
    log_hit: Floats
    log_lost: Floats
    log_start: Floats

    @property
    def size(self) -> int:
        """How many states there are."""
        return len(self.log_stay)

    @property
    def cost(self) -> int:
        """The multiplications of a step over all the states."""
        return len(self.src) + self.size + STEP_COST

    def dense(self) -> Floats:
        """ln of the stochastic matrix, with two last states for the paths that are lost and those that hit."""
        matrix = np.full((self.size + 2, self.size + 2), -np.inf)
        np.logaddexp.at(matrix, (self.src, self.dst), self.log_move)
        np.fill_diagonal(matrix, np.append(self.log_stay, [0, 0]))
        matrix[:-2, -2], matrix[:-2, -1] = self.log_lost, self.log_hit
        return matrix


class Flow:
    """The law of the paths that are still under way. It is held in wide numbers if ``deep``, and else in floats."""

    def __init__(self, step: Step, deep: bool) -> None:
        size, edges = step.size, len(step.src)
        self._deep = deep
        into = by_rows(step.src, step.dst, step.log_move, size).tocsc()
        back, ahead = np.arange(size), np.arange(size)
        np.minimum.at(back, step.src, step.dst)
        np.maximum.at(ahead, step.src, step.dst)
        reach = np.minimum.accumulate(back[::-1])[::-1].copy(), np.maximum.accumulate(ahead) + 1
        numbers = self._held(into.data), self._held(step.log_stay)
        self._matrix = into.indptr.astype(np.uint32), into.indices.astype(np.uint32), *numbers, *reach
        self._exits = [(at := np.flatnonzero(side > -np.inf), side[at]) for side in (step.log_hit, step.log_lost)]
        self._piece = int(np.clip(PIECE_UPDATES / (edges + size), *PIECE_STEPS))
        self._law = self._earlier = self._held(step.log_start)
        self.log_mass = 0.0
        self.updates = 0

    @property
    def log_law(self) -> Floats:
        """ln of the chance of each state."""
        return to_logs(self._law)

    def advance(self, log_weights: Floats, log_visits: Floats | None = None) -> tuple[float, float]:
        """Take a step for each weight. Returns ln of the weighted chances to hit, and to end at all.

        The weighted laws before the steps are added to ``log_visits``, if that is given.
        """
        self._earlier, hit, ended = self._law, -math.inf, -math.inf
        for first in range(0, len(log_weights), self._piece):
            weights = log_weights[first : first + self._piece]
            visits = np.zeros_like(self._law)
            arrays = *self._matrix, self._held(weights), self._law.copy(), visits
            self._law, updates = interruptibly(_steps, *arrays, self._deep)
            hits, lost = (float(log_sum(to_logs(visits[:, at]) + log_exit)) for at, log_exit in self._exits)
            if log_visits is not None:
                np.logaddexp(log_visits, to_logs(visits), out=log_visits)
            gone, before = np.logaddexp(hits, lost), self.log_mass
            self.log_mass = float(log_sum(to_logs(self._law)) if self._deep else logs(self._law[0].sum()))
            if not weights[-1] and gone < self.log_mass:  # rounding must neither make paths nor lose them
                kept = before + math.log1p(-math.exp(gone - before))
                self._law[0] *= math.exp(kept - self.log_mass)
                self.log_mass = kept
            hit, ended = np.logaddexp(hit, hits), np.logaddexp(ended, gone)
            self.updates += updates + STEP_COST * len(weights)
        return hit, ended

    def spread(self, log_floor: float) -> float:
        """By how much the states above the floor differ in ln of their growth over the last advance."""
        seen = np.maximum(to_logs(self._law), to_logs(self._earlier)) > log_floor
        now, before = self._law[:, seen], self._earlier[:, seen]
        if not (now[0].all() and before[0].all()):
            return math.inf
        return float(np.ptp(np.log(now[0] / before[0]) + (now[1] - before[1]) * LOG_UNIT)) if seen.any() else 0.0

    def _held(self, log_values: Floats) -> Floats:
        """The numbers as a row of mantissas and a row of exponents."""
        if self._deep:
            return from_logs(log_values)
        held = np.zeros((2, len(log_values)))
        np.exp(log_values, out=held[0], where=log_values > -LOG_SAFE)
        return held


@kernel
def _steps(  # noqa: PLR0917 (a kernel takes its arrays one by one)
    indptr: Ints, src: Ints, move: Floats, stay: Floats, back: Ints, ahead: Ints,
    weights: Floats, x: Floats, visits: Floats, deep: bool,
) -> tuple[Floats, int]:  # fmt: skip
    """Add the law ``x`` before each step, times its weight, to ``visits``. Returns the last law, and the work done.

    The edges into state i are ``indptr[i]`` up to ``indptr[i + 1]``. States from i on lead no lower than ``back[i]``,
    and those up to i lead below ``ahead[i]``, so a step need visit only a window of them.
    """
    y = x.copy()
    low, high = 0, x.shape[1]
    stale_low, stale_high = high, low  # where y is not zero
    updates = 0
    for t in range(weights.shape[1]):
        while low < high and not x[0, low]:
            low += 1
        while low < high and not x[0, high - 1]:
            high -= 1
        if low == high:
            break
        first, last = min(back[low], stale_low), max(ahead[high - 1], stale_high)
        weight = weights[0, t], weights[1, t]
        if deep:
            for i in range(np.uint64(first), np.uint64(last)):
                m, e = x[0, i], x[1, i]
                visits[0, i], visits[1, i] = gather((visits[0, i], visits[1, i]), weight[0] * m, weight[1] + e)
                total = stay[0, i] * m, e + stay[1, i]
                for edge in range(indptr[i], indptr[i + np.uint64(1)]):
                    total = gather(total, move[0, edge] * x[0, src[edge]], move[1, edge] + x[1, src[edge]])
                y[0, i], y[1, i] = tidy(total[0], total[1])
        else:
            for i in range(np.uint64(first), np.uint64(last)):
                visits[0, i] += weight[0] * x[0, i]
                value = stay[0, i] * x[0, i]
                for edge in range(indptr[i], indptr[i + np.uint64(1)]):
                    value += move[0, edge] * x[0, src[edge]]
                y[0, i] = value if value > FLUSHED else 0.0
        updates += np.int64(indptr[last] - indptr[first]) + last - first
        x, y = y, x
        stale_low, stale_high, low, high = low, high, first, last
    return x, updates
