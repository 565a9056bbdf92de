"""The schemes that twist a walk: for a sum, for ruin, and in several dimensions."""

import math

import numpy as np
from scipy import special

from ris.core.checks import between
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.laws import Law
from ris.walks.families import SLACK, ClosedTwists, Twistable, lowest_point
from ris.walks.models import (
    HalfSpaces,
    Ruin,
    StandardForm,
    SumTail,
    central_twist,
    check_unsettled,
    hit_level,
    log_probability,
    settled,
)

# Exponential twists of a sum: one for all steps, or a new one at each.

RETWIST_BLOCK = 2048  # paths that are advanced together
CEILING_ROOM = 8  # a step's mean stays below the top of its support by 1/(this·steps) of the room that there is

# Rough figures for choosing the quicker scheme.
RETWIST_VARIANCE = 1.3  # relative
NEAR_THE_TOP = 0.1  # of the way down to the mean; closer to an end, re-twisting has far more than that
RETWIST_SLOWDOWN = 1.5  # of an increment, beside one under a fixed twist
UNKNOWN_VARIANCE = 100  # the fixed twist's, where ψ is not finite around θ
DIFFERENCE = 0.005  # the relative step in θ for the second derivative of ψ
TYPICAL_DRAWS = 1e6  # for each unit of relative variance, if no error is asked for
FEWEST_FIXED_DRAWS = 16384  # a pilot's block and the main run's


def fixed_twist(model: SumTail, theta: float | None = None) -> Sampler:
    """Sample a sum with every increment twisted alike. The scheme is LE-k but not BRM-k.

    Args:
        model: The sum and its threshold.
        theta: The twist. The default makes the threshold the sum's mean, and 0 is crude sampling.

    Returns:
        A sampler. It has ``log_truth`` and ``log_moment`` for normal, gamma, Poisson and binomial increments.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.fixed_twist(ris.SumTail(stats.norm(), 25, 25))
        >>> round(ris.estimate(sampler, n=10_000, seed=1).log_value), round(sampler.log_truth, 2)
        (-15, -15.06)

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.2.
    """
    if theta is None and (known := settled(model)):
        return lambda n, rng: Draws(np.full(n, known[0]))
    law = model.step.law
    twist = central_twist(model) if theta is None else between("theta", theta)
    if twist and not math.isfinite(law.cumulant(twist)):
        raise ValueError(f"the increment has no exponential moment at θ = {twist:g}")
    draw = law.twisted(twist)
    steps = model.steps
    level = hit_level(model)

    def sample(n: int, rng: Rng) -> Draws:
        total, log_l = draw(steps, n, rng)
        return Draws(np.where(total >= level, log_l, -np.inf), log_l, steps)

    if isinstance(law, ClosedTwists) and law.log_moment(0, steps, model.threshold, 1) is not None:
        equip(
            sample,
            log_truth=log_probability(model),
            log_moment=lambda k: law.log_moment(twist, steps, model.threshold, k),
        )
    return sample


def retwist(model: SumTail, *, two_piece: bool = False) -> Sampler:
    """Twist each step towards the distance that is left, and take the last step's tail exactly. It is BRM-k.

    Args:
        model: A sum whose increment is a scipy.stats distribution.
        two_piece: For normal increments, draw from the law of Proposition 4.5 in place of twisting the mean. In
            standard units, with m steps and the distance d left, its density is proportional to
            φ(x)·exp(-max(d - x, 0)²/(2(m - 1))). The single normal law that the paper prints is not BRM-4.

    Returns:
        A sampler. It is that of `fixed_twist` if the threshold is not above the mean, or the answer is certain.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.retwist(ris.SumTail(stats.norm(), 25, 25))
        >>> 2.5e-7 < ris.estimate(sampler, n=4000, seed=1).value < 3.3e-7
        True

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.3.
    """
    law, increment = model.step.law, model.step.increment
    if isinstance(law, Twistable) or isinstance(increment, Twistable):
        raise ValueError("re-twisting needs the increment's tail function, so it takes a scipy.stats distribution")
    if two_piece and increment.family != "norm":
        raise ValueError(f"two_piece needs normal increments, as from stats.norm(), not {increment.name}")
    if settled(model) or not central_twist(model):
        return fixed_twist(model)
    if two_piece:
        return _two_piece(model, increment)
    step = law.stepper(central_twist(model))
    floor, ceiling = _range_of_means(model, increment)
    level = hit_level(model)

    def sample(n: int, rng: Rng) -> Draws:
        distance = np.full(n, level)
        log_l = np.zeros(n)
        for steps_left in range(model.steps, 1, -1):
            x, log_ratio = step(np.clip(distance / steps_left, floor, ceiling), rng)
            distance -= x
            log_l += log_ratio
        return Draws(log_l + increment.log_at_least(distance), log_l, model.steps)

    return equip(sample, block_size=RETWIST_BLOCK)


