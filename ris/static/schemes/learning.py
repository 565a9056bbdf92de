"""Learns a sampling law for a limit state: find failing points, fit a mixture around them, and refine it."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Floats, Mask, Rng, Sampler, equip
from ris.core.results import Estimate, warned, without_interval
from ris.static.limit_state import LimitState, evaluate, nowhere
from ris.static.schemes.exploration import Explorer, Spent
from ris.static.schemes.mixture import Mixture
from ris.static.schemes.regions import separate

# The size of the search.
SEARCH_SHARE = 0.7  # of a budget
ROOMY = 150_000  # calls: a smaller budget shrinks the search,
SHRINKING = 0.75  # whose particles fall as this power of the budget
PARTICLES, PARTICLES_PER_DIMENSION = 1000, 10  # of a search that is not shrunk
FEWEST_PARTICLES = 100  # however small the budget
COMMON = 0.1  # an event this likely is sampled crudely

# The chains that carry failing points in to the likely parts of their regions.
LAST_LEVEL = 2.3  # about -ln of the share of a descent's last particles that fail
PARTICLES_PER_CHAIN = 4  # each of the two searches starts at most one chain for so many particles
FEWEST_TURNS, MOST_TURNS = 30, 600  # between these, turns grow with the square of the failures' distance

# The rounds of cross-entropy.
MOST_ROUNDS = 10  # before the search gives up settling
GOOD_ROUNDS = 2  # rounds with enough effective draws and no new region, after which it has settled
DRAWS_PER_PARTICLE = 4  # in a round, times the root of the number of regions
FEWEST_DRAWS = 50  # a smaller round is not worth fitting to
HEAVY_ONE_IN = 200  # a draw may mark a new region if it carries more than one part in this many of the estimate,
HEAVY_FACTOR = 20  # and weighs more than so many times the mean
ENOUGH, ENOUGH_PER_DIMENSION = 100, 3  # effective draws that make a round good,
ENOUGH_ONE_IN = 8  # as does one effective draw in this many
LOG_LARGEST = 700  # keeps the variance of crude sampling from overflowing

# The final sampler.
NEGLIGIBLE = math.log(1e-6)  # g may be NaN at a draw whose weight is below this share of γ
NUMBERS_PER_BLOCK = 2**18  # sets the draws in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 256, 8192
MISS_LOG_RATIO = -1.0  # stands in for the ratios of misses, which are not worth computing

SPENT = "The budget ended before the search did."
UNSETTLED = "The search did not settle on a sampling law, so part of the failure region may have been missed."


@dataclass(frozen=True)
class Lesson:
    """What a search has learned."""

    log_scale: float  # a rough ln γ; -inf if no failure was found
    mixture: Mixture | None = None  # None where crude sampling is better
    warnings: tuple[str, ...] = ()

    @property
    def found_failure(self) -> bool:
        """Whether there is anything to sample."""
        return self.log_scale != -math.inf


def learn(model: LimitState, rng: Rng) -> tuple[Lesson, Explorer]:
    """Search within the model's budget. The explorer that comes back knows the calls made and the levels reached."""
    budget = model.budget or math.inf
    dimension = len(model.inputs)
    effort = min(budget / ROOMY, 1.0)
    size = max(int((PARTICLES + PARTICLES_PER_DIMENSION * dimension) * effort**SHRINKING), FEWEST_PARTICLES)
    search = Explorer(partial(evaluate, model), dimension, rng, SEARCH_SHARE * budget)
    try:
        u = rng.standard_normal((size, dimension))
        values = search(u)
        if np.mean(values < 0) > COMMON:
            return Lesson(0.0), search
        search.g = partial(evaluate, model, matters=nowhere)
        failing = _failing_points(search, u, values)
        if not len(failing):
            return Lesson(-math.inf), search
        return _refined(search, Mixture.around(separate(failing)), DRAWS_PER_PARTICLE * size), search
    except Spent:
        return Lesson(-math.inf, warnings=(SPENT,)), search


