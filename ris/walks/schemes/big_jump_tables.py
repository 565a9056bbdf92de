"""The functions v and w of the Blanchet-Glynn sampler, by quadrature.

Any v would do; what has to be accurate is w - v, which is therefore integrated as a difference.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from ris.core.protocols import Floats
from ris.laws import Law
from ris.walks.laws.families import atoms
from ris.walks.laws.tails import EVEN_FROM, integrated_tail, panels
from ris.walks.models.ruin import Ruin

LOGIT = 36.0  # beyond this logit, a probability is lost in rounding beside 1
LOGIT_SPACING = 0.25  # of the nodes for a continuous premium
MOST_PREMIUM_ATOMS = 4096  # a discrete premium has a node for each value, up to this many

OVERREACH = 24  # v is tabulated this far in u beyond the reserve
DEPTH = 60  # w is tabulated until ln v is this far below its value at the reserve,
END_ROOM = 0.5  # and ends this far in u before v does, to leave room for a premium
HALVINGS = 60  # of the panels, towards each end of a claim's range
SMALL_MOVE = 1e-4  # of the distance; across less, the difference of two values of ln v would be all rounding
TRUSTED_BELOW = 16  # in u, or 1e7 units: further out, rounding hides a difference w - v that is known to vanish


@dataclass(frozen=True)
class Tables:
    """Functions of u = ln(1 + y/unit), y being the distance left. The arrays hold them at the points ``u``."""

    unit: float
    u: Floats
    log_v: Any  # a spline
    log_ratio: Floats  # ln(w/v)
    log_jump: Floats  # ln P[D > y]

    @classmethod
    def of(cls, model: Ruin) -> "Tables":
        """Tabulate from a distance of 0 to far beyond the model's reserve."""
        premiums, shares = _premium_nodes(model.step.premium)
        v = _Approximation(model, premiums, shares)
        is_reached = v.log_at(v.distances) > v.log_at(np.array(model.reserve)) - DEPTH
        u = v.u[is_reached & (v.u < v.u[-1] - END_ROOM)]
        excess = v.step_gains(u, model.step.claim, premiums) @ shares
        y = v.unit * np.expm1(u)[:, None]
        with np.errstate(all="ignore"):
            log_jump = special.logsumexp(model.step.claim.logsf(y + premiums), b=shares, axis=1)
            return cls(v.unit, u, v.spline, np.log1p(excess), log_jump)

    def least_shift(self, k: float, delta: float) -> float:
        """a*_k: the last distance at which (w^k - v^k)/(P[D > y]·w^(k-1)) comes down to δ."""
        gap = -np.expm1(-k * self.log_ratio) * np.exp(self.log_v(self.u) + self.log_ratio - self.log_jump) - delta
        trusted = self.u < TRUSTED_BELOW
        over = np.flatnonzero((gap > 0) & trusted)
        if not len(over):
            return 0.0
        last = over[-1]
        if last + 1 == np.count_nonzero(trusted):
            raise ValueError("no shift a*_k exists for these claims: their tail is not heavy enough. Pass shift")
        crossing = [last + 1, last]
        return self.unit * math.expm1(np.interp(0, gap[crossing], self.u[crossing]))


class _Approximation:
    """v, as a spline of ln v against u, and the relative gains in v that a step brings."""

    def __init__(self, model: Ruin, premiums: Floats, shares: Floats) -> None:
        tail = integrated_tail(model.step.claim, model.reserve + model.step.claim.mean)
        self.unit = tail.unit
        self.u = tail.u[tail.u < math.log1p(model.reserve / self.unit) + OVERREACH]
        self.distances = self.unit * np.expm1(self.u)
        log_integral = special.logsumexp(tail(self.distances[:, None] + premiums), b=shares, axis=1)
        log_v = np.minimum(log_integral - math.log(-model.step.drift), 0)
        knots = np.append(0, np.flatnonzero(self.u >= EVEN_FROM))  # without the graded ones, the spline is smooth
        self.spline = CubicSpline(self.u[knots], log_v[knots])

    def log_at(self, y: Floats) -> Floats:
        return self.spline(self._u_at(y))

    def step_gains(self, u: Floats, claim: Law, premiums: Floats) -> Floats:
        """E[v(y + premium - claim)]/v(y) - 1, with a row for each point and a column for each premium."""
        # The factor 1 + z/unit, which is exp(u), flattens the gain for the spline.
        scaled_gain = CubicSpline(self.u, self._claim_gains(claim) * (1 + self.distances / self.unit))
        y = self.unit * np.expm1(u)[:, None]
        after = self._u_at(y + premiums)
        by_slope = self.spline((after + u[:, None]) / 2, 1) * np.log1p(premiums / (self.unit + y))
        by_difference = self.spline(after) - self.spline(u)[:, None]
        fall = np.where(premiums < SMALL_MOVE * y, by_slope, by_difference)
        return np.expm1(fall) + np.exp(fall - after) * scaled_gain(after)

    def _claim_gains(self, claim: Law) -> Floats:
        """E[v(z - claim)]/v(z) - 1 at each distance z, on panels that shrink towards both ends of the claim's range."""
        edges = np.append(0, 0.5 ** np.arange(HALVINGS, 0, -1.0))
        nodes, weights = (column.ravel() for column in panels(edges))
        z = self.distances[:, None]
        here = self.log_at(self.distances)
        low = float(claim.support[0])
        width = np.maximum(z - low, 0)
        with np.errstate(all="ignore"):
            gain = np.exp(claim.logsf(self.distances) - here) * -np.expm1(here)  # claims beyond z, where v is 1
            for taken, left in ((nodes, 1 - nodes), (1 - nodes, nodes)):
                x = low + width * taken
                by_slope = -self.spline(np.log1p((z - x / 2) / self.unit), 1) * x / (self.unit + z - x / 2)
                by_difference = self.log_at(width * left) - here[:, None]
                rise = np.where(x < SMALL_MOVE * z, by_slope, by_difference)
                integrand = np.where(width > 0, np.exp(claim.log_density(x)) * np.expm1(rise), 0)
                gain += np.nansum(integrand * width * weights, axis=1)
        return gain

    def _u_at(self, y: Floats) -> Floats:
        return np.minimum(np.log1p(y / self.unit), self.u[-1])


def at_logit(law: Law, logit: Floats) -> Floats:
    """Quantiles at ascending logits of the distribution function, accurately in both tails."""
    lower = law.ppf(special.expit(logit[logit < 0]))
    upper = law.isf(special.expit(-logit[logit >= 0]))
    return np.concatenate([lower, upper])


def _premium_nodes(premium: Law) -> tuple[Floats, Floats]:
    """Values and weights for taking means over the premium."""
    if premium.support[0] < 0:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are not negative")
    values, log_p = atoms(premium, MOST_PREMIUM_ATOMS)
    if len(values):
        return values, np.exp(log_p)
    if premium.discrete:
        raise ValueError("the Blanchet-Glynn sampler needs premiums that are continuous, or take few values")
    logit = np.arange(-LOGIT, LOGIT, LOGIT_SPACING)
    return at_logit(premium, logit), LOGIT_SPACING * special.expit(logit) * special.expit(-logit)
