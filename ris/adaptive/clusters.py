"""A first proposal for a sample of the event: a normal law for each of its clusters, and histograms."""

import math

import numpy as np
from scipy.cluster.vq import vq

from ris.adaptive.histograms import Histograms
from ris.adaptive.normals import Normals
from ris.adaptive.proposal import Proposal
from ris.adaptive.target import Points
from ris.core.logs import log_sum
from ris.core.protocols import Floats

CLUSTER_COUNTS = (2, 4, 8, 16, 32, 64)  # These are tried. Each law adds to the cost of every weight.
CLUSTER_GAIN = 0.1  # More clusters must raise the mean log density of held-out points by this much.
FEWEST_POINTS = 4  # No law is fitted to fewer of those that the others explain poorly.
COVERINGS = 3  # So many times, the points that the clusters' laws explain poorly are clustered by themselves.
POOR = 4.0  # A point is poorly explained if its log density is this far below the median.
STRAY = 2.0  # A held-out point counts as no less likely than under one law for all, less this much in the logarithm.
INDEPENDENCE = 0.3  # A state of a Markov chain tells about this much of what an independent point would.
LLOYD_STEPS = 4  # Clusters need be only rough, as their laws are refitted.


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
        if (
            len(poor := points[densities < np.median(densities) - POOR]) < FEWEST_POINTS
            or len(laws) > 2 * CLUSTER_COUNTS[-1]
        ):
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
