"""Walks in several dimensions, steered by mollified subsolutions."""

import numpy as np

from ris.core.checks import between
from ris.core.draws import Draws
from ris.core.protocols import Floats, Rng, Sampler
from ris.walks.laws.twisting import SLACK, lowest_point
from ris.walks.models.halfspaces import HalfSpaces, StandardForm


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
