"""Ranks samplers of one quantity by efficiency, at one point or along a sweep."""

import html
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ris.certification.claims import wanted
from ris.certification.points import ALPHA, Anchor, Gap, Point, called, quantile, skew
from ris.certification.series import Value, mean_work, variance_of
from ris.certification.tails import tail_may_be_heavy
from ris.core.blocks import SamplerSource, Tree
from ris.core.checks import between, unknown, whole
from ris.core.logs import exp, log, show
from ris.core.moments import Moments
from ris.core.protocols import Hooks, Sampler
from ris.core.results import Estimate, from_moments
from ris.core.streams import choose_seed
from ris.core.text import label, table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SOUND = 100  # Others are held against a sampler only if its second moment has this effective sample size.
COSTS = ("work", "time", "draws")


@dataclass(frozen=True)
class Ranked:
    """``efficiency`` is 1/(relative variance × cost of a draw). ``doubt`` says why it should not be believed."""

    name: str
    efficiency: float
    interval: tuple[float, float]
    estimate: Estimate
    doubt: str | None


class Ranking(tuple[Ranked, ...]):
    """Samplers in order of merit."""

    def __repr__(self) -> str:
        rows = [["scheme", "efficiency", "interval", "estimate", "doubt"]]
        for entry in self:
            ends = "{:.3g} to {:.3g}".format(*entry.interval)
            value = str(entry.estimate).partition(",")[0]
            rows.append([entry.name, f"{entry.efficiency:.3g}", ends, value, entry.doubt or ""])
        return table(rows)


class Line(NamedTuple):
    """One scheme at one point. Each figure is followed by the ends of its interval.

    ``relative_error`` is that of the estimate. ``work_error`` is that times the root of what the estimate cost, which
    is the relative error that one unit of cost buys.
    """

    scheme: str
    point: Any
    label: str
    log_estimate: float
    estimate: float
    estimate_low: float
    estimate_high: float
    relative_error: float
    relative_error_low: float
    relative_error_high: float
    work_error: float
    work_error_low: float
    work_error_high: float
    log_low: float
    log_high: float
    cost: str
    doubt: str | None


def _with_ends(line: Line, name: str) -> list[float]:
    return [getattr(line, name + end) for end in ("", "_low", "_high")]


