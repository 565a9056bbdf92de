"""Walks in several dimensions, steered by mollified subsolutions (Dupuis and Wang, 2007)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between, check_frozen, whole
from ris.core.draws import Draws
from ris.core.job import Job
from ris.core.protocols import Floats, Rng, Sampler
from ris.core.results import Estimate
from ris.walks.families import NORMAL, Family, closed_form
from ris.walks.laws import SLACK, lowest_point, name_of


class HalfSpaces:
    """P[normals[i]·S_steps ≥ thresholds[i] for some i].

    ``increment`` is a frozen multivariate normal, a list of independent coordinates, or one law for all of them.
    Each must have a twist in closed form.
    """

    def __init__(self, increment: Any, steps: int, normals: ArrayLike, thresholds: ArrayLike) -> None:
        self._steps, self._levels = whole("steps", steps), np.atleast_1d(np.asarray(thresholds, float))
        self._normals = np.asarray(normals, float)
        if self._normals.ndim == 1:
            self._normals = self._normals[None] if len(self._levels) == 1 else self._normals[:, None]
        if (
            self._normals.shape[:-1] != self._levels.shape
            or not np.isfinite([*self._normals.flat, *self._levels]).all()
        ):
            raise ValueError("normals must have one finite row for each threshold")
        dimension = self._normals.shape[1]
        if hasattr(increment, "cov"):
            self._laws, scales, axes = [NORMAL] * len(increment.cov), *np.linalg.eigh(increment.cov)
        else:
            self._laws = [*map(_family, increment if isinstance(increment, list | tuple) else [increment] * dimension)]
        if len(self._laws) != dimension:
            raise ValueError(f"the increment has {len(self._laws)} coordinates, but the normals have {dimension}")
        if hasattr(increment, "cov"):
            self._levels = self._levels - steps * self._normals @ increment.mean
            self._normals = self._normals @ axes * np.sqrt(np.maximum(scales, 0))

    def _estimate(self, job: Job) -> Estimate:
        return job.run(subsolution(self), "a mixture of twists, one for each half-space")

    def _cumulant(self, theta: Floats) -> Any:
        return sum(law.cumulant(theta[..., axis]) for axis, law in enumerate(self._laws))

    def _draw(self, theta: Floats, steps: int, rng: Rng) -> Floats:
        return np.column_stack(
            [law.twisted(theta[:, at])(steps, len(theta), rng)[0] for at, law in enumerate(self._laws)]
        )


def _family(law: Any) -> Family:
    check_frozen("each coordinate", law)
    if not (family := closed_form(law)):
        raise ValueError(f"{name_of(law)} has no twist in closed form; write the event as a ris.LimitState instead")
    return family


def subsolution(model: HalfSpaces, delta: float | None = None, *, gradient: bool = False) -> Sampler:
    """At each step, weigh the half-spaces' twists by exp(-W_i/δ), W_i being their affine subsolutions.

    The step is drawn from that mixture or, with ``gradient``, from the single averaged twist; the latter needs
    δ → 0 and steps·δ → ∞. With the default δ = 1/steps the mixture is LE-k for all k, and the same as choosing one
    twist at the start, so the sum is drawn in one go.
    """
    steps = model._steps

    def best(normal: Floats, level: float) -> float:
        return lowest_point(lambda s: steps * model._cumulant(s * normal) - s * level, 1 / (np.abs(normal).max() or 1))

    sizes = np.array([*map(best, model._normals, model._levels)])
    thetas = sizes[:, None] * model._normals
    psi = model._cumulant(thetas)
    rates = sizes * model._levels - steps * psi
    stride, sharpness = (
        (steps, 1.0) if delta is None and not gradient else (1, 1 / steps / between("delta", delta or 1 / steps, 0))
    )

    def sample(n: int, rng: Rng) -> Draws:
        total, log_l = np.zeros((n, len(model._laws))), np.zeros(n)
        for done in range(0, steps, stride):
            log_rho = sharpness * ((total if done else total[:1]) @ thetas.T - done * psi - rates)
            log_rho = np.broadcast_to(log_rho - np.logaddexp.reduce(log_rho.T)[:, None], (n, len(thetas)))
            if gradient:
                theta = np.exp(log_rho) @ thetas
                move = model._draw(theta, 1, rng)
                log_l += model._cumulant(theta) - (theta * move).sum(axis=1)
            else:
                move = model._draw(thetas[(log_rho + rng.gumbel(size=log_rho.shape)).argmax(axis=1)], stride, rng)
                log_l -= np.logaddexp.reduce((log_rho + move @ thetas.T - stride * psi).T)
            total += move
        hit = (total @ model._normals.T >= model._levels - SLACK * np.abs(model._levels)).any(axis=1)
        return Draws(np.where(hit, log_l, -np.inf), log_l, steps)

    return sample
