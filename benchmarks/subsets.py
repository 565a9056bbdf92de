"""CPU time to a measured error of 10% on hard shapes, against OpenTURNS's subset sampling of the same function."""

import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import stats

import ris
from benchmarks.shapes import EVENTS

RUNS, ERROR = 12, 0.1
SAMPLE = 20_000  # of OpenTURNS, at each level


def rank_sum() -> tuple[ris.LimitState, float]:
    """As a limit state, since OpenTURNS takes no simulator."""
    model = ris.LimitState(lambda x: 779.5 - (x.argsort(axis=1)[:, :15] + 1).sum(axis=1), [stats.norm()] * 60)
    return model, EVENTS["rank_sum"]()[1]


def by_openturns(model: ris.LimitState) -> float:
    """It is given g on standard normals, so that it pays for no transformation of its own."""
    import openturns as ot

    g = ot.PythonFunction(model.dimension, 1, func_sample=lambda u: model.margins(np.asarray(u))[:, None])
    margin = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(model.dimension)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0))
    algorithm.setBlockSize(SAMPLE)
    algorithm.setMaximumOuterSampling(1)
    ot.RandomGenerator.SetSeed(secrets.randbits(31))
    try:
        algorithm.run()
    except (RuntimeError, TypeError):  # its levels have stalled
        return 0.0
    return algorithm.getResult().getProbabilityEstimate()


def compare(name: str, make: Callable[[], Any]) -> list[str]:
    model, truth = make()
    contenders = (lambda: ris.estimate(model, rel_error=ERROR).value), (lambda: by_openturns(model))
    seconds, ratios = np.zeros(2), np.zeros((2, RUNS))
    for run in range(RUNS):
        for side, contender in enumerate(contenders):
            start = time.process_time()
            ratios[side, run] = contender() / truth
            seconds[side] += (time.process_time() - start) / RUNS
    errors = np.sqrt(((ratios - 1) ** 2).mean(axis=1))
    ours, theirs = seconds * (errors / ERROR) ** 2
    cells = [f"{spent:.1f} s at ±{error:.0%}" for spent, error in zip(seconds, errors, strict=True)]
    return [name, "OpenTURNS, subset sampling", *cells, f"{theirs / ours:.1f}×"]


def rows() -> Iterator[list[str]]:
    ris.estimate(EVENTS["three_lives_end_together"]()[0], rel_error=0.2)  # this loads the kernels
    yield compare("Three of 8 lives end together", EVENTS["three_lives_end_together"])
    yield compare("8 in a row of 60 normals", EVENTS["eight_in_a_row"])
    yield compare("A sum of 15 of 60 ranks", rank_sum)
