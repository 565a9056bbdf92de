"""What a search looks for, and the draws and regions that it comes back with."""

from dataclasses import dataclass, fields

import numpy as np

from ris.adaptive.normals import Normals
from ris.core.protocols import Floats, Ints, Mask

SURPRISE = 1.0  # A draw whose ln|Y| is this far above what the sample has seen lies in a region of its own.


@dataclass(frozen=True)
class Goal:
    """What to look for: draws with ln|Y| above ``log_seen`` that carry E(|Y| - centre)^k, for each order k.

    ``log_moments`` holds, for each order, ln of what the sample makes of that moment.
    """

    log_seen: float
    log_centre: float
    log_moments: dict[float, float]

    def gain(self, log_y: Floats) -> Floats:
        """ln(|Y| - centre) of the draws that are looked for, and -inf of the others."""
        return np.where(log_y > self.log_seen, log_y + np.log1p(-np.exp(self.log_centre - log_y)), -np.inf)


@dataclass(frozen=True, eq=False)
class Region:
    """A law around draws that carry the moment of this order, with a rough ln of their part in it."""

    order: float
    law: Normals
    log_mass: float
    summit: Floats  # the shift that the fit began from
    score: float  # of that shift


@dataclass(frozen=True, eq=False)
class Tries:
    """Draws at z = shift + spread·noise, a row for each."""

    shift: Floats
    spread: Floats
    noise: Floats
    seeds: Ints
    log_y: Floats
    counts: Ints
    cost: Floats  # |shift|²/2, on the coordinates that were read
    at_edge: Mask

    def __getitem__(self, rows: Ints) -> "Tries":
        return Tries(*(getattr(self, column.name)[rows] for column in fields(self)))

    def __add__(self, other: "Tries") -> "Tries":
        return Tries(*(np.concatenate([getattr(t, column.name) for t in (self, other)]) for column in fields(self)))


@dataclass(frozen=True, eq=False)
class Weighted:
    """Draws from a law on z, a row for each, with the log of the standard normal density over that law's."""

    z: Floats
    used: Mask
    seeds: Ints
    log_y: Floats
    negative: Mask
    log_ratio: Floats
