"""The integrated tail of a heavy-tailed claim, tabulated against u = ln(1 + x/unit)."""

import math
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.protocols import Floats
from ris.walks.laws import is_discrete, name_of

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
SPACING = 0.01


def panels(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and weights, a row for each interval."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + NODES), half * WEIGHTS


class IntegratedTail:
    """ln E[(claim - x)+], from 0 to well beyond ``reach``."""

    def __init__(self, claim: Any, reach: float) -> None:
        if is_discrete(claim) or claim.support()[0] < 0:
            raise ValueError(f"heavy-tailed claims must be continuous and not negative, and {name_of(claim)} is not")
        self.unit = float(claim.median()) / 4
        u = np.arange(0, math.log1p(reach / self.unit) + 40, SPACING)
        u = np.concatenate([[0], np.geomspace(1e-7, 10 * SPACING, 150)[:-1], u[10:]])
        with np.errstate(all="ignore"):
            heights = claim.logsf(self.unit * np.expm1(u))
            if not (floor := float(claim.logsf(reach)) - 200) > -900:
                raise ValueError(f"the tail of {name_of(claim)} at the reserve is below 1e-300, too small to tabulate")
            u = u[: np.argmin(np.append(heights > floor, False))]
            nodes, weights = panels(u)
            parts = special.logsumexp(claim.logsf(self.unit * np.expm1(nodes)) + nodes, b=weights * self.unit, axis=1)
        decay = min((parts[-1] - parts[-101]) / 100, -1e-6)  # what lies beyond the table, as a geometric series
        beyond = parts[-1] + decay - math.log(-math.expm1(decay))
        self.u, self.log_values = u, np.logaddexp.accumulate(np.append(parts, beyond)[::-1])[::-1]
        self._spline = CubicSpline(u, self.log_values)

    def __call__(self, x: Any) -> Floats:
        return self._spline(np.minimum(np.log1p(x / self.unit), self.u[-1]))
