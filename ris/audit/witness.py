"""One draw that a search found, in a form that can be stored, replayed and put into words."""

import math
import os
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from ris.core.protocols import Floats, Ints, Rng
from ris.steering.generator import replaying
from ris.steering.layout import Layout, Room, Site

MENTIONED_SHARE = 0.15  # A call is named if it has this share of the greatest push.
FAR = 3.0  # It is also named if it is pushed by so many standard deviations.
MOST_NAMED = 3  # No more calls are named, and no more variates of each.
FEW_VARIATES = 4  # A draw of no more variates is described by its own z, and a longer one by its law's centre.
MANY_VARIATES = 24  # It takes so many variates of a site to show that they have been narrowed.
NARROW = 0.35  # They have been if the median of |z| is below this, where it would be 0.67 if left alone.


@dataclass(frozen=True)
class Witness:
    """A draw that refutes a claim, though no sample is likely to meet it.

    Attributes:
        point: The label of the sweep point whose sampler makes the draw.
        position: The place of that point in the sweep as it was given, counted from 0.
        log_y: ln|Y| of the draw.
        n: How many draws to ask for. It is 1 unless the sampler cannot make a single draw.
        z: The standard normals behind the draw's variates, in the order in which it takes them.
        seed: For any random numbers that were not steered.
    """

    point: str
    position: int
    log_y: float
    n: int
    z: tuple[float, ...] = field(repr=False)
    seed: int = field(repr=False)

    def rng(self) -> Rng:
        """Return a new generator with which ``sampler(1, rng)`` makes this very draw."""
        return replaying(self.z, self.seed)


def whereabouts(layout: Layout, z: Floats, centre: Floats, counts: Ints) -> str:
    """Say which calls of the generator are pushed, and which way, in a draw from around the given centre.

    ``counts`` is what the draw took from each site. In many dimensions its own z is mostly noise.
    """
    used = layout.used(counts)
    shift = used * (z if used.sum() <= FEW_VARIATES else centre)
    sites = [*layout.rooms]
    pushes = np.bincount(layout.owner, shift**2, len(sites))
    pushes += [n * _is_narrowed(z[layout.slices[site]][:n]) for site, n in zip(sites, counts, strict=True)]
    named = [at for at in np.argsort(-pushes)[:MOST_NAMED] if pushes[at] >= min(MENTIONED_SHARE * pushes.max(), FAR**2)]
    parts = [(sites[at], layout.slices[sites[at]], counts[at]) for at in named]
    return ", and ".join(_push(site, layout.rooms[site], shift[part][:n], z[part][:n]) for site, part, n in parts)


def _push(site: Site, room: Room, shift: Floats, z: Floats) -> str:
    method = "SciPy's call of rng" if site.method == "rvs" else f"rng.{site.method}"
    call = f"{method} at line {site.line} of {os.path.basename(site.file)}"
    moved = np.flatnonzero(np.abs(shift) >= np.abs(shift).max() / 3)
    if site.method == "choice" and room.period > 1 and shift.max() > 0:
        category = int(np.bincount(np.arange(len(shift)) % room.period, shift).argmax())
        return f"{call} is pushed towards its category {category} (counted from 0)"
    u = special.ndtr(room.cells.unfolded(z))
    for low, high in room.cells.slivers:
        if len(inside := np.flatnonzero((low <= u) & (u <= high))):
            return f"{call} is pushed into a band of width {high - low:.2g} at {low:.6g}{_which(inside, len(z))}"
    if _is_narrowed(z):
        return f"{call} is pushed towards the middle of its range, about {np.median(u):.2g}, in its {len(z)} variates"
    signs = set(np.sign(shift[moved]).tolist())
    way = "both up and down" if len(signs) > 1 else {1: "up"}.get(signs.pop(), "down")
    size = math.sqrt(float(np.mean(shift[moved] ** 2)))
    return f"{call} is pushed {way} by {size:.2g} standard deviations{_which(moved, len(shift))}"


def _is_narrowed(z: Floats) -> bool:
    return len(z) >= MANY_VARIATES and float(np.median(np.abs(z))) < NARROW


def _which(moved: Ints, count: int) -> str:
    if count == 1:
        return ""
    if len(moved) == count:
        return f" in each of its {count} variates"
    if len(moved) > MOST_NAMED:
        return f" in {len(moved)} of its {count} variates"
    return f" in number {', '.join(str(place + 1) for place in moved)} of its {count} variates"
