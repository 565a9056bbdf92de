"""What the schemes of this package need of a model."""

from typing import Protocol

from ris.core.protocols import Floats


class Event(Protocol):
    """The event that a function of standard normal coordinates u is negative."""

    @property
    def dimension(self) -> int:
        """The number of coordinates."""

    @property
    def budget(self) -> int | None:
        """The most points at which the function may be evaluated."""

    def margins(self, u: Floats) -> Floats:
        """The function at each row. Where it is undefined, an error gives the input."""

    def margins_or_nan(self, u: Floats) -> Floats:
        """The function at each row, and NaN where it is undefined."""
