"""Each scheme of the calibration, once. `python -m validation.calibrate` measures the rates over many seeds."""

import pytest

from validation.catalogue import CASES, NO_HITS


@pytest.mark.parametrize("name", CASES)
def test_no_wrong_verdict(ris_seed, name):
    case = CASES[name]
    certificate = case.certify(ris_seed)
    outcomes = {claim: verdict.outcome for claim, verdict in certificate.items()}
    if case is NO_HITS:
        assert set(outcomes.values()) == {"inconclusive"}
    assert all(outcomes[claim] in (right, "inconclusive") for claim, right in case.expected.items()), certificate
