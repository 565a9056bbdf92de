import math

import pytest

import ris
from ris.markov import EpsChain, balanced_failure_biasing, crude

LOOP = EpsChain({"s": {"t": 0.5, "B": (1, 1), "A": "rest"}, "t": {"s": 0.5, "A": "rest"}}, "s", "B", "A")


def test_a_cycle_of_order_zero_counts_in_the_constant():
    term = LOOP.truth_term()
    assert (term.order, math.exp(term.log_constant)) == pytest.approx((1, 4 / 3))
    assert ris.exact(LOOP.at(0.01)).value == pytest.approx(0.01 * 4 / 3)


@pytest.mark.parametrize("back", [(1, 1), 0.1])
def test_an_undersampled_cycle_is_named(back):
    scheme = LOOP.under({"s": {"t": back, "B": "rest"}})
    verdict = ris.certify(scheme, [0.01, 0.001], "BRE", n=1000)["BRE"]
    assert (verdict.outcome, verdict.evidence) == ("fails", "proved")
    assert "s → t → s" in verdict.reason or "t → s → t" in verdict.reason
    assert "above 0.0625" in verdict.reason


def test_a_cycle_whose_probability_tends_to_one_gets_no_proof():
    chain = EpsChain({0: {1: "rest", "B": (1, 3), "A": (1, 1)}, 1: {0: 1}}, 0, "B", "A")
    assert chain.truth_term() is None
    verdict = ris.certify(crude(chain), [0.3, 0.1, 0.03, 0.01], "BRE", n=1000)["BRE"]
    assert (verdict.outcome, verdict.evidence) == ("fails", "exact")


def test_a_hundred_thousand_states():
    size = 100_000
    chain = EpsChain({i: {i + 1: (2, 1), i - 1: 1} for i in range(1, size)}, 1, size, 0, rates=True)
    scheme = balanced_failure_biasing(chain)
    truth, moment = scheme.truth_term(), scheme.moment_term(2.5)
    assert (truth.order, truth.log_constant) == pytest.approx((size - 1, (size - 1) * math.log(2)))
    assert moment.order == 2.5 * truth.order
    assert moment.log_constant - 2.5 * truth.log_constant == pytest.approx(-1.5 * (size - 1) * math.log(0.8))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"B": (1, 1), "A": 1}, "make one entry 'rest'"),
        ({"B": 1.5, "A": "rest"}, "less than nothing"),
        ({"B": (1, -1), "A": "rest"}, "negative order"),
        ({"B": "eps", "A": "rest"}, "s → B is 'eps'"),
        ({"C": 1}, "target names the state B"),
    ],
)
def test_bad_rows_are_refused(row, message):
    with pytest.raises(ValueError, match=message):
        EpsChain({"s": row}, "s", "B")


def test_too_large_an_epsilon_is_refused():
    with pytest.raises(ValueError, match=r"state s sum to 1\.4"):
        LOOP.at(0.9)
