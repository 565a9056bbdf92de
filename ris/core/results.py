"""Estimates with their intervals, and exact values."""

import html
import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import NamedTuple

from ris.core import diagnostics
from ris.core.checks import between, unknown
from ris.core.logs import exp, log, log_rest, show
from ris.core.moments import Moments
from ris.core.text import for_terminal

STUDENT_BELOW = 200  # The interval of fewer draws uses Student's quantile.
METHODS = ("normal", "wilson", "clopper-pearson")
SHOWN_REGIONS = 4  # A printed estimate shows so many failure regions.
SHOWN_INPUTS = 6  # It shows so many of the inputs.
SOLVED_DIGITS = 8  # A solved value is printed with so many.
UNBOUNDED = (-math.inf, math.inf)  # the logarithms of the interval from 0 to infinity


@dataclass(frozen=True, repr=False)
class Exact:
    """The result of `ris.exact`: a value computed without sampling.

    Attributes:
        log_value: The natural logarithm of the value. It never underflows.

    Example:
        >>> import ris
        >>> result = ris.Exact(log_value=-1000.0)
        >>> result
        5.075958898e-435 (exact; ln = -1000)
        >>> result.value
        0.0
    """

    log_value: float
    _log_complement: float | None = field(default=None, compare=False, kw_only=True)  # of a probability near 1

    @property
    def value(self) -> float:
        """The value itself, which is 0 where it underflows."""
        return exp(self.log_value)

    def __repr__(self) -> str:
        return f"{_in_full(self.log_value, self._log_complement, 10)} (exact; ln = {self.log_value:.10g})"


def _in_full(log_value: float, log_complement: float | None, digits: int) -> str:
    """A value, and its distance from 1 where that is known."""
    text = show(log_value, digits)
    return text if log_complement in (None, -math.inf) else f"{text} = 1 - {show(log_complement or 0, digits)}"


