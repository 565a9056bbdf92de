import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings

import ris
from ris import strategies


def pasted(model):
    return eval(repr(model), {"ris": ris, "scipy": scipy})


@given(strategies.chains(max_states=5, least_probability=1e-3))
def test_a_chain_has_the_value_of_its_linear_system(chain):
    matrix = np.array(eval(repr(chain), {"ris": type("Plain", (), {"Chain": lambda rows, *rest: rows})}))
    assert len(matrix) <= 7
    value = np.linalg.solve(np.eye(len(matrix) - 2) - matrix[:-2, :-2], matrix[:-2, -2])[0]
    assert ris.exact(chain).value == ris.exact(pasted(chain)).value == pytest.approx(value, rel=1e-8)


@given(strategies.eps_chains(), strategies.sweeps())
def test_a_chain_in_epsilon_is_rare_and_valid_along_any_sweep(chain, sweep):
    assert 4 <= len(sweep) <= 8
    assert 0.1 >= sweep[0] > 100 * sweep[-1] >= 1e-28
    values = [ris.exact(pasted(chain).at(e)).log_value for e in sweep]
    assert values == sorted(values, reverse=True)
    assert values[0] == ris.exact(chain.at(sweep[0])).log_value
    assert chain.truth_term().order >= 1


@settings(max_examples=15)
@given(strategies.systems(max_types=2))
def test_a_system_pastes(system):
    assert ris.exact(system.at(0.01)).log_value == ris.exact(pasted(system).at(0.01)).log_value < 0
    assert "failure_rate" in repr(system.at(0.01))


@given(strategies.sum_tails())
def test_a_sum_can_reach_its_threshold(model):
    assert -math.inf < ris.exact(model).log_value == ris.exact(pasted(model)).log_value < 0


def test_a_bad_bound_is_named():
    with pytest.raises(ValueError, match="max_states"):
        strategies.eps_chains(max_states=0)


def test_hypothesis_is_optional():
    code = "import sys; sys.modules['hypothesis'] = None; from ris import *; strategies.chains()"
    assert "ris[hypothesis]" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
