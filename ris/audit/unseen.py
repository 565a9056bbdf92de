"""Joins a sample with a tally, each where it is good: the sample up to its 30 largest draws, and the tally beyond."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ris.audit.shifts import Goal
from ris.audit.tally import Tally
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import LOG_SAFE, effective_size, exp, log, log_rest, log_total, logs, show
from ris.core.moments import TAIL, Moments
from ris.core.protocols import Floats

MATERIAL = 0.05  # The audit's figure replaces the sample's if that lacks this share of a moment.
LIKELY = 0.01  # A bound that can only withhold a verdict or give a warning may err with this chance.
WELL_CARRIED = 2000  # A sample of a smaller effective size leaves more of its largest draws to the tally.
SLIGHT = 0.01  # This share of a moment is not worth measuring.
FADED = 7.0  # A draw at the edge whose log weight is this far below the moment's does not count.

GRAIN = 1 / 256  # A bound rounds log weights down to multiples of this, which makes a long sample short.
DEPTH = 12.0  # It counts those as zero that lie this far below the largest.
STAKES = 0.9 * 0.5 ** np.arange(18)  # It bets these shares of its fortunes on each draw.


def log_lower_bound(log_weights: Floats, alpha: float) -> float:
    """ln of a number that the mean exceeds with probability 1 - alpha, for any law of the weights and any stop.

    Bet a share λ of a fortune on each draw W, at the odds that are fair if the mean is μ. The fortune ∏(1 - λ + λW/μ)
    then has mean 1, so by Markov's inequality it reaches 1/alpha with probability alpha at most. Every μ at which it
    does is too low (Waudby-Smith and Ramdas, 2024). Spreading the fortune over many λ suits one huge draw as well as
    thousands of equal ones.
    """
    if not (top := float(log_weights.max(initial=-np.inf))) > -np.inf:
        return -math.inf
    kept = log_weights[log_weights > top - DEPTH]
    levels, counts = np.unique(np.floor(kept / GRAIN) * GRAIN - top, return_counts=True)
    lost, odds = len(log_weights) * np.log1p(-STAKES), np.outer(STAKES / (1 - STAKES), np.exp(levels))

    def surplus(log_mean: float) -> float:
        fortunes = lost + (np.log(1 + odds * math.exp(-log_mean)) * counts).sum(axis=1)
        return float(np.logaddexp.reduce(fortunes)) + math.log(alpha / len(STAKES))

    lowest = max(math.log(alpha / len(log_weights)) - DEPTH, -LOG_SAFE)
    return top + optimize.brentq(surplus, lowest, 0, xtol=1e-4) - 1e-4 if surplus(lowest) > 0 else -math.inf


def goal_beyond(moments: Moments, orders: Iterable[float]) -> Goal:
    """What a search should look for, given what a sample has seen. The sample needs each order's centred sum."""
    seen = _log_seen(moments)
    sums = {k: abs(moments.mean) if k == 1 else moments.centred[k] / moments.n for k in sorted(orders)}
    scale = {
        k: max(k * moments.shift + log(total), k * (moments.log_mean + math.log(ROUNDING))) for k, total in sums.items()
    }
    return Goal(seen, min(moments.log_mean, seen - ROUNDING), scale)


