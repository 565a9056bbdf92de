"""Shares a search's calls of a costly function among workers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ris.core.pool import Pool
from ris.core.protocols import Floats
from ris.static.event import Event

MOST_TASKS = 64  # for one batch. It does not depend on the workers, so that the result does not either


@dataclass(frozen=True)
class Spread:
    """The same event, with each batch of points cut into tasks."""

    event: Event
    pool: Pool

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.event.dimension

    @property
    def budget(self) -> int | None:
        """The most points at which the function may be evaluated."""
        return self.event.budget

    def margins(self, u: Floats) -> Floats:
        """The function at each row. Where it is undefined, an error gives the input."""
        return self._shared(self.event.margins, u)

    def margins_or_nan(self, u: Floats) -> Floats:
        """The function at each row, and NaN where it is undefined."""
        return self._shared(self.event.margins_or_nan, u)

    def _shared(self, function: Callable[[Floats], Floats], u: Floats) -> Floats:
        return np.concatenate(self.pool.map(function, np.array_split(u, max(min(len(u), MOST_TASKS), 1))))
