"""Proposition 3.1 of L'Ecuyer, Blanchet, Tuffin and Glynn (2010): a bound on a moment from one step at each state."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import between
from ris.core.logs import exp, group_log_sum
from ris.markov import inputs
from ris.markov.chains import ROUNDING
from ris.markov.models import Chain, without_horizon


@dataclass(frozen=True)
class Lyapunov:
    """``ratio`` is the left side of the inequality over the right at ``worst_state``. The bound is inf if it fails."""

    holds: bool
    worst_state: int
    ratio: float
    log_bound: float


def check_lyapunov(chain: Chain, v: ArrayLike, h: ArrayLike, k: float = 2, *, log: bool = False) -> Lyapunov:
    """Check (w/v)^k·E[h(X_1)] ≤ h at every state, under the law q ∝ p·v, where w = Σ p·v.

    If so, E[Y^k] ≤ v^k·h at the start, over the least v^k and the least h in the target. That law is the one of
    `zero_variance` if v is 1 in the target, and 0 wherever the target cannot be reached.

    Args:
        chain: A `ris.Chain`.
        v: The values that steer, one for each state. They are positive wherever the target can be reached.
        h: The Lyapunov function, in the same form.
        k: The order of the moment, at least 1.
        log: Whether ``v`` and ``h`` are given as logarithms.

    Returns:
        Whether the inequality ``holds``, its ``worst_state``, the ``ratio`` of its two sides there, and
        ``log_bound``, the logarithm of the bound on E[Y^k], which is inf if it fails.

    Example:
        >>> import math, ris
        >>> from ris.markov import check_lyapunov
        >>> chain = ris.Chain([[0, 0.1, 0.9], [0, 0, 0], [0, 0, 0]], start=0, target=1)
        >>> found = check_lyapunov(chain, v=[0.1, 1, 0], h=[1, 1, 1])
        >>> found.holds, round(math.exp(found.log_bound), 6)
        (True, 0.01)

    References:
        L'Ecuyer, Blanchet, Tuffin and Glynn (2010), Proposition 3.1.
    """
    data = without_horizon(chain, "check_lyapunov")
    graph = data.graph
    k = between("k", k, 1 - ROUNDING)
    log_v, log_h = (inputs.state_logs(name, values, graph, log) for name, values in (("v", v), ("h", h)))
    if graph.target[graph.start]:
        return Lyapunov(True, graph.start, 0.0, 0.0)
    checked = data.live & data.reached
    ends = graph.target & data.reached
    if not checked.any():
        return Lyapunov(True, graph.start, 0.0, -math.inf)
    for name, values in (("v", log_v), ("h", log_h)):
        if len(zero := np.flatnonzero(((checked | ends) & (values == -np.inf))[: graph.states])):
            raise ValueError(f"{name} must be positive wherever the target can be reached, but is 0 at state {zero[0]}")
    log_w = group_log_sum(graph.src, data.log_p + log_v[graph.dst], graph.size)
    onward = group_log_sum(graph.src, data.log_p + (log_v + log_h)[graph.dst], graph.size)
    left = (k - 1) * np.where(checked, log_w, 0.0) + onward  # v^k times the left side
    right = np.append((k * log_v + log_h)[: graph.states], left[graph.states :])  # an extra start takes its own bound
    excess = np.where(checked, left, -np.inf) - np.where(checked, right, 0.0)
    worst = int(excess[: graph.states].argmax())
    holds = bool(excess[worst] <= ROUNDING * (1 + abs(right[worst])) or not checked[worst])
    bound = right[graph.start] - k * log_v[ends].min() - log_h[ends].min()
    return Lyapunov(holds, worst, exp(excess[worst]), float(bound) if holds else math.inf)
