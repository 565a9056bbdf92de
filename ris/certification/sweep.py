"""The points of a sweep, with what has been drawn and what is known at each."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ris.certification.certificate import Row
from ris.certification.findings import finite
from ris.core.blocks import Run
from ris.core.draws import SamplerError
from ris.core.moments import Moments
from ris.core.protocols import Sampler
from ris.latent.tally import Tally
from ris.latent.unseen import Joined


@dataclass(frozen=True)
class Anchor:
    kind: str
    log_value: float
    error: float = 0.0  # relative
    skew: float = 0.0


@dataclass(eq=False)
class Point:
    position: int  # in the sweep as given
    label: str
    log_truth: float | None
    main: Run
    sampler: Sampler | None = None
    reference: Run | None = None
    trusted_reference: Anchor | None = None
    tally: Tally | None = None  # of the audit
    unaudited: str | None = "it is known from a table of draws, and there is no rng to steer"  # why it has no tally
    _exact: dict[float, float | None] = field(default_factory=dict)

    @property
    def moments(self) -> Moments:
        return self.main.moments

    @property
    def anchor(self) -> Anchor | None:
        return self.trusted_reference if self.log_truth is None else Anchor("truth", self.log_truth)

    @property
    def rarity(self) -> float:
        """x = -ln γ, from the best that is known of γ; inf if nothing is."""
        if self.anchor:
            return -self.anchor.log_value
        mean = self.exact(1)
        if mean is None and self.tally and (joined := Joined(self.moments, self.tally, 1)).exceeds_sample(0.05):
            return -joined.total
        return -(self.moments.log_mean if mean is None else mean)

    def exact(self, k: float) -> float | None:
        """ln E[Y^k], if the sampler knows it."""
        if k not in self._exact:
            formula = getattr(self.sampler, "log_moment", None)
            value = None if formula is None else called(f"log_moment({k:g})", self.label, formula, k)
            if value is not None and math.isnan(value):
                raise SamplerError(f"log_moment({k:g}) is NaN at point {self.label}")
            self._exact[k] = None if value is None else float(value)
        return self._exact[k]

    def row(self) -> Row:
        moments, anchor = self.moments, self.anchor
        return Row(
            label=self.label,
            rarity=finite(self.rarity),
            n=moments.n,
            hits=moments.hits,
            log_estimate=finite(moments.log_mean),
            relative_error=finite(moments.relative_error),
            effective_size=float(moments.effective_size),
            log_m2=finite(math.log1p(moments.relative_variance)),
            anchor=anchor.kind if anchor else None,
            log_anchor=anchor.log_value if anchor else None,
        )


def called(what: str, where: str, function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except Exception as error:
        raise SamplerError(f"{what} failed at point {where}: {type(error).__name__}: {error}") from error


def skew(moments: Moments) -> float:
    """The Lyapunov ratio: the absolute skewness of the mean."""
    return moments.centred[3] / moments.centred[2] ** 1.5 if moments.centred[2] > 1e-200 else 0.0


def listed(points: list[Point]) -> str:
    labels = [point.label for point in points]
    return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")
