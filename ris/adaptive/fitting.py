"""Refits a proposal to its own draws, by cross-entropy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ris.adaptive.normals import Normals
from ris.adaptive.proposal import Proposal, defensive
from ris.adaptive.target import MOST_NUMBERS, Points, Spent, Target
from ris.core.logs import effective_size
from ris.core.protocols import Floats, Rng

MOST_REFITS = 8  # Cross-entropy has settled by then, or never will.
DRAWS = 4  # A refit takes so many draws for each chain of the search, times the root of the number of laws.
WELL_SAMPLED = 50  # A refit with fewer effective draws is followed by one of twice the size.
IMPROVEMENT = 0.1  # Refitting goes on while it lowers the Kullback-Leibler divergence by this much.
NEAR_IDEAL = 3.0  # A proposal whose relative second moment is below this is not worth improving.
NEGLIGIBLE_SHARE = 3e-5  # A law that carries less of the probability is dropped.
HEAVY = 100.0  # A point is poorly covered if it weighs so many times what a typical draw in the event does.
FIRST_SQUEEZE = 0.35  # A law at a design point starts as narrow as this across the boundary.


@dataclass(frozen=True)
class Fit:
    """A proposal, and the latest draws in the event from it or its forerunner."""

    proposal: Proposal
    hits: Points
    moment: float  # their relative second moment, E[Y²]/γ²

    @property
    def log_heavy(self) -> float:
        """ln of the weight from which a point is poorly covered."""
        return self.hits.log_mass + math.log(HEAVY * min(self.moment, HEAVY))


def drawn_hits(target: Target, proposal: Proposal, n: int, rng: Rng) -> Points:
    """Those of n draws that lie in the event. Their weights add up to an unbiased estimate of its probability."""
    points = target.points(proposal.draw(n, rng), rng)
    hits = points[points.scores >= target.threshold]
    return hits.weighted(proposal.weigh(hits) - math.log(n))


def at_design_points(target: Target, points: Sequence[Floats], chains: int, rng: Rng) -> Fit | None:
    """A fit for an event that lies just beyond the tangent planes at these points."""
    centres = np.array(points)
    distances = np.linalg.norm(centres, axis=1)
    centres *= (1 + 1 / (distances * (distances + 1)))[:, None]  # about the mean of a normal tail
    shares = defensive(np.exp((distances.min() ** 2 - distances**2) / 2) + np.finfo(float).eps)
    laws = Normals.at(target.layout, centres, squeeze=FIRST_SQUEEZE)
    return refined(target, Proposal(target.layout, [laws], shares), chains, rng)


def refined(
    target: Target,
    proposal: Proposal,
    chains: int,
    rng: Rng,
    *,
    is_worth_improving: Callable[[float], bool] = lambda moment: moment > NEAR_IDEAL,
    aimed: Callable[[Points], Points] = lambda hits: hits,
) -> Fit | None:
    """Refit for as long as that helps. None if the draws never meet the event. ``aimed`` may weigh the hits anew."""
    fit, size, divergence = None, DRAWS * chains, math.inf
    for refits_left in reversed(range(MOST_REFITS)):
        n = int(min(size * math.sqrt(len(proposal.shares)), MOST_NUMBERS / target.layout.dimension + chains))
        try:
            hits = aimed(drawn_hits(target, proposal, n := target.block_size(n), rng))
        except Spent:
            if fit is None:
                raise
            break
        if not len(hits):
            break
        moment = n / (effective := effective_size(hits.log_weights))
        if moment < NEAR_IDEAL and len(proposal.shares) == 1:
            return Fit(proposal, hits, moment)
        before, divergence = divergence, math.log(n) - float(special.entr(hits.shares).sum())
        is_level = fit is not None and (divergence > before - IMPROVEMENT or not is_worth_improving(moment))
        is_last = not refits_left or (is_level and (effective > WELL_SAMPLED or size == DRAWS**2 * chains))
        proposal = proposal.refitted(hits.z, hits.read, hits.log_weights, NEGLIGIBLE_SHARE * is_last)
        fit = Fit(proposal, hits, moment)
        if is_last:
            break
        if effective < WELL_SAMPLED:
            size = min(2 * size, DRAWS**2 * chains)
    return fit