def _two_piece(model: SumTail, increment: Law) -> Sampler:
    level = float((model.threshold - model.steps * increment.mean) / increment.std)

    def sample(n: int, rng: Rng) -> Draws:
        distance = np.full(n, level)
        log_l = np.zeros(n)
        for steps_left in range(model.steps, 1, -1):
            x, log_ratio = _two_piece_step(distance, steps_left, rng)
            distance -= x
            log_l += log_ratio
        return Draws(log_l + special.log_ndtr(-distance), log_l, model.steps)

    return equip(sample, block_size=RETWIST_BLOCK)


def _two_piece_step(distance: Floats, steps_left: int, rng: Rng) -> tuple[Floats, Floats]:
    """A bridge's step short of the level or a plain one beyond it, and its ln(p/q). Past the level, all are plain."""
    spread = math.sqrt(1 - 1 / steps_left)
    edge = distance * spread  # the level, in the standard units of the bridge's step
    log_cut, log_beyond = special.log_ndtr(edge), special.log_ndtr(-distance)
    log_short = math.log(spread) - distance**2 / (2 * steps_left) + log_cut
    is_short = rng.random(len(distance)) < special.expit(log_short - log_beyond)
    plain = rng.standard_normal(len(distance))
    z = special.ndtri_exp(special.log_ndtr(plain) + np.where(is_short, log_cut, log_beyond))
    x = np.where(is_short, distance / steps_left + spread * np.minimum(z, edge), -z)
    log_ratio = np.maximum(distance - x, 0) ** 2 / (2 * (steps_left - 1)) + np.logaddexp(log_short, log_beyond)
    return np.where(distance > 0, x, plain), np.where(distance > 0, log_ratio, 0.0)


def retwisting_is_quicker(model: SumTail, rel_error: float | None) -> bool:
    """Whether `retwist` is possible, and should reach the error sooner than `fixed_twist`."""
    increment = model.step.increment
    if isinstance(increment, Twistable):
        return False
    top = increment.support[1]
    if top - model.threshold / model.steps < NEAR_THE_TOP * (top - increment.mean):
        return False
    per_sum, per_increment = model.step.law.cost
    draws = rel_error**-2 if rel_error else TYPICAL_DRAWS
    fixed_draws = max(_fixed_twist_variance(model) * draws, FEWEST_FIXED_DRAWS)
    fixed_time = fixed_draws * (per_sum + per_increment * model.steps)
    retwist_draws = max(RETWIST_VARIANCE * draws, 2 * RETWIST_BLOCK)
    retwist_time = retwist_draws * model.steps * (per_sum + RETWIST_SLOWDOWN * per_increment)
    return retwist_time < fixed_time


def _fixed_twist_variance(model: SumTail) -> float:
    """The relative variance is about θσ√(2πn)/2, σ² = ψ''(θ) being the twisted law's variance."""
    theta = central_twist(model)
    above, at, below = (model.step.law.cumulant(theta * factor) for factor in (1 + DIFFERENCE, 1, 1 - DIFFERENCE))
    curvature = (above - 2 * at + below) / DIFFERENCE**2  # θ²σ²
    if not math.isfinite(curvature):
        return UNKNOWN_VARIANCE
    return 1 + math.sqrt(math.pi / 2 * model.steps * abs(curvature))


def _range_of_means(model: SumTail, increment: Law) -> tuple[float, float]:
    """No step is twisted downwards, nor to the top of its support, which would take an infinite twist."""
    mean = increment.mean
    floor = mean if math.isfinite(mean) else -math.inf
    top = increment.support[1]
    if top == math.inf:
        return floor, top
    room = top - max(floor, hit_level(model) / model.steps - 1)
    return floor, top - room / (CEILING_ROOM * model.steps)


# Ruin under light-tailed claims, twisted by Lundberg's root.

STEP_CAP = 2_000_000  # a path that is still running after so many steps is reported as capped
BLOCK = 2048  # paths that are advanced together
CHUNK = 1 << 15  # increments that are drawn at once
FIRST_STRIDE = 8  # steps; strides then double, so that short paths waste few draws


