"""The scheme that `ris.estimate` uses for a chain."""

import numpy as np

from ris.core.job import Job
from ris.core.results import Estimate
from ris.markov.chain import Chain
from ris.markov.solver import TooHard, path_sum
from ris.markov.steering import best_path

SOLVER_ERROR = 1e-9


def estimate_chain(chain: Chain, job: Job) -> Estimate:
    """Use the zero-variance law where a short solve gives it, and steer by the best path otherwise."""
    if settled := chain._settled():
        return job.certain(*settled)
    graph = chain._graph
    chain = Chain._of(graph, np.where(graph.src == graph.dst, -np.inf, chain._log_p))
    try:
        log_v, name = path_sum(graph, chain._log_p, chain._log_reward, rounds=2), "the solver's values"
    except TooHard:
        log_v, name = best_path(chain), "the best path"
    scheme = f"zero-variance approximation from {name}, without self-loops"
    return job.run(chain._sampler(chain._steered(log_v)), scheme, SOLVER_ERROR)