class Comparison(tuple[Line, ...]):
    """The lines, point by point."""

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with a row for each line."""
        import pandas as pd

        return pd.DataFrame([*self])

    def plot(self) -> "Figure":
        """A Matplotlib figure of the estimates and of both errors, with their intervals."""
        from ris.report.plots import compared

        panels = {
            "Estimate": [[line.log_estimate, line.log_low, line.log_high] for line in self],
            "Relative error": [[*map(log, _with_ends(line, "relative_error"))] for line in self],
            "Work-normalised error": [[*map(log, _with_ends(line, "work_error"))] for line in self],
        }
        return compared([line.scheme for line in self], [line.label for line in self], panels)

    def __repr__(self) -> str:
        costs = " or ".join(dict.fromkeys(line.cost for line in self))
        rows = [["point", "scheme", "estimate", "relative error", f"× √{costs}", "doubt"]]
        for line in self:
            value = "-" * (line.estimate < 0) + show(line.log_estimate)
            low, high = (show(line.log_low), show(line.log_high))
            if line.estimate_low < 0:
                low, high = f"{line.estimate_low:.4g}", f"{line.estimate_high:.4g}"
            errors = (
                "{:.3g} [{:.3g}, {:.3g}]".format(*_with_ends(line, name)) for name in ("relative_error", "work_error")
            )
            rows.append([line.label, line.scheme, f"{value} [{low}, {high}]", *errors, line.doubt or ""])
        return table(rows)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class _Settings(NamedTuple):
    n: int
    cost: str | None
    level: float
    seed: int


def compare(
    samplers: Mapping[str, Any],
    *,
    sweep: Iterable[Any] | None = None,
    n: int = 100_000,
    cost: str | None = None,
    log_truth: float | Callable[[Any], float | None] | None = None,
    level: float = 0.95,
    seed: int | None = None,
) -> Any:
    """Rank samplers of the same γ by efficiency, which is 1/(relative variance × the cost of a draw).

    A sampler that has missed part of γ looks efficient. So each is held against the truth, or else against the
    others, and the doubtful ones come last.

    Args:
        samplers: The samplers, by name. With a sweep, each is a scheme: a function from a point to a sampler.
        sweep: Points at which to compare the schemes, as a paper's table would.
        n: The draws from each.
        cost: "work", "time" (CPU seconds) or "draws". The default is work where every sampler reports it, and time
            otherwise.
        log_truth: ln γ, if it is known. With a sweep, it is a function of the point.
        level: The confidence level of the intervals.
        seed: Repeats the draws.

    Returns:
        A tuple, the most efficient first, whose entries have ``name``, ``efficiency``, ``interval``, ``estimate``
        and ``doubt``. It prints as a table.

        With a sweep, a tuple with a line for each point and scheme: its ``estimate``, ``relative_error`` and
        work-normalised ``work_error``, each with an interval. It prints as a table, and has ``to_frame()`` for a pandas
        DataFrame and ``plot()``.

    Example:
        >>> import ris
        >>> samplers = {"wide": lambda n, rng: rng.normal(1, 2, n), "narrow": lambda n, rng: rng.normal(1, 0.5, n)}
        >>> [entry.name for entry in ris.compare(samplers, cost="draws", seed=1)]
        ['narrow', 'wide']

    References:
        Glynn, Rubino and Tuffin (2009), Definition 3.
    """
    if not samplers:
        raise ValueError("samplers is empty: there is nothing to compare")
    if cost not in (None, *COSTS):
        raise unknown("cost", cost, COSTS)
    n, seed = whole("n", n, 64), choose_seed(seed)
    settings = _Settings(n, cost, between("level", level, 0, 1), seed)
    if sweep is None:
        if callable(log_truth):
            raise TypeError("log_truth is a function, so give a sweep")
        ranking = (entry for entry, *_ in _measured(samplers, log_truth, settings, 0))
        return Ranking(sorted(ranking, key=lambda entry: (entry.doubt is not None, -entry.efficiency)))
    if not (points := list(sweep)):
        raise ValueError("the sweep is empty")
    if log_truth is not None and not callable(log_truth):
        raise TypeError("with a sweep, log_truth must be a function of the point")
    return Comparison(
        line for place, point in enumerate(points) for line in _lines(samplers, point, log_truth, settings, place)
    )


def _lines(schemes: Mapping[str, Any], point: Any, log_truth: Any, settings: _Settings, place: int) -> Iterator[Line]:
    samplers = {name: called(f"the scheme {name}", label(point), scheme, point) for name, scheme in schemes.items()}
    truth = log_truth and called("log_truth", label(point), log_truth, point)
    for entry, variances, cost in _measured(samplers, truth, settings, place):
        result, ends = entry.estimate, entry.interval
        errors = [exp(y / 2) / math.sqrt(settings.n) for y in variances]
        errors += [efficiency**-0.5 if efficiency else math.inf for efficiency in (entry.efficiency, *ends[::-1])]
        figures = result.log_value, result.value, *result.interval(settings.level), *errors
        yield Line._make(
            (entry.name, point, label(point), *figures, *result.log_interval(settings.level), cost, entry.doubt)
        )


def _measured(
    samplers: Mapping[str, Sampler], log_truth: float | None, settings: _Settings, place: int
) -> Iterator[tuple[Ranked, list[float], str]]:
    """Each sampler's entry, ln of its relative variance with the ends of that one's interval, and the kind of cost."""
    (n, cost, level, seed), first = settings, place * len(samplers)
    z = quantile((1 - level) / 2)
    runs = {
        name: _timed(SamplerSource(sampler, wanted([]), seed, position=at, where=f"({name}) "), n)
        for at, (name, sampler) in enumerate(samplers.items(), first)
    }
    has_work = all(moments.work for moments, _ in runs.values())
    if cost == "work" and not has_work:
        raise ValueError("not every sampler reports its work: return ris.Draws with work, or use cost='time'")
    cost = cost or ("work" if has_work else "time")
    anchors = _anchors([moments for moments, _ in runs.values()], log_truth)
    for name, (moments, seconds) in runs.items():
        variance = variance_of(Point.recorded(place, f"({name})", None, moments, samplers[name]))
        product = variance.times({"work": mean_work(moments), "time": seconds, "draws": Value(0.0)}[cost])
        y = math.inf if math.isnan(product.y) else product.y
        reach = z * product.spread(z)
        doubt = Hooks(samplers[name]).bias or _doubt(moments, variance, anchors)
        entry = Ranked(name, exp(-y), (exp(-y - reach), exp(reach - y)), from_moments(moments, seed), doubt)
        own, reach = math.inf if math.isnan(variance.y) else variance.y, z * variance.spread(z)
        yield entry, [own, own - reach, own + reach], cost


def _timed(source: SamplerSource, n: int) -> tuple[Moments, Value]:
    """The draws, and the sampler's own time for one. An untimed first call takes any compilation."""
    seconds: list[float] = []

    def sample(size: int, rng: np.random.Generator) -> object:
        start = time.process_time()
        draws = source.sampler(size, rng)
        seconds.append((time.process_time() - start + 1e-9) / size)
        return draws

    timed = replace(source, sampler=sample)
    tree = Tree()
    size = min(source.block_size, n // 8)
    source.block(1 << 40, 2)
    for number, start in enumerate(range(0, n, size)):
        tree.push(1, timed.block(number, min(size, n - start)))
    logs = np.log(seconds[: n // size])
    return tree.total(), Value(float(np.median(logs)), 1.25 * float(logs.std(ddof=1)) / math.sqrt(len(logs)))


def _anchors(runs: Sequence[Moments], log_truth: float | None) -> list[Anchor]:
    if log_truth is not None:
        return [Anchor("the truth", log_truth)]
    sound = [m for m in runs if m.mean > 0 and m.effective_size_of(2) > SOUND]
    return [Anchor("another scheme's", m.log_mean, m.relative_error, skew(m)) for m in sound]


def _doubt(moments: Moments, variance: Value, anchors: list[Anchor]) -> str | None:
    if moments.capped or not moments.hits:
        return "paths met the step cap" if moments.capped else "no hit"
    gaps = [(anchor, Gap.between(moments, anchor)) for anchor in anchors]
    missed = [(anchor, gap) for anchor, gap in gaps if gap.misses(quantile(ALPHA))]
    # Among disagreeing schemes the majority is believed, and in a tie the higher, since mass is lost but not made.
    if missed and (2 * len(missed), missed[0][1].size < 0) > (len(gaps), False):
        return f"its estimate is {missed[0][1].ratio(3)} times {missed[0][0].kind}"
    if variance.n < math.inf and (not variance.trusted or tail_may_be_heavy(moments, 2)):
        return "too few draws carry its variance"
    return "its variance is infinite" if variance.y == math.inf else None
