"""Runs a sampler on rows of z for an estimate, where, unlike in a search, no draw may be skipped."""

import math
from dataclasses import replace

import numpy as np

from ris.core.protocols import Floats, Ints, Mask
from ris.steering.meter import Meter
from ris.steering.runner import Program, Runs


def run(program: Program, z: Floats, seeds: Ints, until_failure: bool = False) -> tuple[Runs, Mask]:
    """The runs, and the coordinates that each is weighted on. ``until_failure`` may skip those after a failure.

    A block cannot show what each of its rows read. So where blocks are used, every draw is weighted on all of z.
    """
    own = replace(program, meter=Meter(), allowance=math.inf, unplaced={}, stops_at_failure=until_failure)
    runs = own(z, seeds)
    if own.unplaced and not (own.bypassed or runs.counts.any()):
        raise ValueError("the sampler's code, or the version of Python, is not the one that it was repaired with")
    return runs, program.layout.used(runs.counts) | program.in_blocks


def log_excess(log_y: Floats, log_cap: float) -> Floats:
    """ln(|Y| - cap) of the draws above the cap, and -inf of the others, and of those that failed."""
    with np.errstate(all="ignore"):
        return np.where(log_y > log_cap, log_y + np.log(-np.expm1(log_cap - log_y)), -np.inf)
