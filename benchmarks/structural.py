"""CPU time to a 1% error on limit states, search included, against OpenTURNS with its own compiled functions."""

import math
import time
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


def form_then_sampling(dimension: int, level: float) -> tuple[float, float, int]:
    import openturns as ot

    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * dimension)
    form = ot.FORM(solver, failure := event(None, dimension, level))
    form.run()
    return _run(ot.PostAnalyticalImportanceSampling(form.getResult()), failure, 100_000)


def cross_entropy(dimension: int, level: float) -> tuple[float, float, int]:
    """One small run, since its time grows much faster than its sample."""
    import openturns as ot

    failure = event(ot.Exponential(), dimension, level)
    return _run(ot.StandardSpaceCrossEntropyImportanceSampling(failure, 0.3), failure, 15)


def _run(algorithm: Any, failure: Any, blocks: int) -> tuple[float, float, int]:
    """The estimate, its relative error, and all the calls of the event's function."""
    algorithm.setMaximumCoefficientOfVariation(0.01)
    algorithm.setMaximumOuterSampling(blocks)
    algorithm.setBlockSize(1000)
    algorithm.run()
    result = algorithm.getResult()
    calls = failure.getFunction().getEvaluationCallsNumber()
    return result.getProbabilityEstimate(), result.getCoefficientOfVariation(), calls


def compare(
    name: str, law: Any, dimension: int, level: float, peer: str, method: Callable[..., Any], rounds: int
) -> list[str]:
    (ours, result), (theirs, (value, error, calls)) = race(
        lambda: ris.estimate(ris.LimitState(lambda x: level - x.sum(axis=1), [law] * dimension), rel_error=0.01),
        lambda: method(dimension, level),
        rounds=rounds,
        clock=time.process_time,
    )
    truth = stats.norm.sf(level / math.sqrt(dimension)) if law.dist.name == "norm" else stats.gamma(dimension).sf(level)
    require(abs(result.value / truth - 1) < 5 * result.relative_error <= 0.05, f"ris on {name}")
    if error > 0.0101 or abs(value / truth - 1) > 5 * error:
        peer += f", scaled from ±{error:.1%} at {value / truth:.2f} of the truth"
    ours, theirs = ours * (result.relative_error / 0.01) ** 2, theirs * (error / 0.01) ** 2
    cells = f"{ours:.3f} s, {result.calls:,} calls", f"{theirs:.3f} s, {calls:,} calls"
    return [name, peer, *cells, f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    form, z = "OpenTURNS, FORM and sampling", stats.norm()
    yield compare("10 normals at 7σ", z, 10, 7 * math.sqrt(10), form, form_then_sampling, 7)
    yield compare("100 normals at 10σ", z, 100, 100, form, form_then_sampling, 3)
    yield compare("50 Exp(1) above 150", stats.expon(), 50, 150, "OpenTURNS, cross-entropy", cross_entropy, 1)
