"""The accuracy of ``BayesDoLSBL``. ``benchmarks.cases`` runs more trials."""

import itertools

import numpy as np
import pytest
import torch
from helpers import median, relative_error, wide_error_bars

from benchmarks.outside_data import NOISELESS_DEMOS, PEER_DEMOS, peer_demo, recording
from benchmarks.stated import Recipe, draw, gaussian, stated
from torch_dolsbl import BayesDoLSBL, DoLSBL
from torch_dolsbl._problems.scores import claimed_db, nse_db
from torch_dolsbl._problems.synthetic import block_sparse

solve = BayesDoLSBL()


def error(trials, solver=solve):
    return median(nse_db(solver(trials.y, trials.H).x, trials.x))


@wide_error_bars
def test_the_answer_is_near_the_exact_posterior():
    """All 2¹⁴ supports under the true prior, which the solver is not told."""
    rng, (M, N, L), lam, count = np.random.default_rng(0), (10, 14, 2), 0.02, 64
    supports = np.array(list(itertools.product([0, 1], repeat=N)))
    T = np.array([[0.9, 0.1], [0.35, 0.65]])
    prior = T[0, supports[:, 0]] * T[supports[:, :-1], supports[:, 1:]].prod(1)
    prior[0] = 0
    H = rng.normal(size=(M, N))
    H /= np.linalg.norm(H, axis=0)
    x = rng.choice(supports, count, p=prior / prior.sum())[..., None] * rng.normal(
        size=(count, N, L)
    )
    y = H @ x + lam**0.5 * rng.normal(size=(count, M, L))

    inverse = np.linalg.inv(H * supports[:, None] @ H.T + lam * np.eye(M))
    fit = (y @ y.swapaxes(1, 2)).reshape(count, -1) @ inverse.reshape(-1, M * M).T
    p = prior * np.exp((L * np.linalg.slogdet(inverse)[1] - fit) / 2)
    p /= p.sum(1, keepdims=True)
    gain = supports[..., None] * (H.T @ inverse)
    mean = (p @ gain.reshape(-1, N * M)).reshape(count, N, M) @ y

    found = solve.explain(y, H, lam)
    least = np.square(mean - x).sum()
    assert np.square(found.result.x.numpy() - mean).sum() < 0.35 * least
    assert abs(median(claimed_db(found.result.x, found.result.x_var, torch.tensor(x)))) < 2
    assert np.abs(found.p_active.numpy() - p @ supports).mean() < 0.09


@pytest.mark.parametrize(
    ("name", "gap"),
    [
        *[("paper", 0.3), ("paper, 5 dB", 2), ("paper, M=26", 0.7), ("real, L=1", 3.5)],
        *[("long blocks", 1.5), ("smooth blocks", 1.5), ("alike snapshots", 2)],
        *[("equal snapshots", -8), ("ill-conditioned", 1.5), ("two bad sensors", 0.4)],
        *[("half-step delays", 3.5), ("blur", 8)],
    ],
)
def test_near_the_oracle_with_honest_error_bars(name, gap):
    trials, best = stated(name, {"blur": 8, "real, L=1": 64}.get(name, 24), 41)
    result = solve(trials.y, trials.H)
    assert result.converged.all()
    assert median(nse_db(result.x, trials.x)) - best < gap
    assert abs(median(claimed_db(result.x, result.x_var, trials.x))) < 2.5
    assert abs(median(10 * (result.noise_var / trials.noise_var).log10())) < 2


def test_p_active_is_calibrated():
    trials = draw(Recipe(gaussian(40, real=True, N=100), snr_db=12, runs=(6, 4, 1)), 512, 42)[0]
    found = solve.explain(trials.y, trials.H)
    assert torch.equal(found.result.support, found.p_active > 0.5)
    # Over 1,500 problems it is too high by 0.005, 0.02, 0.10, 0.16 and 0.03.
    bins = itertools.pairwise([0, 0.05, 0.3, 0.7, 0.95, 1])
    for (low, high), bound in zip(bins, [0.02, 0.06, 0.15, 0.21, 0.06], strict=True):
        rows = (found.p_active >= low) & (found.p_active <= high)
        assert abs(trials.gamma[rows].mean() - found.p_active[rows].mean()) < bound


@wide_error_bars
def test_many_snapshots_in_heavy_noise_beat_answering_zero():
    assert error(block_sparse(8, 44, size=(40, 300, 200), snr_db=-10)) < -0.1


def test_single_precision_is_as_good_as_double():
    single, double = (block_sparse(12, 45, snr_db=35, double=d) for d in (False, True))
    assert error(single) == pytest.approx(error(double), abs=0.1)


@pytest.mark.filterwarnings("ignore:1 of 8 problems have an x that is not sparse")
def test_alike_snapshots_without_noise_are_exact_beyond_the_reach_of_one():
    recipe = Recipe(gaussian(25, real=True, N=125), 4, 120, (1,) * 14, along_snapshots=0.99)
    trials = draw(recipe, 8, 46)[0]
    together = solve(trials.y, trials.H).x
    assert (nse_db(together, trials.x) < -60).sum() >= 6
    assert relative_error(solve(trials.y[5], trials.H).x, together[5]) < 1e-5


@wide_error_bars
def test_a_grid_beats_the_chain_on_upright_bars():
    active = torch.zeros(12, 20, 18)
    active[:, 2:17, 4] = active[:, 6:19, 11] = 1
    x, H = active.view(12, -1, 1) * torch.randn(12, 360, 1), torch.randn(70, 360)
    y = H @ x + 0.3 * torch.randn(12, 70, 1)
    with_grid = BayesDoLSBL(grid=(20, 18))(y, H)
    assert median(nse_db(with_grid.x, x)) < min(-18, median(nse_db(solve(y, H).x, x)) - 5)
    assert abs(median(claimed_db(with_grid.x, with_grid.x_var, x))) < 3
    assert torch.equal(BayesDoLSBL(grid=(360, 1))(y[0], H).x, solve(y[0], H).x)
    with pytest.raises(ValueError, match="as many cells as H has columns, 360"):
        BayesDoLSBL(grid=(20, 20))(y, H)


@pytest.mark.parametrize("name", PEER_DEMOS)
@wide_error_bars
def test_against_other_packages_on_their_demos(name, data_dir):
    trials, estimates = peer_demo(name, data_dir)
    if name in NOISELESS_DEMOS:
        assert (nse_db(solve(trials.y, trials.H).x, trials.x) < -60).sum() >= 11
    else:
        best = min(median(nse_db(x, trials.x)) for x in estimates.values())
        assert error(trials) < best + (1 if name == "fecg_dct" else 0.5)


@pytest.mark.parametrize("name", ["guitar", "ecg", "camera"])
def test_recordings_need_no_tuning(name, data_dir):
    trials = recording(name, data_dir, 16, 49)
    assert error(trials) < error(trials, DoLSBL("auto")) + 0.5
