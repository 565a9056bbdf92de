"""Adaptive integration of exp(log_g) from the outside in, so that every tail has a small relative error."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from ris.core.protocols import Floats
from ris.laws.tails import LOG_DEEPEST, Map, Untrusted, from_outside

DEGREE = 16  # The function is a polynomial of this degree in each panel.
NODES = chebyshev.chebpts2(DEGREE + 1)  # They include the panel's edges, so no jump can hide.
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))
TO_INTEGRAL = -chebyshev.chebint(TO_SERIES, lbnd=1)  # It gives the integral from a point to the outer edge.
TO_MASS = chebyshev.chebval(-1, TO_INTEGRAL)  # It gives the integral over the whole panel.

TOLERANCE = 1e-12  # A panel may err by this share of the mass beyond it.
NOISE = 3e-7  # A relative error below this is accepted as rounding, once halving no longer lowers it.
SMOOTH = 3e-8  # A panel is jagged if a polynomial through its logarithms errs by more than this.
LEAST_GAIN = 3  # Halving lowers an error that is not rounding by at least this factor.
MOST_JAGGED = 48  # More jagged panels within one of the first are noise, and not jumps.
MOST_HALVINGS = 200  # An integral that has not settled after so many rounds is refused.
NARROWEST = 1e-15  # A panel of this width, relative to its position, is not halved.


@dataclass(frozen=True)
class Panels:
    """A function on consecutive panels, each held as the logarithms of its values at the nodes."""

    edges: Floats
    log_values: Floats

    def scaled(self) -> tuple[Floats, Floats]:
        """Each panel's values relative to their largest, and the log of the factor that gives their integral's size."""
        top = self.log_values.max(axis=1)
        top = np.where(np.isfinite(top), top, 0.0)
        return np.exp(self.log_values - top[:, None]), top + np.log(np.diff(self.edges) / 2)

    def log_masses(self) -> Floats:
        """ln of each panel's integral."""
        values, log_scale = self.scaled()
        return np.log(values @ TO_MASS) + log_scale


class Integral:
    """ln of the integral from s outward, for s within the panels. ``log_rest`` lies beyond them."""

    def __init__(self, panels: Panels, log_rest: float) -> None:
        values, self.log_scale = panels.scaled()
        self.edges = panels.edges
        self.series = TO_INTEGRAL @ values.T
        self.beyond = from_outside(panels.log_masses(), log_rest)

    def __call__(self, s: Floats) -> Floats:
        """The log integrals at an array of points."""
        at = np.clip(np.searchsorted(self.edges, s, "right") - 1, 0, len(self.edges) - 2)
        twice = 4 * (s - self.edges[at]) / (self.edges[at + 1] - self.edges[at]) - 2
        last = before = np.zeros(len(s))
        for row in self.series[:0:-1]:  # Clenshaw's recurrence, with each point's own coefficients
            last, before = row[at] + twice * last - before, last
        part = np.maximum(self.series[0][at] + twice / 2 * last - before, 0.0)
        return np.minimum(np.logaddexp(np.log(part) + self.log_scale[at], self.beyond[at + 1]), self.beyond[at])


def resolve(log_g: Map, first_edges: Floats) -> Panels:
    """Halve panels until each is a polynomial. They stop short of the last edge where g turns to NaN or noise."""
    panels = Panels(first_edges, _at_nodes(log_g, first_edges[:-1], first_edges[1:]))
    parents = np.full(len(first_edges) - 1, np.inf)  # the relative error of the panel that each is half of
    for _ in range(MOST_HALVINGS):
        rough, errors = _rough(panels, parents)
        origin = np.searchsorted(first_edges, panels.edges[:-1], "right") - 1
        jagged = rough & ~(np.abs(panels.log_values @ TO_SERIES[-3:].T).max(axis=1) < SMOOTH)  # not merely steep
        noisy = jagged & (np.bincount(origin, jagged)[origin] > MOST_JAGGED)
        undefined = np.isnan(panels.log_values).any(axis=1)
        if undefined.any():  # the first such panel is halved, to find where the NaN begins
            noisy[np.argmax(undefined) + rough[np.argmax(undefined)] :] = True
        if noisy.any():
            kept = int(np.argmax(noisy))
            if not kept:
                raise Untrusted("its density is undefined or too noisy to integrate")
            panels, parents = Panels(panels.edges[: kept + 1], panels.log_values[:kept]), parents[:kept]
            rough, errors = _rough(panels, parents)
        if not rough.any() and not np.isnan(panels.log_values).any():
            return panels
        panels, parents = _halve(log_g, panels, rough), np.repeat(np.where(rough, errors, parents), 1 + rough)
    raise Untrusted("the integral of its density does not settle")


def _at_nodes(log_g: Map, inner: Floats, outer: Floats) -> Floats:
    s = inner[:, None] + (outer - inner)[:, None] * (1 + NODES) / 2
    values = log_g(s.ravel()).reshape(s.shape)
    return np.where(values == np.inf, -np.inf, values)  # a pole has no mass of its own


def _rough(panels: Panels, parents: Floats) -> tuple[np.ndarray, Floats]:
    """Which panels need halving, and each one's error relative to its own mass."""
    values, log_scale = panels.scaled()
    error = np.abs(values @ TO_SERIES[-3:].T).max(axis=1)
    log_masses = np.nan_to_num(panels.log_masses(), nan=-np.inf, neginf=-np.inf)
    log_outermost = np.fmax(panels.log_values[-1, -1] + np.log(NARROWEST), LOG_DEEPEST)
    log_share = np.log(error) + log_scale - from_outside(log_masses, log_outermost)[1:]
    log_share[-1] = min(log_share[-1], np.log(error[-1] / values[-1, -1]))
    relative = error / (values @ TO_MASS)
    is_rounding = (relative < NOISE) & (relative * LEAST_GAIN > parents)
    is_wide = np.diff(panels.edges) > NARROWEST * panels.edges[1:]
    return ~(log_share < np.log(TOLERANCE)) & ~is_rounding & is_wide, relative


def _halve(log_g: Map, panels: Panels, rough: np.ndarray) -> Panels:
    at = np.flatnonzero(rough)
    edges = np.insert(panels.edges, at + 1, (panels.edges[at] + panels.edges[at + 1]) / 2)
    log_values, new = np.repeat(panels.log_values, 1 + rough, axis=0), np.repeat(rough, 1 + rough)
    log_values[new] = _at_nodes(log_g, edges[:-1][new], edges[1:][new])
    return Panels(edges, log_values)
