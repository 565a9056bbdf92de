"""Ruin under light-tailed claims, twisted by Lundberg's root."""

import numpy as np

from ris.core.draws import Draws
from ris.core.protocols import Rng, Sampler, equip
from ris.walks.laws.twisting import SLACK
from ris.walks.models.ruin import Ruin, check_unsettled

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
