"""Accuracy against the oracle and against published code. ``benchmarks.accuracy`` runs more."""

import warnings

import numpy as np
import pytest
import torch
from helpers import BASELINES, OURS, median, relative_error, small

from benchmarks.outside_data import recording
from benchmarks.paper_cases import CASES
from benchmarks.references import covariance, energy, posterior_mean
from torch_dolsbl import ConvergenceWarning, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.scores import f1, f1_strongest, kept, leaked, nse_db, oracle
from torch_dolsbl._problems.synthetic import block_sparse, extended_sources
from torch_dolsbl.baselines import SBL


def error(solver, trials):
    return median(nse_db(solver(trials.y, trials.H).x, trials.x))


@pytest.mark.parametrize(
    ("case", "fixed", "unrolled"),
    [
        ("5 dB", 1.8, 1.4),
        ("10 dB", 0.9, 0.5),
        ("15 dB", 0.4, 0.4),
        ("30 dB", 0.4, 0.4),
        ("L=1, M=60", 1.7, 1.0),
        ("20 isolated rows", 0.7, 0.7),
        ("M=26", 5.5, 1.0),
    ],
)
def test_gap_to_the_oracle(case, fixed, unrolled):
    trials = block_sparse(128, 31, **CASES[case])
    best = median(nse_db(oracle(trials), trials.x))
    for make, allowed in (OURS["fixed"], fixed), (OURS["unrolled"], unrolled):
        result = make()(trials.y, trials.H)
        assert median(nse_db(result.x, trials.x)) - best < allowed
        if case.endswith("dB"):
            assert abs(median(10 * (result.noise_var / trials.noise_var).log10())) < 1.5
        if case in ("15 dB", "30 dB"):
            assert median(f1(result.support, trials.gamma > 0)) >= 0.98


def test_noiseless_data_in_double_precision():
    assert error(DoLSBL(), block_sparse(8, 32, snr_db=400, double=True)) < -70


def test_the_network_serves_sizes_and_dictionaries_beyond_the_paper():
    network = UnrolledDoLSBL.pretrained()
    large = block_sparse(8, 33, **CASES["M=100, N=1000, 50 rows"])
    assert error(network, large) - median(nse_db(oracle(large), large.x)) < 1
    sources = extended_sources(16, 33)
    assert median(f1_strongest(network(sources.y, sources.H).x, sources.gamma > 0)) >= 0.9


@pytest.mark.parametrize(("name", "bound"), [("guitar", -28), ("ecg", -19), ("camera", -20)])
def test_recordings(name, bound, data_dir):
    trials = recording(name, data_dir, 32, 34)
    assert error(UnrolledDoLSBL.pretrained(), trials) < bound
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*collapsed")
        tuned = error(DoLSBL(4, a0=-0.9, rho=1), trials)  # good in x, at the price of the noise
    assert error(DoLSBL("auto"), trials) < tuned + 1.5


def test_auto_loses_little_on_sparse_signals():
    trials = block_sparse(48, 35)
    assert error(DoLSBL("auto"), trials) < error(DoLSBL(), trials) + 0.3


@pytest.mark.filterwarnings("ignore:.*as many active rows")
def test_auto_shows_its_choice_for_each_problem_or_for_all():
    trials = small(6, size=(30, 80, 2))
    smooth = trials.H @ (torch.randn_like(trials.x) * torch.linspace(0, -7, 80).exp()[:, None])
    y = torch.cat([trials.y, smooth + 1e-3 * torch.randn_like(smooth)])
    choice = DoLSBL("auto").choose(y, trials.H)
    assert median(choice["tau"][:6]) < median(choice["tau"][6:])
    assert torch.equal(DoLSBL(**choice)(y, trials.H).x, DoLSBL("auto")(y, trials.H).x)
    assert len(DoLSBL("auto", pool=True).choose(y, trials.H)["tau"].unique()) == 1
    assert (DoLSBL("auto", a0=0.25).choose(y, trials.H)["a0"] == 0.25).all()


def test_frequencies_that_share_gamma_do_better_than_alone():
    trials = small(12, size=(8, 60, 1), runs=[3, 1, 1], shared_H=False)
    x = torch.randn_like(trials.x) * trials.gamma[0, :, None]
    levels = torch.logspace(-3, 3, 12).double()[:, None, None]
    y = levels * (trials.H @ x + 0.03 * torch.randn_like(trials.y))
    shared = DoLSBL(wideband=True)(y, trials.H)
    with pytest.warns(ConvergenceWarning):
        alone = DoLSBL()(y, trials.H)
    assert median(nse_db(shared.x / levels, x)) < median(nse_db(alone.x / levels, x)) - 8
    assert torch.equal(shared.support, (trials.gamma[0] > 0).expand(12, -1))
    pair = DoLSBL(wideband=True)(torch.stack([torch.randn_like(y), y]), trials.H)
    assert relative_error(pair.x[1], shared.x) < 1e-8


@pytest.mark.parametrize(
    ("name", "key"), [("EM", "em_dol_tv"), ("adaptive", "adaptive_tv"), ("PCSBL", "pcsbl")]
)
def test_baselines_match_their_published_code(name, key, data_dir):
    peers = {k: torch.tensor(v) for k, v in np.load(data_dir / "peer_outputs.npz").items()}
    result = BASELINES[name]()(peers["y"], peers["H"], peers["noise_var"])
    assert abs(median(nse_db(result.x, peers["x"])) - median(nse_db(peers[key], peers["x"]))) < 0.7
    assert relative_error(result.x, peers[key]) < 0.15


def test_sbl_is_plain_em():
    trials = small(1)
    Y, H, lam = trials.y[0].numpy(), trials.H.numpy(), trials.noise_var
    gamma = np.full(36, np.mean(np.abs(Y) ** 2))
    for _ in range(20):
        q = np.diag(H.conj().T @ np.linalg.solve(covariance(H, gamma, lam), H)).real
        gamma = energy(posterior_mean(Y, H, gamma, lam)) / 3 + gamma - gamma**2 * q
    np.testing.assert_allclose(SBL(max_iter=20, tol=0)(Y, H, lam).gamma, gamma, rtol=1e-8)


def test_the_scores_on_a_case_worked_by_hand():
    gamma, power = torch.tensor([0.0, 1, 1, 0, 0, 0]), torch.tensor([0.0, 7, 0.05, 0.95, 2, 0])
    assert float(kept(power, gamma)) == 0.5
    assert float(leaked(power, gamma)) == pytest.approx(0.2)
    assert float(f1(power > 0.5, gamma > 0)) == pytest.approx(0.4)
    assert float(f1_strongest(power[:, None], gamma > 0)) == 0.5
    assert float(nse_db(1.1 * gamma[:, None], gamma[:, None])) == pytest.approx(-20)


def test_the_synthetic_data_is_the_papers():
    trials = block_sparse(200, 0, snr_db=10)
    clean = trials.H @ trials.x
    assert float(nse_db(trials.y, clean).mean()) == pytest.approx(-10, abs=0.2)
    edges = torch.nn.functional.pad(trials.gamma, (1, 1)).diff()
    lengths = ((edges < 0).nonzero() - (edges > 0).nonzero())[:, 1].view(200, 8)
    assert (lengths.sort().values == torch.tensor([1, 1, 1, 1, 1, 5, 5, 5])).all()
