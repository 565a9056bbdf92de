"""Plain paths that add up a reward until they reach the target."""

import numpy as np

from ris.core.draws import Draws
from ris.core.logs import logs
from ris.core.protocols import Rng, Sampler, equip
from ris.prism.compiler.question import Question
from ris.prism.interpreter import machine as ops
from ris.prism.interpreter import walker
from ris.prism.simulation.paths import Effort, Paths, Route

BLOCK_SIZE = 256  # paths, which may be long


def reward_sampler(question: Question) -> Sampler:
    """Each visit to a state adds what it earns on average. A path that is stuck shows the mean to be infinite."""
    paths, route = Paths(question), Route(question.scope.circuit.zero)

    def sample(n: int, rng: Rng) -> Draws:
        records = paths.climb(route, paths.start, None, Effort(n), rng).records
        if (records[:, walker.OUTCOME] != ops.HIT).any():
            raise ValueError("a path can go no further and has not reached the target: the expected reward is infinite")
        earned, work = (np.pad(records[:, column], (0, n - len(records))) for column in (walker.EARNED, walker.STEPS))
        return Draws(logs(earned), work=work, capped=n - len(records))

    return equip(sample, releases_gil=True, block_size=BLOCK_SIZE)
