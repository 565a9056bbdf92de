"""What a search says about a limit state: its failure regions, and which inputs matter."""

import numpy as np

from ris.adaptive.clusters import proposal_for
from ris.adaptive.exploring import Outcome
from ris.adaptive.normals import TINY
from ris.adaptive.starts import SAME_POINT, descended, is_near
from ris.adaptive.target import Points
from ris.core.protocols import Floats, Rng
from ris.core.results import Region
from ris.static.targets import Margins

POINTS = 200  # Where no law was fitted, so many failures are divided into regions.
CALL_SHARE = 0.05  # Descents to design points are begun until they have added this share to the search's calls.
LEAST_SHARE = 1e-3  # A lighter region is not listed.


def described(target: Margins, outcome: Outcome, rng: Rng) -> tuple[tuple[Region, ...], tuple[float, ...]]:
    """The regions, heaviest first, and the inputs' importance factors."""
    hits, fit = outcome.hits, outcome.findings.fit
    if hits is None or outcome.is_common:
        return (), ()
    centres = fit.proposal.centres if fit else np.empty(0)
    centres = centres if len(centres) else proposal_for(hits.resampled(POINTS, rng)).centres
    nearest = (hits.z @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    masses = np.bincount(nearest, hits.shares, len(centres))
    last_call = 0 if outcome.limit else target.calls * (1 + CALL_SHARE)
    axes, points, shares = [*outcome.design_points], [*outcome.design_points], [0.0] * len(outcome.design_points)
    for law in np.argsort(-masses)[: np.count_nonzero(masses > LEAST_SHARE)]:
        if (region := _region_of(centres[law], axes)) is None:
            design = descended(target, centres[law], rng) if target.calls < last_call else None
            if design is None or (region := _same(design, points)) is None:
                region = len(points)
                axes.append(centres[law] if design is None else design)
                points.append(_likeliest(hits[nearest == law]) if design is None else design)
                shares.append(0.0)
        shares[region] += masses[law]
    model, weights = target.model, np.array(shares) / sum(shares)
    squares = model.scores(np.array(axes)) ** 2
    importance = weights @ (squares / (squares.sum(axis=1, keepdims=True) + TINY))
    regions = map(Region, weights.tolist(), map(tuple, model.at(np.array(points)).tolist()))
    listed = sorted((region for region in regions if region.share), reverse=True)
    return tuple(listed), tuple((importance / (importance.sum() + TINY)).tolist())


def _region_of(centre: Floats, axes: list[Floats]) -> int | None:
    return next((at for at, axis in enumerate(axes) if is_near(centre[None], axis[None])[0]), None)


def _same(point: Floats, points: list[Floats]) -> int | None:
    return next((at for at, other in enumerate(points) if np.linalg.norm(other - point) < SAME_POINT), None)


def _likeliest(points: Points) -> Floats:
    return points.z[np.linalg.norm(points.z, axis=1).argmin()]
