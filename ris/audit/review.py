"""The audit of a single estimate."""

from ris.audit.search import Search
from ris.audit.tally import Tally
from ris.audit.unseen import LIKELY, Joined, described, goal_beyond
from ris.core.advice import Advice
from ris.core.logs import show
from ris.core.moments import Moments
from ris.core.protocols import Rng, Sampler
from ris.steering.checks import Unsteerable, steer
from ris.steering.runner import quiet

LEAST_SHARE = 1e-3  # A smaller missing share of the estimate is not worth a warning, however small the error.
MISSING_VARIANCE = 1.0  # Missing variance is worth one if it is so many times the sample's own.


def review(sampler: Sampler, moments: Moments, rng: Rng) -> list[str]:
    """Warnings about the regions that carry the mean or the variance, and that the run never drew."""
    try:
        with quiet():
            search = Search(steer(sampler, rng), goal_beyond(moments, (1, 2)), rng)
            search.explore([])
    except Unsteerable as why:
        return [f"The sampler was not audited: {why}."]
    tally = Tally(search)
    mean, variance = Joined(moments, tally, 1), Joined(moments, tally, 2, centred=True)
    if mean.exceeds_sample(max(min(2 * moments.relative_error, 1), LEAST_SHARE)) and mean.k in tally.examples:
        least = (
            "" if moments.signed or tally.negative.any() else f", which is at least {show(mean.lower_bound(LIKELY), 3)}"
        )
        place = described(tally, 1, moments.log_mean, "the estimate")
        return [
            f"The run never drew a region that carries part of the mean{least}. The audit found it where {place}. "
            f"{Advice.COVER_REGION}"
        ]
    if variance.exceeds_sample(MISSING_VARIANCE) and variance.k in tally.examples:
        least, seen = (show(value / 2, 2) for value in (variance.lower_bound(LIKELY), variance.sampled))
        place = described(tally, 2, moments.log_mean, "the estimate")
        return [
            f"The run never drew the region that carries the variance: a draw's standard deviation is at least "
            f"{least}, where the run shows {seen}. The audit found it where {place}. {Advice.COVER_REGION}"
        ]
    if variance.is_open_ended and moments.squares:
        return [
            "The variance may be infinite: draws at the very edge of the audit's search still carry much of it. "
            f"{Advice.COVER_REGION}"
        ]
    return []
