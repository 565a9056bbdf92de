"""The martingale control variate (L'Ecuyer and Tuffin, 2008, §4 and §5.2).

For any v, the sum over a path of cost + v(next) - E[cost + v(next)] has mean zero. What is left of the costs after
taking it off has no variance if v is the true value. Paths follow the chain's own law, so a rare event stays rare.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from ris.core.checks import unknown, whole
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.markov.chain import Chain
from ris.markov.tracing import trace

METHODS = ("sample-average", "stochastic-approximation")
BATCH = 50


def control_variate(
    chain: Chain,
    v: Any,
    rng: Rng | None = None,
    *,
    initial: ArrayLike | None = None,
    method: str = "sample-average",
    paths: int = 5000,
) -> Sampler:
    """Sample the chain's own law, less the martingale of ``v``.

    ``v`` is a number for each state; or a matrix of basis columns, weighted by least squares; or a function from
    parameters to values, tuned from ``initial`` by ``method``. Tuning takes ``rng`` and ``paths`` pilot paths, and
    leaves its result in the sampler's ``parameter``.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not callable(v) and np.ndim(v) == 1:
        gains = _gains(chain, v)
        return equip(lambda n, rng: _counts(chain, n, rng) @ gains + chain._graph.target[chain._graph.start])
    if rng is None or (callable(v) and initial is None):
        raise ValueError("tuning a control variate takes rng, and for a function also initial")
    values = v if callable(v) else np.asarray(v, float).__matmul__
    beta = np.zeros(np.shape(v)[1]) if initial is None else np.atleast_1d(np.asarray(initial, float))
    counts = _counts(chain, whole("paths", paths, 2 * BATCH), rng)

    def residuals(rows: Any) -> Callable[[Floats], Floats]:
        return lambda beta: (y := rows @ _gains(chain, values(beta))) - y.mean()

    if not callable(v):
        beta = beta - np.linalg.lstsq(_jacobian(residuals(counts), beta, 1.0), residuals(counts)(beta))[0]
    elif method == "sample-average":
        beta = optimize.least_squares(residuals(counts), beta, gtol=1e-15).x
    else:
        curvature = np.zeros((len(beta), len(beta)))
        for turn in range(1, paths // BATCH + 1):  # Robbins-Monro, each gradient scaled by the running curvature
            batch = residuals(counts[(turn - 1) * BATCH : turn * BATCH])
            slopes = _jacobian(batch, beta, 1e-6)
            curvature += (slopes.T @ slopes - curvature) / turn**0.7
            beta = beta - np.linalg.lstsq(curvature, slopes.T @ batch(beta))[0] / (1 + turn) ** 0.7
    return equip(control_variate(chain, values(beta)), parameter=beta)


def _gains(chain: Chain, v: ArrayLike) -> Floats:
    """What each edge adds to a draw: E[cost + v(next)] - v(next)."""
    graph, values = chain._graph, np.asarray(v, float)
    if values.shape != (graph.states,) or not np.isfinite(values).all():
        raise ValueError(f"v must be a finite number for each of the {graph.states} states")
    onward = np.where(chain._live, np.resize(values, graph.size), 0.0)[graph.dst]
    expected = np.bincount(graph.src, np.exp(chain._log_p) * (np.exp(chain._log_reward) + onward), graph.size)
    return expected.astype(float)[graph.src] - onward


def _counts(chain: Chain, n: int, rng: Rng) -> Any:
    """How often each of n paths takes each edge."""
    graph, edges = chain._graph, len(chain._log_p)
    blocks = [
        sparse.csr_array((np.ones(len(steps.edge)), (steps.path, steps.edge)), shape=(steps.count, edges))
        for steps in trace(graph, chain._log_p, np.zeros(edges), chain._live, np.full(n, graph.start), rng)
    ]
    return sparse.vstack(blocks, format="csr")


def _jacobian(function: Callable[[Floats], Floats], at: Floats, step: float) -> Floats:
    here, sizes = function(at), step * (1 + np.abs(at))
    return np.column_stack([function(at + move) - here for move in np.diag(sizes)]) / sizes
