"""Estimates with their intervals, and exact values."""

import html
import math
from dataclasses import dataclass, replace
from statistics import NormalDist

from ris.core import diagnostics
from ris.core.checks import between, unknown
from ris.core.logs import exp, log, show
from ris.core.moments import Moments

STUDENT_BELOW = 200  # draws


@dataclass(frozen=True, repr=False)
class Exact:
    """A value computed without sampling. ``log_value`` is its natural logarithm and never underflows."""

    log_value: float

    @property
    def value(self) -> float:
        return exp(self.log_value)

    def __repr__(self) -> str:
        return f"{show(self.log_value, 10)} (exact; ln = {self.log_value:.10g})"


@dataclass(frozen=True, kw_only=True, repr=False)
class Estimate:
    """The result of `ris.estimate`.

    ``log_value`` is ln|value| and never underflows. ``relative_error`` is the standard error over |value|.
    ``pareto_k`` is None where the tail cannot be assessed, and ``calls`` counts a limit state's evaluations.
    """

    log_value: float
    relative_error: float
    n: int
    seed: int | None  # None for draws that were made elsewhere
    warnings: tuple[str, ...] = ()
    scheme: str | None = None
    hits: int = 0
    effective_size: float = 0.0
    largest_share: float = 0.0
    pareto_k: float | None = None
    calls: int | None = None
    _sign: float = 1.0
    _log_error: float | None = None  # the standard error, where Y may be negative
    _binomial: bool = False
    _log_bounds: tuple[float, float] | None = None  # all that is known, at any level

    @property
    def value(self) -> float:
        return self._sign * exp(self.log_value)

    def interval(self, level: float = 0.95, method: str | None = None) -> tuple[float, float]:
        """A confidence interval by the "normal", "wilson" or "clopper-pearson" method.

        The default is Wilson's for crude sampling and the normal one otherwise. With no hit, crude sampling gives
        the one-sided Clopper-Pearson bound.
        """
        if self._log_error is not None and self._method(method) == "normal":
            half = self._quantile(level) * exp(self._log_error)
            return self.value - half, self.value + half
        low, high = self.log_interval(level, method)
        return exp(low), exp(high)

    def log_interval(self, level: float = 0.95, method: str | None = None) -> tuple[float, float]:
        """The natural logarithms of the interval's ends; -inf for an end that is not positive."""
        quantile, chosen = self._quantile(level), self._method(method)
        if self._log_bounds is not None:
            return self._log_bounds
        if chosen != "normal":
            if not self.hits and method is None:
                return -math.inf, log(-math.expm1(math.log1p(-level) / self.n))
            from statsmodels.stats.proportion import proportion_confint

            low, high = proportion_confint(self.hits, self.n, 1 - level, "wilson" if chosen == "wilson" else "beta")
            return log(low if self.hits else 0), log(1 if self.hits == self.n else high)
        if self.log_value == -math.inf:
            return -math.inf, -math.inf if self._log_error is None else self._log_error + log(quantile)
        half = quantile * self.relative_error
        return self.log_value + log(self._sign - half), self.log_value + log(self._sign + half)

    def _method(self, method: str | None) -> str:
        if method is None:
            return "wilson" if self._binomial else "normal"
        if method.lower() not in ("normal", "wilson", "clopper-pearson"):
            raise unknown("method", method, ("normal", "wilson", "clopper-pearson"))
        if method.lower() != "normal" and not self._binomial:
            raise ValueError(f"the {method} interval is for crude sampling, where every draw is 0 or 1")
        return method.lower()

    def _quantile(self, level: float) -> float:
        tail = (1 - between("level", level, 0, 1)) / 2
        if 1 < self.n < STUDENT_BELOW:
            from scipy.special import stdtrit

            return -float(stdtrit(self.n - 1, tail))
        return -NormalDist().inv_cdf(tail)

    def __repr__(self) -> str:
        ends = [show(end) for end in self.log_interval()]
        if self._log_error is not None:
            ends = [f"{end:.4g}" for end in self.interval()]
        value = "-" * (self._sign < 0) + show(self.log_value)
        error = f" ± {100 * self.relative_error:.2g}%" if math.isfinite(self.relative_error) else ""
        facts = [f"ln = {self.log_value:.9g}", f"{self.n:,} draws"] + [f"seed {self.seed}"] * (self.seed is not None)
        facts += [f"{self.calls:,} calls of g"] if self.calls else []
        lines = [f"{value}{error}, 95% interval [{ends[0]}, {ends[1]}]", ", ".join(facts)]
        lines += [f"scheme: {self.scheme}"] if self.scheme else []
        return "\n".join(lines + [f"warning: {warning}" for warning in self.warnings])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def from_moments(moments: Moments, seed: int | None, scheme: str | None = None) -> Estimate:
    shape = diagnostics.tail_shape(moments)
    blind = moments.capped or moments.n < 2 or (not moments.hits and moments.weighted)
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
        _log_bounds=(-math.inf, math.inf) if blind else None,
    )


def widened(estimate: Estimate, error: float, log_factor: float = 0.0) -> Estimate:
    """Multiply by an independent factor that has the given relative error."""
    if not estimate.hits and not log_factor:
        return estimate
    return replace(
        estimate,
        log_value=estimate.log_value + log_factor,
        relative_error=math.hypot(estimate.relative_error, error),
        _binomial=False,
        _log_error=None,
        _log_bounds=estimate._log_bounds if estimate.hits else (-math.inf, math.inf),
    )


def without_interval(estimate: Estimate, log_most: float = math.inf) -> Estimate:
    """The same value with no error to go by. Its interval runs from 0 to exp(log_most)."""
    return replace(estimate, relative_error=math.inf, _log_bounds=(-math.inf, log_most))


def warned(estimate: Estimate, *warnings: str) -> Estimate:
    return replace(estimate, warnings=(*estimate.warnings, *warnings))
