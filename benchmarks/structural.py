"""Time to a 1% error on limit states, search included, against OpenTURNS with its own compiled functions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from scipy import stats

import ris
from benchmarks.timing import race, require


def event(marginal: Any, dimension: int, level: float) -> Any:
    import openturns as ot

    names = [f"x{i}" for i in range(dimension)]
    inputs = ot.Normal(dimension) if marginal is None else ot.JointDistribution([marginal] * dimension)
    total = ot.CompositeRandomVector(ot.SymbolicFunction(names, ["+".join(names)]), ot.RandomVector(inputs))
    return ot.ThresholdEvent(total, ot.Greater(), level)


def form_then_sampling(dimension: int, level: float) -> tuple[float, float]:
    import openturns as ot

    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    form = ot.FORM(solver, event(None, dimension, level))
    form.run()
    return _run(ot.PostAnalyticalImportanceSampling(form.getResult()), 100_000, 1000)


def cross_entropy(dimension: int, level: float) -> tuple[float, float]:
    """Its time grows much faster than its sample, so it reaches 1% soonest as the mean of several smaller runs."""
    import openturns as ot

    total, variance, runs = 0.0, 0.0, 0
    while not runs or math.sqrt(variance) > 0.01 * total:
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event(ot.Exponential(), dimension, level), 0.3)
        value, error = _run(algorithm, 15, 1000)
        total, variance, runs = total + value, variance + (value * error) ** 2, runs + 1
    return total / runs, math.sqrt(variance) / total


def _run(algorithm: Any, blocks: int, size: int) -> tuple[float, float]:
    algorithm.setMaximumCoefficientOfVariation(0.01)
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(size)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), algorithm.getResult().getCoefficientOfVariation()


def compare(
    name: str, law: Any, dimension: int, level: float, peer: str, method: Callable[..., Any], rounds: int
) -> list[str]:
    (ours, result), (theirs, (value, error)) = race(
        lambda: ris.estimate(ris.LimitState(lambda x: level - x.sum(axis=1), [law] * dimension), rel_error=0.01),
        lambda: method(dimension, level),
        rounds=rounds,
    )
    truth = stats.norm.sf(level / math.sqrt(dimension)) if law.dist.name == "norm" else stats.gamma(dimension).sf(level)
    require(abs(result.value / truth - 1) < 5 * result.relative_error <= 0.05, f"ris on {name}")
    if error > 0.0101 or abs(value / truth - 1) > 5 * error:
        peer += f", which stopped at ±{error:.0%} and {value / truth:.2f} of the truth"
    return [name, peer, f"{ours:.3f} s", f"{theirs:.3f} s", f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    form, z = "OpenTURNS, FORM and sampling", stats.norm()
    yield compare("10 normals at 7σ", z, 10, 7 * math.sqrt(10), form, form_then_sampling, 7)
    yield compare("100 normals at 10σ", z, 100, 100, form, form_then_sampling, 3)
    yield compare("50 Exp(1) above 150", stats.expon(), 50, 150, "OpenTURNS, cross-entropy", cross_entropy, 1)
