"""Fits a proposal to an event.

A first proposal has a normal law at each design point, or one for each cluster of a sample of the event, with
histograms beside them. It is then refitted to its own draws, by cross-entropy, for as long as that helps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.cluster.vq import vq

from ris.adaptive.histograms import Histograms
from ris.adaptive.proposal import Normals, Proposal, defensive
from ris.adaptive.target import Points, Spent, Target
from ris.core.logs import effective_size, log_sum
from ris.core.protocols import Floats, Rng

CLUSTER_COUNTS = (2, 4, 8, 16, 32, 64)  # These are tried. Each law adds to the cost of every weight.
CLUSTER_GAIN = 0.1  # More clusters must raise the mean log density of held-out points by this much.
FEWEST_POINTS = 4  # No law is fitted to fewer of those that the others explain poorly.
COVERINGS = 3  # So many times, the points that the clusters' laws explain poorly are clustered by themselves.
POOR = 4.0  # A point is poorly explained if its log density is this far below the median.
STRAY = 2.0  # A held-out point counts as no less likely than under one law for all, less this much in the logarithm.
INDEPENDENCE = 0.3  # A state of a Markov chain tells about this much of what an independent point would.
LLOYD_STEPS = 4  # Clusters need be only rough, as their laws are refitted.

MOST_REFITS = 8  # Cross-entropy has settled by then, or never will.
DRAWS = 4  # A refit takes so many draws for each chain of the search, times the root of the number of laws.
WELL_SAMPLED = 50  # A refit with fewer effective draws is followed by one of twice the size.
IMPROVEMENT = 0.1  # Refitting goes on while it lowers the Kullback-Leibler divergence by this much.
NEAR_IDEAL = 3.0  # A proposal whose relative second moment is below this is not worth improving.
NEGLIGIBLE_SHARE = 3e-5  # A law that carries less of the probability is dropped.
HEAVY = 100.0  # A point is poorly covered if it weighs so many times what a typical draw in the event does.
FIRST_SQUEEZE = 0.35  # A law at a design point starts as narrow as this across the boundary.


def proposal_for(points: Points) -> Proposal:
    """The points count alike, whatever their weights, so that a light region gets a law too."""
    histograms = Histograms.normal(points.layout).refitted(points.z, points.read, np.ones((1, len(points))))
    return Proposal.even(points.layout, covering(points), histograms)


def _clusters(points: Points, count: int) -> Floats:
    """A row for each of at most so many clusters, with 1 for its points. They start from the most unlike directions."""
    x = points.z if points.read is None else points.z * points.read
    seeds, likeness = [], np.zeros(len(x))
    for _ in range(count):
        seeds.append(x[likeness.argmin()])
        likeness = np.maximum(likeness, x @ seeds[-1]) if len(seeds) > 1 else x @ seeds[-1]
    centres = np.array(seeds)
    for _ in range(LLOYD_STEPS):
        labels = vq(x, centres, check_finite=False)[0]
        members = (labels == np.unique(labels)[:, None]).astype(float)
        centres = members @ x / members.sum(axis=1, keepdims=True)
    return members


def _clustered(points: Points, count: int) -> Normals:
    members = INDEPENDENCE * _clusters(points, count)
    laws = Normals.at(points.layout, np.zeros((len(members), points.layout.dimension)))
    return laws.refitted(points.z, points.read, members).refitted(points.z, points.read, members)


def covering(points: Points) -> Normals:
    """A law for each cluster. Clustering often merges two regions, and their points then have a low density."""
    laws = _clustered(points, _cluster_count(points))
    for _ in range(COVERINGS):
        densities = _mean_density(laws, points)
        poor = points[densities < np.median(densities) - POOR]
        if len(poor) < FEWEST_POINTS or len(laws) > 2 * CLUSTER_COUNTS[-1]:
            break
        laws = Normals.joined([laws, _clustered(poor, _cluster_count(poor))])
    return laws


def _mean_density(laws: Normals, points: Points) -> Floats:
    return log_sum(laws.log_densities(points.z, points.read)) - math.log(len(laws))


def _cluster_count(points: Points) -> int:
    """That which best predicts half of the points from the other half. Points of one lineage lie side by side."""
    seen, unseen = points[: len(points) // 2], points[len(points) // 2 :]
    if len(seen) < FEWEST_POINTS:
        return 1
    whole = _mean_density(_clustered(seen, 1), unseen)
    best, record = 1, float(np.logaddexp(whole, whole - STRAY).mean())
    for count in (count for count in CLUSTER_COUNTS if 2 * count <= len(seen)):
        fit = float(np.logaddexp(_mean_density(_clustered(seen, count), unseen), whole - STRAY).mean())
        if fit > record + CLUSTER_GAIN:
            best, record = count, fit
    return best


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
        n = target.affordable(size * math.sqrt(len(proposal.shares)), chains)
        try:
            hits = aimed(drawn_hits(target, proposal, n, rng))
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
