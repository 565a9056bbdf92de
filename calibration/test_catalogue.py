"""Each scheme of the calibration, once. `python -m calibration.calibrate` measures the rates over many seeds."""

import random

import pytest

from calibration.catalogue import CASES, GROUPS, HIDDEN_FAULTS, plain

LEAST_DECIDED = 0.8  # of a group's verdicts: on every seed that was calibrated, each group had 88% or more
COSTLY = ("hidden-path", "no-hits", "twist-", "crude", "bounded-rare-jump", "infinite-variance", "two-sided-sum")


def judge(names, seed, **options):
    """Assert that no verdict is wrong and that most are decided."""
    certificates = {name: CASES[name].certify(seed, **options) for name in names}
    undecided, total = [], 0
    for name, certificate in certificates.items():
        for claim, right in CASES[name].expected.items():
            assert certificate[claim].outcome in (right, "inconclusive"), f"{name}\n{certificate}"
            undecided += [f"{name} {claim}"] if certificate[claim].outcome != right else []
            assert ("\nNext: " in certificate[claim].reason) == (certificate[claim].outcome != "holds"), certificate
            total += 1
    assert len(undecided) <= (1 - LEAST_DECIDED) * total, undecided


@pytest.mark.parametrize("cases", [plain.SOUND, plain.UNSOUND], ids=["sound", "unsound"])
def test_the_cheap_schemes_are_decided_rightly(ris_seed, cases):
    """A sound scheme is the slower to judge, so the seed picks some of them. The full profile has them all."""
    names = [name for name in cases if not name.startswith(COSTLY)]
    if cases is plain.SOUND:
        names = random.Random(ris_seed).sample(names, len(names) // 2)
    judge(names, ris_seed, budget=2**20)


@pytest.mark.parametrize("name", HIDDEN_FAULTS)
def test_a_hidden_fault_is_refuted(ris_seed, name):
    case = HIDDEN_FAULTS[name]
    certificate = case.certify(ris_seed, budget=2**20)
    assert all(certificate[c].outcome in (right, "inconclusive") for c, right in case.expected.items()), certificate
    assert any(certificate[claim].outcome == "fails" for claim in case.false.split()), certificate


@pytest.mark.full_only
@pytest.mark.parametrize("group", [group for group in GROUPS if group != "fresh"])
def test_every_group_is_decided_rightly(ris_seed, group):
    judge(GROUPS[group], ris_seed)
