"""The probability that a function of independent inputs is negative."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.protocols import Floats
from ris.static.calling import leniently, strictly
from ris.static.transforms import to_inputs

LEAST_BUDGET = 500  # calls; with fewer, not even the smallest search leaves draws for an estimate


class LimitState:
    """The probability that g(x) < 0, where x is a vector of independent inputs.

    `ris.estimate` searches for the failure regions, fits a mixture to them, and samples it afresh. It reports the
    number of points at which it called g in ``Estimate.calls``.

    Args:
        g: Maps an (n, d) array to n real values.
        inputs: d scipy.stats distributions, frozen or new-style, or constants.
        budget: The most points at which g may be called, search included. It is at least 500.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.LimitState(lambda x: 7 - x[:, 0] - x[:, 1], [stats.norm(), stats.norm()])
        >>> 3.2e-7 < ris.estimate(model, seed=1).value < 4.2e-7
        True

    References:
        Au and Beck (2001), for the search.
    """

    def __init__(self, g: Callable[[Floats], ArrayLike], inputs: Sequence[Any], *, budget: int | None = None) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of an (n, d) array, not a {type(g).__name__}")
        self.g = g
        self.inputs = list(inputs) if np.iterable(inputs) else [inputs]
        if not self.inputs:
            raise ValueError("inputs is empty")
        self.budget = None if budget is None else whole("budget", budget, LEAST_BUDGET)
        self.transform = to_inputs(self.inputs)  # from standard normal coordinates, for the schemes

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    def margins(self, u: Floats) -> Floats:
        """g at standard normal coordinates. Where it raises or is NaN, the error gives the input."""
        return strictly(self.g, self.transform(u))

    def margins_or_nan(self, u: Floats) -> Floats:
        """g at standard normal coordinates, and NaN where it raises or an input's tail is not known."""
        return leniently(lambda rows: leniently(self.g, self.transform(rows)), u)
