"""The result of `ris.tail`, and the answers that it gives."""

import base64
import html
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ris.adaptive.search import Check
from ris.adaptive.target import systematic
from ris.core.checks import between, whole
from ris.core.logs import effective_size, exp, show
from ris.core.protocols import Floats
from ris.core.text import table, wrapped
from ris.static.limit_state import LimitState
from ris.tails.sensitivity import statistics
from ris.tails.store import Curve, KeptRuns, Store
from ris.tails.survey import LIGHT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_DOWN_TO = 1e-300  # Below this probability, floats run out.
LEEWAY = 5.0  # A score is in range if its probability is within so many standard errors of the least one.
MOST_LEEWAY = 1.0  # That leeway is never more than this in the logarithm.
LAST_STRATA = 3  # So many of the last strata show whether a mean has settled.
LEAST_PART = 0.05  # It may be infinite if each of them adds this share of what an average stratum does.

POINTS_A_NAT = 4  # The curve is checked and drawn at so many points for each unit of -ln p.
SECANT = 2.0  # The effect of a quantile's error on a mean is measured over so many standard errors to each side.
MOST_ROWS = 12  # The printed table skips decades rather than have more rows.
SAFETY = 1.2  # The depth of a score beyond the range is taken as so many times what extrapolation gives.

INFINITE = "The mean may be infinite: the highest runs add as much to it as any others, so there is no interval."
UNSEEN = "No run scored above {:.6g}. That may be the greatest score, or the search may have missed the way on."


@dataclass(frozen=True, repr=False)
class TailAnswer:
    """A number with its error.

    Attributes:
        value: The estimate.
        error: Its standard error, or inf where there is no interval.
        warnings: Reasons, in plain words, to doubt the interval.
    """

    value: float
    error: float = math.inf
    warnings: tuple[str, ...] = ()
    _groups: int = 2

    @property
    def relative_error(self) -> float:
        """The standard error over the size of the value."""
        return self.error / abs(self.value) if self.value and self.error < math.inf else math.inf

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. It is unbounded where the run supports none."""
        half = self._deviations(level) * self.error
        return (self.value - half, self.value + half) if half < math.inf else (-math.inf, math.inf)

    def _deviations(self, level: float) -> float:
        return float(stdtrit(max(self._groups - 1, 1), (1 + between("level", level, 0, 1)) / 2))

    def _shown(self) -> str:
        return "{:.4g}, 95% interval [{:.4g}, {:.4g}]".format(self.value, *self.interval())

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return "\n".join([self._shown(), *(f"warning: {warning}" for warning in self.warnings)])


@dataclass(frozen=True, repr=False)
class Probability(TailAnswer):
    """A probability, whose interval is symmetric in the logarithm. ``log_value`` never underflows."""

    log_value: float = -math.inf
    _relative_error: float = math.inf

    @property
    def relative_error(self) -> float:
        """The standard error over the value."""
        return self._relative_error

    def log_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The natural logarithms of the ends of the interval."""
        half = self._deviations(level) * self.relative_error
        return (self.log_value - half, min(self.log_value + half, 0.0)) if half < math.inf else (-math.inf, 0.0)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. It runs from 0 to 1 where the run supports none."""
        low, high = self.log_interval(level)
        return exp(low), exp(high)

    def _shown(self) -> str:
        error = f" ± {100 * self.relative_error:.2g}%" if self.relative_error < math.inf else ""
        return "{}{}, 95% interval [{}, {}]".format(show(self.log_value), error, *map(show, self.log_interval()))


@dataclass(frozen=True, repr=False)
class Quantile(TailAnswer):
    """A score. Its interval holds the scores whose probabilities' intervals hold the one that was asked for."""

    _at: Callable[[float], float] = field(default=float, compare=False)  # the score at so many standard errors

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """A confidence interval. Its upper end is inf where the score has not been seen to go higher."""
        deviations = self._deviations(level)
        return self._at(-deviations), self._at(deviations)


class Cases(np.ndarray):
    """An array with a row for each run. ``distinct`` is the number of independent runs that would tell as much."""

    distinct: int | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from the cases is a plain array."""
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return f"{np.asarray(self)!r}{self._remark()}"

    def __str__(self) -> str:
        return f"{np.asarray(self)}{self._remark()}"

    def _remark(self) -> str:
        return "" if self.distinct is None else f"\nAbout {self.distinct:,} of these cases are effectively distinct."


class Basis(NamedTuple):
    """What a tail's answers rest on."""

    store: Store
    threshold: float  # of the model, or -inf
    model: LimitState | None
    has_stalled: bool  # the score has not been seen to go beyond its top
    is_heavy: bool  # the climb has left the mean in doubt
    has_intervals: bool = False
    shape: tuple[int, ...] | None = None  # of a run's details
    checks: tuple[Check, ...] = ()  # of each band, if the proposal alone has made the draws


