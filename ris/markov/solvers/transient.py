"""The law of a chain after so many steps, or at a fixed time. A state with no edges keeps what reaches it."""

import math

import numpy as np
from scipy.special import gammaln

from ris.core.logs import group_log_sum, log_sum, logs
from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import Floats
from ris.markov.chains.data import ChainData
from ris.markov.solvers import horizons, squaring
from ris.markov.solvers.horizons import NEGLIGIBLE, Count
from ris.markov.solvers.stepping import Flow, Step

LOG_SHALLOW = -200  # In plain floats, a chance above this is right.


def log_law(chain: ChainData, log_start: Floats, horizon: float, *, has_rates: bool, deep: bool) -> Floats:
    """ln of the chance of each state. Unless ``deep``, only those above LOG_SHALLOW are right."""
    if not horizon or (log_mass := float(log_sum(log_start))) == -math.inf:
        return log_start
    step, count = _step(chain, log_start - log_mass, horizon, has_rates)
    cost = horizons.squaring_cost(step, count, deep)
    if step.size <= squaring.DENSE and cost < max(count.mean * step.cost, horizons.LOAD_UPDATES):
        return log_mass + horizons.squared(step, count, deep)[: step.size]
    return log_mass + _stepped(step, count, deep)


def _step(chain: ChainData, log_start: Floats, horizon: float, has_rates: bool) -> tuple[Step, Count]:
    graph = chain.graph
    moves = (graph.src != graph.dst) & (chain.log_weights > -np.inf)
    src, dst, size = graph.src[moves], graph.dst[moves], graph.size
    if has_rates:
        exit_rate = np.bincount(src, np.exp(chain.log_weights[moves]), size).astype(float)
        rate = horizons.uniform_rate(exit_rate, horizon)
        log_move, log_stay = chain.log_weights[moves] - math.log(rate), np.log1p(-exit_rate / rate)
        count = Count(rate * horizon, poisson=True)
    else:
        log_loop = group_log_sum(graph.src[~moves], chain.log_p[~moves], size)
        log_move, log_stay = chain.log_p[moves], np.where(np.bincount(src, minlength=size), log_loop, 0.0)
        count = Count(int(horizon), poisson=False)
    never = logs(np.zeros(size))
    return Step(src, dst, log_move, log_stay, never, never, log_start), count


def _stepped(step: Step, count: Count, deep: bool) -> Floats:
    """Average the law over the number of steps. Once a batch leaves the law as it was, so will all later ones."""
    flow, law = Flow(step, deep), np.full(step.size, -np.inf)
    done, seen = 0, 0
    log_floor = -math.inf if deep else LOG_SHALLOW - NEGLIGIBLE
    with progress("Solving", LIBRARY_DELAY) as show:
        while count.poisson or done < count.mean:
            batch, updates = horizons.batch_after(done), flow.updates
            if count.poisson:
                steps = np.arange(done, done + batch)
                flow.advance(steps * math.log(count.mean) - count.mean - gammaln(steps + 1), law)
            else:
                flow.advance(np.zeros(batch := int(min(batch, count.mean - done))))
            done += batch
            show(int(min(done, count.mean)), int(count.mean))
            batches_left = max((count.mean + count.margin - done) / batch, 1)
            if done < count.mean and flow.spread(log_floor) * batches_left < horizons.SETTLED:
                if count.poisson:
                    return np.logaddexp(law, count.log_tail(done - 1, done)[0] + flow.log_law)
                done = int(count.mean) - (int(count.mean) - done) % batch
            if count.poisson and done > count.mean:
                found, seen = seen, int((law > -np.inf).sum())
                least = law[law > -np.inf].min() - NEGLIGIBLE if found == seen else -math.inf
                if count.log_tail(done - 1, done)[0] < max(least, log_floor):
                    return law
            foreseen = flow.updates + (count.mean - done) / batch * (flow.updates - updates)
            if flow.updates > horizons.TRIAL_UPDATES and foreseen > horizons.MOST_UPDATES:
                raise horizons.unsettled(step, count)
    return flow.log_law
