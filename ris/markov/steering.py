"""The zero-variance law q ∝ p·(cost + v), and its approximations (L'Ecuyer and Tuffin, 2008)."""

import copy
import math
from typing import Any

import numpy as np

from ris.core.checks import between, unknown
from ris.core.job import Job
from ris.core.logs import group_log_sum
from ris.core.pool import Pool
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.markov import inputs
from ris.markov.biasing import normalised
from ris.markov.chain import Chain
from ris.markov.epsilon import EpsChain
from ris.markov.graph import lightest
from ris.markov.orders import Leading, leading, shortest
from ris.markov.proof import EpsScheme
from ris.markov.solver import path_sum

NEAR_BEST = math.log(1000)
APPROXIMATIONS = ("exact", "best-path", "disjoint-paths", "dominant-paths", "interpolated")


def zero_variance(model: Any, v: Any = None, *, log: bool = False, delta: float = 0.0, seed: int = 0) -> Any:
    """Steer by ``v``, an approximation of the value from each state. The true value gives no variance at all.

    ``v`` is a number for each state (their logarithms, with ``log``), a function of the state's number, or a name:

    - "exact", the default: the solver's values;
    - "best-path": the probability of the likeliest path, v_0;
    - "disjoint-paths": the sum of the likeliest paths that differ in their first step;
    - "dominant-paths": the sum of all paths whose steps lead downhill in v_0, or cost it less than a factor 1000;
    - "interpolated": v_0 to a power that runs from 1 at the target to what a pilot, from ``seed``, finds at the start.

    On a `CostChain` the law may never stop. ``delta`` mends that: it is added as a cost on stopping, and taken off
    each draw. A repairable `System` has an approximation of its own, and takes no ``v``.
    """
    if hasattr(model, "_scheme"):
        if v is not None:
            raise ValueError("a System is steered by its own cuts; use its chain() to give v")
        return model._scheme("zero-variance")
    v = "exact" if v is None else v
    if isinstance(v, str) and v not in APPROXIMATIONS:
        raise unknown("approximation", v, APPROXIMATIONS)
    if isinstance(model, EpsChain):
        proved = isinstance(v, str) and v in ("best-path", "dominant-paths") and _in_epsilon(model, v == "best-path")
        return proved or (lambda e: zero_variance(model.at(e), v, log=log, seed=seed))
    log_v = _named(model, v, seed) if isinstance(v, str) else inputs.state_logs("v", v, model._graph, log)
    if not delta:
        return model._sampler(model._steered(log_v))
    return _with_delta(model, log_v, between("delta", delta, 0))


def best_path(chain: Chain) -> Floats:
    """ln of the most that one path earns from each state."""
    graph, last = chain._graph, np.full(chain._graph.size, -np.inf)
    np.maximum.at(last, graph.src, chain._log_p + chain._log_reward)
    if (top := last.max()) == -np.inf:
        return last
    return top - lightest(graph.src, graph.dst, np.maximum(-chain._log_p, 0), top - last)[0]


def _named(chain: Chain, name: str, seed: int) -> Floats:
    if name == "exact":
        return chain._log_values
    graph, best = chain._graph, best_path(chain)
    onward = chain._log_p + np.logaddexp(chain._log_reward, best[graph.dst])
    if name == "disjoint-paths":
        return group_log_sum(graph.src, onward, graph.size)
    if name == "dominant-paths":
        kept = (best[graph.dst] > best[graph.src]) | (onward > best[graph.src] - NEAR_BEST)
        summed = path_sum(
            graph,
            chain._log_p,
            chain._log_reward,
            np.where(kept | (chain._log_reward > -np.inf), 0.0, -np.inf),
            everywhere=True,
        )
        return np.maximum(summed, best)
    if name == "interpolated" and -math.inf < (at_start := best[graph.start]) < 0:
        power = Job.checked(10_000, None, seed, Pool()).run(chain._sampler(chain._steered(best))).log_value / at_start
        finite = np.where(best > -np.inf, best, 0.0)
        return best + (power - 1) * finite * np.clip(finite / at_start, 0, 1)
    return best


def _with_delta(chain: Chain, log_v: Floats, delta: float) -> Sampler:
    from ris.markov.costs import CostChain

    if not isinstance(chain, CostChain):
        raise ValueError("delta is for a CostChain: on a Chain, the zero-variance law stops at the target")
    graph, raised, log_delta = chain._graph, copy.copy(chain), math.log(delta)
    stopping = chain._live[graph.src] & ~chain._live[graph.dst]
    raised._log_reward = np.where(stopping, np.logaddexp(chain._log_reward, log_delta), chain._log_reward)
    inner = raised._sampler(raised._steered(np.logaddexp(log_v, log_delta)))

    def sample(n: int, rng: Rng) -> Any:
        draws = inner(n, rng)
        return draws if draws.capped or not chain._live[graph.start] else np.exp(draws.log_y) - delta

    return equip(sample, block_size=inner.block_size)


def _in_epsilon(model: EpsChain, best_only: bool) -> EpsScheme | None:
    """Steer by the leading term of the likeliest path, or of all paths of its order."""
    graph, (log_a, b) = model._entries.graph, model._entries.terms
    if not isinstance(found := leading(graph, log_a, b), Leading):
        return None
    log_c = (
        -shortest(graph, np.where(found.tight, -log_a, np.inf), graph.target)[0] if best_only else found.log_constant
    )
    order = np.where(log_c > -np.inf, found.order, 0.0)
    q = normalised(graph.src, (log_a + log_c[graph.dst], b + order[graph.dst]), graph.size)

    def sampler(e: float) -> Sampler:
        chain = model.at(e)
        return chain._sampler(chain._steered(log_c + order * math.log(e)))

    return EpsScheme(model, q, sampler)
