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
from ris.markov.chains import ChainData
from ris.markov.models import Chain, without_horizon
from ris.markov.tracing import DECAY, trace

METHODS = ("sample-average", "stochastic-approximation")
BATCH = 50  # One step of stochastic approximation takes so many pilot paths.
DIFFERENCE = 1e-6  # Numerical derivatives take this relative step.
FLAT = 1e-15  # Least squares ends at this gradient, which is small since a rare event's residuals are.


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

    This does not help a rare event, which stays as rare.

    Args:
        chain: A `ris.Chain` or a `CostChain`.
        v: An approximation of the value: a number for each state; or a matrix of basis columns, which are weighted
            by least squares; or a function from parameters to a number for each state, which is tuned.
        rng: The generator for the pilot, which a basis and a function need.
        initial: The parameters from which a function is tuned.
        method: How it is tuned: "sample-average" or "stochastic-approximation".
        paths: How many paths the pilot has.

    Returns:
        A sampler. After a pilot, its ``parameter`` holds the weights or the parameters.

    Example:
        >>> import numpy as np
        >>> from ris.markov import CostChain, control_variate
        >>> steps = CostChain([[0.75, 0.25], [0, 1]], start=0, stop=1, costs=[1, 0])
        >>> control_variate(steps, [4, 0])(3, np.random.default_rng(1)).round(6).tolist()
        [4.0, 4.0, 4.0]

    References:
        L'Ecuyer and Tuffin (2008), §4 and §5.2.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    data = without_horizon(chain, "control_variate")
    if not callable(v) and np.ndim(v) == 1:
        return _controlled(data, v)
    if rng is None or (callable(v) and initial is None):
        raise ValueError("tuning a control variate takes rng, and for a function also initial")
    values = v if callable(v) else np.asarray(v, float).__matmul__
    beta = np.zeros(np.shape(v)[1]) if initial is None else np.atleast_1d(np.asarray(initial, float))
    counts = _counts(data, whole("paths", paths, 2 * BATCH), rng)

    def residuals(rows: Any) -> Callable[[Floats], Floats]:
        return lambda beta: (y := rows @ _gains(data, values(beta))) - y.mean()

    if not callable(v):
        beta = beta - np.linalg.lstsq(_jacobian(residuals(counts), beta, 1.0), residuals(counts)(beta))[0]
    elif method == "sample-average":
        beta = optimize.least_squares(residuals(counts), beta, gtol=FLAT).x
    else:
        curvature = np.zeros((len(beta), len(beta)))
        for turn in range(1, paths // BATCH + 1):  # Robbins-Monro, each gradient scaled by the running curvature
            batch = residuals(counts[(turn - 1) * BATCH : turn * BATCH])
            slopes = _jacobian(batch, beta, DIFFERENCE)
            curvature += (slopes.T @ slopes - curvature) / turn**DECAY
            beta = beta - np.linalg.lstsq(curvature, slopes.T @ batch(beta))[0] / (1 + turn) ** DECAY
    return equip(_controlled(data, values(beta)), parameter=beta)


def _controlled(chain: ChainData, v: ArrayLike) -> Sampler:
    """The sampler for fixed values."""
    gains = _gains(chain, v)
    at_start = float(chain.graph.target[chain.graph.start])
    return lambda n, rng: _counts(chain, n, rng) @ gains + at_start


def _gains(chain: ChainData, v: ArrayLike) -> Floats:
    """What each edge adds to a draw: E[cost + v(next)] - v(next)."""
    graph = chain.graph
    values = np.asarray(v, float)
    if values.shape != (graph.states,) or not np.isfinite(values).all():
        raise ValueError(f"v must be a finite number for each of the {graph.states} states")
    onward = np.where(chain.live, np.resize(values, graph.size), 0.0)[graph.dst]
    expected = np.bincount(graph.src, np.exp(chain.log_p) * (np.exp(chain.log_reward) + onward), graph.size)
    return expected.astype(float)[graph.src] - onward


def _counts(chain: ChainData, n: int, rng: Rng) -> Any:
    """How often each of n paths takes each edge."""
    edges = len(chain.log_p)
    blocks = [
        sparse.csr_array((np.ones(len(steps.edge)), (steps.path, steps.edge)), shape=(steps.count, edges))
        for steps in trace(chain, chain.log_p, np.full(n, chain.graph.start), rng)
    ]
    return sparse.vstack(blocks, format="csr")


def _jacobian(function: Callable[[Floats], Floats], at: Floats, step: float) -> Floats:
    here = function(at)
    sizes = step * (1 + np.abs(at))
    return np.column_stack([function(at + move) - here for move in np.diag(sizes)]) / sizes