class Region(NamedTuple):
    """One of a limit state's failure regions."""

    share: float  # of the probability
    point: tuple[float, ...]  # the most likely inputs that fail, in their own units


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The result of `ris.estimate`. Printing it shows the value, its 95% interval and any warnings.

    Attributes:
        log_value: ln|value|, which never underflows.
        relative_error: The standard error over |value|. It is inf where the run supports no error.
        n: The number of draws behind the value. A pilot's draws are not counted.
        seed: The seed that repeats the run, or None for draws that were made elsewhere.
        warnings: Reasons, in plain words, to doubt the interval.
        scheme: The scheme that was chosen for a model.
        method: "sampled"; "solved" if the value was computed without draws; or "bracketed" if it is one of two
            bounds. For the last two, the interval holds the bounds, at any level.
        hits: The number of draws that are not 0.
        effective_size: The effective sample size, (ΣY)²/ΣY².
        largest_share: The largest draw over the sum of all draws.
        pareto_k: The shape of a Pareto law fitted to the largest draws, or None where they cannot be assessed.
        calls: The number of evaluations of a limit state's function, or of a simulation's runs.
        regions: A limit state's failure regions, heaviest first. Each has its ``share`` of the probability and its
            most likely ``point``, in the inputs' units.
        importance: The importance factor of each of a limit state's inputs. They sum to 1.

    Example:
        >>> import ris
        >>> result = ris.estimate(lambda n, rng: rng.random(n) < 0.1, n=100_000, seed=1)
        >>> round(result.value, 2), result.n, result.warnings
        (0.1, 100000, ())

    References:
        Zhang and Stephens (2009) and Vehtari et al. (2024), for ``pareto_k``.
    """

    log_value: float
    relative_error: float
    n: int
    seed: int | None  # None for draws that were made elsewhere
    warnings: tuple[str, ...] = ()
    scheme: str | None = None
    method: str = "sampled"
    hits: int = 0
    effective_size: float = 0.0
    largest_share: float = 0.0
    pareto_k: float | None = None
    calls: int | None = None
    regions: tuple[Region, ...] = ()
    importance: tuple[float, ...] = ()
    _sign: float = 1.0  # of the value
    _log_error: float | None = None  # ln of the standard error, where Y may be negative
    _binomial: bool = False  # the draws are crude: each is 0 or 1, with no weight
    _log_bounds: tuple[float, float] | None = None  # all that is known, at any level
    _log_complement: float | None = None  # of a probability near 1

    @property
    def value(self) -> float:
        """The estimate itself, with its sign. It is 0 where it underflows."""
        return self._sign * exp(self.log_value)

    def interval(self, level: float = 0.95, method: str | None = None) -> tuple[float, float]:
        """A confidence interval for the value.

        Args:
            level: The confidence level, strictly between 0 and 1.
            method: "normal", or for crude sampling also "wilson" or "clopper-pearson". The default is Wilson's for
                crude sampling and the normal one otherwise. With no hit, the default for crude sampling is the
                one-sided Clopper-Pearson bound.

        Returns:
            The lower and the upper end. They are 0 and inf where the run bounds nothing.

        Example:
            >>> import ris
            >>> no_hit = ris.estimate(lambda n, rng: rng.random(n) < 0, n=1000)
            >>> [round(end, 3) for end in no_hit.interval(0.95)]
            [0.0, 0.003]

        References:
            Glynn, Rubino and Tuffin (2009), §4.1.
        """
        if self._log_error is not None and self._method(method) == "normal":
            half = self._quantile(level) * exp(self._log_error)
            return self.value - half, self.value + half
        low, high = self.log_interval(level, method)
        return exp(low), exp(high)

    def log_interval(self, level: float = 0.95, method: str | None = None) -> tuple[float, float]:
        """The interval in log space, for values that underflow.

        Args:
            level: The confidence level, strictly between 0 and 1.
            method: As for `interval`.

        Returns:
            The natural logarithms of the two ends, with -inf for an end that is not positive.

        Example:
            >>> import ris
            >>> result = ris.estimate(lambda n, rng: ris.Draws(rng.normal(-2000, 0.1, n)), n=1000, seed=1)
            >>> [round(end) for end in result.log_interval()]
            [-2000, -2000]
        """
        quantile = self._quantile(level)
        chosen = self._method(method)
        if self._log_bounds is not None:
            return self._log_bounds
        if chosen != "normal":
            if not self.hits and method is None:
                return -math.inf, log(-math.expm1(math.log1p(-level) / self.n))
            return self._binomial_log_interval(level, chosen)
        if self.log_value == -math.inf:
            high = -math.inf if self._log_error is None else self._log_error + log(quantile)
            return -math.inf, high
        half = quantile * self.relative_error
        return self.log_value + log(self._sign - half), self.log_value + log(self._sign + half)

    def _binomial_log_interval(self, level: float, method: str) -> tuple[float, float]:
        """Wilson's or the Clopper-Pearson interval. An end at 0 or 1 is set exactly, against rounding."""
        from statsmodels.stats.proportion import proportion_confint

        low, high = proportion_confint(self.hits, self.n, 1 - level, "wilson" if method == "wilson" else "beta")
        return log(low if self.hits else 0), log(1 if self.hits == self.n else high)

    def _method(self, method: str | None) -> str:
        """The method asked for, checked, or the default."""
        if method is None:
            return "wilson" if self._binomial else "normal"
        if method.lower() not in METHODS:
            raise unknown("method", method, METHODS)
        if method.lower() != "normal" and not self._binomial:
            raise ValueError(f"the {method} interval is for crude sampling, where every draw is 0 or 1")
        return method.lower()

    def _quantile(self, level: float) -> float:
        """How many standard errors a two-sided interval reaches to each side."""
        tail = (1 - between("level", level, 0, 1)) / 2
        if 1 < self.n < STUDENT_BELOW:
            from scipy.special import stdtrit

            return -float(stdtrit(self.n - 1, tail))
        return -NormalDist().inv_cdf(tail)

    def __repr__(self) -> str:
        facts = [f"ln = {self.log_value:.9g}", f"{self.n:,} draws"]
        if self.seed is not None:
            facts.append(f"seed {self.seed}")
        if self.calls:
            facts.append(f"{self.calls:,} calls of g")
        lines = [self._headline(), ", ".join(facts)]
        if self.scheme:
            lines.append(f"scheme: {self.scheme}")
        return for_terminal("\n".join(lines + self._findings() + [f"warning: {warning}" for warning in self.warnings]))

    def _findings(self) -> list[str]:
        """The heaviest regions, each by the inputs that matter most, and those inputs' importance."""
        inputs = sorted(sorted(range(len(self.importance)), key=lambda at: -self.importance[at])[:SHOWN_INPUTS])
        lines = [
            f"region: {share:.0%} of the failures, likeliest at "
            + ", ".join(f"x[{i}] = {point[i]:.4g}" for i in inputs)
            for share, point in self.regions[:SHOWN_REGIONS]
        ]
        if len(self.regions) > SHOWN_REGIONS:
            lines.append(f"region: {len(self.regions) - SHOWN_REGIONS} more are in .regions")
        if inputs:
            lines.append("importance: " + ", ".join(f"x[{i}] {self.importance[i]:.0%}" for i in inputs))
        return lines

    def _headline(self) -> str:
        """The value with its error and its interval."""
        if self.method == "solved":
            return f"{_in_full(self.log_value, self._log_complement, SOLVED_DIGITS)} (solved)"
        if self._log_error is None:
            low, high = (show(end) for end in self.log_interval())
        else:
            low, high = (f"{end:.4g}" for end in self.interval())
        sign = "-" if self._sign < 0 else ""
        error = f" ± {100 * self.relative_error:.2g}%" if math.isfinite(self.relative_error) else ""
        kind = "bounds" if self.method == "bracketed" else "95% interval"
        return f"{sign}{_in_full(self.log_value, self._log_complement, 4)}{error}, {kind} [{low}, {high}]"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def from_moments(moments: Moments, seed: int | None, scheme: str | None = None) -> Estimate:
    """The estimate that some draws give, with its diagnostics and warnings."""
    shape = diagnostics.tail_shape(moments)
    # Nothing bounds the value after a path was cut short, from one draw, or from weighted draws that all miss.
    blind = moments.capped or moments.n <= 1 or (not moments.hits and moments.weighted)
    spread = log(moments.squares / moments.n / max(moments.n - 1, 1)) / 2
    return Estimate(
        log_value=moments.log_mean,
        relative_error=math.inf if blind else moments.relative_error,
        n=moments.n,
        seed=seed,
        warnings=tuple(diagnostics.warnings(moments, shape)),
        scheme=scheme,
        hits=moments.hits,
        effective_size=moments.effective_size,
        largest_share=diagnostics.largest_share(moments),
        pareto_k=shape,
        _sign=-1.0 if moments.mean < 0 else 1.0,
        _log_error=moments.shift + spread if moments.signed and not blind else None,
        _binomial=moments.binary and not moments.weighted,
        _log_bounds=UNBOUNDED if blind else None,
    )


