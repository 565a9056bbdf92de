"""What a search knows, and the check of a proposal against a sample of the event that it was not fitted to."""

import math
from dataclasses import dataclass

import numpy as np

from ris.adaptive.fitting import HEAVY, Fit
from ris.adaptive.ladder import Ladder
from ris.adaptive.target import Points
from ris.core.logs import LOG_SAFE, effective_size, exp, log_total
from ris.core.protocols import Floats

BIAS_SHARE = 0.25  # A proposal may miss a part of the event that is this share of the error asked for.
DISAGREEMENT = 4.0  # A proposal's value may fall short of a climb's by so many standard errors.


@dataclass(frozen=True)
class Demand:
    """The error that is asked for. If that takes more than ``usual_calls``, the ``tolerable`` error will do."""

    error: float
    tolerable: float
    usual_calls: float = math.inf

    @property
    def ignored(self) -> float:
        """The share of the event that is too small to matter."""
        return BIAS_SHARE * self.error

    def calls(self, work: float) -> float:
        """Those that sampling would take, if it takes ``work`` calls for a relative variance of 1."""
        return min(work / self.error**2, max(work / self.tolerable**2, self.usual_calls))


@dataclass(frozen=True)
class Check:
    """Each point's share of the event, and ln of the weight that it would have as a draw, over γ.

    The mean of those weights over the event is the proposal's relative second moment. So a part of the event that the
    proposal all but never draws shows here at once, where its own draws would never show it.
    """

    shares: Floats
    log_weights: Floats

    @classmethod
    def of(cls, fit: Fit, sample: Points, ladder: Ladder) -> "Check":
        """If the climb gives clearly more than the proposal, the difference counts as a point that is never drawn."""
        shares, log_weights = sample.shares, fit.proposal.weigh(sample) - fit.hits.log_mass
        doubt = DISAGREEMENT * math.sqrt(ladder.variance / ladder.chains + 1 / effective_size(fit.hits.log_weights))
        shortfall = sample.log_mass - doubt - fit.hits.log_mass
        return cls.short_by(shortfall if ladder.is_complete else 0.0, shares, log_weights)

    @classmethod
    def short_by(cls, shortfall: float, shares: Floats, log_weights: Floats) -> "Check":
        """The check of a proposal whose value is surely too low by this much in the logarithm."""
        if shortfall <= 0:
            return cls(shares, log_weights)
        return cls(np.append(shares * math.exp(-shortfall), -math.expm1(-shortfall)), np.append(log_weights, np.inf))

    def moment(self, ignored: float) -> float:
        """The proposal's relative second moment, without the share ``ignored`` of the event that weighs most."""
        order = np.argsort(-self.log_weights)
        counted = order[self.shares[order].cumsum() > ignored]
        return exp(log_total(np.log(self.shares[counted]) + self.log_weights[counted]))

    def error(self, n: int) -> float:
        """The relative error of n draws. Points that weigh too much to be met in so many count as a bias."""
        order = np.argsort(self.log_weights)
        variances = (self.shares * np.exp(np.minimum(self.log_weights, LOG_SAFE / 2)))[order].cumsum() - 1
        biases = 1 - self.shares[order].cumsum()
        return math.sqrt((np.maximum(variances, 0) / n + biases**2).min())


@dataclass(frozen=True)
class Findings:
    """What a search has learned so far."""

    ladder: Ladder | None = None  # the latest, which may have stalled
    fit: Fit | None = None
    check: Check | None = None
    is_settled: bool = False  # the last probes have found nothing that matters and that the check had not shown

    @property
    def ladder_work(self) -> float:
        """The calls that climbs take for a relative variance of 1."""
        return self.ladder.variance * self.ladder.calls if self.ladder and self.ladder.is_complete else math.inf

    @property
    def hits(self) -> Points | None:
        """A sample of the event: the proposal's if it covers most of it, since that is the more precise."""
        samples = [self.fit.hits] if self.fit else []
        if self.ladder and self.ladder.is_complete and not (self.check and self.check.moment(1 / 2) < HEAVY**2):
            samples.append(self.ladder.top)
        return max(samples, key=lambda points: points.log_mass, default=None)  # a poor method errs on the low side

    def moment(self, demand: Demand) -> float:
        """The proposal's relative second moment, by its own draws or by its check, whichever shows more."""
        checked = self.check.moment(demand.ignored) if self.check else 0.0
        return max(self.fit.moment, checked) if self.fit else math.inf
