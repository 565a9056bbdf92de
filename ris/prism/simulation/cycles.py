"""The long run of a model, as a ratio over its cycles between visits to one state: what they earn, over their length.

That is right only if every path comes back to the state. Plain paths and the first listed states can show that some do
not, and nothing can show that all do.
"""

from dataclasses import replace

import numpy as np

from ris.core.protocols import NoHitError, Rng
from ris.prism import chains
from ris.prism.compiler.question import Question
from ris.prism.compiler.states import being_in
from ris.prism.interpreter import machine as ops
from ris.prism.interpreter import walker
from ris.prism.listing import listed
from ris.prism.simulation.paths import Effort, Paths, Route
from ris.prism.simulation.splitting import NO_RETURN

SCOUTS = 1000  # So many plain paths look for the commonest state, and so many must then reach it.
SCOUTING_STEPS = 2000  # A scout's state is noted after so many steps.
RETURN_STEPS = 2e7  # They may take so many steps together to reach it.
LONGEST_CYCLE = 1e6  # A path that has not come back after so many steps is taken never to do so.

TOO_SELDOM = "paths come back to no state often enough, or not all to the same, so cycles cannot estimate the long run"


def cycle_of(question: Question, rng: Rng) -> Question:
    """The paths from the commonest state back to it. Raises `NoHitError` where such cycles cannot be trusted."""
    zero, size = question.scope.circuit.zero, len(question.start)
    plain = replace(question, target=zero, reward=zero)
    paths = Paths(plain)
    scouts = paths.climb(Route(zero), paths.start, None, Effort(SCOUTS, longest=SCOUTING_STEPS), rng).records
    states, counts = np.unique(scouts[:, :size], axis=0, return_counts=True)
    home = states[counts.argmax()]
    returning = replace(plain, target=being_in(question.scope, home))
    around = listed(replace(plain, start=home), chains.SEARCHED_STATES)
    around = around._replace(target=np.arange(len(around.target)) == 0)
    if (scouts[:, walker.OUTCOME] == ops.STUCK).any() or chains.may_miss(around):
        raise NoHitError(NO_RETURN)
    if chains.may_miss(listed(returning, chains.SEARCHED_STATES)):
        raise NoHitError(NO_RETURN)
    cycle = replace(plain, start=home, avoid=returning.target, is_cycle=True)
    scouts[:, walker.CLOCK] = 0
    returned = Paths(cycle).climb(Route(zero), scouts, None, Effort(SCOUTS, RETURN_STEPS, LONGEST_CYCLE), rng)
    if counts.max() == 1 or (returned.records[:, walker.OUTCOME] != ops.MISS).any():
        raise NoHitError(TOO_SELDOM)
    return replace(cycle, target=question.target)
