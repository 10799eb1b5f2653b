"""The shipped network on kinds of problem where the first one failed, or a new one may."""

import numpy as np
import pytest
from helpers import median

from torch_dolsbl import UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db, oracle
from torch_dolsbl._problems.synthetic import block_sparse, measure

NETWORK = UnrolledDoLSBL.pretrained()


def error(trials):
    return median(nse_db(NETWORK(trials.y, trials.H).x, trials.x))


def test_long_blocks():
    trials = block_sparse(24, 4, size=(80, 300, 1), runs=[20, 15, 10], real=True)
    assert error(trials) < median(nse_db(oracle(trials), trials.x)) + 2.5


def test_equal_snapshots():
    _, H, x, gamma, _ = block_sparse(24, 5, size=(40, 300, 1))
    x = x.expand(-1, -1, 20).numpy()
    assert error(measure(np.random.default_rng(15), H.numpy(), x, gamma.numpy(), 20, False)) < -15


def test_no_noise_in_double_precision():
    assert error(block_sparse(4, 6, snr_db=400, double=True)) < -200


@pytest.mark.parametrize("snr_db", [20, 50])
def test_one_source_over_many_snapshots(snr_db):
    trials = block_sparse(4, 7, size=(16, 100, 2000), runs=[1], snr_db=snr_db)
    assert error(trials) < median(nse_db(oracle(trials), trials.x)) + 1
