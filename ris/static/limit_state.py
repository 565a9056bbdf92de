"""The probability that a function of independent inputs is negative."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ris.core.checks import whole
from ris.core.draws import Draws
from ris.core.job import DEFAULT_BUDGET, Job
from ris.core.protocols import Floats, Rng, Sampler, equip
from ris.core.results import Estimate, warned
from ris.static.exploration import Explorer, Spent
from ris.static.mixture import Mixture, separate
from ris.static.transforms import to_inputs

COMMON = 0.1  # an event this likely is sampled crudely
SEARCH_SHARE = 0.7  # of a budget
ROOMY = 150_000  # calls: a smaller budget shrinks the search
MOST_ROUNDS = 10
NEGLIGIBLE = math.log(1e-6)


class LimitState:
    """P[g(x) < 0]. ``g`` maps an (n, d) array to n values; ``inputs`` are d frozen scipy.stats distributions.

    `ris.estimate` searches for the failure regions, fits a mixture to them, and samples it afresh. It calls g on
    at most ``budget`` points in all, and reports their number in ``Estimate.calls``.
    """

    def __init__(self, g: Callable[[Floats], ArrayLike], inputs: Sequence[Any], *, budget: int | None = None) -> None:
        if not callable(g):
            raise TypeError(f"g must be a function of an (n, d) array, not a {type(g).__name__}")
        self.g, self.inputs = g, list(inputs) if np.iterable(inputs) else [inputs]
        if not self.inputs:
            raise ValueError("inputs is empty")
        self.budget = None if budget is None else whole("budget", budget, 500)
        self._to_inputs = to_inputs(self.inputs)

    def _values(self, u: Floats, counts: Callable[[Floats], Any] = lambda u: False) -> Floats:
        """g at normal coordinates. Searches go very far out, so a NaN is an error only where ``counts`` says so."""
        with np.errstate(all="ignore"):
            values = np.asarray(self.g(self._to_inputs(u)))
        if values.shape not in ((len(u),), (len(u), 1)) or values.dtype.kind not in "iuf":
            raise ValueError(
                f"g must return a real number for each of the {len(u)} rows, not {values.dtype} {values.shape}"
            )
        values = values.ravel().astype(float, copy=False)
        if (undefined := np.isnan(values)).any():
            if len(bad := u[undefined][np.flatnonzero(counts(u[undefined]))]):
                raise ValueError(
                    f"g is NaN at x = {np.array2string(self._to_inputs(bad[:1])[0], precision=4, threshold=8)}"
                )
            values = np.where(undefined, np.inf, values)
        return values

    def _crude_values(self, u: Floats) -> Floats:
        return self._values(u, lambda u: np.ones(len(u), bool))

    def _estimate(self, job: Job) -> Estimate:
        budget = self.budget or math.inf
        search = Explorer(self._crude_values, len(self.inputs), job.rng(), SEARCH_SHARE * budget)
        try:
            mixture, log_scale, remarks = self._learn(search, min(budget / ROOMY, 1.0))
        except Spent:
            mixture, log_scale, remarks = None, -math.inf, ["The budget ended before the search did."]
        if log_scale == -math.inf:
            where = f"g = {search.lowest:.6g}" + (
                f", whose level has a probability of about e^{search.log_share:.3g}" * bool(search.levels)
            )
            stalled = f"No failure was found: the search stalled at {where}. No upper bound follows."
            blank = Estimate(log_value=-math.inf, relative_error=math.inf, n=0, seed=job.seed, calls=search.calls)
            return warned(replace(blank, _log_bounds=(-math.inf, 0.0)), stalled, *remarks)
        if self.budget:
            job = replace(job, n=min(job.n or DEFAULT_BUDGET, self.budget - search.calls))
        regions = len(mixture.means) if mixture else 0
        name = f"a defensive Gaussian mixture over {regions} region{'s' * (regions > 1)}" if mixture else "crude"
        return warned(job.run(self._sampler(mixture, log_scale), name, calls=search.calls), *remarks)

    def _learn(self, search: Explorer, effort: float) -> tuple[Mixture | None, float, list[str]]:
        """The mixture, or None for crude sampling; a rough ln γ, -inf if no failure is found; and warnings."""
        dimension, rng = search.dimension, search.rng
        size = max(int((1000 + 10 * dimension) * effort**0.75), 100)
        values = search(u := rng.standard_normal((size, dimension)))
        if np.mean(values < 0) > COMMON:
            return None, 0.0, []
        search.g = self._values
        deep = search.descend(u, values)
        radius = math.sqrt(2 * (2.3 - search.log_share)) if len(deep) else None
        try:
            far = search.scatter(size, radius)
        except Spent:
            far = deep[:0]
        if not len(deep) + len(far):
            return None, -math.inf, []
        radius = radius or float(np.linalg.norm(far, axis=1).min()) * 3 / math.sqrt(dimension + 8)
        chains = [rng.permutation(points)[: size // 4] for points in (deep, far)]
        turns = int(min(30 + 2 * radius**2, 600, (search.allowance - search.calls) / 2 / sum(map(len, chains))))
        mixture = Mixture.around(separate(search.settle(np.concatenate(chains), turns)))
        return self._refine(search, mixture, 4 * size)

    def _refine(self, search: Explorer, mixture: Mixture, size: int) -> tuple[Mixture | None, float, list[str]]:
        log_scale, good, variance = search.log_share, 0, math.inf
        for _ in range(MOST_ROUNDS):
            n = int(min(size * math.sqrt(len(mixture.means)), (search.allowance - search.calls) / (2 - good)))
            if n < 50:
                break
            u = mixture.draw(n, search.rng)
            if not len(u := u[search(u) < 0]):
                continue
            log_ratio = mixture.log_ratio(u)
            log_scale = float(np.logaddexp.reduce(log_ratio)) - math.log(n)
            refitted, effective = mixture.refitted(u)
            grown = refitted.with_regions_for(u[log_ratio - log_scale > math.log(max(n / 200, 20))])
            good += effective > min(100 + 3 * search.dimension, n / 8) and grown is refitted
            mixture, variance = grown, n / effective
            if good == 2:
                break
        if variance > math.exp(min(-log_scale, 700)):
            return None, log_scale, []
        doubt = "The search did not settle on a sampling law, so part of the failure region may have been missed."
        return mixture, log_scale, [doubt] * (not good)

    def _sampler(self, mixture: Mixture | None, log_scale: float) -> Sampler:
        dimension = len(self.inputs)

        def sample(n: int, rng: Rng) -> Any:
            if mixture is None:
                return self._crude_values(rng.standard_normal((n, dimension))) < 0
            u = mixture.draw(n, rng)
            failed, log_y = (
                self._values(u, lambda u: mixture.log_ratio(u) > log_scale + NEGLIGIBLE) < 0,
                np.full(n, -np.inf),
            )
            log_y[failed] = mixture.log_ratio(u[failed])
            return Draws(log_y, np.where(failed, log_y, -1.0))  # the ratios of misses are not worth computing

        return equip(sample, block_size=int(np.clip(2**18 // dimension, 256, 8192)))
