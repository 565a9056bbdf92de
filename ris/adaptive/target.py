"""What the engine works on: a score of standard normals, and weighted points at which it is known."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from ris.core.logs import log_total
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.layout import Layout

MOST_NUMBERS = 1 << 22  # No population has more coordinates in all, which bounds the memory.
LARGEST_SCORE = 1e300  # It stands for an infinite score, so that infinity is free to mark an undefined one.
AVERAGINGS = 16  # Probes that hit are paired at random so many times, to find partners in their own region.
COORDINATE_COST = 0.03  # Drawing, transforming and weighing one coordinate takes about so many microseconds.
ROW_COST = 0.6  # A row of a block takes about so many more, whatever its length.


class Spent(Exception):
    """The search has used its part of the budget or of the time."""


@dataclass(frozen=True, eq=False)
class Rows:
    """A record whose arrays have a row for each item. The items share its other fields."""

    def __len__(self) -> int:
        return len(_values(self)[-1])

    def __getitem__(self, rows: Ints | Mask | slice) -> Self:
        return type(self)(*(value[rows] if isinstance(value, np.ndarray) else value for value in _values(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """A copy of the items of all the parts."""
        columns = zip(*map(_values, parts), strict=True)
        return cls(*(np.concatenate(each) if isinstance(each[0], np.ndarray) else each[0] for each in columns))


def _values(record: Rows) -> list[Any]:
    return [getattr(record, field.name) for field in fields(record)]


@dataclass(frozen=True, eq=False)
class WeightedRows(Rows):
    """Items with weights. Where they were drawn by a known law, those add up to a probability."""

    log_weights: Floats

    @property
    def log_mass(self) -> float:
        """ln of the sum of the weights."""
        return log_total(self.log_weights)

    @property
    def shares(self) -> Floats:
        """The weights over their sum."""
        weights = np.exp(self.log_weights - self.log_weights.max(initial=-np.inf))
        return weights / weights.sum()

    def weighted(self, log_weights: Floats) -> Self:
        """The same items with other weights."""
        return replace(self, log_weights=log_weights)


@dataclass(frozen=True, eq=False)
class Points(WeightedRows):
    """Runs of a target."""

    layout: Layout
    z: Floats
    scores: Floats  # inf where the run is undefined
    details: Floats
    counts: Ints  # of the variates that the run took from each site

    @property
    def columns(self) -> tuple[Floats, Floats, Floats, Ints]:
        """The arrays that describe the runs."""
        return self.z, self.scores, self.details, self.counts

    @property
    def read(self) -> Mask | None:
        """The coordinates that each run has read, or None if all of them read everything."""
        return None if (self.counts >= self.layout.lengths).all() else self.layout.used(self.counts)

    @property
    def best(self) -> "Points":
        """The run with the highest score."""
        return self[np.array([self.scores.argmax()])]

    def resampled(self, n: int, rng: Rng, chances: Floats | None = None) -> "Points":
        """n of them by systematic resampling, in their order. Each sum of weights keeps its mean."""
        chances = self.shares if chances is None else chances
        rows = systematic(chances, n, rng)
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
        return Points(np.full(len(z), -math.log(len(z) or 1)), self.layout, z, *self(z, rng, hasty))

    def ordinary(self, n: int, rng: Rng) -> Points:
        """n runs of the model's own law."""
        return self.points(rng.standard_normal((n, self.layout.dimension)), rng)

    def first(self, n: int, rng: Rng) -> Points:
        """The same for a first call, with one run more where a square array would hide a transposed g."""
        return self.ordinary(n + (n == self.layout.dimension), rng)

    def affordable(self, wanted: float, least: int) -> int:
        """So many rows for one call, or else as many beyond the least as the memory allows."""
        return self.block_size(int(min(wanted, MOST_NUMBERS / self.layout.dimension + least)))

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


def systematic(chances: Floats, n: int, rng: Rng) -> Ints:
    """n rows, in their order, by systematic resampling."""
    return np.searchsorted(chances.cumsum()[:-1], (np.arange(n) + rng.random()) / n, "right")


def averaged(points: Points, run: Callable[[Floats], Points], height: Callable[[Points], Floats], rng: Rng) -> Points:
    """Move each point halfway to another, again and again, wherever that raises its height.

    A wide probe lies far out along its region's boundary, from where a chain would take many hundreds of steps to come
    in. Two probes in one region share only its direction, so their mean has half of that excess.
    """
    for _ in range(AVERAGINGS):
        offers = run((points.z + points.z[rng.permutation(len(points))]) / 2)
        is_better = height(offers) > height(points)
        points = Points.joined([points, offers])[np.arange(len(points)) + len(points) * is_better]
    return points


def bounded(scores: Floats) -> Floats:
    """Scores as the engine takes them: finite, or inf in place of NaN."""
    return np.fmin(np.minimum(np.maximum(scores, -LARGEST_SCORE), LARGEST_SCORE), np.inf)
