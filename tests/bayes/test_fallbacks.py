"""Problems on which the first attempt goes wrong, and a second look or a fallback must step in."""

import numpy as np
import pytest

from benchmarks import kinds, sweep
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*error bars that are larger than x"),
    pytest.mark.parametrize("backend", ["auto", "torch"]),
    pytest.mark.parametrize("seed", range(3)),
]


def measured(rng, H, x, snr_db):
    return np.stack([clean + kinds.noise(rng, clean, snr_db) for clean in H @ x])


def square_systems(seed, trials, N, snr_db):
    """y, H and a dense x. Each problem has its own H."""
    rng = np.random.default_rng(seed)
    H, x = kinds.gaussian(rng, (trials, N, N)), kinds.gaussian(rng, (trials, N, 1))
    return measured(rng, H, x, snr_db), H, x


def with_uneven_rows(rng, signal, trials, snr_db):
    """y, H and x, large enough for the pooled posterior. The sensors' gains span 40 dB."""
    H = kinds.DICTIONARIES["uneven-rows"](rng, (136, 400))
    x = np.stack([signal(rng, (400, 1), True) for _ in range(trials)])
    return measured(rng, H, x, snr_db), H, x


def test_a_signal_that_is_taken_for_noise_is_reported(seed, backend):
    y, H, x = square_systems(seed, 400, 3, snr_db=60)
    solver = BayesDoLSBL(method="ep", backend=backend)
    with pytest.warns(ConvergenceWarning, match="signal and noise cannot be told apart"):
        result = solver(y, H)
    lost, warned = sweep.error_db(result.x, x) > -3, ~result.converged.numpy()
    assert (lost & warned).sum() >= lost.sum() / 2
    assert (warned & ~lost).mean() < 0.01

    # The warning's advice, to pass noise_var, recovers x.
    y, H, x = (a[lost & warned] for a in (y, H, x))
    advised = solver(y, H, 1e-6 * (y**2).mean((1, 2)))
    assert np.median(sweep.error_db(advised.x, x)) < -40


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_a_fit_to_all_of_a_noisy_y_never_claims_in_silence_to_be_exact(seed, backend):
    y, H, x = square_systems(seed, 32, 40, snr_db=60)
    result = BayesDoLSBL(method="ep", backend=backend)(y, H)
    exact = result.x_var.sum(-1).numpy() < 1e-10 * (x**2).sum((1, 2))
    assert (exact & result.converged.numpy()).sum() == 0


@pytest.mark.usefixtures("pooled_at_any_size")
@pytest.mark.slow
def test_bad_sensors_among_uneven_ones_do_not_spoil_a_large_problem(seed, backend):
    """The pooled posterior alone loses most of these."""
    rng = np.random.default_rng(seed)
    y, H, x = with_uneven_rows(rng, kinds.Blocks(8, 5), 12, snr_db=60)
    for each in y:
        bad = rng.choice(len(each), 12, replace=False)
        each[bad] += 3 * kinds.level(each) * kinds.gaussian(rng, (12, 1))
    result = BayesDoLSBL(method="ep", backend=backend)(y, H)
    assert (sweep.error_db(result.x, x) > -25).sum() <= 3
