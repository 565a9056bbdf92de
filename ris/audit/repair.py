"""`repair`: audit a sampler, and if that finds anything, fit a proposal and put the two together.

The audit's regions carry a moment, where the best proposal follows the mean. So each is refitted to its own part of the
mean, however small that is. Then the search is run again on the variance that is left, since a heavy region hides the
lighter ones.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ris.adaptive.proposal import MixturePart, Normals, Proposal, defensive
from ris.audit.repaired import DROPPED, Aim, Repaired, Spike, aims_of, is_in_reach, plain_aims, probed_spike, run
from ris.audit.search import NOTABLE, Search
from ris.audit.shifts import log_excess
from ris.audit.tally import Tally, by_order
from ris.audit.unseen import LIKELY, MATERIAL, Joined, goal_beyond, log_lower_bound
from ris.core.blocks import BLOCK_SIZE, SamplerSource, draws_per_block, run_blocks
from ris.core.diagnostics import ENOUGH, ROUNDING
from ris.core.logs import exp, log, log_total, show
from ris.core.moments import Moments, Wanted
from ris.core.progress import LIBRARY_DELAY, keeping, progress
from ris.core.protocols import Floats, Hooks, Ints, Mask, Sampler, equip
from ris.core.streams import Purpose, choose_seed, stream
from ris.steering.checks import Unsteerable, new_seeds, steer
from ris.steering.meter import Meter
from ris.steering.runner import MOST_VARIATES, Program, Runs, quiet

PILOT_BLOCKS = 4  # The pilot draws so many blocks of the original sampler.
CHECK_BLOCKS = 16  # So many blocks of the result are held against its truth.
FEWEST_DRAWS = 1024  # Either makes so many draws, however small the blocks.
LACKING = {1: MATERIAL, 2: 1.0, 3: 20.0}  # A repair is worth its time if the pilot lacks this share of a moment.

TRIAL_NUMBERS = 1 << 18  # A trial in blocks, and a block of the result, has about so many coordinates in all.
TRIAL_STEPS = 60_000  # A trial that makes its draws one at a time takes about so many steps.
OWN_STEPS = 100  # Steering one draw by itself counts as so many of them.
FEWEST_ROWS = 96  # A trial makes so many draws, however costly they are.
MOST_ROWS = 4096  # More would slow a repair and hardly improve its fit.
PROBE_PARTS = 8  # A spike is probed with one part in so many of a trial's draws.
FEWEST_PROBES = 32  # It is probed with so many at least.
REFITS = 3  # The laws take so many steps of cross-entropy after each search.
MOST_SEARCHES = 4  # Where draws are cheap, the variance that is left is searched so many times, and otherwise once.
COSTLY_STEPS = 1000  # It is not searched if each draw has to be made by itself, and takes so many steps.
REGION_NUMBERS = 2048  # The laws for one order have about so many coordinates in all.
FEWEST_REGIONS = 4  # There is room for so many of them, however long the paths.
ALIKE = 0.25  # Two laws are one if their squared distance, in spreads, is below this.
SAME_BASE = 2.0  # Two spikes are one if that of their bases is below this.
PLAIN_SHARE = 0.4  # This share of the draws keeps the sampler's own law, so no weight can exceed its inverse.
FITTING_PLAIN_SHARE = 0.1  # Only this share does in a trial that serves to refit.

ADDED_VARIANCE = 0.1  # Steering only some of the draws may add this share to the rest of the variance.
SLIGHT_VARIANCE = 0.04  # A smaller relative variance is not worth more steering.
LEAST_RATE = 1 / 64  # At least this share of the draws is steered, if that is done one at a time.
LEAST_RATE_IN_BLOCKS = 1 / 4  # At least this share is, if it is done in blocks.
CHEAP_VARIATES = 32  # In blocks, a sampler that takes no more variates has all its draws steered.
BLOCK_STEPS = 8000  # A block of the result takes about so many steps, if its draws are steered one at a time.
SMALLEST_BLOCK = 32  # It has so many draws, however costly they are.

PATIENCE = 4  # A draw of the result may take so many times the steps that a search allows.
CARRYING = 1e-3  # A draw that adds this share of the mean shows how large a Y can matter.
NEEDED = 1e-3  # A failed draw is an error if, at that size, it would add this share of the mean.
DOUBTFUL = 1e-6  # It is a warning if, at the largest size ever seen, it would add this share.

LEAST_EFFECTIVE = 100  # A mean is held against the truth only if its effective sample size is at least this.
SURE = 6  # It may then be off by so many standard errors.
TOLERANCE = 0.01  # It may be off by this share beyond those, since a truth is often rounded.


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
    kept = _attributes(sampler, "log_truth", "bias", "min_draws")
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
        chance = show(log_lost, 1)
        warnings.warn(f"{DROPPED}. The original makes them with a probability of about {chance}.", stacklevel=2)
    kept |= _attributes(sampler, "block_size", "releases_gil")
    result = repaired or equip(partial(_unchanged, sampler), **kept)
    if kept.get("log_truth") is not None and not hooks.bias:
        _hold_against(kept["log_truth"], _drawn(result, CHECK_BLOCKS, seed, 1))
    return result


@dataclass(frozen=True)
class _Cap:
    """Where a pilot says to cap the draws, and their variance on each side of that. Every figure is a logarithm."""

    level: float  # of |Y|
    variance: float  # of the capped draws
    excess: float  # the mean square of what lies above it

    @classmethod
    def of(cls, pilot: Moments) -> "_Cap":
        """The size that the pilot has exceeded too seldom to judge by, and a little more against rounding."""
        ordered = np.sort(pilot.top)
        size, above, mean = float(ordered[-ENOUGH - 1]), ordered[-ENOUGH:], abs(pilot.mean)
        capped = pilot.squares - float(((above - mean) ** 2 - (size - mean) ** 2).sum())
        sums = max(capped, 0.0), float(((above - size) ** 2).sum())
        variance, excess = (2 * pilot.shift + log(total) - math.log(pilot.n) for total in sums)
        return cls(pilot.shift + log(size) + ROUNDING, variance, excess)


@dataclass(frozen=True, eq=False)
class _Trial:
    """Those of n draws from a proposal that had an excess or failed. The figures are logarithms."""

    n: int
    z: Floats
    used: Mask
    log_y: Floats
    log_excess: Floats
    log_ratio: Floats

    @property
    def log_weights(self) -> Floats:
        """What each draw adds to the mean, times n."""
        return self.log_excess + self.log_ratio

    def log_mean(self, log_terms: Floats) -> float:
        """The mean over all n draws of terms that are 0 in the others."""
        return log_total(log_terms) - math.log(self.n)


@dataclass(frozen=True, eq=False)
class Fitter:
    """Fits proposals to a search's regions. ``program`` uses blocks only if every draw reads all of z."""

    search: Search
    program: Program
    log_cap: float

    @classmethod
    def of(cls, search: Search, log_cap: float) -> "Fitter":
        """In a block, a short path seems to read as much as the longest, and that would add noise to its weight."""
        program, layout, rng = search.program, search.program.layout, search.rng
        centres = [np.zeros(layout.dimension), *(region.law.means[0] for region in search.notable[:FEWEST_REGIONS])]
        z = np.repeat(centres, FEWEST_REGIONS, axis=0)
        ran, used = run(replace(program, in_blocks=False), z + rng.standard_normal(z.shape), new_seeds(len(z), rng))
        reads_all = bool(used[~np.isnan(ran.scores)].all())
        z = np.repeat(z, FEWEST_REGIONS, axis=0)  # and one row that raises takes its whole block with it
        in_blocks = program.in_blocks and reads_all and program.block(z + rng.standard_normal(z.shape), 0) is not None
        return cls(search, replace(program, in_blocks=in_blocks), log_cap)

    @property
    def draw_steps(self) -> int:
        """The cost of a steered draw that is made by itself."""
        return self.program.usual_steps + OWN_STEPS

    @property
    def rows(self) -> int:
        """How many draws a trial makes."""
        program = self.program
        affordable = TRIAL_NUMBERS / program.layout.dimension if program.in_blocks else TRIAL_STEPS / self.draw_steps
        return int(np.clip(affordable, FEWEST_ROWS, MOST_ROWS))

    @property
    def searches(self) -> int:
        """How often it may search again."""
        if self.program.in_blocks:
            return MOST_SEARCHES if self.search.is_cheap else 1
        return int(self.draw_steps < COSTLY_STEPS)

    def spikes(self, aims: Iterable[Aim]) -> tuple[list[Spike], bool]:
        """The spikes that seem to reach much that the pilot lacks, and whether one of them surely does."""
        goal, spikes, is_sure = self.search.goal, [], False
        bars = {k: goal.log_moments[k] + math.log(share) for k, share in LACKING.items()}
        n = max(self.rows // PROBE_PARTS, FEWEST_PROBES)
        for spike, log_y, log_ratio in filter(
            None, (probed_spike(self.program, aim, n, self.search.rng) for aim in aims)
        ):
            terms = {k: k * log_excess(log_y, self.log_cap) + log_ratio for k in bars}
            if any(log_total(terms[k]) > math.log(len(log_y)) + bar for k, bar in bars.items()):
                spikes.append(spike)
                is_sure |= any(log_lower_bound(terms[k], LIKELY) > bar for k, bar in bars.items())
        return spikes, is_sure

    def fits(self, spikes: Sequence[Spike], log_body: float) -> Iterator[tuple[Proposal, _Trial]]:
        """Ever better proposals, each with a trial. ``log_body`` is ln of the variance up to the cap."""
        new, found, laws = self._laws(self.search, NOTABLE), list[Normals](), list[Normals]()
        if not (new or spikes):
            return
        for searches_left in range(self.searches, -1, -1):
            found, laws = found + new, laws + new
            for step in range(REFITS):
                if step == REFITS - 1:
                    spikes = [*spikes, *self.spikes(self._aims(laws, spikes))[0]]
                laws, spikes, trial = self._refitted(laws, spikes)
                yield self._mixed(laws, spikes, PLAIN_SHARE), trial
            proposal = _reweighed(self._mixed(_distinct([*laws, *found]), spikes, PLAIN_SHARE), trial)
            yield proposal, (trial := self._trial(proposal))
            if not searches_left or not (new := self._left_over(proposal, trial, log_body)):
                break

    def _mixed(self, laws: Sequence[Normals], spikes: Sequence[Spike], plain: float) -> Proposal:
        """The sampler's own law with the share ``plain``, and then the others with equal shares."""
        count, normals = len(laws) + len(spikes), [Normals.joined(laws)] if laws else []
        shares = np.append(plain, np.full(count, (1 - plain) / count))
        return Proposal(self.program.layout, [MixturePart(), *normals, *spikes], shares)

    def _aims(self, laws: Sequence[Normals], spikes: Sequence[Spike]) -> list[Aim]:
        """The jumps that these regions suggest, and that no spike makes yet."""
        known = [Aim(spike.base, spike.part, spike.sign) for spike in spikes]
        for aim in (aim for law in laws for aim in aims_of(self.program.layout, law.means[0])):
            if all(old[1:] != aim[1:] or ((old.base - aim.base) ** 2).sum() > SAME_BASE for old in known):
                known.append(aim)
        return known[len(spikes) :][:FEWEST_REGIONS]

    def _laws(self, search: Search, depth: float) -> list[Normals]:
        """The laws of the heaviest regions of each order, down to this depth below the moment that was known."""
        most, laws = max(REGION_NUMBERS // self.program.layout.dimension, FEWEST_REGIONS), []
        for k, rivals in by_order(search.regions).items():
            laws += [region.law for region in rivals[:most] if region.log_mass > search.goal.log_moments[k] - depth]
        return _distinct(laws)

    def _trial(self, proposal: Proposal) -> _Trial:
        rng, n = self.search.rng, self.rows
        ran, used = run(self.program, z := proposal.draw(n, rng), new_seeds(n, rng))
        excess = log_excess(ran.scores, self.log_cap)
        kept = ((excess > -np.inf) | np.isnan(ran.scores)) & is_in_reach(z, used)
        z, used = z[kept], used[kept]
        return _Trial(n, z, used, ran.scores[kept], excess[kept], proposal.log_ratio(z, used))

    def _refitted(self, laws: list[Normals], spikes: Sequence[Spike]) -> tuple[list[Normals], list[Spike], _Trial]:
        """One step of cross-entropy, on a trial of these laws."""
        trial = self._trial(proposal := self._mixed(laws, spikes, FITTING_PLAIN_SHARE))
        if (hit := trial.log_excess > -np.inf).any():
            proposal = proposal.refitted(trial.z[hit], trial.used[hit], trial.log_weights[hit])
        laws = [law for part in proposal.components if isinstance(part, Normals) for law in part]
        return _distinct(laws), [part for part in proposal.components if isinstance(part, Spike)], trial

    def _left_over(self, proposal: Proposal, trial: _Trial, log_body: float) -> list[Normals]:
        """The regions that carry more of the repaired sampler's variance than its trial has shown in all."""
        first = self.search
        settings = {column.name: getattr(self.program, column.name) for column in fields(Program)}
        settings["meter"] = Meter()
        log_variance = max(log_body, trial.log_mean(2 * trial.log_weights))
        goal = replace(first.goal, log_seen=self.log_cap, log_moments={2: log_variance + math.log(PLAIN_SHARE)})
        search = Search(_Damped(**settings, proposal=proposal), goal, first.rng, keeps_layout=True)
        search.explore([])
        return self._laws(search, 0.0)


@dataclass(eq=False, kw_only=True)
class _Damped(Program):
    """Y times the root of its weight over the greatest weight. Its second moment follows the repaired sampler's."""

    proposal: Proposal

    def __call__(self, z: Floats, seeds: Ints, most: float = MOST_VARIATES) -> Runs:
        outcomes = super().__call__(z, seeds, most)
        log_y, hit = outcomes.scores.copy(), outcomes.scores > -np.inf
        z, used = z[hit], self.layout.used(outcomes.counts[hit])
        damping = (self.proposal.log_ratio(z, used) + math.log(PLAIN_SHARE)) / 2
        log_y[hit] += np.where(is_in_reach(z, used), damping, -np.inf)
        return outcomes._replace(scores=log_y)


def _reweighed(proposal: Proposal, trial: _Trial) -> Proposal:
    """Give each law after the first mostly the share of the trial's weights that it accounts for."""
    if not (hit := trial.log_excess > -np.inf).any():
        return proposal
    own = special.softmax(proposal.log_densities(trial.z[hit], trial.used[hit]), axis=0)
    found = proposal.masses(own, trial.log_weights[hit])[1:] + np.finfo(float).eps
    return replace(proposal, shares=np.append(PLAIN_SHARE, (1 - PLAIN_SHARE) * defensive(found, 0)))


def _squared_distance(law: Normals, old: Normals) -> float:
    return float((((law.means - old.means) / old.spreads) ** 2 + 2 * np.log(law.spreads / old.spreads) ** 2).sum())


def _distinct(laws: Sequence[Normals]) -> list[Normals]:
    kept: list[Normals] = []
    for law in laws:
        if all(_squared_distance(law, old) > ALIKE for old in kept):
            kept.append(law)
    return kept


def _attributes(sampler: Sampler, *names: str) -> dict[str, Any]:
    return {name: getattr(sampler, name) for name in names if hasattr(sampler, name)}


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
    rng, cap = stream(seed, Purpose.REPAIR, 2), _Cap.of(pilot)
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


def _assembled(fitter: Fitter, proposal: Proposal, trial: _Trial, pilot: Moments) -> tuple[Repaired, float]:
    program = replace(fitter.program, limit=PATIENCE * fitter.program.limit)
    log_mean = float(np.logaddexp(pilot.log_mean, trial.log_mean(trial.log_weights)))
    rate = _rate(program, trial, _Cap.of(pilot), log_mean)
    log_size = trial.log_y[trial.log_weights > log_mean + math.log(CARRYING)].max(initial=fitter.log_cap)
    log_needed = math.log(NEEDED) + (min(log_mean - log_size, 0.0) if log_size > -math.inf else 0.0)
    log_doubtful = math.log(DOUBTFUL) + log_mean - max(fitter.search.largest, 0.0)
    log_lost = trial.log_mean(trial.log_ratio[np.isnan(trial.log_y) & (trial.log_ratio <= log_needed)])
    is_told = log_lost > log_doubtful  # then the sampler need not say it again
    bars = log_needed, math.inf if is_told else log_doubtful
    repaired = Repaired(program, proposal, fitter.log_cap, rate, *bars, _block_size(fitter, rate))
    return repaired, log_lost if is_told else -math.inf


def _rate(program: Program, trial: _Trial, cap: _Cap, log_mean: float) -> float:
    """The share of the draws to steer. A short trial can miss the ordinary tail, so the pilot's is counted too."""
    least = max(CHEAP_VARIATES / program.layout.dimension, LEAST_RATE_IN_BLOCKS) if program.in_blocks else LEAST_RATE
    log_added = max(trial.log_mean(2 * trial.log_weights), cap.excess - math.log(PLAIN_SHARE))
    log_removed = trial.log_mean(trial.log_excess + trial.log_weights)
    log_rest = max(cap.variance, min(2 * log_mean + math.log(SLIGHT_VARIANCE), log_removed))
    needed = exp(log_added - log_rest) / ADDED_VARIANCE if log_rest > -math.inf else 1.0
    return min(max(needed, least), 1.0)


def _block_size(fitter: Fitter, rate: float) -> int:
    """Smaller blocks tell `ris.certify` that the draws are costly."""
    most = TRIAL_NUMBERS / fitter.program.layout.dimension
    if not fitter.program.in_blocks:
        most = min(most, BLOCK_STEPS / fitter.draw_steps / rate)
    return min(Hooks(fitter.program.sampler).block_size(BLOCK_SIZE), draws_per_block(most, SMALLEST_BLOCK))


def _hold_against(log_truth: float, moments: Moments) -> None:
    if moments.effective_size < LEAST_EFFECTIVE:
        return
    gap = moments.log_mean - log_truth
    if moments.mean < 0 or abs(gap) > SURE * moments.relative_error + TOLERANCE:
        warnings.warn(
            f"After repair the mean is {'-' * (moments.mean < 0)}{show(gap, 3)} times what log_truth says. A repair "
            "keeps the mean, so it cannot mend a wrong likelihood ratio: check that, the test for the event, and the "
            "truth. If they are right, the rest lies where the search has not been.",
            stacklevel=3,
        )
