"""A tall H with many sensors, against dense formulas."""

import numpy as np
import pytest
import torch
from helpers import relative_error

from benchmarks.kinds import gaussian
from torch_dolsbl import BayesDoLSBL, DoLSBL
from torch_dolsbl._bayes.ep.options import NEEDS
from torch_dolsbl._engine.posing import known_variances
from torch_dolsbl._engine.posing.chunks import Chunk
from torch_dolsbl._linalg import tensors
from torch_dolsbl._posterior.gaussian import Prior

M, N = 1100, 12


def regression(seed, real=True, shape=(M, N), L=1):
    rng = np.random.default_rng(seed)
    H, x = gaussian(rng, shape, real), gaussian(rng, (shape[1], L), real)
    x[1::2] = 0
    return rng, H @ x + 0.3 * gaussian(rng, (shape[0], L), real), H, x


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("bad", [0, 20, 800])
def test_the_posterior_equals_the_dense_one(real, bad):
    rng, y, H, _ = regression(0, real, L=2)
    H[:3] *= 30
    chunk = Chunk(slice(0, 1), torch.tensor(y[None]), torch.tensor(H), None)
    ((_, problem),) = known_variances.posed(chunk, NEEDS, pools=False)
    model, gamma, lam = problem.model, 10 ** rng.uniform(-2, 2, N), np.full(M, 0.1)
    lam[2 : 2 + bad] *= rng.uniform(2, 1e4, bad)
    assert model.sensors is not None
    found = model.infer(Prior(torch.tensor(gamma[None]), torch.tensor(lam[None])))

    H, y = model.Hh.mH.resolve_conj().numpy(), model.Yh[0].mH.resolve_conj().numpy()
    sigma = H * gamma @ H.conj().T + np.diag(lam)
    inverse = np.linalg.inv(sigma)
    assert np.allclose(found.Ut[0].T, H.conj().T @ inverse @ y)
    assert np.allclose(found.Vt[0].T, inverse @ y)
    assert np.allclose(found.share[0], gamma * np.diag(H.conj().T @ inverse @ H).real)
    left = lam * np.diag(inverse).real
    assert np.allclose(found.noise_share[0, :3], left[:3])
    assert np.allclose(found.noise_share[0], left, atol=0.03)
    assert float(found.noise_share.sum()) == pytest.approx(left.sum())
    misfit = 2 * np.linalg.slogdet(sigma)[1] + np.vdot(y, inverse @ y).real
    assert float(model.misfit(found)) == pytest.approx(misfit)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("share", [0, 0.05])
def test_bad_sensors_are_found_in_one_run(seed, share):
    rng, y, H, x = regression(seed, shape=(20_000, N))
    bad = rng.random(len(y)) < share
    y[bad] += rng.choice([-1, 1], (bad.sum(), 1)) * rng.uniform(3, 30, (bad.sum(), 1))
    found = BayesDoLSBL().explain(y, H)
    named = (found.sensor_noise > 10 * found.result.noise_var).numpy()
    assert named[bad].all()
    assert named[~bad].mean() < 1e-3
    assert "run again" not in found.route
    best = np.linalg.lstsq(H[~bad][:, ::2], y[~bad], rcond=None)[0]
    assert np.linalg.norm(found.result.x.numpy() - x) < 2 * np.linalg.norm(best - x[::2]) + 1e-3


def test_a_batch_with_an_H_for_each_problem_gives_what_each_gives_alone():
    y, H = (np.stack(a) for a in zip(*(regression(seed)[1:3] for seed in range(3)), strict=True))
    y[1, :40] += 20
    together = BayesDoLSBL()(y, H).x
    for b in range(3):
        assert relative_error(together[b], BayesDoLSBL()(y[b], H[b]).x) < 1e-4


def test_the_gradient_equals_finite_differences():
    _, y, H, _ = regression(0)
    y[:10] += 20
    y, H = torch.tensor(y), torch.tensor(H, requires_grad=True)
    solver, step = BayesDoLSBL(max_iter=4, tol=0, backend="torch"), 1e-7 * torch.randn(M, N)
    (gradient,) = torch.autograd.grad(solver(y, H).x.sum(), H)
    with torch.no_grad():
        change = solver(y, H + step).x.sum() - solver(y, H - step).x.sum()
    assert float((gradient * step).sum()) == pytest.approx(float(change) / 2, rel=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("apart", [1, 1e-2, 1e-4])
def test_columns_that_are_nearly_dependent_keep_their_accuracy(dtype, apart):
    rng, _, H, x = regression(1)
    H[:, 2] = H[:, 0] + apart * H[:, 2]
    y = H @ x + 1e-2 * gaussian(rng, (M, 1))
    fitted = H @ DoLSBL()(y.astype(dtype), H.astype(dtype)).x.numpy()
    assert np.linalg.norm(fitted - H @ x) < 3e-2 * N**0.5


def test_the_quick_qr_is_one_and_refuses_dependent_columns():
    H = torch.randn(M, N, dtype=torch.complex128)
    Q, R = tensors.well_conditioned_qr(H)
    assert torch.allclose(Q @ R, H)
    assert torch.allclose(Q.mH @ Q, torch.eye(N, dtype=H.dtype))
    H[:, 1] = H[:, 0] + 1e-4 * H[:, 1]
    assert tensors.well_conditioned_qr(H) is None


@pytest.mark.parametrize("transposed", [False, True])
def test_blocks_change_no_norm_peak_or_overlap(transposed, monkeypatch):
    monkeypatch.setattr(tensors, "_BLOCK", 50)
    a = torch.randn(2, 37, 23, dtype=torch.complex128)
    a = a.mT if transposed else a
    assert torch.allclose(tensors.row_norm(1e200 * a), 1e200 * a.norm(dim=-1))
    assert torch.allclose(tensors.column_peaks(a), a.abs().amax(-2) ** 2)
    products = (a[:, 2:].conj() * a[:, :-2]).sum(-1)
    assert torch.allclose(tensors.overlap(a, 2), products.abs().square().mean(-1))
