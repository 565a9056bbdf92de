"""The catalogue that measures the verdicts leaves out no claim."""

import pytest

from calibration.catalogue import CASES
from ris.certification.claims import SHORT, TAKE_AN_ORDER, parse

FAMILIES = sorted({*TAKE_AN_ORDER, *(parse(name).family for name in SHORT)})
SEVERAL = 2


@pytest.mark.parametrize("side", ["holds", "fails"])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_catalogue_has_each_claim_on_both_sides(family, side):
    sides = ({(parse(claim).family, right) for claim, right in case.expected.items()} for case in CASES.values())
    assert sum((family, side) in own for own in sides) >= SEVERAL
