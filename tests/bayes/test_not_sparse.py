"""Signals that mislead a sparse prior: the right answer, or a warning that says what to do."""

import numpy as np
import pytest
import torch
from helpers import wide_error_bars
from scipy.linalg import toeplitz

from benchmarks import kinds, mixed, regression, sweep
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, Kronecker
from torch_dolsbl._bayes import verdict
from torch_dolsbl._bayes.found import Found
from torch_dolsbl._bayes.review import gaussian
from torch_dolsbl._engine.inputs.known import Given
from torch_dolsbl._engine.posing.chunks import Chunk
from torch_dolsbl._native import library

solve = BayesDoLSBL()


def error_db(result, x):
    return sweep.error_db(result.x.numpy().reshape(x.shape), x)


def measured(rng, H, x, snr_db):
    return np.stack([clean + kinds.noise(rng, clean, snr_db) for clean in H @ x])


@pytest.mark.parametrize("N", [128, 256])
def test_steps_in_a_haar_basis_are_exact(N):
    H, rng = np.ones((1, 1)), np.random.default_rng(N)
    while len(H) < N:
        H = np.hstack([np.repeat(H, 2, 0), np.kron(np.eye(len(H)), [[1], [-1]])]) / np.sqrt(2)
    y = (rng.uniform(2, 5, (3, N, 1)) * (rng.random((3, N, 1)) < 4 / N)).cumsum(1) - 3
    assert error_db(solve(y, H), H.T @ y).max() < -80


@wide_error_bars
def test_a_weak_signal_among_many_columns_is_not_overfitted():
    errors = []
    for trial in range(12):
        y, H, error = regression.simulation(np.random.default_rng(trial), 100, 1000, 10, 0.05)
        errors.append(error(BayesDoLSBL(method="ep")(y, H).x.numpy()))
    assert np.mean(errors) < 1.11  # zero has 1.05, and a prior that stays at its start 1.18


@pytest.mark.skipif(not isinstance(library.load(), library.Library), reason="needs the sampler")
def test_a_few_rows_among_many_parallel_columns_are_sampled():
    rng = np.random.default_rng(0)
    H, x = rng.normal(size=(60, 1200)) @ kinds.autoregression(1200, 0.9).T, np.zeros((3, 1200, 1))
    x[:, [100, 500, 900]] = rng.uniform(1, 2, (3, 3, 1))
    found = solve.explain(measured(rng, H, x, 20), H)
    assert found.sampled.all()
    assert np.median(error_db(found.result, x)) < -28


@pytest.mark.parametrize("method", ["auto", "ep"])
def test_smooth_peaks_under_a_blur(method):
    rng, H = np.random.default_rng(1), kinds.DICTIONARIES["blur"](None, (80, 80))
    z = (np.arange(80)[:, None] - rng.uniform(10, 70, (4, 1, 2))) / 3
    x = np.exp(-z * z / 2).sum(-1, keepdims=True)
    found = BayesDoLSBL(method=method).explain(measured(rng, H, x, 40), H)
    assert np.median(error_db(found.result, x)) < -22
    assert "as dense or smooth" in found.route
    assert not found.sampled.all()


def test_smooth_peaks_on_a_grid():
    rng, side = np.random.default_rng(2), np.arange(14)
    blur = toeplitz(np.exp(-(side**2) / 4))
    a, b = (np.exp(-((side - centre) ** 2) / 8) for centre in (5, 8))
    H, x = np.kron(blur, blur), np.outer(a, b).reshape(1, -1, 1)
    assert error_db(BayesDoLSBL(grid=(14, 14))(measured(rng, H, x, 40), H), x) < -20


