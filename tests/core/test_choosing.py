"""The choice among a model's schemes. Each comparison allows 6 standard errors."""

import numpy as np
import pytest
from scipy import special

from ris.core.job import Candidate, Job
from ris.core.pool import Pool

TAIL = special.ndtr(-5)


def shifted(mean, factor=1):
    def sample(n, rng):
        z = rng.normal(mean, 1, n)
        return factor * (z > 5) * np.exp(mean * mean / 2 - mean * z)

    return Candidate(sample, f"shift {mean}")


def best(candidates, seed):
    return Job.checked(None, 0.02, seed, Pool(None, None)).run_best(candidates)


@pytest.mark.parametrize("poor", [0, 2, 10])
def test_a_poor_scheme_gives_way_to_the_next(ris_seed, poor):
    result = best([shifted(poor), shifted(5)], ris_seed)
    assert (result.scheme, result.warnings) == ("shift 5", ())
    assert result.value == pytest.approx(TAIL, rel=6 * result.relative_error)


def test_later_schemes_are_not_built_if_the_first_is_good(ris_seed):
    def candidates():
        yield shifted(5)
        raise AssertionError

    assert best(candidates(), ris_seed).scheme == "shift 5"


def test_a_calm_scheme_that_falls_short_of_another_is_not_chosen(ris_seed):
    def coin(chance, value):
        return Candidate(lambda n, rng: (rng.random(n) < chance) * value / chance, f"value {value}")

    assert best([coin(0.006, 1), coin(0.005, 30)], ris_seed).scheme == "value 30"
