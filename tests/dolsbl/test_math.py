"""The mathematics against dense formulas, and the paper's own claims."""

import numpy as np
import pytest
import torch
from helpers import log_variances, relative_error, small, smooth_cost, smooth_gradient
from scipy.optimize import lsq_linear

from benchmarks.references import algorithm_1, covariance, energy, mackay_sbl, posterior_mean
from torch_dolsbl import DoLSBL
from torch_dolsbl._dolsbl.differences import Differences
from torch_dolsbl._dolsbl.newton import energies, surrogate
from torch_dolsbl._linalg.packed import PackedDictionary
from torch_dolsbl._posterior.dense import Dense
from torch_dolsbl._posterior.gaussian import Prior
from torch_dolsbl._problems.synthetic import block_sparse


def model_of(trials, table=False):
    Hh = trials.H.mH.resolve_conj().contiguous()
    return Dense(trials.y.mH, PackedDictionary.of(Hh, table=table), trials.y.shape[-1])


def at(model, w):
    return model.infer(Prior(w[:, :-1].exp(), w[:, -1:].exp()))


def dense_D(rows, cols):
    across, down = (np.diff(np.eye(n), axis=0) for n in (cols, rows))
    return np.vstack([np.kron(np.eye(rows), across), np.kron(down, np.eye(cols))])