def siegmund(model: Ruin) -> Sampler:
    """Sample ruin under the twist by Lundberg's root, which makes it certain. The scheme is BRM-k.

    Args:
        model: A walk with light-tailed claims, whose ruin is neither certain nor impossible.

    Returns:
        A sampler whose ``Draws.work`` counts steps.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.siegmund(ris.Ruin(stats.expon(), stats.expon(scale=2), 40))
        >>> 0.9e-9 < ris.estimate(sampler, n=4000, seed=1).value < 1.2e-9  # exp(-20)/2
        True

    References:
        Siegmund (1976).
    """
    check_unsettled(model)
    theta = model.step.lundberg_root
    if not theta:
        raise ValueError(f"{model.step.claim.name} claims are too heavy for a twist; use blanchet_glynn")
    claim, premium = model.step.laws
    draw_claims = claim.twisted(theta)
    draw_premiums = premium.twisted(-theta)
    level = model.reserve + SLACK * (model.reserve + abs(model.step.drift))

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.full(n, -np.inf)
        work = np.zeros(n)
        running = np.arange(n)
        height = np.zeros(n)  # of each running path, as is log_l
        log_l = np.zeros(n)
        done = 0
        while len(running) and done < STEP_CAP:
            size = len(running)
            stride = min(max(CHUNK // size, 1), FIRST_STRIDE + done)
            up, up_ratio = draw_claims(1, stride * size, rng)
            down, down_ratio = draw_premiums(1, stride * size, rng)
            heights = height + (up - down).reshape(stride, size).cumsum(axis=0)
            weights = log_l + (up_ratio + down_ratio).reshape(stride, size).cumsum(axis=0)

            ruined = heights.max(axis=0) > level
            when = (heights[:, ruined] > level).argmax(axis=0)
            log_y[running[ruined]] = weights[when, ruined]
            work[running[ruined]] = done + when + 1

            running = running[~ruined]
            height = heights[-1, ~ruined]
            log_l = weights[-1, ~ruined]
            done += stride
        return Draws(log_y, log_y, work, capped=len(running))

    return equip(sample, block_size=BLOCK)


# Walks in several dimensions, steered by mollified subsolutions.


def subsolution(model: HalfSpaces, delta: float | None = None, *, gradient: bool = False) -> Sampler:
    """At each step, weigh the half-spaces' twists by exp(-W_i/δ), W_i being their affine subsolutions.

    Args:
        model: The walk and its half-spaces.
        delta: The mollifier δ > 0. With the default of 1/steps the mixture is LE-k for all k, and the same as
            choosing one twist at the start, so the sum is drawn in one go.
        gradient: Draw each step from the single averaged twist, and not from the mixture. This needs δ → 0 and
            steps·δ → ∞.

    Returns:
        A sampler.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> either_side = ris.walks.HalfSpaces(stats.norm(), 25, normals=[[1], [-1]], thresholds=[25, 25])
        >>> 5e-7 < ris.estimate(ris.walks.subsolution(either_side), n=10_000, seed=1).value < 6.5e-7
        True

    References:
        Dupuis and Wang (2007); L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.4.
    """
    form = model.form
    step = form.step
    sizes = np.array([_twist_size(form, *half_space) for half_space in zip(form.normals, form.levels, strict=True)])
    thetas = sizes[:, None] * form.normals
    psi = step.cumulant(thetas)
    rates = sizes * form.levels - form.steps * psi
    if delta is None and not gradient:
        stride = form.steps
        sharpness = 1.0
    else:
        stride = 1
        sharpness = 1 / form.steps / between("delta", 1 / form.steps if delta is None else delta, 0)

    def log_shares(total: Floats, done: int) -> Floats:
        """The weight of each twist, a row for each path."""
        distinct = total if done else total[:1]  # all paths start alike
        log_rho = sharpness * (distinct @ thetas.T - done * psi - rates)
        return np.broadcast_to(log_rho - np.logaddexp.reduce(log_rho.T)[:, None], (len(total), len(thetas)))

    def sample(n: int, rng: Rng) -> Draws:
        total = np.zeros((n, len(step.coordinates)))
        log_l = np.zeros(n)
        for done in range(0, form.steps, stride):
            log_rho = log_shares(total, done)
            if gradient:
                theta = np.exp(log_rho) @ thetas
                move = step.draw(theta, 1, rng)
                log_l += step.cumulant(theta) - (theta * move).sum(axis=1)
            else:
                chosen = (log_rho + rng.gumbel(size=log_rho.shape)).argmax(axis=1)
                move = step.draw(thetas[chosen], stride, rng)
                log_l -= np.logaddexp.reduce((log_rho + move @ thetas.T - stride * psi).T)
            total += move
        hit = (total @ form.normals.T >= form.levels - SLACK * np.abs(form.levels)).any(axis=1)
        return Draws(np.where(hit, log_l, -np.inf), log_l, form.steps)

    return sample


def _twist_size(form: StandardForm, normal: Floats, level: float) -> float:
    """The multiple of a normal that, as a twist, puts the sum's mean on the edge of its half-space."""
    unit = 1 / (np.abs(normal).max() or 1)
    return lowest_point(lambda size: form.steps * form.step.cumulant(size * normal) - size * level, unit)
