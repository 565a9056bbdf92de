"""The engine's moves, laws and climbs. Each mean is held to six standard errors, which errs about once in 1e8."""

import math

import numpy as np
import pytest
from scipy import special, stats

import ris
from ris.adaptive.histograms import Histograms
from ris.adaptive.ladder import pilot
from ris.adaptive.moves import KINDS, Moves
from ris.adaptive.proposal import Normals, Proposal
from ris.adaptive.sampling import Plan
from ris.static.simulation import Scores
from ris.steering.layout import Cells, Layout, Room, Site

LAYOUT = Layout({Site("normal", "", 1, 0): Room(6, period=2), Site("random", "", 2, 0): Room(5)})


def assert_means(values, expected):
    errors = values.std(axis=0) / math.sqrt(len(values))
    assert (abs(values.mean(axis=0) - expected) <= 6 * errors).all()
    return errors


def counts_of(z):
    """The second site is read up to its first negative number."""
    return np.column_stack([np.full(len(z), 6), np.minimum(1 + (z[:, 6:] > 0).cumprod(axis=1).sum(axis=1), 5)])


@pytest.mark.parametrize("kind", range(len(KINDS)))
def test_each_move_is_reversible_under_the_normal_law(ris_seed, kind):
    rng = np.random.default_rng(ris_seed)
    z = rng.standard_normal((60_000, 11))
    moved = Moves(LAYOUT, np.array([6, 3]), np.eye(len(KINDS))[kind]).proposed(z, counts_of(z), rng, 0.4)[0]
    assert (moved != z).any(axis=1).mean() > 1 / 2
    assert_means(np.hstack([moved, moved**2 - 1, moved[:, 1:] * moved[:, :-1]]), 0)
    before, after = (x * LAYOUT.used(counts_of(x)) for x in (z, moved))
    flows = before[:, :, None] * after[:, None, :] - after[:, :, None] * before[:, None, :]
    assert_means(flows.reshape(len(z), -1), 0)


@pytest.mark.parametrize("family", ["normals", "histograms"])
def test_weights_on_the_coordinates_read_keep_any_mean(ris_seed, family):
    rng = np.random.default_rng(ris_seed)
    points = rng.normal(0.3, 1, (400, 11))
    points[:, 7] = np.abs(points[:, 7]) * np.where(rng.random(400) < 0.8, 1, -1)
    law = Normals.at(LAYOUT, points[:2] / 3, 0.9, squeeze=0.4)
    if family == "histograms":
        law = Histograms.normal(LAYOUT).refitted(points, None, np.ones((1, 400)))
    z = (proposal := Proposal.even(LAYOUT, law)).draw(200_000, rng)
    read = LAYOUT.used(counts_of(z))
    weights = np.exp(proposal.log_ratio(z, read))[:, None]
    y = np.column_stack([np.ones(len(z)), z[:, 0] > 1, read[:, 8] & (z[:, 8] > 1)])
    assert assert_means(weights * y, [1, special.ndtr(-1), special.ndtr(-1) / 4]).max() < 0.03


def test_moments_within_cells():
    mean, spread, edge = np.array([0.7]), np.array([0.6]), special.ndtri(0.3)
    first, second = Cells((0.3,)).moments(np.array([[2.0], [7.0]]), mean, spread)[:, :, 0]
    inside = stats.truncnorm((edge - 0.7) / 0.6, (6 - 0.7) / 0.6, 0.7, 0.6)
    assert (*first, *second) == pytest.approx((inside.mean(), 7, inside.moment(2), 49))


def test_climbs_are_unbiased_also_after_the_rooms_have_grown(ris_seed):
    def simulate(n, rng):
        return [rng.exponential(size=rng.poisson(2)).sum() + rng.exponential() for _ in range(n)]

    target = Scores(ris.Simulation(simulate, 12), rng := np.random.default_rng(ris_seed))
    ladder = pilot(target, target.ordinary(100, rng), -math.inf, 100, rng)
    assert target.program.make_room(2 * target.layout.lengths[None])
    y = np.exp(Plan(target, 0.0, math.nan, ladder=ladder, chains=16, draws=0).climbs(100, rng))
    counts = np.arange(40)
    truth = stats.poisson.pmf(counts, 2) @ special.gammaincc(counts + 1, 12)
    assert y.mean() == pytest.approx(truth, rel=0.9)
    assert abs(math.log(y.mean() / truth)) < 6 * y.std() / y.mean() / math.sqrt(len(y))
