import pytest


def test_approx_does_not_take_zero_for_a_tiny_number():
    assert pytest.approx(1e-18) != 0
    assert pytest.approx([0.5, 1e-18], rel=0.01) != [0.5, 0]
    assert pytest.approx([0, 1]) == [1e-13, 1 + 1e-7]
