"""`repair`: audit a sampler, and if that finds anything, fit a proposal and put the two together."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ris.adaptive.proposal import Proposal
from ris.audit.fitting import LACKING, PLAIN_SHARE, Fitter, Trial
from ris.audit.pilot import Cap
from ris.audit.sampler import DROPPED, Repaired
from ris.audit.search import Search
from ris.audit.spikes import plain_aims
from ris.audit.tally import Tally
from ris.audit.unseen import Joined, goal_beyond
from ris.core.blocks import BLOCK_SIZE, SamplerSource, run_blocks
from ris.core.logs import exp, show
from ris.core.moments import Moments, Wanted
from ris.core.progress import LIBRARY_DELAY, keeping, progress
from ris.core.protocols import Hooks, Sampler, equip
from ris.core.streams import Purpose, choose_seed, stream
from ris.steering.checks import Unsteerable, steer
from ris.steering.runner import Program, quiet

PILOT_BLOCKS, CHECK_BLOCKS, FEWEST_DRAWS = 4, 16, 1024
ADDED_VARIANCE = 0.1  # of the rest, that steering only some of the draws may add
SLIGHT_VARIANCE = 0.04  # of the squared mean: a smaller variance is not worth more steering
LEAST_RATE_IN_BLOCKS, LEAST_RATE = 1 / 4, 1 / 64  # of steering: in blocks, and one draw at a time
CHEAP_VARIATES = 32  # in blocks, a sampler that takes no more has all its draws steered
BLOCK_NUMBERS, BLOCK_STEPS, SMALLEST_BLOCK = 1 << 18, 8000, 32  # a block's variates, its single steps, and its draws
PATIENCE = 4  # times the steps that a search allows a draw
CARRYING = 1e-3  # of the mean: a draw that adds so much shows how large a Y can matter
NEEDED, DOUBTFUL = 1e-3, 1e-6  # of the mean: what a failed draw may add at that size, and at the largest ever seen
SURE, CARRIERS, TOLERANCE = 6, 100, 0.01  # a gap from the truth: standard errors, effective draws, and relative size


def repair(sampler: Sampler, *, seed: int | None = None) -> Sampler:
    """Return a sampler with the same mean, which also draws the regions that the audit finds.

    The ordinary draws are capped at a size that a pilot run seldom exceeds. What lies above the cap is estimated
    from steered draws, which mix the sampler's own law with laws around those regions, and are weighted to match. So
    the mean is the same however the search fares. If it finds nothing, the result makes the original's very draws.

    It cannot mend a wrong likelihood ratio, a wrong test for the event, or a region that the sampler can never reach.
    Those change the mean, and the mean is kept. If the sampler's ``log_truth`` shows such a fault, it warns.

    Args:
        sampler: A function ``(n, rng)`` that returns n independent draws, as an array or as `ris.Draws`.
        seed: A whole number that fixes the search. By default a new one is chosen.

    Returns:
        A sampler for `ris.estimate` and `ris.certify`. It keeps ``log_truth`` and ``bias``, but not ``log_moment``.

    Raises:
        ValueError: If the sampler cannot be steered, as when it takes its random numbers in compiled code.
        SamplerError: If the sampler raises, or returns anything but n valid draws.
        KeyboardInterrupt: On Ctrl-C. Its ``so_far`` is the repair as far as it got, which keeps the mean too; or None.

    Example:
        >>> import numpy as np
        >>> import ris
        >>> def sampler(n, rng):  # P[|Z| > 5], which is 5.7e-7, drawn around 5 alone
        ...     z = rng.normal(5, 1, n)
        ...     return (abs(z) > 5) * np.exp(12.5 - 5 * z)
        >>> for each in (sampler, ris.repair(sampler, seed=1)):
        ...     print(f"{ris.estimate(each, n=200_000, seed=1).value:.0e}")
        3e-07
        6e-07

    References:
        Glasserman and Wang (1997) for the fault; Hesterberg (1995) for defensive mixtures.
    """
    if not callable(sampler):
        raise TypeError(f"ris.repair takes a sampler (n, rng) -> draws, not a {type(sampler).__name__}")
    seed, hooks = choose_seed(seed), Hooks(sampler)
    kept: dict[str, Any] = {
        name: getattr(sampler, name) for name in ("log_truth", "bias", "min_draws") if hasattr(sampler, name)
    }
    repaired, log_lost = None, -math.inf
    try:
        with keeping(lambda: repaired), progress("Repairing", LIBRARY_DELAY) as advance:
            pilot = _drawn(sampler, PILOT_BLOCKS, seed, 0)
            with quiet():
                for done, (latest, log_dropped) in enumerate(_repairs(sampler, pilot, seed), 1):
                    repaired, log_lost = replace(latest, **kept), log_dropped
                    advance(done, None)
    except Unsteerable as why:
        raise ValueError(f"the sampler cannot be repaired, because it cannot be steered: {why}") from None
    if log_lost > -math.inf:
        warnings.warn(
            f"{DROPPED}. The original makes them with a probability of about {show(log_lost, 1)}.", stacklevel=2
        )
    kept |= {name: getattr(sampler, name) for name in ("block_size", "releases_gil") if hasattr(sampler, name)}
    result = repaired or equip(partial(_unchanged, sampler), **kept)
    if kept.get("log_truth") is not None and not hooks.bias:
        _hold_against(kept["log_truth"], _drawn(result, CHECK_BLOCKS, seed, 1))
    return result


def _unchanged(sampler: Sampler, n: int, rng: np.random.Generator) -> object:
    return sampler(n, rng)


def _drawn(sampler: Sampler, blocks: int, seed: int, position: int) -> Moments:
    source = SamplerSource(sampler, Wanted(centred=(2, 3)), seed, Purpose.REPAIR, position)
    moments = run_blocks(source, 0, max(blocks * min(source.block_size, BLOCK_SIZE), FEWEST_DRAWS)).total()
    if moments.capped:
        raise ValueError("the sampler cannot be repaired, because it cuts paths short")
    return moments


def _repairs(sampler: Sampler, pilot: Moments, seed: int) -> Iterator[tuple[Repaired, float]]:
    """Ever better repairs, if one is called for, each with ln of the chance of the dropped draws that could matter."""
    rng, cap = stream(seed, Purpose.REPAIR, 2), Cap.of(pilot)
    search = Search(steer(sampler, rng), goal_beyond(pilot, LACKING), rng)
    search.explore([])
    fitter = Fitter.of(search, cap.level)
    spikes, is_sure = fitter.spikes(plain_aims(search.program.layout))
    if is_sure or cap.excess > cap.variance or _is_lacking(pilot, Tally(search)):
        for fit in fitter.fits(spikes, max(cap.variance, 2 * pilot.log_mean + math.log(SLIGHT_VARIANCE))):
            yield _assembled(fitter, *fit, pilot)


def _is_lacking(pilot: Moments, tally: Tally) -> bool:
    """Has the audit found much that the pilot has not, or a variance that may be infinite?"""
    joined = {k: Joined(pilot, tally, k, centred=k > 1) for k in LACKING}
    is_endless = bool(pilot.squares) and joined[2].is_open_ended
    return is_endless or any(joined[k].exceeds_sample(share) for k, share in LACKING.items())


def _assembled(fitter: Fitter, proposal: Proposal, trial: Trial, pilot: Moments) -> tuple[Repaired, float]:
    program = replace(fitter.program, limit=PATIENCE * fitter.program.limit)
    log_mean = float(np.logaddexp(pilot.log_mean, trial.log_mean(trial.log_weights)))
    rate = _rate(program, trial, Cap.of(pilot), log_mean)
    log_size = trial.log_y[trial.log_weights > log_mean + math.log(CARRYING)].max(initial=fitter.log_cap)
    log_needed = math.log(NEEDED) + (min(log_mean - log_size, 0.0) if log_size > -math.inf else 0.0)
    log_doubtful = math.log(DOUBTFUL) + log_mean - max(fitter.search.largest, 0.0)
    log_lost = trial.log_mean(trial.log_ratio[np.isnan(trial.log_y) & (trial.log_ratio <= log_needed)])
    is_told = log_lost > log_doubtful  # then the sampler need not say it again
    repaired = Repaired(
        program,
        proposal,
        fitter.log_cap,
        rate,
        log_needed,
        math.inf if is_told else log_doubtful,
        _block_size(fitter, rate),
    )
    return repaired, log_lost if is_told else -math.inf


def _rate(program: Program, trial: Trial, cap: Cap, log_mean: float) -> float:
    """The share of the draws to steer. A short trial can miss the ordinary tail, so the pilot's is counted too."""
    least = max(CHEAP_VARIATES / program.layout.dimension, LEAST_RATE_IN_BLOCKS) if program.in_blocks else LEAST_RATE
    log_added = max(trial.log_mean(2 * trial.log_weights), cap.excess - math.log(PLAIN_SHARE))
    log_removed = trial.log_mean(trial.log_excess + trial.log_weights)
    log_rest = max(cap.variance, min(2 * log_mean + math.log(SLIGHT_VARIANCE), log_removed))
    needed = exp(log_added - log_rest) / ADDED_VARIANCE if log_rest > -math.inf else 1.0
    return min(max(needed, least), 1.0)


def _block_size(fitter: Fitter, rate: float) -> int:
    """Smaller blocks tell `ris.certify` that the draws are costly."""
    most = BLOCK_NUMBERS / fitter.program.layout.dimension
    if not fitter.program.in_blocks:
        most = min(most, BLOCK_STEPS / fitter.draw_steps / rate)
    return min(Hooks(fitter.program.sampler).block_size(BLOCK_SIZE), 1 << int(math.log2(max(most, SMALLEST_BLOCK))))


def _hold_against(log_truth: float, moments: Moments) -> None:
    if moments.effective_size < CARRIERS:
        return
    gap = moments.log_mean - log_truth
    if moments.mean < 0 or abs(gap) > SURE * moments.relative_error + TOLERANCE:
        warnings.warn(
            f"After repair the mean is {'-' * (moments.mean < 0)}{show(gap, 3)} times what log_truth says. A repair "
            "keeps the mean, so it cannot mend a wrong likelihood ratio: check that, the test for the event, and the "
            "truth. If they are right, the rest lies where the search has not been.",
            stacklevel=3,
        )
