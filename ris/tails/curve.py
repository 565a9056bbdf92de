"""Probabilities, quantiles and conditional means from weighted runs in independent groups."""

import math
from functools import cached_property

import numpy as np

from ris.core.logs import log_sum
from ris.core.protocols import Floats, Ints
from ris.tails.store import Runs

FEWEST_GROUPS = 8  # An event that fewer groups have met gets no interval.


class Curve:
    """Some runs, highest score first. ``sizes`` has the number of draws in each group."""

    def __init__(self, runs: Runs, sizes: Ints) -> None:
        self.runs, self.sizes = runs[np.argsort(-runs.scores, kind="stable")], sizes
        self.groups = max(int(np.count_nonzero(sizes)), 2)
        self._falling, self._log_sums = -self.runs.scores, np.logaddexp.accumulate(self.runs.log_weights)
        self._log_n = math.log(max(sizes.sum(), 1))

    def above(self, x: float) -> Runs:
        """The runs that score at least x."""
        return self.runs[: int(self._falling.searchsorted(-x, "right"))]

    def log_sf(self, x: Floats) -> tuple[Floats, Floats]:
        """ln P[score ≥ x], and its standard error."""
        log_sums, (log_whole, whole) = self._by_group(x), self._whole
        log_total = log_sum(log_sums)
        with np.errstate(invalid="ignore", over="ignore"):
            log_sf = self._anchored(log_total)
            own = np.exp(log_sf + self._log_n - log_total) * self._deviations(log_sums, log_total)
            errors = self.spread(own - np.exp(log_sf + self._log_n - log_whole) * whole)
        return log_sf, np.where((log_sums > -np.inf).sum(axis=0) >= FEWEST_GROUPS, errors, np.inf)

    def quantile(self, log_p: Floats | float) -> Floats:
        """The least score that is exceeded with no more than that probability."""
        return self.runs.scores[np.minimum(self._log_sfs.searchsorted(log_p, "right"), len(self.runs) - 1)]

    def deviations_of_sf(self, x: float) -> Floats:
        """Each group's part in the relative error of P[score ≥ x], where that is small."""
        log_sums = self._by_group(np.array([x]))
        return self._deviations(log_sums, log_sum(log_sums))

    def mean(self, runs: Runs, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean of each column over some of the runs, each group's part in its error, and one run's typical part."""
        shares = np.exp(runs.log_weights - log_sum(runs.log_weights))
        means = values[-1] + shares @ (values - values[-1])  # exact if they are all alike
        parts = shares[:, None] * (values - means)
        units = np.abs(parts).max(axis=0) + np.finfo(float).tiny  # since their squares may be beyond the floats
        scaled = np.abs(parts / units)
        typical = units * (scaled**2).sum(axis=0) / np.maximum(scaled.sum(axis=0), 1)
        return means, np.array([parts[runs.groups == group].sum(axis=0) for group in range(len(self.sizes))]), typical

    def spread(self, deviations: Floats) -> Floats:
        """The standard error, from a row for each group."""
        return np.hypot.reduce(deviations, axis=0) * math.sqrt(self.groups / (self.groups - 1))

    def _anchored(self, log_total: Floats) -> Floats:
        """From weight to probability. All the weights add up to 1 only on average, which matters only in the bulk."""
        surplus = -math.expm1(self._log_n - self._log_sums[-1])
        log_share = log_total - self._log_n
        return np.where(log_total >= self._log_sums[-1] - 1e-12, 0.0, log_share - np.log1p(surplus * np.exp(log_share)))

    def _deviations(self, log_sums: Floats, log_total: Floats) -> Floats:
        return np.exp(log_sums - log_total) - (self.sizes / max(self.sizes.sum(), 1))[:, None]

    def _by_group(self, x: Floats) -> Floats:
        return np.array([log_sums[falling.searchsorted(-x, "right")] for falling, log_sums in self._own])

    @cached_property
    def _own(self) -> list[tuple[Floats, Floats]]:
        masks = (self.runs.groups == group for group in range(len(self.sizes)))
        return [
            (self._falling[own], np.logaddexp.accumulate(np.append(-np.inf, self.runs.log_weights[own])))
            for own in masks
        ]

    @cached_property
    def _whole(self) -> tuple[float, Floats]:
        return float(self._log_sums[-1]), self.deviations_of_sf(-math.inf)

    @cached_property
    def _log_sfs(self) -> Floats:
        return self._anchored(self._log_sums)
