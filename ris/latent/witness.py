"""One draw that a search found, in a form that can be stored, replayed and put into words."""

import math
import os
from dataclasses import dataclass, field

import numpy as np

from ris.core.protocols import Floats, Rng
from ris.latent.generator import MOST_CATEGORIES, replaying
from ris.latent.layout import Layout, Site

MENTIONED_SHARE = 0.15  # of the whole push, that a call must have to be named
MOST_NAMED = 3  # calls, and variates of each


@dataclass(frozen=True)
class Witness:
    """A draw that refutes a claim, though no sample is likely to meet it.

    Attributes:
        point: The label of the sweep point whose sampler makes the draw.
        log_y: ln|Y| of the draw.
        n: How many draws to ask for. It is 1 unless the sampler cannot make a single draw.
        z: The standard normals behind the draw's variates, in the order in which it takes them.
        seed: For any random numbers that were not steered.
    """

    point: str
    log_y: float
    n: int
    z: tuple[float, ...] = field(repr=False)
    seed: int = field(repr=False)

    def rng(self) -> Rng:
        """Return a new generator with which ``sampler(1, rng)`` makes this very draw."""
        return replaying(self.z, self.seed)


def whereabouts(layout: Layout, shift: Floats, counts: Floats) -> str:
    """Say which calls of the generator a shift pushes, and which way. ``counts`` is what the draw took from each."""
    shift = shift * layout.used(counts)
    pushes = np.bincount(layout.owner, shift**2, len(layout.rooms))
    named = [at for at in np.argsort(-pushes)[:MOST_NAMED] if pushes[at] >= MENTIONED_SHARE * pushes.max()]
    sites = [*layout.rooms]
    return ", and ".join(
        _push(sites[at], shift[layout.slices[sites[at]]][: counts[at]], layout.rooms[sites[at]].period) for at in named
    )


def _push(site: Site, shift: Floats, period: int) -> str:
    method = "SciPy's call of rng" if site.method == "rvs" else f"rng.{site.method}"
    call = f"{method} at line {site.line} of {os.path.basename(site.file)}"
    moved = np.flatnonzero(np.abs(shift) >= np.abs(shift).max() / 3)
    if site.method == "choice" and 1 < period <= MOST_CATEGORIES and shift.max() > 0:
        category = int(np.bincount(np.arange(len(shift)) % period, shift).argmax())
        return f"{call} is pushed towards its category {category} (counted from 0)"
    signs = set(np.sign(shift[moved]).tolist())
    way = "both up and down" if len(signs) > 1 else "up" if 1 in signs else "down"
    size = math.sqrt(float(np.mean(shift[moved] ** 2)))
    return f"{call} is pushed {way} by {size:.2g} standard deviations{_which(moved, len(shift))}"


def _which(moved: Floats, count: int) -> str:
    if count == 1:
        return ""
    if len(moved) == count:
        return f" in each of its {count} variates"
    if len(moved) > MOST_NAMED:
        return f" in {len(moved)} of its {count} variates"
    return f" in number {', '.join(str(place + 1) for place in moved)} of its {count} variates"
