"""The probability that a function of random inputs is negative."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.protocols import Floats, StaticModel
from ris.static.calling import leniently, row_by_row, strictly
from ris.static.dependence import is_multivariate_normal, margins_of, root_of
from ris.static.transforms import to_inputs

LEAST_BUDGET = 500  # calls; with fewer, not even the smallest search leaves draws for an estimate


class LimitState(StaticModel):
    """The probability that g(x) < 0, where x is a vector of random inputs.

    `ris.estimate` searches for the failure regions by splitting, and samples them afresh. Its result gives the
    ``calls`` of g, the failure ``regions`` and the inputs' ``importance``.

    Args:
        g: Maps an (n, d) array to n real values.
        inputs: d scipy.stats distributions, frozen or new-style, or constants; or one ``multivariate_normal``.
        budget: The most points at which g may be called, search included. It is at least 500.
        correlation: The d by d matrix of a Gaussian copula, which is the correlation of the inputs' normal scores.
            Without it the inputs are independent.
        vectorized: If false, g maps one row of d inputs to a number, and all its calls are shared among the
            ``workers`` or the ``executor`` of `ris.estimate`.

    Example:
        >>> import ris
        >>> from scipy import stats
        >>> model = ris.LimitState(lambda x: 7 - x[:, 0] - x[:, 1], [stats.norm(), stats.norm()])
        >>> result = ris.estimate(model, seed=1)
        >>> 3.2e-7 < result.value < 4.2e-7, [round(x, 2) for x in result.regions[0].point]
        (True, [3.5, 3.5])

    References:
        Rackwitz and Fiessler (1978), Au and Beck (2001) and Dau and Chopin (2022), for the search.
    """

    def __init__(
        self,
        g: Callable[[Floats], ArrayLike],
        inputs: Any,
        *,
        budget: int | None = None,
        correlation: ArrayLike | None = None,
        vectorized: bool = True,
    ) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of an (n, d) array, not a {type(g).__name__}")
        if is_multivariate_normal(inputs):
            if correlation is not None:
                raise ValueError("a multivariate normal has its own correlation; give correlation with marginal laws")
            inputs, correlation = margins_of(inputs)
        self.g = g
        self.inputs = list(inputs) if np.iterable(inputs) else [inputs]
        if not self.inputs:
            raise ValueError("inputs is empty")
        self.budget = None if budget is None else whole("budget", budget, LEAST_BUDGET)
        self.vectorized = vectorized
        self._root = None if correlation is None else root_of(correlation, len(self.inputs))
        self.transform = to_inputs(self.inputs)  # from the inputs' normal scores

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return len(self.inputs)

    def scores(self, u: Floats) -> Floats:
        """The inputs' normal scores at independent standard normal coordinates."""
        return u if self._root is None else u @ self._root

    def at(self, u: Floats) -> Floats:
        """The inputs at those coordinates, as a new array."""
        return self.transform(self.scores(u))

    def margins(self, u: Floats) -> Floats:
        """g at those coordinates. Where it raises or is NaN, the error gives the input."""
        return (strictly if self.vectorized else partial(row_by_row, strict=True))(self.g, self.at(u))

    def margins_or_nan(self, u: Floats) -> Floats:
        """g at those coordinates, and NaN where it raises or an input's tail is not known."""
        g = self.g if self.vectorized else partial(row_by_row, self.g, strict=False)
        return leniently(lambda rows: g(self.at(rows)), u)
