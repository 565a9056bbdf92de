"""What the engine works on: a score of standard normals, and weighted points at which it is known."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ris.core.logs import log_total
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

MOST_NUMBERS = 1 << 22  # No population has more coordinates in all, which bounds the memory.
LARGEST_SCORE = 1e300  # It stands for an infinite score, so that infinity is free to mark an undefined one.
COORDINATE_COST = 0.03  # Drawing, transforming and weighing one coordinate takes about so many microseconds.
ROW_COST = 0.6  # A row of a block takes about so many more, whatever its length.


class Spent(Exception):
    """The search has used its part of the budget or of the time."""


@dataclass(frozen=True, eq=False)
class Points:
    """Runs, a row for each. Where they were drawn by a known law, their weights add up to a probability."""

    layout: Layout
    z: Floats
    scores: Floats  # inf where the run is undefined
    details: Floats
    counts: Ints  # of the variates that the run took from each site
    log_weights: Floats

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Ints | Mask | slice) -> "Points":
        return Points(self.layout, *(column[rows] for column in self.columns))

    @staticmethod
    def joined(parts: "Sequence[Points]") -> "Points":
        """A copy of the runs of all the parts."""
        return Points(parts[0].layout, *map(np.concatenate, zip(*(part.columns for part in parts), strict=True)))

    @property
    def columns(self) -> tuple[Any, ...]:
        """The arrays."""
        return self.z, self.scores, self.details, self.counts, self.log_weights

    @property
    def read(self) -> Mask | None:
        """The coordinates that each run has read, or None if all of them read everything."""
        return None if (self.counts >= self.layout.lengths).all() else self.layout.used(self.counts)

    @property
    def log_mass(self) -> float:
        """ln of the sum of the weights."""
        return log_total(self.log_weights)

    @property
    def shares(self) -> Floats:
        """The weights over their sum."""
        weights = np.exp(self.log_weights - self.log_weights.max(initial=-np.inf))
        return weights / weights.sum()

    def weighted(self, log_weights: Floats) -> "Points":
        """The same runs with other weights."""
        return replace(self, log_weights=log_weights)

    def resampled(self, n: int, rng: Rng, chances: Floats | None = None) -> "Points":
        """n of them by systematic resampling, in their order. Each sum of weights keeps its mean."""
        chances = self.shares if chances is None else chances
        rows = np.searchsorted(chances.cumsum()[:-1], (np.arange(n) + rng.random()) / n, "right")
        return self[rows].weighted(self.log_weights[rows] - np.log(n * chances[rows]))

    def on(self, layout: Layout, rng: Rng) -> "Points":
        """The same runs on a layout that has grown since, with fresh values for its new coordinates."""
        if layout is self.layout:
            return self
        z = layout.widened(self.z, self.layout, rng.standard_normal((len(self), layout.dimension)))
        counts = np.pad(self.counts, ((0, 0), (0, len(layout.rooms) - self.counts.shape[1])))
        return replace(self, layout=layout, z=z, counts=counts)


class Target(ABC):
    """The event that a score reaches ``threshold``.

    A run that has no score, because the user's code raised or gave NaN, counts as part of the event during the search.
    So the probability of such runs is measured along with the event's, and they are refused only if they matter.
    """

    threshold: float
    tolerated: float  # the share of the probability that undefined runs may have
    is_smooth: bool = False  # whether design points are worth looking for
    calls: int = 0  # of the user's function, in this process
    before_call: Callable[[int], None] | None = None  # is given the number of rows, and may raise `Spent`

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The coordinates."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """Roughly the microseconds that a run takes. It is counted and not timed, so that a seed fixes the result."""

    @abstractmethod
    def run(self, z: Floats, rng: Rng, hasty: bool) -> tuple[Floats, Floats, Ints]:
        """The scores, details and counts. In haste, a run far longer than usual is given up, and scores -inf."""

    @abstractmethod
    def refusal(self, z: Floats) -> Exception:
        """The error for undefined runs that are too likely to ignore, of which this one is typical."""

    def adapted(self, points: Points, rng: Rng, *, are_typical: bool = True) -> Points:
        """The points, after the target has made room for new sites, and for their lengths if those are typical."""
        return points

    def block_size(self, most: int) -> int:
        """The most rows, up to this, that are run with no waste."""
        return most

    def __call__(self, z: Floats, rng: Rng, hasty: bool = False) -> tuple[Floats, Floats, Ints]:
        """Run each row, if there is budget and time for that."""
        if self.before_call:
            self.before_call(len(z))
        return self.run(z, rng, hasty)

    @contextmanager
    def aimed_at(self, level: float) -> Iterator[None]:
        """Take another level for the threshold, for a while."""
        before, self.threshold = self.threshold, level
        try:
            yield
        finally:
            self.threshold = before

    def points(self, z: Floats, rng: Rng, hasty: bool = False) -> Points:
        """The runs of these rows, with equal weights."""
        return Points(self.layout, z, *self(z, rng, hasty), np.full(len(z), -math.log(len(z) or 1)))

    def ordinary(self, n: int, rng: Rng) -> Points:
        """n runs of the model's own law."""
        return self.points(rng.standard_normal((n, self.layout.dimension)), rng)

    def defined(self, points: Points, log_scale: float) -> Points:
        """The points that have a score. Raises if the others weigh too much beside exp(log_scale)."""
        if not (is_undefined := points.scores == np.inf).any():
            return points
        undefined = points[is_undefined]
        if undefined.log_mass > log_scale + math.log(self.tolerated):
            raise self.refusal(undefined.z[undefined.log_weights.argmax()])
        return points[~is_undefined]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"before_call": None}


def bounded(scores: Floats) -> Floats:
    """Scores as the engine takes them: finite, or inf in place of NaN."""
    return np.fmin(np.minimum(np.maximum(scores, -LARGEST_SCORE), LARGEST_SCORE), np.inf)
