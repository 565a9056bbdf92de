"""The zero-variance law q ∝ p·(cost + v), and its approximations."""

import math
from typing import Any

import numpy as np

from ris.core.checks import between, unknown
from ris.core.job import Job
from ris.core.pool import Pool
from ris.core.protocols import Floats
from ris.markov.chains import inputs
from ris.markov.chains.data import ChainData
from ris.markov.chains.terms import EpsData, normalised
from ris.markov.models.chain import sampler_of
from ris.markov.models.timed import TimedChain
from ris.markov.repairable.system import STEERED
from ris.markov.samplers.weighted import run, steered, with_stopping_cost
from ris.markov.schemes.simulated import Simulated, simulated
from ris.markov.solvers import values
from ris.markov.solvers.orders import Leading, leading, shortest
from ris.markov.solvers.proof import EpsScheme

APPROXIMATIONS = ("exact", "best-path", "disjoint-paths", "dominant-paths", "interpolated")
PILOT_PATHS = 10_000  # from which "interpolated" estimates the value at the start


def zero_variance(model: Any, v: Any = None, *, log: bool = False, delta: float = 0.0, seed: int = 0) -> Any:
    """Steer by ``v``, an approximation of the value from each state. The true value gives no variance at all.

    Args:
        model: A `ris.Chain`, `CostChain` or `EpsChain`. A `TimedChain`, a `System` and its measures have an
            approximation of their own, and take no ``v``.
        v: A number for each state, a function of the state's number, or a name:

            - "exact", the default: the solver's values;
            - "best-path": the probability of the likeliest path, v_0;
            - "disjoint-paths": the sum of the likeliest paths that differ in their first step;
            - "dominant-paths": the sum of all paths whose steps raise v_0, or cost it less than a factor 1000;
            - "interpolated": v_0 to a power that runs from 1 at the target to what a pilot finds at the start.
        log: Whether ``v`` gives logarithms.
        delta: On a `CostChain` the law may never stop. This cost is added on stopping, and taken off each draw.
        seed: The seed of the pilot for "interpolated".

    Returns:
        A sampler, a scheme or a model, as for `crude`. On an `EpsChain`, the orders in ε are known for "best-path"
        and "dominant-paths".

    Example:
        >>> import ris
        >>> from ris.markov import zero_variance
        >>> chain = ris.Chain([[0, 0, 0, 0], [0.9, 0, 0.1, 0], [0, 0.9, 0, 0.1], [0, 0, 0, 0]], 1, 3, avoid=0)
        >>> round(ris.estimate(zero_variance(chain), n=100, seed=1).value, 5)
        0.01099

    References:
        L'Ecuyer and Tuffin (2008), Example 3.
    """
    if isinstance(model, Simulated):
        if v is not None and isinstance(model, TimedChain):
            raise ValueError("a TimedChain is steered by an approximation of its own, and takes no v")
        if v is not None:
            raise ValueError("a System is steered by its own cuts; use its chain() to give v")
        return simulated(model, STEERED)
    v = "exact" if v is None else v
    if isinstance(v, str) and v not in APPROXIMATIONS:
        raise unknown("approximation", v, APPROXIMATIONS)
    chain = model.data
    if isinstance(chain, EpsData):
        if isinstance(v, str) and v in ("best-path", "dominant-paths"):
            if proved := _in_epsilon(chain, best_only=v == "best-path"):
                return proved
        return lambda e: zero_variance(model.at(e), v, log=log, seed=seed)
    named = isinstance(v, str)
    log_v = _named(chain, v, seed) if named else inputs.state_logs("v", v, model.unbounded.graph, log)
    if not delta:
        return steered(chain, log_v) if named else sampler_of(model, model.unbounded.steered(log_v))
    delta = between("delta", delta, 0)
    if not chain.has_costs:
        raise ValueError("delta is for a CostChain: on a Chain, the zero-variance law stops at the target")
    return with_stopping_cost(chain, log_v, delta)


def _named(chain: ChainData, name: str, seed: int) -> Floats:
    if name == "exact":
        return values.log_values(chain)
    if name == "disjoint-paths":
        return values.disjoint_paths(chain)
    if name == "dominant-paths":
        return values.dominant_paths(chain)
    best = values.best_path(chain)
    return _interpolated(chain, best, seed) if name == "interpolated" else best


def _interpolated(chain: ChainData, best: Floats, seed: int) -> Floats:
    """Raise the best path's values to a power, so that the start's agrees with a pilot."""
    at_start = best[chain.graph.start]
    if not -math.inf < at_start < 0:
        return best
    pilot = run(steered(chain, best), Job.checked(PILOT_PATHS, None, seed, Pool()))
    power = pilot.log_value / at_start
    finite = np.where(best > -np.inf, best, 0.0)
    return best + (power - 1) * finite * np.clip(finite / at_start, 0, 1)


def _in_epsilon(chain: EpsData, best_only: bool) -> EpsScheme | None:
    """Steer by the leading term of the likeliest path, or of all paths of its order."""
    graph = chain.graph
    log_a, b = chain.terms
    if not isinstance(found := leading(graph, log_a, b), Leading):
        return None
    log_c = found.log_constant
    if best_only:
        log_c = -shortest(graph, np.where(found.tight, -log_a, np.inf), graph.target)[0]
    order = np.where(log_c > -np.inf, found.order, 0.0)
    q = normalised(graph.src, (log_a + log_c[graph.dst], b + order[graph.dst]), graph.size)
    return EpsScheme(chain, q, lambda e: steered(chain.at(e), log_c + order * math.log(e)))