@pytest.mark.parametrize("table", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_posterior_equals_the_dense_formulas(real, table):
    trials, w = small(real=real), torch.randn(3, 37, dtype=torch.float64)
    posterior = at(model_of(trials, table), w)
    H = trials.H.numpy()
    for i, (Y, v) in enumerate(zip(trials.y.numpy(), w.exp().numpy(), strict=True)):
        inverse = np.linalg.inv(covariance(H, v[:-1], v[-1]))
        theta = posterior_mean(Y, H, v[:-1], v[-1])
        np.testing.assert_allclose(posterior.fit[i], energy(theta) / v[:-1])
        np.testing.assert_allclose(posterior.residual[i], energy(Y - H @ theta).sum())
        np.testing.assert_allclose(posterior.noise_share[i], v[-1] * np.trace(inverse).real)
        q = np.diag(H.conj().T @ inverse @ H).real
        np.testing.assert_allclose(posterior.share[i], v[:-1] * q)


@pytest.mark.parametrize("grid", [None, (3, 4), (1, 12), (12, 1)])
def test_differences_equal_the_dense_matrix(grid):
    D, dense = Differences(grid), dense_D(*(grid or (1, 12)))
    z, v = torch.randn(2, 12).double(), torch.randn(2, len(dense)).double()
    np.testing.assert_allclose(D(z), z.numpy() @ dense.T)
    np.testing.assert_allclose(D.adjoint(v), v.numpy() @ dense, atol=1e-12)
    assert D.curvature >= 0.75 * np.linalg.norm(dense, 2) ** 2


def test_the_surrogate_bounds_the_cost_and_touches_it():
    trials = small(1)
    model, Y, H = model_of(trials), trials.y[0].numpy(), trials.H.numpy()
    for _ in range(20):
        w, other = 2 * torch.randn(2, 1, 37, dtype=torch.float64)
        here = at(model, w)
        E = energies(here, 1e-3)
        cost = smooth_cost(Y, H, w[0].numpy(), 0.5, 1e-3)
        assert float(surrogate(model, here, E, 1.5)) == pytest.approx(cost)
        assert float(model.misfit(here)) == pytest.approx(smooth_cost(Y, H, w[0].numpy(), -1, 0))
        for v in other, w + 0.01 * other:
            bound = float(surrogate(model, at(model, v), E, 1.5))
            assert bound > smooth_cost(Y, H, v[0].numpy(), 0.5, 1e-3)


def test_log_det_is_convex_in_the_log_variances():
    model = model_of(small(1, size=(6, 12, 1)))

    def log_det(w):
        return surrogate(model, at(model, w[None]), torch.zeros(1, 13), 0.0)[0]

    for _ in range(5):
        hessian = torch.autograd.functional.hessian(log_det, 2 * torch.randn(13).double())
        values = torch.linalg.eigvalsh(hessian)
        assert values.min() > -1e-9
        assert values.max() > 0.01


def test_the_cost_falls_when_admm_runs_to_convergence():
    trials = small(1, size=(8, 16, 2))
    Y, H = trials.y[0], trials.H
    costs = []
    for k in range(1, 6):
        w = log_variances(DoLSBL.paper(b0=1e-3, admm_iter=40, max_iter=k, tol=0)(Y, H))
        tv = 0.2 * np.abs(np.diff(w[:-1])).sum()
        costs.append(smooth_cost(Y.numpy(), H.numpy(), w, 0, 1e-3) + tv)
    assert (np.diff(costs) < 0).all()


@pytest.mark.parametrize(
    ("problem", "options", "known"),
    [
        ({"size": (40, 300, 5), "runs": [5, 5, 5, 1, 1, 1, 1, 1]}, {}, False),
        ({"real": True}, {"admm_iter": 3, "max_iter": 12, "tol": 0}, True),
        ({"size": (20, 12, 30)}, {"tau": 1.0, "rho": 0.3, "a0": 0.5, "b0": 1e-2}, False),
        ({}, {"max_iter": 1, "tol": 0}, False),
    ],
)
def test_paper_agrees_with_numpy_and_scipy(problem, options, known):
    trials = small(1, **problem)
    noise_var = trials.noise_var if known else None
    result = DoLSBL.paper(**options)(trials.y[0], trials.H, noise_var)
    x, _, lam = algorithm_1(trials.y[0].numpy(), trials.H.numpy(), noise_var, **options)
    assert relative_error(result.x, x) < 1e-3
    assert float(result.noise_var) == pytest.approx(lam, rel=1e-2)


@pytest.mark.parametrize("scale", [1e-5, 1e5])
def test_paper_solves_step_1_far_from_its_start(scale):
    trials = small(1)
    Y, H = scale * trials.y[0].numpy(), trials.H.numpy()
    w = log_variances(DoLSBL.paper(max_iter=1, tol=0)(Y, H))
    theta, v = posterior_mean(Y, H, np.ones(36), 1.0), np.exp(w)
    E = np.append(energy(theta), energy(Y - H @ theta).sum()) + 1e-6
    coupling = np.append(dense_D(1, 36).T @ np.diff(w[:-1]), 0)
    assert np.abs(smooth_gradient(0 * Y, H, w, 0, 0) - E / v + coupling).max() < 1e-3


@pytest.mark.parametrize(
    ("problem", "grid", "tau", "a0", "b0"),
    [
        ({}, None, 0.2, 0.0, 1e-6),
        ({"real": True, "size": (20, 36, 1)}, None, 0.5, 0.0, 1e-3),
        ({"size": (50, 36, 60)}, None, 2.0, 0.5, 1e-2),
        ({}, (6, 6), 0.3, 0.0, 1e-3),
    ],
)
def test_the_fast_step_ends_at_a_stationary_point(problem, grid, tau, a0, b0):
    trials = small(1, seed=4, **problem)
    Y, H = 7 * trials.y[0].numpy(), trials.H.numpy() * np.linspace(0.5, 3, 36)
    w = log_variances(DoLSBL(tau, a0=a0, b0=b0, grid=grid, max_iter=900, tol=0)(Y, H))
    gradient, D = smooth_gradient(Y, H, w, a0, b0), dense_D(*(grid or (1, 36)))
    # Some subgradient of the TV, free only where z is flat, must cancel the smooth gradient.
    jump = np.abs(D @ w[:-1]) > 1e-3
    rest = gradient[:-1] + tau * D[jump].T @ np.sign(D @ w[:-1])[jump]
    assert np.abs(lsq_linear(D[~jump].T, -rest, (-tau, tau), method="bvls").fun).max() < 1e-3
    assert abs(gradient[-1]) < 1e-3
    assert 0 < jump.sum() < len(D)


def test_no_tv_and_no_hyperprior_give_plain_sbl():
    trials = block_sparse(1, 2, size=(16, 30, 8), runs=[3, 1], double=True)
    Y, H = trials.y[0].numpy(), trials.H.numpy()
    result = DoLSBL(0, a0=-1, b0=0, max_iter=600, tol=0)(Y, H, trials.noise_var)
    plain = mackay_sbl(Y, H, trials.noise_var, tol=1e-10, prune=1e-12)
    assert relative_error(result.x, plain) < 1e-4
