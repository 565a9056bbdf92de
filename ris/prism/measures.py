"""From a property that is more than a hit to the solver that answers it, for PRISM text and explicit files alike."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from ris.core.logs import logs
from ris.core.protocols import Floats, Mask
from ris.markov.models.solvable import Solvable
from ris.markov.solvers.longrun import LongRun
from ris.markov.solvers.measures import Paths
from ris.prism.language.properties import CUMULATIVE, INSTANT, LONG_RUN, NEXT, Property, Window


class Marks(NamedTuple):
    """What a property says of each state. A reward is for a step, or for a unit of time."""

    target: Mask
    allowed: Mask
    log_reward: Floats


def measure_of(asked: Property, window: Window, paths: Paths, marks: Marks) -> Solvable:
    """The model for `ris.exact`. Nothing is solved until then."""
    target, allowed, log_reward = marks
    long_run = cache(lambda: LongRun(paths.chain, has_rates=paths.has_rates))
    solvers: dict[str, Callable[[bool], float]]
    if asked.is_reward:
        solvers = {
            LONG_RUN: lambda _: long_run().log_average(log_reward),
            CUMULATIVE: lambda _: paths.earned_by(log_reward, window.last),
            INSTANT: lambda _: paths.mean_at(log_reward, window.last),
        }
        solve = solvers.get(asked.kind, lambda _: paths.earned_until(log_reward, target))
    else:
        solvers = {
            LONG_RUN: lambda side: long_run().log_average(logs(target == side)),
            NEXT: lambda side: paths.next_in(target == side),
        }
        solve = solvers.get(asked.kind, lambda side: paths.until(allowed, target, *window, succeeds=side))
    return Solvable(solve, is_probability=not asked.is_reward, is_negated=asked.is_negated)