def _log_seen(moments: Moments) -> float:
    """ln of the size that the sample has exceeded too seldom to judge by, and a little more against rounding."""
    ordered = np.sort(moments.top)
    depth = ENOUGH if moments.effective_size > WELL_CARRIED else min(TAIL - 1, moments.n // 100 + ENOUGH)
    return moments.shift + log(ordered[-depth - 1]) + ROUNDING if len(ordered) > depth else -math.inf


@dataclass(frozen=True, eq=False)
class Joined:
    """E|Y|^k, or with ``centred`` E|Y - mean|^k, in two parts. Every figure is a logarithm."""

    moments: Moments
    tally: Tally
    k: float
    centred: bool = False

    @cached_property
    def sampled(self) -> float:
        """The sample's own value."""
        moments = self.moments
        if self.k == 1 and not self.centred:
            return moments.log_mean
        return self.k * moments.shift + log((moments.centred if self.centred else moments.powers)[self.k] / moments.n)

    @cached_property
    def sampled_tail(self) -> float:
        """The part of the sample's value that its largest draws carry."""
        return log_total(self._sampled_terms) - math.log(self.moments.n)

    @cached_property
    def body(self) -> float:
        """The rest of the sample's value."""
        if not self.sampled_tail < self.sampled:
            return -math.inf
        return self.sampled + log_rest(self.sampled_tail - self.sampled)

    @cached_property
    def tail(self) -> float:
        """The tally's estimate of what lies beyond the body."""
        return log_total(self._weights) - math.log(max(len(self._weights), 1))

    @property
    def total(self) -> float:
        """The body and the tally's estimate of the tail."""
        return float(np.logaddexp(self.body, self.tail))

    @cached_property
    def effective_size(self) -> float:
        """The effective number of draws behind the total. No term of the body exceeds the least of the tail."""
        if self.total == -math.inf:
            return 0.0
        at_zero = self.k * self.moments.log_mean if self.centred else -math.inf
        largest = max(self._terms(np.array([self._seen]))[0], at_zero)
        body = exp(self.body + min(largest - math.log(self.moments.n), self.body) - 2 * self.total)
        return 1 / (body + exp(2 * (self.tail - self.total)) / max(effective_size(self._weights), 1))

    @property
    def error(self) -> float:
        """The standard error of the total."""
        if not self.effective_size:
            return math.inf
        tail, body = (exp(2 * (part - self.total)) for part in (self.tail, self.body))
        even = tail / max(len(self._weights), 1) + body / self.moments.n
        return math.sqrt(max(1 / self.effective_size - even, 0))

    def lower_bound(self, alpha: float) -> float:
        """The body and a bound that the tail exceeds with probability 1 - alpha."""
        return float(np.logaddexp(self.body, log_lower_bound(self._weights, alpha)))

    def exceeds_sample(self, share: float) -> bool:
        """Has the tally found, beyond chance, that the sample's value lacks this share of itself?"""
        noise = self.sampled_tail + math.log(3 / math.sqrt(max(effective_size(self._sampled_terms), ENOUGH)))
        rounding = self.k * (self.moments.log_mean + math.log(ROUNDING))
        bar = float(np.logaddexp.reduce([self.sampled + math.log1p(share), noise, rounding]))
        return self.total > bar and self._likely_bound > bar

    @property
    def is_measured(self) -> bool:
        """Do enough draws carry the total, and has the tally found what the sample's largest draws show to be there?"""
        luck = 1 + 4 / math.sqrt(max(effective_size(self._sampled_terms), 1))
        found = self.tail >= self.sampled_tail - math.log(luck) or self.sampled_tail < self.sampled + math.log(SLIGHT)
        return self.effective_size >= ENOUGH and found

    @property
    def is_open_ended(self) -> bool:
        """Do the draws at the edge of the search still carry much of it? Then it may be infinite."""
        return self.tally.search.at_edge.get(self.k, -math.inf) > max(self.total, self.sampled) - FADED

    @cached_property
    def _likely_bound(self) -> float:
        return self.lower_bound(LIKELY)

    @cached_property
    def _seen(self) -> float:
        return _log_seen(self.moments)

    @cached_property
    def _sampled_terms(self) -> Floats:
        log_y = self.moments.shift + logs(self.moments.top)
        return self._terms(log_y[log_y > self._seen])

    @cached_property
    def _weights(self) -> Floats:
        beyond = self.tally.log_y > self._seen
        weights = np.full(len(beyond), -np.inf)
        weights[beyond] = self._terms(self.tally.log_y[beyond]) + self.tally.log_ratio[beyond]
        return weights

    def _terms(self, log_y: Floats) -> Floats:
        if not self.centred or not self.moments.mean:
            return self.k * log_y
        larger, smaller = np.maximum(log_y, self.moments.log_mean), np.minimum(log_y, self.moments.log_mean)
        return self.k * (larger + logs(-np.expm1(smaller - larger)))


def described(tally: Tally, k: float, log_unit: float, unit: str) -> str:
    """Where the draw that carries most of a moment lies, its size in the given unit, and its chance."""
    example = tally.examples[k]
    log_y = example.witness.log_y
    size = f"Y is {show(log_y - log_unit, 2)} times {unit}" if log_unit > -math.inf else f"Y is {show(log_y, 2)}"
    chance = show(min(tally.log_chance(log_y), 0.0), 1)
    return (
        f"{example.whereabouts}. There {size}, and the scheme draws so large a Y with a probability of about {chance}"
    )