def widened(estimate: Estimate, error: float, log_factor: float = 0.0) -> Estimate:
    """Multiply by an independent factor that has the given relative error."""
    if not estimate.hits and not log_factor:
        return estimate
    product = replace(
        estimate,
        log_value=estimate.log_value + log_factor,
        relative_error=math.hypot(estimate.relative_error, error),
        _binomial=False,
        _log_error=None,
    )
    return product if estimate.hits else replace(product, _log_bounds=UNBOUNDED)


def without_interval(estimate: Estimate, log_most: float = math.inf) -> Estimate:
    """The same value with no error to go by. Its interval runs from 0 to exp(log_most)."""
    return replace(estimate, relative_error=math.inf, _log_bounds=(-math.inf, log_most))


def bracketed(estimate: Estimate, log_low: float, log_high: float) -> Estimate:
    """The same value, between certain bounds. Their gap stands for its error, unless it exceeds the value."""
    gap = exp(log_high - log_low) - 1
    error = gap if gap < 1 else math.inf
    return replace(estimate, method="bracketed", relative_error=error, _log_bounds=(log_low, log_high))


def solved(estimate: Estimate, error: float) -> Estimate:
    """A solver's value, between its bounds at this relative error."""
    bounds = estimate.log_value - error, estimate.log_value + error
    return replace(estimate, relative_error=error, _log_bounds=bounds)


def complement(chance: Estimate) -> Estimate:
    """One minus an estimated probability."""
    log_chance, error, bounds = min(chance.log_value, 0), chance.relative_error, None
    if chance.method != "sampled" or error == math.inf:
        low, high = chance.log_interval()
        bounds = log_rest(min(high, 0)), log_rest(low)
    if error < math.inf:
        error *= exp(log_chance - log_rest(log_chance))
    return replace(
        chance, log_value=log_rest(log_chance), relative_error=error, _log_bounds=bounds, _log_complement=log_chance
    )


def with_complement(estimate: Estimate, log_complement: float | None) -> Estimate:
    """A probability near 1, with its distance from 1."""
    return replace(estimate, _log_complement=log_complement)


def per_cycle(rare: Estimate, length: Estimate, *, inverted: bool = False) -> Estimate:
    """What a cycle earns over its length, or the reverse. The error of ``rare`` already includes that of ``length``."""
    rare = warned(rare, *(f"In the cycle's length: {warning}" for warning in length.warnings))
    if length.relative_error == math.inf or not rare.hits:
        return without_interval(replace(rare, log_value=math.inf) if inverted else rare)
    return widened(rare, 0, length.log_value - 2 * rare.log_value if inverted else -length.log_value)


def warned(estimate: Estimate, *warnings: str) -> Estimate:
    """The same estimate with further warnings."""
    return replace(estimate, warnings=(*estimate.warnings, *warnings))