@dataclass(frozen=True, eq=False, repr=False)
class Tail:
    """The law of a score, from its bulk down to the probability ``down_to``. No method makes a further run.

    Each answer has a ``value``, a standard ``error``, an ``interval(level)`` and ``warnings``.

    Attributes:
        down_to: The least probability that it answers for.
        calls: The number of runs that were made.
        seed: The seed that repeats it.
        scheme: How the final draws were made.
        warnings: Reasons, in plain words, to doubt all its intervals.
    """

    down_to: float
    calls: int
    seed: int
    scheme: str
    warnings: tuple[str, ...]
    _basis: Basis

    def sf(self, x: float) -> Probability:
        """P[score ≥ x]. The answer also has a ``log_value`` and a ``log_interval``."""
        x = self._in_range(x)
        log_sf, error = (float(each[0]) for each in self._log_sf(np.array([x])))
        warnings = self.warnings + self._unseen * (x > self._top)
        absolute = exp(log_sf) * error if error < math.inf else math.inf
        return Probability(exp(log_sf), absolute, warnings, self._curve.groups, log_sf, error)

    def isf(self, p: float) -> Quantile:
        """The quantile, or value at risk: the least score that is exceeded with a probability of at most p."""
        if between("p", p, 0, 1) < self.down_to * (1 - 1e-9) * (1 if self._is_asked else exp(-self._leeway)):
            raise ValueError(f"{p:g} is beyond this tail, which goes down to {self.down_to:.3g}. Give down_to={p:g}")
        return self._quantile(math.log(p))

    def mean(self, x: float | Quantile) -> TailAnswer:
        """E[score | score ≥ x], or the expected shortfall. If x is an answer of `isf`, its error counts too."""
        return self._means(self._curve, x, lambda runs: runs.scores[:, None])[0]

    def details(self, x: float | Quantile) -> list[TailAnswer]:
        """E[details | score ≥ x], for each of their columns. A limit state's details are its inputs."""
        return self._means(self._cases, x, self._details)

    def cases(self, x: float | Quantile, n: int) -> Cases:
        """The details of n runs from the law given score ≥ x. Its ``distinct`` says how many tell something new."""
        runs, rng = self._met(self._cases, self._in_range(x)), np.random.default_rng([self.seed, whole("n", n)])
        rows = rng.permutation(systematic(runs.shares, n, rng))
        # The runs of one climb are alike, and then tell less than their number says.
        errors = self._cases.spread(self._cases.deviations_of_sf(float(x)))[0]
        distinct = min(n * n / float((np.bincount(rows) ** 2.0).sum()), 1 / max(errors, 1 / n) ** 2)
        cases = self._details(runs[rows]).reshape(n, *self._basis.shape or ()).view(Cases)
        cases.distinct = max(round(distinct), 1)
        return cases

    def sensitivities(self) -> list[dict[str, TailAnswer]]:
        """For each input of a limit state: d ln γ / d parameter, by the name that SciPy gives each parameter."""
        if self._basis.model is None:
            raise TypeError("sensitivities are those of a ris.LimitState, whose inputs have laws with parameters")
        runs = self._met(self._cases, self._basis.threshold)

        def answer(statistic: Floats | str) -> TailAnswer:
            if isinstance(statistic, str):
                return TailAnswer(math.nan, warnings=(statistic,))
            return self._answers(self._cases, runs, *self._cases.mean(runs, statistic[:, None]))[0]

        with np.errstate(all="ignore"):
            found = statistics(self._basis.model, runs.details, runs.shares)
            return [{name: answer(statistic) for name, statistic in each} for each in found]

    def plot(self) -> "Figure":
        """A Matplotlib figure of P[score ≥ x] with its 95% band, on a logarithmic axis."""
        from ris.tails.plot import figure

        return figure(self._drawn())

    @property
    def relative_error(self) -> float:
        """The greatest relative standard error of a probability in the range."""
        return float(self._log_sf(self._grid)[1].max())

    def __repr__(self) -> str:
        decades = math.floor(-math.log10(self.down_to) + 1e-9)
        step = max(-(-decades // MOST_ROWS), 1)
        rows = [["probability", "score", "95% interval", "mean beyond", "95% interval"]]
        for p in [10.0**-decade for decade in range(step, decades + 1, step) if 10.0**-decade > 2 * self.down_to]:
            rows.append(self._row(p))
        facts = "No intervals"
        if self._basis.has_intervals:
            facts = f"Probabilities within {100 * self.relative_error:.2g}%"
        warnings = self.warnings + self._unseen * self._basis.has_stalled + (INFINITE,) * self._basis.is_heavy
        lines = [table([*rows, self._row(self.down_to)]), f"{facts}, from {self.calls:,} runs. Seed {self.seed}."]
        return "\n".join(lines + [wrapped(f"warning: {warning}") for warning in warnings])

    def _repr_html_(self) -> str:
        from ris.tails.plot import image

        source = f"data:image/svg+xml;base64,{base64.b64encode(image(self._drawn())).decode()}"
        return f'<pre>{html.escape(repr(self))}</pre><img src="{source}" alt="The tail, with its 95% band">'

    def _row(self, p: float) -> list[str]:
        mean = self.mean(score := self._quantile(math.log(p)))
        cells = [(f"{each.value:.5g}", "[{:.5g}, {:.5g}]".format(*each.interval())) for each in (score, mean)]
        return [f"{p:.3g}", *cells[0], *(cells[1] if mean.error < math.inf else ("-", "-"))]

    def _drawn(self) -> Floats:
        """A row for each point: its score, its probability, and the ends of that one's interval."""
        answers = [self.sf(x) for x in self._grid]
        return np.column_stack([self._grid, [(each.value, *each.interval()) for each in answers]])

    @cached_property
    def _curve(self) -> Curve:
        return Curve(self._basis.store.curve, self._basis.store.sizes)

    @cached_property
    def _cases(self) -> Curve:
        if self._basis.shape is None or not len(self._basis.store.cases):
            raise ValueError("there are no details: let simulate return (scores, details), with a row for each run")
        return Curve(self._basis.store.cases, self._basis.store.sizes)

    @property
    def _top(self) -> float:
        return float(self._curve.runs.scores[0])

    @property
    def _unseen(self) -> tuple[str]:
        return (UNSEEN.format(self._top),)

    @property
    def _is_asked(self) -> bool:
        return self._basis.threshold == -math.inf

    @cached_property
    def _grid(self) -> Floats:
        log_least = math.log(self.down_to)
        levels = np.linspace(0, log_least, math.ceil(POINTS_A_NAT * (1 - log_least)))[1:]
        return np.unique(self._curve.quantile(levels))

    @cached_property
    def _leeway(self) -> float:
        return min(LEEWAY * float(self._log_sf(self._grid[-1:])[1][0]), MOST_LEEWAY)

    def _log_sf(self, x: Floats) -> tuple[Floats, Floats]:
        """As the curve has it, with the larger error where a check has shown runs that the draws seldom meet."""
        log_sf, errors = self._curve.log_sf(x)
        if not self._basis.has_intervals:
            return log_sf, np.full(len(x), np.inf)
        if self._basis.checks:
            strata = self._basis.store.strata
            errors = np.maximum(errors, self._least_errors[strata.bands[strata.of(x)]] * -np.expm1(log_sf))
        # A run below all those that were seen may still be as likely as one in so many.
        return log_sf, np.where(x > -math.inf, np.maximum(errors, 1 / len(self._basis.store.curve)), 0.0)

    @cached_property
    def _least_errors(self) -> Floats:
        return np.array([check.error(self._basis.store.n) for check in self._basis.checks])

    def _quantile(self, log_p: float) -> Quantile:
        x = float(self._curve.quantile(log_p))
        if x == self._top:
            at = partial(_seen_quantile, self._curve, log_p, float(self._log_sf(np.array([x]))[1][0]), self._top)
            return Quantile(x, math.inf, self.warnings + self._unseen, self._curve.groups, at)
        error = float(self._log_sf(np.array([x, math.nextafter(x, math.inf)]))[1].max())
        at = partial(_seen_quantile, self._curve, log_p, error, self._top)
        return Quantile(x, (at(SECANT) - at(-SECANT)) / (2 * SECANT), self.warnings, self._curve.groups, at)

    def _in_range(self, given: Any) -> float:
        """The score, unless it is beyond the range."""
        x = float(given) if isinstance(given, TailAnswer) or given in (-math.inf, math.inf) else between("x", given)
        last = float(self._curve.quantile(math.log(self.down_to) - self._leeway))
        if x <= max(last, self._basis.threshold) or self._basis.has_stalled or x == math.nextafter(last, math.inf):
            return x
        # Between two values that the score takes, the probability is that of the higher one.
        if len(above := self._curve.above(x)) and above.scores[-1] <= last:
            return x
        raise ValueError(
            f"the score {x:g} is beyond this tail, which goes down to the probability {self.down_to:.3g} at "
            f"{self._grid[-1]:.6g}. Give down_to={self._depth_of(x):.0e}, or a ris.Simulation with that threshold"
        )

    def _depth_of(self, x: float) -> float:
        """A power of ten below P[score ≥ x]. Beyond the runs, the tail is extrapolated with some safety."""
        log_sf, error = self._curve.log_sf_at(x)
        if error > MOST_LEEWAY:
            depths = -math.log(self.down_to) * np.array([3 / 4, 1])
            (near, far), index = self._curve.quantile(-depths), self._basis.store.strata.index()
            steps = (x - far) / (far - near) if far > near else math.inf
            if index > LIGHT / 2:  # as a power law
                depth = depths[1] + math.log1p(steps * -math.expm1(-index * np.diff(depths)[0])) / index
            else:  # as a normal law
                depth = (math.sqrt(depths[1]) + steps * np.diff(np.sqrt(depths))[0]) ** 2
            log_sf = -SAFETY * depth
        return max(10.0 ** math.floor(max(log_sf, math.log(LEAST_DOWN_TO)) / math.log(10) - 1 / 2), LEAST_DOWN_TO)

    def _met(self, curve: Curve, x: float) -> KeptRuns:
        if not len(runs := curve.above(x)):
            raise ValueError(f"no run that was kept has scored {x:g} or more")
        return runs

    def _details(self, runs: KeptRuns) -> Floats:
        return self._basis.model.at(runs.details) if self._basis.model else runs.details

    def _means(self, curve: Curve, given: float | Quantile, values_of: Any) -> list[TailAnswer]:
        runs = self._met(curve, x := self._in_range(given))
        with np.errstate(all="ignore"):
            means, deviations, typical = curve.mean(runs, values := values_of(runs))
            if isinstance(given, Quantile) and given.error < math.inf:
                sides = [curve.above(end) for end in given.interval()]
                low, high = (curve.mean(side, values_of(side))[0] if len(side) else means for side in sides)
                of_sf = curve.deviations_of_sf(x)
                deviations = deviations + (high - low) / (2 * SECANT) * of_sf / max(curve.spread(of_sf)[0], 1e-12)
            if (is_constant := (values == values[0]).all(axis=0)).any():  # some rare run may yet differ
                usual = np.abs(values_of(curve.runs) - means).mean(axis=0)
                typical = np.where(is_constant, usual / effective_size(runs.log_weights), typical)
            answers = self._answers(curve, runs, means, deviations, typical)
            endless = self._are_endless(runs, values)
        return [
            replace(answer, error=math.inf, warnings=(*answer.warnings, INFINITE)) if is_endless else answer
            for answer, is_endless in zip(answers, endless, strict=True)
        ]

    def _answers(
        self, curve: Curve, runs: KeptRuns, means: Floats, deviations: Floats, typical: Floats
    ) -> list[TailAnswer]:
        """One more run's part is added to each error, for a column whose variance only a few runs carry."""
        lowest = runs.scores[-1:]
        own, checked = self._curve.log_sf(lowest)[1][0], self._log_sf(lowest)[1][0]
        factor = math.inf if checked == math.inf else max(checked / own, 1) if own > 1 / len(runs) else 1
        with np.errstate(invalid="ignore"):
            errors = np.hypot(curve.spread(deviations), typical) * factor
        errors = np.where(np.isnan(errors), np.inf, errors)
        return [
            TailAnswer(*each, self.warnings, curve.groups) for each in zip(means.tolist(), errors.tolist(), strict=True)
        ]

    def _are_endless(self, runs: KeptRuns, values: Floats) -> Any:
        """For each column: whether the climb left the mean in doubt, and the last strata add to it as others do."""
        if not self._basis.is_heavy:
            return np.zeros(values.shape[1], bool)
        strata = self._basis.store.strata.of(runs.scores)
        parts = np.exp(runs.log_weights[:, None] - runs.log_mass + np.log(np.abs(values)))
        last = parts[strata > strata[0] - LAST_STRATA].sum(axis=0) / LAST_STRATA
        return last > LEAST_PART * parts.sum(axis=0) / (strata[0] - strata[-1] + 1)


def _seen_quantile(curve: Curve, log_p: float, error: float, top: float, deviations: float) -> float:
    """The quantile if the probabilities were so many standard errors higher. The top score may not be the last."""
    if error == math.inf:
        return math.copysign(math.inf, deviations)
    x = float(curve.quantile(log_p - deviations * error))
    return math.inf if x == top and deviations > 0 else x