def _failing_points(search: Explorer, u: Floats, values: Floats) -> Floats:
    """Points in the likely parts of the failure regions, from both searches. They start from a crude sample."""
    size = len(u)
    deep = search.descend(u, values)
    radius = math.sqrt(2 * (LAST_LEVEL - search.log_share)) if len(deep) else None
    try:
        far = search.scatter(size, radius)
    except Spent:
        far = deep[:0]
    if not len(deep) and not len(far):
        return deep
    if radius is None:
        # In many dimensions, most of an inflated draw's length has nothing to do with its failure.
        radius = float(np.linalg.norm(far, axis=1).min()) * 3 / math.sqrt(search.dimension + 8)
    starts = np.concatenate([search.rng.permutation(found)[: size // PARTICLES_PER_CHAIN] for found in (deep, far)])
    affordable = search.calls_left / 2 / len(starts)  # the other half is for refining
    return search.settle(starts, int(min(FEWEST_TURNS + 2 * radius**2, MOST_TURNS, affordable)))


def _refined(search: Explorer, mixture: Mixture, size: int) -> Lesson:
    """Refit the mixture to its own failing draws, and add regions for heavy ones that it does not cover."""
    log_scale = search.log_share
    variance = math.inf  # relative, of a draw from the mixture
    good_rounds = 0
    for _ in range(MOST_ROUNDS):
        n = int(min(size * math.sqrt(len(mixture.means)), search.calls_left / (GOOD_ROUNDS - good_rounds)))
        if n < FEWEST_DRAWS:
            break
        u = mixture.draw(n, search.rng)
        failing = u[search(u) < 0]
        if not len(failing):
            continue
        log_ratio = mixture.log_ratio(failing)
        log_scale = float(np.logaddexp.reduce(log_ratio)) - math.log(n)
        heavy = log_ratio - log_scale > math.log(max(n / HEAVY_ONE_IN, HEAVY_FACTOR))
        refitted, effective = mixture.refitted(failing)
        mixture = refitted.with_regions_for(failing[heavy])
        variance = n / effective
        enough = min(ENOUGH + ENOUGH_PER_DIMENSION * search.dimension, n / ENOUGH_ONE_IN)
        if effective > enough and mixture is refitted:
            good_rounds += 1
        if good_rounds == GOOD_ROUNDS:
            break
    crude_variance = math.exp(min(-log_scale, LOG_LARGEST))
    if variance > crude_variance:
        return Lesson(log_scale)
    return Lesson(log_scale, mixture, () if good_rounds else (UNSETTLED,))


def nothing_found(search: Explorer, seed: int) -> Estimate:
    """The answer when a search finds no failure: 0, with an interval from 0 to 1 and a warning."""
    where = f"g = {search.lowest:.6g}"
    if search.levels:
        where += f", whose level has a probability of about e^{search.log_share:.3g}"
    blank = Estimate(log_value=-math.inf, relative_error=math.inf, n=0, seed=seed, calls=search.calls)
    stalled = f"No failure was found: the search stalled at {where}. No upper bound follows."
    return warned(without_interval(blank, log_most=0.0), stalled)


def crude_sampler(model: LimitState) -> Sampler:
    """Draw from the inputs' own law."""

    def sample(n: int, rng: Rng) -> Mask:
        return evaluate(model, rng.standard_normal((n, len(model.inputs)))) < 0

    return equip(sample, block_size=_block_size(model))


def mixture_sampler(model: LimitState, mixture: Mixture, log_scale: float) -> Sampler:
    """Draw from the mixture. ``log_scale`` is a rough ln γ."""

    def matters(u: Floats) -> Mask:
        return mixture.log_ratio(u) > log_scale + NEGLIGIBLE

    def sample(n: int, rng: Rng) -> Draws:
        u = mixture.draw(n, rng)
        failed = evaluate(model, u, matters) < 0
        log_y = np.full(n, -np.inf)
        log_y[failed] = mixture.log_ratio(u[failed])
        return Draws(log_y, np.where(failed, log_y, MISS_LOG_RATIO))

    return equip(sample, block_size=_block_size(model))


def _block_size(model: LimitState) -> int:
    return int(np.clip(NUMBERS_PER_BLOCK // len(model.inputs), SMALLEST_BLOCK, LARGEST_BLOCK))
