"""The sampler of Blanchet and Glynn (2008), for ruin under heavy-tailed claims.

With D = claim - premium and y the distance left, v(y) = ∫_y P[D > t] dt/|E D| approximates the ruin probability.
Steps are drawn in proportion to v(y - D), by rejection, and each multiplies Y by w(y)/v(y - D), w(y) = E v(y - D).
`big_jump_tables` computes v and w, and `big_jump_kernel` walks the paths.
"""

import math

import numpy as np

from ris.core.checks import between
from ris.core.draws import Draws
from ris.core.protocols import Rng, Sampler, equip
from ris.core.streams import unsteered
from ris.walks.models.ruin import Ruin, check_unsettled
from ris.walks.schemes.big_jump_kernel import kernel_arrays, walk_paths
from ris.walks.schemes.big_jump_tables import Tables

JUST_BELOW_ZERO = -1e-300  # an open lower bound that admits a shift of 0
PATHS_PER_STEP = 15  # a path of probability 1/steps carries the variance, and a run should see so many of them
STEPS_PER_BLOCK = 1e6  # sets the paths in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 64, 8192
UNSEEN_PATHS = 20  # with no shift, the error allows for so many typical draws' worth of paths that were not seen
DRAWS_PER_PRECISION = 100  # times 1/rel_error draws keep that allowance to a fifth of the error


def blanchet_glynn(model: Ruin, k: float = 2, delta: float = 0.9, shift: float | None = None) -> Sampler:
    """Sample ruin by steps that favour one big claim. The scheme is BRM-k if the distance is shifted by a*_k.

    a*_k is the least a with (w^k - v^k)/(P[D > y]·w^(k-1)) ≤ δ for all y ≥ a. Here D is claim - premium, v(y) is the
    integrated tail of D over its drift, and w(y) = E v(y - D).

    Args:
        model: A walk with regularly varying, lognormal or Weibull claims, and premiums that are not negative.
        k: The moment to bound, above 1.
        delta: δ, between 0 and 1.
        shift: A shift to use in place of a*_k.

    Returns:
        A sampler, with the shift that was used in its ``shift``. The variance comes from paths of probability about
        1/reserve, so `ris.estimate` gives no interval from fewer paths than its ``min_draws``.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> sampler = ris.walks.blanchet_glynn(ris.Ruin(stats.lomax(2.5), 2, reserve=100), shift=0)
        >>> sampler.shift, 1100 < sampler.min_draws < 1150
        (0.0, True)

    References:
        Blanchet and Glynn (2008); L'Ecuyer, Blanchet, Tuffin and Glynn (2010), §4.5.
    """
    check_unsettled(model)
    if shift is None:
        k, delta = between("k", k, 1), between("delta", delta, 0, 1)
    else:
        shift = between("shift", shift, JUST_BELOW_ZERO)
    tables = Tables.of(model)
    if shift is None:
        shift = tables.least_shift(k, delta)
    arrays = kernel_arrays(tables, model)

    def sample(n: int, rng: Rng) -> Draws:
        log_y = np.full(n, -np.inf)
        work = np.zeros(n)
        ended = walk_paths(*arrays, tables.unit, shift, model.reserve, unsteered(rng), log_y, work)
        return Draws(log_y, work=work, capped=n - ended)

    steps = (shift + model.reserve) / -model.step.drift  # the order of a path's length
    block = int(np.clip(STEPS_PER_BLOCK / (1 + steps), SMALLEST_BLOCK, LARGEST_BLOCK))
    return equip(sample, shift=shift, min_draws=math.ceil(PATHS_PER_STEP * steps), block_size=block, releases_gil=True)


def unshifted(model: Ruin, n: int | None, rel_error: float | None) -> tuple[Sampler, float]:
    """The sampler with no shift, and the relative error to allow for paths that a run of this size may not see.

    No shift gives the least variance, but much of it lies in such paths.
    """
    sampler = blanchet_glynn(model, shift=0)
    if n and not rel_error:
        return sampler, UNSEEN_PATHS / n
    draws = max(vars(sampler)["min_draws"], DRAWS_PER_PRECISION / (rel_error or 1))
    if n is None:
        equip(sampler, min_draws=math.ceil(draws))
    return sampler, UNSEEN_PATHS / draws
