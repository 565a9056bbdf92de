"""Fits a proposal to what a search has found.

The audit's regions carry a moment, where the best proposal follows the mean. So each is refitted to its own part of the
mean, however small that is. Then the search is run again on the variance that is left, since a heavy region hides the
lighter ones.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from ris.adaptive.normals import Normals
from ris.adaptive.proposal import Proposal
from ris.audit.bounds import log_floor
from ris.audit.running import log_excess, run
from ris.audit.search import FARTHEST_SHIFT, NOTABLE, Search
from ris.audit.spikes import Aim, Spike, aims_of, probed
from ris.audit.unseen import LIKELY, MATERIAL
from ris.core.protocols import Floats, Ints, Mask, Rng
from ris.steering.checks import new_seeds
from ris.steering.meter import Meter
from ris.steering.runner import MOST_VARIATES, Program, Runs

# For each order, the share of the pilot's moment that it must lack for a repair to be worth its time.
LACKING = {1: MATERIAL, 2: 1.0, 3: 20.0}
PROBE_PARTS, FEWEST_PROBES = 8, 32  # a spike is probed with one part of a trial's draws, and at least so many
TRIAL_STEPS, TRIAL_NUMBERS = 60_000, 1 << 18  # what one trial may take: made one at a time, and in blocks
FEWEST_ROWS, MOST_ROWS = 96, 4096  # of a trial
OWN_STEPS = 100  # what steering one draw by itself counts for
REFITS = 3
FITTING_PLAIN_SHARE = 0.1  # of the draws of a trial that only serves to refit
MOST_SEARCHES = 4  # for the variance that is left, where draws are cheap; otherwise there is one at most
DEAR_STEPS = 1000  # a draw that takes more, and has to be made by itself, is too dear for that search
FEWEST_REGIONS, MOST_REGIONS, REGION_NUMBERS = 4, 32, 2048  # of each order; between those, their coordinates in all
ALIKE = 0.25  # the squared distance, in spreads, below which two laws are one
SAME_BASE = 2.0  # and below which two spikes are
PLAIN_SHARE = 0.4  # of the draws, that keep the sampler's own law; no weight can exceed its inverse
EQUAL_SHARE = 0.3  # of the others, that the laws share equally whatever they seem to carry


class Plain:
    """The standard normal law, as a component of a proposal. It leaves its noise as it is, open to an audit."""

    def __len__(self) -> int:
        return 1

    def __getitem__(self, laws: Ints | Mask) -> "Plain":
        return self

    def drawn(self, laws: Ints, noise: Floats, controls: Floats, rng: Rng) -> Floats:
        """The noise itself."""
        return noise

    def log_densities(self, z: Floats, read: Mask | None) -> Floats:
        """A row of zeros."""
        return np.zeros((1, len(z)))

    def refitted(self, z: Floats, read: Mask | None, weights: Floats) -> "Plain":
        """It never changes."""
        return self


@dataclass(frozen=True, eq=False)
class Trial:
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
        return float(np.logaddexp.reduce(log_terms, initial=-np.inf)) - math.log(self.n)


@dataclass(frozen=True, eq=False)
class Fitter:
    """``program`` is the search's own, except that it uses blocks only if every draw reads all of z."""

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
        return int(self.draw_steps < DEAR_STEPS)

    def spikes(self, aims: Iterable[Aim]) -> tuple[list[Spike], bool]:
        """The spikes that seem to reach much that the pilot lacks, and whether one of them surely does."""
        goal, spikes, is_sure = self.search.goal, [], False
        bars = {k: goal.log_moments[k] + math.log(share) for k, share in LACKING.items()}
        n = max(self.rows // PROBE_PARTS, FEWEST_PROBES)
        for spike, log_y, log_ratio in filter(None, (probed(self.program, aim, n, self.search.rng) for aim in aims)):
            terms = {k: k * log_excess(log_y, self.log_cap) + log_ratio for k in bars}
            if any(np.logaddexp.reduce(terms[k]) > math.log(len(log_y)) + bar for k, bar in bars.items()):
                spikes.append(spike)
                is_sure |= any(log_floor(terms[k], LIKELY) > bar for k, bar in bars.items())
        return spikes, is_sure

    def fits(self, spikes: Sequence[Spike], log_body: float) -> Iterator[tuple[Proposal, Trial]]:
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
        return Proposal(self.program.layout, [Plain(), *normals, *spikes], shares)

    def _aims(self, laws: Sequence[Normals], spikes: Sequence[Spike]) -> list[Aim]:
        """The jumps that these regions suggest, and that no spike makes yet."""
        known = [Aim(spike.base, spike.part, spike.sign) for spike in spikes]
        for aim in (aim for law in laws for aim in aims_of(self.program.layout, law.means[0])):
            if all(old[1:] != aim[1:] or ((old.base - aim.base) ** 2).sum() > SAME_BASE for old in known):
                known.append(aim)
        return known[len(spikes) :][:FEWEST_REGIONS]

    def _laws(self, search: Search, depth: float) -> list[Normals]:
        """The laws of the heaviest regions of each order, down to this depth below the moment that was known."""
        most = int(np.clip(REGION_NUMBERS // self.program.layout.dimension, FEWEST_REGIONS, MOST_REGIONS))
        laws = []
        for k, log_moment in search.goal.log_moments.items():
            heavy = [region for region in search.regions if region.order == k and region.log_mass > log_moment - depth]
            laws += [region.law for region in sorted(heavy, key=lambda region: -region.log_mass)[:most]]
        return _distinct(laws)

    def _trial(self, proposal: Proposal) -> Trial:
        rng, n = self.search.rng, self.rows
        ran, used = run(self.program, z := proposal.draw(n, rng), new_seeds(n, rng))
        excess = log_excess(ran.scores, self.log_cap)
        kept = ((excess > -np.inf) | np.isnan(ran.scores)) & ~(used & (np.abs(z) > FARTHEST_SHIFT)).any(axis=1)
        z, used = z[kept], used[kept]
        return Trial(n, z, used, ran.scores[kept], excess[kept], proposal.log_ratio(z, used))

    def _refitted(self, laws: list[Normals], spikes: Sequence[Spike]) -> tuple[list[Normals], list[Spike], Trial]:
        """One step of cross-entropy, on a trial of these laws."""
        trial = self._trial(proposal := self._mixed(laws, spikes, FITTING_PLAIN_SHARE))
        if (hit := trial.log_excess > -np.inf).any():
            proposal = proposal.refitted(trial.z[hit], trial.used[hit], trial.log_weights[hit])
        laws = [law for part in proposal.components if isinstance(part, Normals) for law in part]
        return _distinct(laws), [part for part in proposal.components if isinstance(part, Spike)], trial

    def _left_over(self, proposal: Proposal, trial: Trial, log_body: float) -> list[Normals]:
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
        log_y[hit] += np.where((used & (np.abs(z) > FARTHEST_SHIFT)).any(axis=1), -np.inf, damping)
        return outcomes._replace(scores=log_y)


def _reweighed(proposal: Proposal, trial: Trial) -> Proposal:
    """Give each law after the first mostly the share of the trial's weights that it accounts for."""
    if not (hit := trial.log_excess > -np.inf).any():
        return proposal
    own = special.softmax(proposal.log_densities(trial.z[hit], trial.used[hit]), axis=0)
    found = proposal.masses(own, trial.log_weights[hit])[1:] + np.finfo(float).eps
    others = (1 - EQUAL_SHARE) * found / found.sum() + EQUAL_SHARE / len(found)
    return replace(proposal, shares=np.append(PLAIN_SHARE, (1 - PLAIN_SHARE) * others))


def _distinct(laws: Sequence[Normals]) -> list[Normals]:
    kept: list[Normals] = []
    for law in laws:
        gaps = (
            ((law.means - old.means) / old.spreads) ** 2 + 2 * np.log(law.spreads / old.spreads) ** 2 for old in kept
        )
        if all(gap.sum() > ALIKE for gap in gaps):
            kept.append(law)
    return kept