@wide_error_bars
def test_a_dense_signal_along_the_leading_directions_predicts_as_ridge_does(data_dir):
    def ridge(y, H):
        return mixed.ridge((y - y.mean())[:, None], H)[:, 0], y.mean()

    ours, rival = (
        regression.cross_validated("eyedata", method, data_dir)
        for method in (regression.ours, ridge)
    )
    assert ours < 1.07 * rival


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("shape", [(12, 20), (30, 9)])
def test_the_gaussian_evidence_and_posterior_are_those_of_the_dense_formulas(shape, real):
    rng, (M, N), L = np.random.default_rng(3), shape, 2
    H, K = kinds.gaussian(rng, shape, real), toeplitz(np.exp(-(np.arange(N) ** 2) / 4.5))
    y = H @ K @ kinds.gaussian(rng, (N, L), real) + 0.3 * kinds.gaussian(rng, (M, L), real)
    problems = gaussian._Problems.of(Chunk(slice(1), torch.tensor(y)[None], torch.tensor(H), None))
    prior = gaussian._Prior(gaussian._smoothed(problems.H.mH, (1, N), 1.5), torch.ones(N))
    fit = problems.fit(prior)
    like = Found._make([torch.ones(1, M)] * len(Found._fields))
    found, lam, g = problems.answer(prior, fit, like), float(fit.lam), float(fit.ratio * fit.lam)

    sigma = g * H @ K @ H.conj().T + lam * np.eye(M)
    cost = L * np.linalg.slogdet(sigma)[1] + np.vdot(y, np.linalg.solve(sigma, y)).real
    cost += y.size * np.log(2 * np.pi if real else np.pi)
    gain = g * K @ H.conj().T @ np.linalg.inv(sigma)
    assert float(fit.log_evidence) == pytest.approx(-cost / (2 if real else 1), abs=1e-4)
    assert np.allclose(found.x[0], gain @ y, atol=1e-5)
    assert np.allclose(found.x_var[0], np.diag(g * K - gain @ H @ K * g).real, atol=1e-5)


@pytest.mark.parametrize("operator", [False, True])
def test_a_nonnegative_map_of_decays_fits_y_and_keeps_its_total(operator):
    rng, (m, n) = np.random.default_rng(4), (48, 32) if operator else (14, 12)
    K = np.exp(-np.geomspace(1e-3, 3, m)[:, None] / np.geomspace(3e-3, 1, n))
    a, b = (np.exp(-((np.linspace(0, 1, n) - centre) ** 2) / 0.005) for centre in (0.3, 0.75))
    X = np.outer(a, a) + np.outer(b, b)
    y = (K @ X @ K.T / X.sum() + 1e-3 * rng.normal(size=(m, m))).ravel()
    solver = BayesDoLSBL(constraint="nonnegative", grid=(n, n), max_iter=600)
    x = solver(y, Kronecker(K, K)).x.numpy()
    assert x.min() >= 0
    assert np.std(y - np.kron(K, K) @ x) < 2e-3
    assert x.sum() == pytest.approx(1, abs=0.03)


def test_a_trend_under_a_running_sum_asks_for_the_noise():
    y = np.random.default_rng(5).normal(size=(3, 80, 1)).cumsum(1).cumsum(1)
    with pytest.warns(ConvergenceWarning, match="3 of 3 problems .* not sparse .* Pass noise_var"):
        assert not solve(y, np.tri(80)).converged.any()


def test_error_bars_that_exceed_x_are_reported():
    H = torch.randn(20, 1).expand(-1, 12) + 1e-4 * torch.randn(20, 12)
    with pytest.warns(ConvergenceWarning, match="error bars that are larger than x"):
        assert not solve(H[:, 3] + 0.05 * torch.randn(20), H).converged


@pytest.mark.parametrize("L", [1, 4, 30])
def test_noise_alone_gets_no_warning(L):
    result = solve(torch.randn(12, 40, L), torch.randn(40, 120))
    assert result.converged.all()
    assert result.support.sum(-1).median() == 0


def test_an_x_that_misses_y_is_reported():
    H = torch.randn(30, 60)
    given = Given((H[:, 5:9].sum(1) + 0.01 * torch.randn(2, 30))[..., None], H)
    found = Found.of(solve._call(given))
    spoiled = found._replace(x=found.x * torch.tensor([1, 1.1]).view(2, 1, 1))
    judged = verdict.judged(given.batch(), spoiled, nonnegative=False)
    assert judged.converged.tolist() == [True, False]
