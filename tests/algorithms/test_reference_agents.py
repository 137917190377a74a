"""OGBench's agents against its own JAX code."""

import numpy as np
import pytest
import torch as th
from hypothesis import given
from hypothesis import strategies as st

from reference_case import losses_and_gradients
from sb3_rws.networks.goal_critics import union_lengths

# Each loss and the norm of its gradient, as impls/agents/*.py of github.com/seohongpark/ogbench computes them at commit
# 1d4140997f60c52c6fb0702ec100dc988b18c548, given the weights and the batch of reference_case.
FROM_JAX = {
    "gcivl": {"critic": [1.455564, 2.49777], "actor": [2.147917, 0.3689704]},
    "gciql": {"value": [0.042466, 0.2977807], "critic": [0.9102041, 4.252872], "actor": [1.323502, 1.630196]},
    "hiql": {"critic": [1.246271, 4.276557], "actor": [2.352724, 1.947658], "high_actor": [6.606809, 3.411509]},
    "qrl": {"critic": [501.8756, 3.334034], "actor": [1.006488, 0.006841996]},
    "crl": {"critic": [0.6369741, 0.7160361], "actor": [1.216285, 0.7179229]},
}


@pytest.mark.parametrize("name", FROM_JAX)
def test_losses_and_gradients_agree_with_jax(name):
    assert losses_and_gradients(name) == {network: pytest.approx(pair, rel=1e-4) for network, pair in FROM_JAX[name].items()}


@given(st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=8))
def test_the_length_of_a_union_of_intervals(intervals):
    covered = {unit for start, end in intervals for unit in range(start, end)}
    assert union_lengths(*th.tensor(np.transpose(intervals), dtype=th.float32)) == len(covered)
