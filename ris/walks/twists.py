"""The schemes that twist a walk: for a sum, for ruin, and in several dimensions.

A light-tailed walk reaches a rare set by many small steps that all lean the same way. Given the event, each step has
nearly the twisted law whose mean leads straight there. The schemes draw from that law, and differ in how they aim.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ris.core.blocks import BLOCK_SIZE
from ris.core.checks import between
from ris.core.protocols import Draws, Floats, Rng, Sampler, equip
from ris.laws.tails import Map
from ris.walks.families import SLACK, ClosedTwists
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
from ris.walks.numerical import CHUNK
from ris.walks.steps import Twistable, lowest_point

BLOCK = 2048  # So many paths are advanced together, where each takes its steps one by one.
STEP_CAP = 2_000_000  # A path to ruin that is still running after so many steps is reported as capped.
FIRST_STRIDE = 8  # Such paths first take so many steps at once, and then ever more, so that short ones waste few.

# Rough figures for choosing the quicker of two twists of a sum.
RETWIST_VARIANCE = 1.3  # Re-twisting has about this relative variance.
RETWIST_SLOWDOWN = 1.5  # Its increments take so many times as long as those of a fixed twist.
DIFFERENCE = 0.005  # The second derivative of ψ is taken over this share of θ.
TYPICAL_ERROR = 1e-3  # The choice is made for this relative error, if none is asked for.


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
        level = float((model.threshold - model.steps * increment.mean) / increment.std)
        return _stepwise(_two_piece_step, lambda distance: special.log_ndtr(-distance), level, model.steps)
    draw, level = law.stepper(central_twist(model)), hit_level(model)
    highest = model.step.highest_mean(level / model.steps, model.steps)
    lowest = increment.mean if math.isfinite(increment.mean) else -math.inf  # No step is twisted downwards.

    def step(distance: Floats, steps_left: int, rng: Rng) -> tuple[Floats, Floats]:
        return draw(np.clip(distance / steps_left, lowest, highest), rng)

    return _stepwise(step, increment.log_at_least, level, model.steps)


def _stepwise(
    step: Callable[[Floats, int, Rng], tuple[Floats, Floats]], log_tail: Map, level: float, steps: int
) -> Sampler:
    """Draw each step but the last, with its ln(p/q), from the distance and the steps that are left."""

    def sample(n: int, rng: Rng) -> Draws:
        distance, log_l = np.full(n, level), np.zeros(n)
        for steps_left in range(steps, 1, -1):
            x, log_ratio = step(distance, steps_left, rng)
            distance -= x
            log_l += log_ratio
        return Draws(log_l + log_tail(distance), log_l, steps)

    return equip(sample, block_size=BLOCK)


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
    if isinstance(model.step.increment, Twistable):
        return False
    per_sum, per_increment = model.step.law.cost
    draws = (rel_error or TYPICAL_ERROR) ** -2
    fixed_draws = max(_fixed_twist_variance(model) * draws, 2 * BLOCK_SIZE)  # The pilot and the run take a block each.
    fixed_time = fixed_draws * (per_sum + per_increment * model.steps)
    retwist_draws = max(RETWIST_VARIANCE * draws, 2 * BLOCK)
    retwist_time = retwist_draws * model.steps * (per_sum + RETWIST_SLOWDOWN * per_increment)
    return retwist_time < fixed_time


def _fixed_twist_variance(model: SumTail) -> float:
    """The relative variance is about θσ√(2πn)/2, σ² = ψ''(θ) being the twisted law's variance."""
    theta = central_twist(model)
    # The differences are taken below θ, since ψ may end just above it.
    at, below, lowest = (model.step.law.cumulant(theta * (1 - DIFFERENCE * back)) for back in range(3))
    curvature = (at - 2 * below + lowest) / DIFFERENCE**2  # θ²σ²
    return 1 + math.sqrt(math.pi / 2 * model.steps * abs(curvature))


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
            stride = min(max(CHUNK // (2 * size), 1), FIRST_STRIDE + done)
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
