"""The measures of a system that is small enough to list."""

import math

import numpy as np

from ris.markov.models.costs import CostChain
from ris.markov.models.timed import TimedChain
from ris.markov.repairable.listing import as_chain, as_lifetime, listed
from ris.markov.repairable.system import Measure
from ris.markov.solvers.horizons import log_hit_by
from ris.markov.solvers.values import log_value


def log_measure(measure: Measure) -> float:
    """ln of the measure's value."""
    system = measure.system.data
    if measure.name == "mttf":
        lifetime = as_lifetime(system)
        return log_value(lifetime) if lifetime else math.inf
    _, rates, down = listed(system, beyond_failure=measure.name == "unavailability")
    if measure.name == "unreliability":
        timed = TimedChain(rates, 0, down, measure.mission)
        return log_hit_by(timed.jumps, timed.horizon)
    if not down.any():
        return -math.inf
    if measure.name == "gamma":
        return log_value(as_chain(system).data)
    always = np.ones(len(down))
    downtime = CostChain(rates, 0, 0, down, rates=True, leave_start=True)
    length = CostChain(rates, 0, 0, always, rates=True, leave_start=True)
    return log_value(downtime.data) - log_value(length.data)
