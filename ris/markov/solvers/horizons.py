"""A chain up to a fixed number of steps or a fixed time: the probability of a hit, and its law.

By uniformisation, a time is a Poisson number of steps. Small chains are squared, and the others are stepped. Both run
in plain floats first, and again with numbers that cannot underflow if the value is too small for that.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from ris.core.logs import group_log_sum, log, log_sum, logs
from ris.core.progress import LIBRARY_DELAY, progress
from ris.core.protocols import Floats
from ris.markov.chains import ChainData, moves
from ris.markov.solvers import stepping
from ris.markov.solvers.stepping import FLUSHED, Flow, Step
from ris.markov.solvers.sums import SHORT_SOLVE, TooHard, log_value, path_sum

MOST_UPDATES = 3e11  # Stepping may take so many multiplications, which is some minutes.
TRIAL_UPDATES = 1e10  # A run that would need more than that gets so many, in which it may settle.
LOAD_UPDATES = 2e8  # Loading the stepping kernel takes as long as so many multiplications.
SQUARING_COST = 0.06, 1.0  # A dense multiplication costs this much of a sparse one, in floats and in wide numbers.
HEADROOM = 1.02  # Steps come this much faster than any state moves, so that the chain has no period.
NEGLIGIBLE = 30  # What is this far below the value, in ln, is left out.
SETTLED = 2e-11  # A geometric series may stand for the steps still to come if it has this relative error.
BULK = 10  # A Poisson law lies within so many standard deviations of its mean.
SPARE_STEPS = 60  # A law with a low mean needs so many steps more.
PERIOD = 60  # A batch of steps is a multiple of this, and so of a chain's likely periods.
GROWTH = 4  # A batch is about this many times shorter than all those before it.


@dataclass(frozen=True)
class Count:
    """How many steps a path may take: ``mean`` of them, or a Poisson number."""

    mean: float
    poisson: bool

    @property
    def margin(self) -> float:
        """How far from the mean the number may well be."""
        return BULK * math.sqrt(self.mean) if self.poisson else 0

    def log_tail(self, first: int, last: int) -> Floats:
        """ln P[more than t steps], for t from ``first`` up to ``last``."""
        steps, low = np.arange(first, last), max(int(self.mean - self.margin), 0)
        if not self.poisson or last <= low:
            return np.where(steps < self.mean, 0.0, -np.inf)
        counts = np.arange(low + 1, max(last, self.mean) + self.margin + SPARE_STEPS)
        log_mass = np.append(0, np.cumsum(np.log(self.mean / counts)))
        tail = np.logaddexp.accumulate(log_mass[::-1])[::-1] - log_sum(log_mass)
        return np.where(steps < low, 0.0, tail[np.maximum(steps + 1 - low, 0)])


def log_hit_within(chain: ChainData, horizon: int) -> float:
    """ln P[a hit within so many steps]."""
    if not chain.live[chain.graph.start]:
        return log_value(chain)
    count = Count(moves(chain, horizon), poisson=False)
    return _log_hit(chain, chain.log_p, count, MOST_UPDATES) if count.mean else -math.inf


def log_hit_by(chain: ChainData, horizon: float, most: float = MOST_UPDATES) -> float:
    """ln P[a hit by the horizon], for a chain of rates without self-loops, in at ``most`` so many multiplications."""
    if not chain.live[chain.graph.start]:
        return log_value(chain)
    if not horizon:
        return -math.inf
    rate = uniform_rate(chain.exit_rate[chain.live], horizon)
    return _log_hit(chain, chain.log_weights - math.log(rate), Count(rate * horizon, poisson=True), most)


def uniform_rate(exit_rates: Floats, horizon: float) -> float:
    """The rate of the steps that stand for a time."""
    rate = max(HEADROOM * float(exit_rates.max()), 1 / horizon)
    if rate * horizon == math.inf:
        raise ValueError(f"the horizon {horizon:g} times the fastest rate is beyond the range of floats")
    return rate


def batch_after(done: int) -> int:
    """How many steps to take next."""
    return PERIOD * max(done // (GROWTH * PERIOD), 1)


def squaring_cost(step: Step, count: Count, deep: bool) -> float:
    """What `squared` takes, in multiplications of a sparse step."""
    products = 2 * math.log2(count.mean) + count.poisson * (stepping.TAYLOR_TERMS + math.log2(step.size))
    return products * step.size**3 * SQUARING_COST[deep]


def squared(step: Step, count: Count, deep: bool) -> Floats:
    """ln of the law after the steps, with the two last states of `Step.dense`."""
    if count.poisson:
        power = stepping.log_exponential(step.dense(), count.mean, deep)
    else:
        power = stepping.log_power(step.dense(), int(count.mean), deep)
    starts = np.flatnonzero(step.log_start > -np.inf)
    return np.logaddexp.reduce(step.log_start[starts, None] + power[starts])


def unsettled(step: Step, count: Count) -> TooHard:
    """The error for a horizon that takes too many steps."""
    return TooHard(
        f"the horizon spans {count.mean:.3g} steps of {step.size:,} states, over which the chain does not "
        "settle: too many to solve"
    )


def _log_hit(chain: ChainData, log_p: Floats, count: Count, most: float) -> float:
    """For a step that takes each edge with the chance exp(``log_p``), and else stays."""
    step = _step(chain, log_p, count.poisson)
    if step.size > stepping.DENSE and count.mean * step.cost > TRIAL_UPDATES:
        with suppress(TooHard):
            if (limit := _limit(chain, log_p, count)) is not None:
                return limit
    log_dropped = math.log(FLUSHED * step.cost) + math.log(count.mean + count.margin + SPARE_STEPS)
    found = _solve(step, count, most, log_dropped + NEGLIGIBLE)
    return min(found if found > log_dropped + NEGLIGIBLE else _solve(step, count, most, -math.inf), 0.0)


def _step(chain: ChainData, log_p: Floats, may_idle: bool) -> Step:
    """The step over the states that can still hit."""
    graph, live = chain.graph, chain.live
    src, dst = graph.src, graph.dst
    possible = live[src] & (log_p > -np.inf)
    hit, inner, loop = graph.target[dst], live[dst], src == dst
    log_stay, log_hit, log_lost = (
        group_log_sum(src[edges], log_p[edges], graph.size)[live]
        for edges in (possible & loop, possible & hit, possible & ~hit & ~inner)
    )
    if may_idle:
        log_stay = np.log1p(-np.bincount(src[possible], np.exp(log_p[possible]), graph.size)[live])
    log_start = np.where(np.flatnonzero(live) == graph.start, 0.0, -np.inf)
    kept, place = possible & inner & ~loop, np.cumsum(live) - 1
    return Step(place[src[kept]], place[dst[kept]], log_p[kept], log_stay, log_hit, log_lost, log_start)


def _limit(chain: ChainData, log_p: Floats, count: Count) -> float | None:
    """The value with no horizon, if the paths that hit are all but sure to do so in time.

    If they take at most τ steps on average from any state, each e·τ steps leave at most 1/e of them under way.
    """
    graph = chain.graph
    log_v = path_sum(graph, chain.log_p, chain.log_reward, rounds=SHORT_SOLVE)
    log_wait = -group_log_sum(graph.src, log_p, graph.size)[graph.src]
    timed = np.where(log_p > -np.inf, log_wait, 0.0) + np.logaddexp(chain.log_reward, log_v[graph.dst])
    seen = log_v > -np.inf
    log_longest = (path_sum(graph, chain.log_p, timed, rounds=SHORT_SOLVE)[seen] - log_v[seen]).max()
    in_time = log(count.mean - count.margin) > log_longest + 1 + math.log(NEGLIGIBLE)
    return min(float(log_v[graph.start]), 0.0) if in_time else None


def _solve(step: Step, count: Count, most: float, log_floor: float) -> float:
    """Step for as long as that is cheaper than squaring. A value below the floor need not be right."""
    deep = log_floor == -math.inf
    if step.size > stepping.DENSE:
        if (found := _stepped(step, count, log_floor, min(TRIAL_UPDATES, most), most)) is None:
            raise unsettled(step, count)
        return found
    cost = squaring_cost(step, count, deep)
    if cost > LOAD_UPDATES and (found := _stepped(step, count, log_floor, cost, cost)) is not None:
        return found
    return float(squared(step, count, deep)[-1])


def _stepped(step: Step, count: Count, log_floor: float, trial: float, most: float) -> float | None:
    """None if, after the multiplications of a ``trial``, it looks like taking more than ``most``.

    Once a batch of steps shrinks the chance of every state by the same factor, so will all later ones. Those are then
    summed as a geometric series.
    """
    flow = Flow(step, deep=log_floor == -math.inf)
    total, done = -math.inf, 0
    shrunk = 0.0  # ln of the factor by which the batches that were skipped would have shrunk the flow
    with progress("Solving", LIBRARY_DELAY) as show:
        while True:
            batch, updates = batch_after(done), flow.updates
            weights = count.log_tail(done, done + batch) + shrunk
            weights = weights[weights + flow.log_mass > max(total, log_floor) - NEGLIGIBLE]
            hit, ended = flow.advance(weights)
            total, done = float(np.logaddexp(total, hit)), done + batch
            if len(weights) < batch or flow.log_mass == -math.inf:
                return total
            show(int(min(done, count.mean)), int(count.mean))
            if count.mean - done > batch + count.margin:
                decay = float(np.logaddexp(0, ended - shrunk - flow.log_mass))  # -ln of the factor, with no subtraction
                batches = _batches_left(count, done, batch, decay)
                log_series = _log_series(decay, batches)
                unseen = max(total, log_floor) - NEGLIGIBLE - math.log(step.size * (count.mean / batch))
                if batches * batch > count.margin and flow.spread(unseen) * (1 + math.exp(log_series)) < SETTLED:
                    total = float(np.logaddexp(total, hit + log_series))
                    if count.poisson:
                        return total
                    count, done, shrunk = Count((count.mean - done) % batch, False), 0, shrunk - decay * batches
            if flow.updates > trial and flow.updates + (count.mean - done) / batch * (flow.updates - updates) > most:
                return None


def _batches_left(count: Count, done: int, batch: int, decay: float) -> float:
    """The whole batches that are left, or as many as shrink the law like a Poisson number of steps."""
    if not count.poisson:
        return (count.mean - done) // batch
    rate = decay / batch
    return (count.mean * (-math.expm1(-rate) / rate if rate else 1) - done) / batch


def _log_series(decay: float, terms: float) -> float:
    """ln Σ exp(-j·decay), for j from 1 to ``terms``."""
    if terms <= 0 or decay * terms < np.finfo(float).eps:
        return log(terms)
    return math.log(math.expm1(-decay * terms) / math.expm1(-decay)) - decay


# The law of a chain after so many steps, or at a fixed time. A state with no edges keeps what reaches it.

LOG_SHALLOW = -200  # In plain floats, a chance above this is right.


def log_law(chain: ChainData, log_start: Floats, horizon: float, *, has_rates: bool, deep: bool) -> Floats:
    """ln of the chance of each state. Unless ``deep``, only those above LOG_SHALLOW are right."""
    if not horizon or (log_mass := float(log_sum(log_start))) == -math.inf:
        return log_start
    step, count = _step_of_all(chain, log_start - log_mass, horizon, has_rates)
    cost = squaring_cost(step, count, deep)
    if step.size <= stepping.DENSE and cost < max(count.mean * step.cost, LOAD_UPDATES):
        return log_mass + squared(step, count, deep)[: step.size]
    return log_mass + _stepped_law(step, count, deep)


def _step_of_all(chain: ChainData, log_start: Floats, horizon: float, has_rates: bool) -> tuple[Step, Count]:
    graph = chain.graph
    moves = (graph.src != graph.dst) & (chain.log_weights > -np.inf)
    src, dst, size = graph.src[moves], graph.dst[moves], graph.size
    if has_rates:
        exit_rate = np.bincount(src, np.exp(chain.log_weights[moves]), size).astype(float)
        rate = uniform_rate(exit_rate, horizon)
        log_move, log_stay = chain.log_weights[moves] - math.log(rate), np.log1p(-exit_rate / rate)
        count = Count(rate * horizon, poisson=True)
    else:
        log_loop = group_log_sum(graph.src[~moves], chain.log_p[~moves], size)
        log_move, log_stay = chain.log_p[moves], np.where(np.bincount(src, minlength=size), log_loop, 0.0)
        count = Count(int(horizon), poisson=False)
    never = logs(np.zeros(size))
    return Step(src, dst, log_move, log_stay, never, never, log_start), count


def _stepped_law(step: Step, count: Count, deep: bool) -> Floats:
    """Average the law over the number of steps. Once a batch leaves the law as it was, so will all later ones."""
    flow, law = Flow(step, deep), np.full(step.size, -np.inf)
    done, seen = 0, 0
    log_floor = -math.inf if deep else LOG_SHALLOW - NEGLIGIBLE
    with progress("Solving", LIBRARY_DELAY) as show:
        while count.poisson or done < count.mean:
            batch, updates = batch_after(done), flow.updates
            if count.poisson:
                steps = np.arange(done, done + batch)
                flow.advance(steps * math.log(count.mean) - count.mean - gammaln(steps + 1), law)
            else:
                flow.advance(np.zeros(batch := int(min(batch, count.mean - done))))
            done += batch
            show(int(min(done, count.mean)), int(count.mean))
            batches_left = max((count.mean + count.margin - done) / batch, 1)
            if done < count.mean and flow.spread(log_floor) * batches_left < SETTLED:
                if count.poisson:
                    return np.logaddexp(law, count.log_tail(done - 1, done)[0] + flow.log_law)
                done = int(count.mean) - (int(count.mean) - done) % batch
            if count.poisson and done > count.mean:
                found, seen = seen, int((law > -np.inf).sum())
                least = law[law > -np.inf].min() - NEGLIGIBLE if found == seen else -math.inf
                if count.log_tail(done - 1, done)[0] < max(least, log_floor):
                    return law
            foreseen = flow.updates + (count.mean - done) / batch * (flow.updates - updates)
            if flow.updates > TRIAL_UPDATES and foreseen > MOST_UPDATES:
                raise unsettled(step, count)
    return flow.log_law
