"""Estimates a `Simulation`, and says when the answer is not to be trusted."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from ris.core.diagnostics import ENOUGH
from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.protocols import Floats, NoHitError, Rng, Sampler, equip
from ris.core.results import Estimate, warned, without_interval
from ris.static.fallbacks import by_subsets, nothing_found
from ris.static.schemes.exploration import Spent
from ris.static.schemes.samplers import weighted_sampler
from ris.static.schemes.subset import subset_sampler
from ris.static.simulation import Simulation
from ris.static.steered import LONGEST_ROOM, SteeredEvent
from ris.static.tilting.climbing import SPENT, UNCHECKED, UNSETTLED, Climb, Climber
from ris.static.tilting.moves import completed

BLOCK_COST = 100_000  # microseconds; it sets the runs in a block, within the next two bounds
SMALLEST_BLOCK, LARGEST_BLOCK = 256, 4096
FEWEST_DRAWS = 5000  # a law fitted to some hundred runs has thin spots that fewer draws would not meet
MOST_COST = 1e9  # microseconds that the runs may take, unless n or a budget is given,
HOPELESS_COST = 1e7  # or where they will get no interval
SUBSET_COST, SUBSET_TIME = 150, 1e7  # microseconds: the most for a run of the simulator, and for subset simulation,
SUBSET_REACH = 1e-40  # it is not tried if even the level at which the search stalled is less likely than this
BLOCK_SLACK, CALLS_SLACK = 0.95, 100  # a budget's room for a block that has to be run again, and for odd rows

NOTICED = 0.01  # the share of the value that may need uniforms next to 1
OUTRUNNING = 0.2  # and that may come from runs with more variates than are steered
REPLAYED = 100  # runs that reach the threshold, which are made again with other unsteered numbers;
REPEATING = 0.25  # at least this share must reach it again
SEEN_BLINDLY = 1e-3  # an event as likely as this is met by ordinary runs, and needs no direction

NO_DIRECTION = (
    "The score gives no direction: every run that fell short of the threshold scored {:.6g}. Return a score that grows "
    "as a run comes nearer to the event, such as the greatest load so far, and not whether it happened."
)
STALLED = (
    "No run reached the threshold {:.6g}: the search stalled at the score {:.6g}, beyond which the score gives no "
    "direction, or which it cannot pass."
)
BY_SUBSETS = (
    "No sampling law fitted the event. Subset simulation misses a way to it along which the score does not rise."
)
UNIFORMS = (
    "The best runs have uniform variates within 1e-13 of 1, where floats run out. If the score depends on 1 - u, write "
    "u in its place, or use the generator's own method for the law."
)
TOO_LONG = (
    f"The runs take more variates than can be steered, which is {LONGEST_ROOM:,} from each call of rng in the code. "
    "The value is too low if the event needs rare values of the later ones."
)
UNSTEERED = (
    "Some of the simulator's random numbers cannot be steered, such as those of rng.shuffle or of a spawned generator. "
    "The value is too low if the event needs rare values of them."
)


def estimate_simulation(model: Simulation, job: Job) -> Estimate:
    """Steer the simulator, learn a law for its variates, and sample that afresh."""
    rng = job.rng()
    event = SteeredEvent(model, rng)
    if event.is_common:
        crude = equip(lambda n, rng: event.crude(n, rng), block_size=_block_size(event))
        return replace(job, n=_most_draws(event, job, MOST_COST)).run(crude, "crude", calls=event.calls)
    climber = Climber(event, rng)
    try:
        climb = climber.learn()
    except Spent:
        return nothing_found(job, event.calls, SPENT, *_obstacles(event))
    has_failed = climb is None or climb.doubt == UNSETTLED
    if has_failed and climber.log_reached > math.log(SUBSET_REACH) and (result := _tried_subsets(event, job, rng)):
        return result
    if climb is None:
        reason = _no_direction(event) or STALLED.format(event.threshold, event.highest)
        return nothing_found(job, event.calls, reason, *_obstacles(event))
    event.runs.is_learning = False
    doubts = _doubts(event, climb, rng)
    is_sound = not any(doubts.values())
    job = replace(job, n=_most_draws(event, job, MOST_COST if is_sound else HOPELESS_COST))
    result = warned(job.run(_sampler(event, climb, job), str(climb.law), calls=event.calls), *doubts)
    return result if is_sound else without_interval(result, log_most=0.0)


def _tried_subsets(event: SteeredEvent, job: Job, rng: Rng) -> Estimate | None:
    """Subset simulation, where it can be afforded and reaches the threshold. It follows regions however thin."""
    if event.budget or job.n or event.cost > SUBSET_COST or _no_direction(event) or event.best_is_saturated:
        return None
    try:
        sampler = subset_sampler(event, rng)
    except NoHitError:
        return None
    event.runs.is_learning = False
    result = by_subsets(sampler, job, most_calls=SUBSET_TIME / event.cost, searched=event.calls)
    is_sound = result.effective_size >= ENOUGH and not event.runs.program.bypassed
    return warned(result if is_sound else without_interval(result, log_most=0.0), BY_SUBSETS, *_obstacles(event))


def _sampler(event: SteeredEvent, climb: Climb, job: Job) -> Sampler:
    def refuse(_: Floats) -> None:
        raise event.failure()

    sample = weighted_sampler(climb.law, climb.log_scale, read=lambda u: event.read(u)[:2], refuse=refuse)
    return equip(sample, block_size=_block_size(event), min_draws=min(FEWEST_DRAWS, (job.n or DEFAULT_BUDGET) // 2))


def _block_size(event: SteeredEvent) -> int:
    size = int(np.clip(BLOCK_COST / event.cost, SMALLEST_BLOCK, LARGEST_BLOCK))
    return event.runs.block_size(size) or size


def _most_draws(event: SteeredEvent, job: Job, cost: float) -> int:
    if event.budget is None:
        return job.n or int(cost / event.cost)
    program, left = event.runs.program, event.budget - event.calls
    affordable = BLOCK_SLACK * left - CALLS_SLACK if program.in_blocks else left / program.least_n
    return max(min(job.n or DEFAULT_BUDGET, int(affordable)), 2)


def _doubts(event: SteeredEvent, climb: Climb, rng: Rng) -> dict[str, bool]:
    """Warnings, each with whether it leaves no interval."""
    doubts = {climb.doubt: climb.doubt != UNCHECKED} if climb.doubt else {}
    if climb.log_scale < math.log(SEEN_BLINDLY) and (flat := _no_direction(event)):
        doubts[flat] = True
    u, weights = climb.points.u, special.softmax(climb.points.log_weights)
    if u.shape[1] != event.dimension:  # the rooms were still growing
        return doubts | {UNSETTLED: True}
    if weights @ event.saturated(u) > NOTICED:
        doubts[UNIFORMS] = True
    if weights @ event.outran(climb.points.counts) > OUTRUNNING:
        doubts[TOO_LONG] = True
    if event.runs.program.bypassed:
        again = event.margins_or_nan(completed(u[rng.choice(len(u), REPLAYED, p=weights)], rng))
        doubts[UNSTEERED] = bool(np.mean(again < 0) < REPEATING)
    return doubts


def _no_direction(event: SteeredEvent) -> str | None:
    return NO_DIRECTION.format(event.lowest) if event.lowest == event.highest else None


def _obstacles(event: SteeredEvent) -> list[str]:
    """What may have kept a search from the threshold."""
    return [UNIFORMS] * event.best_is_saturated + [UNSTEERED] * event.runs.program.bypassed
