"""Two faults that a sampler's sums cannot show: random numbers that are not from its rng, and weights that underflow.

They are found by calling the sampler two or three more times, for a few draws that count towards nothing. The global
random states are read and never set.
"""

import random
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ris.core.advice import Advice
from ris.core.diagnostics import ROUNDING, Cause, has, without
from ris.core.protocols import Draws, Floats, Hooks, Sampler, checked
from ris.core.results import Estimate, warned
from ris.core.streams import Purpose, stream

FEWEST_DRAWS = 4  # A trial call asks for at least so many draws, so that they can differ.
MOST_DRAWS = 256  # A trial call asks for at most so many.
RUN_PARTS = 64  # A trial call takes at most one part in this many of the run, as draws may be costly.
SAME = 1e-5  # Two calls agree if ln Y is this close, since threads may round in single precision.
LOG_FAINT = -730.0  # A float below exp of this has fewer than seven digits left.

UNREPEATABLE = "The sampler takes random numbers that are not from its rng, so the seed does not replay this run"
FIXED = "The sampler ignores its rng and gives the same draws for any seed, so its error cannot be measured"


@dataclass(frozen=True)
class Conduct:
    """What was seen of a sampler. The default says nothing against it."""

    stray: str | None = None  # how it fails to follow its rng
    in_floats: bool = False  # it returns Y as floats, not as logarithms or as true and false
    underflows: bool = False  # NumPy underflowed on the way to Y

    def loses_weights(self, log_mean: float, log_truth: float | None = None) -> bool:
        """Is underflow the likely reason for a mean that is 0, or that has few digits left?"""
        if log_mean > -np.inf:
            return self.in_floats and log_mean < LOG_FAINT
        return self.underflows or (self.in_floats and log_truth is not None and log_truth < LOG_FAINT)


def observe(sampler: Sampler, seed: int, n: int, varies: bool) -> Conduct:
    """Try a sampler that has made n draws. ``varies`` says whether those differed among themselves."""
    share = 1 << max(n // RUN_PARTS, FEWEST_DRAWS).bit_length() - 1  # a power of two suits pairs and strata
    size = min(share, Hooks(sampler).block_size(MOST_DRAWS), MOST_DRAWS)
    try:
        first, again = _call(sampler, size, seed, 0), _call(sampler, size, seed, 0)
        stray = None
        if not first.agrees_with(again):
            stray = UNREPEATABLE
        elif first.varies:
            stray = FIXED if not first.used_rng and first.agrees_with(_call(sampler, size, seed, 1)) else None
        elif first.before != first.after != again.after or (varies and not first.used_rng):
            stray = UNREPEATABLE if first.after != again.after else "The sampler takes no random numbers from its rng"
    except Exception:  # it may run only on a cluster, or only in large blocks; the run itself reports real errors
        return Conduct()
    return replace(first.conduct, stray=stray and f"{stray}. {Advice.USE_RNG}")


def with_conduct(result: Estimate, sampler: Sampler, seed: int) -> Estimate:
    """The estimate that this sampler gave, with a warning of either fault."""
    if has(result.warnings, Cause.STEP_CAP):  # each further draw could take as long
        return result
    conduct = observe(sampler, seed, result.n, bool(result.hits) and result.relative_error > ROUNDING)
    if conduct.loses_weights(result.log_value) and (result.log_value > -np.inf or not result.hits):
        cause = "The value is so near the smallest float that its weights lose digits or underflow to 0"
        if not result.hits:
            cause = f"No hit in {result.n:,} draws, but the sampler underflows: its hits may have become 0"
        others = without(result.warnings, Cause.NO_HIT)
        result = replace(result, warnings=(f"{cause}. {Advice.USE_LOGS}", *others))
    return warned(result, conduct.stray) if conduct.stray else result


class _Watched(np.random.Generator):
    """Notes any use, also one that leaves the state as it was, such as spawning or copying."""

    was_used = False

    def __getattribute__(self, name: str) -> Any:
        if name not in ("was_used", "__class__"):
            self.was_used = True
        return super().__getattribute__(name)


class _Call(NamedTuple):
    log_y: Floats
    used_rng: bool
    before: object  # the global random states
    after: object
    conduct: Conduct

    @property
    def varies(self) -> bool:
        return not np.allclose(self.log_y, self.log_y[0], rtol=0, atol=SAME)

    def agrees_with(self, other: "_Call") -> bool:
        return np.allclose(self.log_y, other.log_y, rtol=0, atol=SAME)


def _call(sampler: Sampler, size: int, seed: int, number: int) -> _Call:
    bits = stream(seed, Purpose.CONDUCT, block=number).bit_generator
    rng, start, before = _Watched(bits), bits.state, _global_states()
    events: set[str] = set()
    with np.errstate(all="call", call=lambda event, _: events.add(event)):
        given = sampler(size, rng)
    draws = checked(given, size)
    in_floats = not isinstance(draws, Draws) and np.asarray(given).dtype.kind == "f"
    # Sums of logarithms underflow harmlessly. In `Draws` it matters where the logarithm of that 0 is then taken.
    underflows = "underflow" in events and (in_floats or (isinstance(draws, Draws) and "divide by zero" in events))
    with np.errstate(all="ignore"):
        log_y = draws.log_y.copy() if isinstance(draws, Draws) else np.log(np.abs(draws))
    used_rng = rng.was_used or bits.state != start
    return _Call(log_y, used_rng, before, _global_states(), Conduct(None, in_floats, underflows))


def _global_states() -> object:
    state: Any = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return random.getstate(), [np.asarray(part).tolist() for part in state.values()]
