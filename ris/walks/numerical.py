"""A twist of any light-tailed law. Draws come from a fine histogram, and are weighted by the law's own density."""

import math
from typing import Any

import numpy as np
from scipy import special

from ris.core.checks import check_frozen
from ris.core.protocols import Floats, Rng
from ris.walks.families import Family, atoms, closed_form
from ris.walks.laws import StepDraw, SumDraw, Twistable, is_discrete, name_of

DEPTH = 50  # the histogram ends where the twisted density is this far below its peak, in logarithms
CELLS = 8192
MOST_ATOMS = 1 << 20
CHUNK = 1 << 16


def twistable(role: str, law: Any) -> "Family | Numerical | Twistable":
    if isinstance(law, Twistable):
        return law
    check_frozen(role, law)
    return closed_form(law) or Numerical(law)


class Numerical:
    cost = 0.0, 120.0

    def __init__(self, law: Any) -> None:
        self._law, self._discrete, self._ends = law, is_discrete(law), np.array(law.support(), float)
        self._middle = float(law.median())
        self._unit = float(np.diff(law.ppf([0.1, 0.9]))[0]) / 2.5 or 1.0
        self._atoms = atoms(law, MOST_ATOMS)
        far = np.geomspace(1e-3, 1e10, 600) * self._unit
        probes = self._middle + np.concatenate([-far, far])
        probes = np.concatenate([probes, self._ends[0] + far * 1e-9, self._ends[1] - far * 1e-9])
        probes = probes[(probes > self._ends[0]) & (probes < self._ends[1])]
        self._probes = np.unique(self._middle + np.round(probes - self._middle) if self._discrete else probes)
        self._at_probes = self._log_density(self._probes)

    def cumulant(self, theta: float) -> float:
        cells = self._cells([theta], CELLS // 8)
        return math.inf if cells is None else float(special.logsumexp(cells[2] + theta * (cells[0] + cells[1] / 2)))

    def twisted(self, theta: float) -> SumDraw:
        if theta:
            step = self._mixing(np.array([theta, theta]))[0]

        def draw(steps: int, n: int, rng: Rng) -> tuple[Floats, Floats]:
            total, log_l, rows = np.zeros(n), np.zeros(n), max(CHUNK // n, 1)
            for done in range(0, steps, rows):
                size = min(rows, steps - done) * n
                x, ratio = (
                    step(None, size, rng) if theta else (self._law.rvs(size=size, random_state=rng), np.zeros(size))
                )
                total, log_l = total + x.reshape(-1, n).sum(axis=0), log_l + ratio.reshape(-1, n).sum(axis=0)
            return total, log_l

        return draw

    def stepper(self, theta: float) -> StepDraw:
        """Each path mixes the two tabulated twists around the one that it wants, which is right to second order."""
        top = next(t for t in theta * (1 + 0.8 ** np.arange(200)) if self.cumulant(t) < math.inf)
        step, means = self._mixing(np.linspace(theta / 20, theta + (top - theta) * 0.8, 96))
        return lambda mean, rng: step(np.interp(mean, means, np.arange(len(means)) * (1 - 1e-12)), len(mean), rng)

    def _mixing(self, thetas: Floats) -> tuple[Any, Floats]:
        cells = self._cells([thetas[0], thetas[-1]], CELLS)
        if cells is None:
            raise ValueError(f"{name_of(self._law)} has no exponential moment at θ = {thetas[-1]:.6g}")
        left, width, log_mass = cells
        log_q = special.log_softmax(log_mass + np.outer(thetas, left + width / 2), axis=1)
        cumulative = (np.minimum(np.exp(log_q).cumsum(axis=1), 1) + np.arange(len(thetas))[:, None]).ravel()

        def step(place: Floats | None, n: int, rng: Rng) -> tuple[Floats, Floats]:
            below, share = (0, 0.0) if place is None else (place.astype(int), place % 1)
            level = below if place is None else below + (rng.random(n) < share)
            cell = np.clip(np.searchsorted(cumulative, level + rng.random(n)) - level * len(left), 0, len(left) - 1)
            drawn = log_q[below, cell]
            if place is not None:
                drawn = drawn + np.log1p(share * np.expm1(log_q[below + 1, cell] - drawn))
            if self._discrete:
                return left[cell], log_mass[cell] - drawn
            x = left[cell] + width[cell] * rng.random(n)
            return x, self._log_density(x) + np.log(width[cell]) - drawn

        return step, np.exp(log_q) @ (left + width / 2)

    def _cells(self, thetas: list[float], count: int) -> tuple[Floats, Floats, Floats] | None:
        """Left edges, widths and log masses that cover these twists; None if one of them does not exist."""
        if len(self._atoms[0]):
            return self._atoms[0], 0 * self._atoms[0], self._atoms[1]
        x, spans = np.concatenate([self._ends[:1], self._probes, self._ends[1:]]), []
        for theta in thetas:
            height = self._at_probes + theta * self._probes
            gaps = np.log(np.gradient(self._probes))
            kept = np.flatnonzero(height + gaps > (height + gaps).max() - DEPTH)
            span = x[[kept[0], kept[-1] + 2]]
            around = self._at_probes[max(kept[0] - 1, 0) : kept[-1] + 2]
            if not np.isfinite(span).all() or (np.isinf(around).any() and self._at_probes[kept].min() < -600):
                return None  # the twisted density has not fallen off where the probes end, or where floats do
            spans.append(span)
        low, high = np.min(spans), np.max(spans)
        if self._discrete:
            if high - low > MOST_ATOMS:
                return None
            values = low + np.arange(round(high - low) + 1.0)
            return values, 0 * values, self._log_density(values)
        graded = (high - low) * 0.9 ** np.arange(30, 330)  # a density may be infinite at an end
        even = (np.linspace(span[0], span[1], count) for span in spans)
        edges = np.unique(np.concatenate([*even, low + graded, high - graded]))
        left, width = edges[:-1], np.diff(edges)
        heights = self._log_density(left + np.outer([1e-6, 0.5, 1 - 1e-6], width))
        log_mass = special.logsumexp(heights, axis=0, b=np.array([[1], [4], [1]]) / 6) + np.log(width)
        return left, width, log_mass

    def _log_density(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = (self._law.logpmf if self._discrete else self._law.logpdf)(x)
        return np.where(values < np.inf, values, -np.inf)
