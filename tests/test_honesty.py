"""On generated models with known answers, an estimate is right within its interval or carries a warning."""

import pytest
from hypothesis import HealthCheck, given, seed, settings

from benchmarks.honesty.runs import KINDS, outcome

EXAMPLES = 8
FARTHEST = 6  # standard errors; a normal estimate passes this once in 5e8


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimate_is_right_or_warns(ris_seed, kind):
    @seed(ris_seed)
    @settings(max_examples=EXAMPLES, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow])
    @given(KINDS[kind])
    def check(case):
        result = outcome(*case, seed=ris_seed)
        assert result.warned or result.errors < FARTHEST, result.estimate
        warned.append(result.warned)

    warned = []
    check()
    assert not all(warned)
