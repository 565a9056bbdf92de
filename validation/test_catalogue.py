"""Each scheme of the calibration, once. `python -m validation.calibrate` measures the rates over many seeds."""

import pytest

from validation.catalogue import CASES, HIDDEN_FAULTS, hidden_arrays, hidden_discrete, plain

QUICK_PAIRS = [f"{name}-{side}" for name in hidden_arrays.PAIRS | hidden_discrete.PAIRS for side in ("fault", "twin")]


@pytest.mark.parametrize("name", CASES)
def test_no_wrong_verdict(ris_seed, ris_profile, name):
    if ris_profile == "quick" and name not in (*plain.CASES, *QUICK_PAIRS):
        pytest.skip("the costly schemes are for the full profile")
    case = CASES[name]
    certificate = case.certify(ris_seed, **({"budget": 2**20} if ris_profile == "quick" else {}))
    assert all(certificate[c].outcome in (right, "inconclusive") for c, right in case.expected.items()), certificate
    if name in HIDDEN_FAULTS and name in QUICK_PAIRS:
        assert any(certificate[claim].outcome == "fails" for claim in case.false.split()), certificate
