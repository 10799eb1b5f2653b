"""The pooled posterior against dense NumPy formulas, and the kernel against it."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from test_kronecker import waves

from tests.native.test_native import DTYPES, assert_same, laid_out, on_each_instruction_set  # noqa: F401
from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker
from torch_dolsbl._bayes.ep import diagnostics
from torch_dolsbl._engine.inputs.known import Known
from torch_dolsbl._engine.inputs.whitening import Whitening
from torch_dolsbl._linalg.tensors import abs2, overlap
from torch_dolsbl._native import library
from torch_dolsbl._posterior import constants, pooling
from torch_dolsbl._posterior.gaussian import Prior
from torch_dolsbl._posterior.pooled import Pooled
from torch_dolsbl._posterior.spectral import spectral

KINDS = [
    "matrix",
    "tight matrix",
    "neither tight",
    "left tight",
    "right tight",
    "both tight",
    "tall",
]


def tight(M, N, dtype):
    """Rows of a DFT, or for real data of its Hartley form."""
    rows = torch.randperm(N)[:M, None].double()
    H = torch.exp(2j * torch.pi * rows * torch.arange(N) / N)
    if dtype.is_complex:
        return H.to(dtype)
    k = torch.arange(1, M // 2 + 1)[:, None].double()
    H = torch.exp(2j * torch.pi * k * torch.arange(N) / N)
    return torch.cat([H.real, H.imag, torch.full((M % 2, N), 0.5**0.5)]).to(dtype)


def factors(kind, dtype, left=(5, 8), right=(7, 11)):
    if "matrix" in kind:
        M, N = left[0] * right[0], left[1] * right[1]
        return (tight(M, N, dtype) if "tight" in kind else torch.randn(M, N, dtype=dtype),)
    left = left[::-1] if kind == "tall" else left
    return tuple(
        tight(*shape, dtype)
        if kind in (f"{side} tight", "both tight")
        else torch.randn(shape, dtype=dtype)
        for side, shape in (("left", left), ("right", right))
    )


def formed(parts):
    return parts[0] if len(parts) == 1 else torch.kron(*parts)


def dense(H, gamma, lam, R):
    """U, q, V and the diagonal of Σ⁻¹."""
    inverse = np.linalg.inv((H * gamma) @ H.conj().T + np.diag(lam))
    q = np.diag(H.conj().T @ inverse @ H).real
    return H.conj().T @ inverse @ R, q, inverse @ R, np.diag(inverse).real


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("noise", [1e-6, 3.0])
def test_it_is_exact_for_a_pooled_prior(kind, dtype, noise):
    parts = factors(kind, dtype)
    turned, H = spectral(parts, choosy=False), formed(parts)
    H = H / H.norm(dim=0)
    M, N = H.shape
    assert (turned.A.tight, turned.B.tight) == (
        kind in ("matrix", "tight matrix", "left tight", "both tight"),
        kind in ("tight matrix", "right tight", "both tight"),
    )
    turned.uneven = False
    gamma, lam = torch.full((3, N), 0.01).double(), torch.full((3, M), noise).double()
    for b, count in enumerate([0, 4, 9]):
        gamma[b, torch.randperm(N)[:count]] = 1 + torch.rand(count).double()
        lam[b, torch.randperm(M)[: count // 4]] = 50.0
    Y, mean = torch.randn(3, M, 2, dtype=dtype), torch.randn(3, N, 2, dtype=dtype)
    found = Pooled(Y.mH, turned, 2, N - 1, False, True).infer(Prior(gamma, lam, mean.mT))

    for b in range(3):
        given = H, gamma[b], lam[b], Y[b] - H @ mean[b]
        U, q, V, diagonal = dense(*(a.numpy() for a in given))
        assert_allclose(found.Ut[b].T, U, atol=1e-7 * abs(U).max())
        assert_allclose(found.Vt[b].T, V, atol=1e-7 * abs(V).max())
        shares = (found.share, gamma, q), (found.noise_share, lam, diagonal)
        for ours, variances, exact in shares:
            idle = (variances[b] == variances[b].min()).numpy()
            wanted = variances[b].numpy() * np.where(idle, exact[idle].mean(), exact)
            assert_allclose(ours[b], wanted, rtol=1e-6)
    for lag in 1, 3, 11, 14:
        assert_allclose(turned.overlap(lag), overlap(H.mH, lag), atol=1e-12)
    assert_allclose(turned.peaks, abs2(H).amax(1))


@pytest.mark.parametrize("gains", [(0, 0), (0, 1), (1, 1)])
@pytest.mark.parametrize("right", [(8, 16), (8, 13)])
def test_an_idle_row_among_active_ones_has_its_exact_q(gains, right):
    A, B = (
        waves(*shape, torch.complex128) * (1 + gain * torch.rand(shape[0], 1))
        for shape, gain in zip([(7, 14), right], gains, strict=True)
    )
    turned, H = spectral((A, B), choosy=False), torch.kron(A, B)
    H, gamma = H / H.norm(dim=0), torch.full((14, right[1]), 1e-4).double()
    gamma[2:5, 3:6] = 1
    gamma[3, 4] = gamma[0, 0]
    gamma, lam = gamma.view(1, -1), torch.full((1, 56), 1e-3).double()
    Y, hole = torch.randn(1, 56, 1).cdouble(), 3 * right[1] + 4
    found = Pooled(Y.mH, turned, 1, 50, False, True).infer(Prior(gamma, lam))
    q = dense(*(a.numpy() for a in (H, gamma[0], lam[0], Y[0])))[1]
    assert q[hole] < 0.5 * np.median(q)
    assert_allclose(found.share[0, hole] / gamma[0, hole], q[hole], rtol=1e-8)
    assert_allclose(found.share.sum(), gamma[0].numpy() @ q)


def selected(M, dtype, covariates):
    """A random mask and so many covariates, as a ``Selection`` and as a matrix."""
    Z = torch.randn(1, M, covariates, dtype=dtype) if covariates else None
    T = Whitening.of(Known(torch.rand(1, M) < 0.75, None, Z), (1e-16, 1e-16))
    return T.selection(dtype), T.forward(torch.eye(M, dtype=dtype)[None])[0]


@pytest.mark.parametrize("kind", ["neither tight", "both tight"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("covariates", [0, 2])
def test_a_selection_has_the_exact_mean_and_nearly_the_variances(
    kind, dtype, covariates, monkeypatch
):
    monkeypatch.setattr(constants, "SOLVE_TOLERANCE", 1e-9)
    monkeypatch.setattr(constants, "FILLING_STEPS", 500)
    parts = factors(kind, dtype, (19, 30), (21, 32))
    turned, H = spectral(parts, choosy=False), formed(parts)
    selection, T = selected(len(H), dtype, covariates)
    H, turned.uneven = T @ (H / H.norm(dim=0)), False
    M, N = H.shape
    gamma, lam = torch.full((1, N), 0.003).double(), torch.full((1, M), 0.01).double()
    gamma[0, own := torch.randperm(N)[:12]] = 1
    lam[0, 7] = 0.01 if covariates else 50
    Y, mean = torch.randn(1, M, 2, dtype=dtype), torch.randn(1, N, 2, dtype=dtype)
    found = Pooled(Y.mH, turned, 2, N - 1, False, True, selection).infer(Prior(gamma, lam, mean.mT))
    U, q, V, diagonal = dense(*(a[0].numpy() for a in (H[None], gamma, lam, Y - H @ mean)))
    assert found.failed == 0
    assert_allclose(found.Ut[0].T, U, atol=1e-7 * abs(U).max())
    assert_allclose(found.Vt[0].T, V, atol=1e-7 * abs(V).max())
    share = gamma[0].numpy() * q
    assert_allclose(found.share.sum(), share.sum(), rtol=0.03)
    assert_allclose((1 - found.share[0, own]).mean(), (1 - share[own]).mean(), rtol=0.1)
    assert_allclose(found.noise_share.sum(), lam[0].numpy() @ diagonal, rtol=0.03)


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["neither tight", "left tight"])
@pytest.mark.parametrize(("covariates", "L"), [(0, 1), (3, 2)])
def test_the_kernel_follows_a_selection(
    kind,
    dtype,
    covariates,
    L,
    pooled_at_any_size,
    accepted,
    on_each_instruction_set,  # noqa: F811
):
    parts = factors(kind, dtype, (17, 24), (21, 27))
    H = formed(parts)
    x = torch.randn(2, H.shape[1], L, dtype=dtype) * (torch.rand(2, H.shape[1], 1) < 0.03)
    y = H @ x + 0.3 * torch.randn(2, len(H), L, dtype=dtype)
    y[:, 5] += 30
    known = {
        "mask": torch.rand(len(H)) < 0.9,
        "covariates": torch.randn(len(H), covariates, dtype=dtype),
    }

    def solve(backend):
        return BayesDoLSBL(backend=backend, tol=0, max_iter=9)(y, Kronecker(*parts), **known)

    wanted = [
        BayesDoLSBL(backend="torch", tol=0, max_iter=9)(a[None], Kronecker(*parts), **known)
        for a in y
    ]
    wanted = type(wanted[0])(*map(torch.cat, zip(*wanted, strict=True)))
    for found in on_each_instruction_set(lambda: solve("native")):
        assert_same(found, wanted, 1e-7 if dtype.to_real() == torch.float64 else 2e-2)
    assert len(accepted) >= 4
    assert all(accepted)


def test_only_so_many_rows_keep_their_own():
    share = torch.cat([torch.linspace(0.9, 0.7, 30), torch.full((170,), 0.01)])[None]
    for room, wanted in (0, 0), (12, 12), (40, 30):
        gamma = pooling.pool(share, torch.ones(1, 200), torch.ones(200), room)[0]
        assert (gamma > gamma.min()).tolist() == [n < wanted for n in range(200)]


def test_a_prior_that_is_not_pooled_gets_nearly_its_own_posterior():
    H = torch.randn(200, 600).double()
    H = H / H.norm(dim=0)
    gamma = 10 ** (torch.rand(600).double() * 2 - 5)
    gamma[::20] = 1
    lam = torch.full((200,), 1e-3).double()
    Y = H @ (gamma.sqrt() * torch.randn(600))[:, None] + lam.sqrt()[:, None] * torch.randn(200, 1)
    model = Pooled(Y.mT[None], spectral((H,), choosy=True), 1, 599, True, False)
    found = model.infer(Prior(gamma[None], lam[None, :1]))
    U, q = dense(*(a.numpy() for a in (H, gamma, lam, Y)))[:2]
    assert np.linalg.norm(found.Ut[0].T.numpy() - U) < 0.05 * np.linalg.norm(U)
    assert_allclose(found.share[0] / gamma, q, rtol=0.25)


def test_pooling_keeps_the_idle_rows_mean_variance_and_the_others_own():
    share, seen = torch.rand(1, 200).double() / 10, torch.ones(200).double()
    share[0, :20], v = 0.9, torch.full((1, 200), 0.3).double()
    gamma = pooling.pool(share, v, seen, 20)
    kept = gamma / (gamma + v)
    assert len(gamma[0, 20:].unique()) == 1
    assert_allclose(kept[0, :20], 0.9)
    assert_allclose(kept[0, 20:].mean(), share[0, 20:].mean())


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
@pytest.mark.parametrize("solver", [DoLSBL, BayesDoLSBL])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
def test_the_kernel_follows_it(
    kind,
    dtype,
    solver,
    pooled_at_any_size,
    accepted,
    monkeypatch,
    on_each_instruction_set,  # noqa: F811
):
    monkeypatch.setattr(constants, "TOO_NEAR", 2)
    monkeypatch.setattr(diagnostics, "bad_sensors", lambda signs: signs.error < 0)
    seed = KINDS.index(kind) * 4 + DTYPES.index(dtype)
    rng, double = np.random.default_rng(seed), dtype.to_real() == torch.float64
    torch.manual_seed(seed)
    left, right = ((int(M), int(M + rng.integers(3, 12))) for M in rng.choice([9, 13, 16, 17], 2))
    parts = factors(kind, dtype, left, right)
    H, L = formed(parts), int(rng.choice([1, 2, 5]))
    x = torch.randn(2, H.shape[1], L, dtype=dtype)
    # The second problem has so many rows that C is factored in blocks.
    x = x * (torch.rand(2, H.shape[1], 1) < torch.tensor([0.02, 0.25]).view(2, 1, 1))
    y = H @ x + 0.3 * torch.randn(2, len(H), L, dtype=dtype)
    y[:, 5] += 10
    given = laid_out(rng, y), Kronecker(*parts) if len(parts) == 2 else H
    given += (0.09 if rng.random() < 0.3 else None,)
    options = {"tol": 0, "max_iter": 9, "grid": (H.shape[1] // right[1], right[1])}
    wanted = solver(backend="torch", **options)(*given)
    for found in on_each_instruction_set(lambda: solver(backend="native", **options)(*given)):
        assert_same(found, wanted, 1e-7 if double else 2e-2)
    assert len(accepted) >= 4
    assert all(accepted)
