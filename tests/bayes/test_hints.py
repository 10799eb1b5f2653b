"""``p_prior``, ``groups`` and ``wideband``."""

import numpy as np
import pytest
import torch
from helpers import median, relative_error, small

from benchmarks import hints as problems
from torch_dolsbl import BayesDoLSBL, Kronecker, Operator, RecoveryLayer
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.posing import chunks
from torch_dolsbl._native import library
from torch_dolsbl._problems.scores import claimed_db, nse_db

pytestmark = pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
solve = BayesDoLSBL()


def active(x):
    return (x != 0).any(-1)


def oracle(y, H, x, noise_var):
    H = H * active(x).unsqueeze(-2)
    return H.mH @ torch.linalg.solve(H @ H.mH + noise_var * torch.eye(H.shape[-2]), y)


@pytest.mark.parametrize("p", [1e-4, 0.5, 0.99])
def test_a_prior_that_is_the_same_for_all_rows_changes_nothing(p):
    y, H = small()[:2]
    assert relative_error(solve(y, H, p_prior=np.full(36, p)).x, solve(y, H).x) < 1e-5


@pytest.mark.parametrize(("on", "off"), [(0.9, 0.02), (1, 0), (0.5, 0)])
def test_a_good_guess_solves_what_y_alone_does_not(on, off):
    y, H, x, _ = problems.grouped(24)
    found = solve(y, H, p_prior=torch.where(active(x), on, off))
    assert median(nse_db(found.x, x) - nse_db(oracle(y, H, x, 0.16), x)) < 2


def test_a_wrong_guess_yields_to_the_data():
    y, H, x = (a.flatten(0, 1) if a.ndim > 2 else a for a in problems.moving_blocks(70, frames=2))
    wrong = torch.where(active(x).roll(30, -1), 0.95, 0.005)
    assert median(nse_db(solve(y, H, p_prior=wrong).x, x) - nse_db(solve(y, H).x, x)) < 1


@pytest.mark.parametrize("options", [{}, {"backend": "torch"}, {"method": "gibbs"}, {"tol": 0}])
def test_zero_excludes_a_row_and_one_keeps_it(options):
    if options.get("method") and not library.usable():
        pytest.skip("the native kernel is not built")
    H, p = torch.randn(30, 40).double(), torch.full((40,), 0.1)
    H[:, 20] = H[:, 3] + 0.01 * H[:, 20]
    p[3], p[30] = 0, 1
    y = H[:, 3] + H[:, 10] + 0.01 * torch.randn(30)
    found = BayesDoLSBL(max_iter=40, **options).explain(y, H, p_prior=p)
    assert found.result.x[3] == found.result.x_var[3] == found.p_active[3] == 0
    assert found.p_active[30] == 1
    assert found.result.support.nonzero()[:, 0].tolist() == [10, 20, 30]
    assert found.result.x[20] == pytest.approx(1, abs=0.03)
    draws = found.sample(20)
    assert draws.isfinite().all()
    assert draws[:, 3].abs().max() < 1e-6


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
@pytest.mark.parametrize("grid", [None, (6, 6)])
@pytest.mark.parametrize("real", [True, False])
def test_the_kernel_takes_the_prior_as_torch_does(real, grid):
    (y, H), p = small(real=real)[:2], torch.rand(3, 36).round(decimals=1)
    ours, theirs = (
        BayesDoLSBL(backend=backend, grid=grid, tol=0, max_iter=8).explain(y, H, p_prior=p)
        for backend in ("native", "torch")
    )
    assert relative_error(ours.result.x, theirs.result.x) < 1e-7
    assert relative_error(ours.p_active, theirs.p_active) < 1e-7


def test_each_problem_keeps_its_prior_under_masks_chunks_and_second_runs(monkeypatch):
    y, H, x = (a.double() for a in problems.grouped(4, M=40)[:3])
    y[1] += 5
    y[2, :3] += 30
    H[3, 1], y[3, 1] = H[3, 0], y[3, 0]
    p, mask = torch.where(active(x), 0.8, 0.03), torch.arange(40) < torch.tensor([[36], [40]] * 2)
    each = torch.stack(
        [solve(*a[:2], mask=a[2], p_prior=a[3]).x for a in zip(y, H, mask, p, strict=True)]
    )
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1)
    found = solve.explain(y, H, mask=mask, p_prior=p)
    assert "run again" in found.route
    assert relative_error(found.result.x, each) < 1e-5


@pytest.mark.parametrize("hint", ["p_prior", "groups"])
@pytest.mark.parametrize("kind", ["operator", "kronecker", "pooled"])
def test_hints_serve_every_kind_of_H(kind, hint, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    A, B = (torch.linalg.qr(torch.randn(n, m))[0].T for m, n in [(12, 24), (12, 25)])
    F = (
        torch.linalg.qr(torch.randn(600, 144))[0].T
        if kind != "kronecker"
        else torch.kron(A.contiguous(), B.contiguous())
    )
    labels = torch.randperm(600) // 6
    x = torch.randn(600, 1) * (labels < 10).unsqueeze(-1)
    y = problems.noisy(F @ x, 25)[0]
    H = {"operator": Operator(F.matmul, F.T.matmul, F.shape), "kronecker": Kronecker(A, B)}.get(
        kind, F
    )
    known = {"p_prior": torch.where(labels < 10, 0.9, 0.01)} if hint == "p_prior" else {}
    layer = RecoveryLayer(H, BayesDoLSBL(groups=None if known else labels))
    assert nse_db(layer(y, **known), x) < -20


def test_groups_come_near_the_oracle_and_keep_honest_error_bars():
    y, H, x, labels = problems.grouped(32)
    found = BayesDoLSBL(groups=7 * labels.numpy() - 20).explain(y, H)
    assert median(nse_db(found.result.x, x) - nse_db(oracle(y, H, x, 0.16), x)) < 1.5
    assert abs(median(claimed_db(found.result.x, found.result.x_var, x))) < 2.5
    assert found.p_active[:, labels.argsort()].view(32, -1, 4).std(-1).max() < 1e-4


def test_a_certain_row_decides_its_group_and_an_offset_is_still_reported():
    y, H, x, labels = problems.grouped(1, M=60)
    idle, on = (~active(x[0])).nonzero()[0, 0], active(x[0]).nonzero()[0, 0]
    p = torch.full((200,), 0.1).index_put((torch.stack([idle, on]),), torch.tensor([1.0, 0]))
    support = BayesDoLSBL(groups=labels)(y, H, p_prior=p).support[0]
    assert support[labels == labels[idle]].all()
    assert not support[labels == labels[on]].any()
    with pytest.warns(UserWarning, match="intercept"):
        BayesDoLSBL(groups=labels)(y + 6, H)


def bands(F=12, M=10, L=1, dtype=torch.cdouble, turn=None):
    H, x = torch.randn(4, F, M, 48, dtype=dtype), torch.randn(4, F, 48, L, dtype=dtype)
    if turn is not None:
        x = x[:, :1] * (1j * turn * torch.arange(F).view(-1, 1, 1) * torch.rand(48, 1)).exp()
    x = x * (torch.rand(4, 1, 48, 1).argsort(2) < 6)
    y, noise_var = problems.noisy(H @ x, 20)
    return y, H, x, noise_var


@pytest.mark.parametrize(("L", "dtype"), [(1, torch.cfloat), (1, torch.double), (3, torch.cdouble)])
def test_frequencies_share_a_support_and_come_near_the_oracle(L, dtype):
    y, H, x, noise_var = bands(L=L, dtype=dtype)
    found = BayesDoLSBL(wideband=True)(y, H)
    assert nse_db(found.x, x).mean() < nse_db(oracle(y, H, x, noise_var), x).mean() + 1
    assert torch.equal(found.support, active(x))
    assert abs((found.noise_var.median() / noise_var).log10()) < 0.3
    alone = BayesDoLSBL(wideband=True)(y[2], H[2])
    assert relative_error(alone.x, found.x[2]) < 1e-3


def test_amplitudes_that_turn_with_the_frequency_beat_shared_variances():
    y, H, x, noise_var = bands(F=24, M=6, turn=1.5)
    ours, theirs = BayesDoLSBL(wideband=True)(y, H).x, problems.shared_variances(y, H, noise_var)
    assert nse_db(ours, x).mean() < nse_db(theirs, x).mean() - 3


def test_frequencies_may_differ_in_scale_or_be_silent_and_take_the_other_options():
    y, H, x, _ = bands(M=16)
    scale = torch.logspace(-3, 3, 12).view(-1, 1, 1)
    scale[5] = 0
    mask, p = torch.arange(16) != torch.arange(12)[:, None], torch.where(active(x[:, 0]), 0.5, 0.0)
    found = BayesDoLSBL(wideband=True)(y * scale, H, mask=mask, p_prior=p)
    assert not found.x[:, 5].any()
    assert not found.x[x == 0].any()
    assert nse_db(found.x, x * scale)[:, scale.flatten() > 0].median() < -18


@pytest.mark.parametrize("options", [{}, {"groups": torch.arange(8) % 4}, {"wideband": True}])
def test_gradients_reach_y_H_and_the_prior(options):
    y, H, p = torch.randn(2, 5, 1).double(), torch.randn(5, 8).double(), 0.1 + 0.8 * torch.rand(8)
    given = [a.double().requires_grad_() for a in (y, H, p)]
    solver = BayesDoLSBL(tol=0, max_iter=4, **options)
    assert torch.autograd.gradcheck(
        lambda y, H, p: solver(y, H, p_prior=p).x, given, fast_mode=True
    )
    implicit = BayesDoLSBL(gradient="implicit", **options)
    assert torch.autograd.grad(implicit(y, H, p_prior=p).x.sum(), y)[0].isfinite().all()
    with pytest.raises(RuntimeError, match="unrolled"):
        implicit(y, H, p_prior=given[2])


def test_bad_hints_are_refused_by_name():
    (y, H), half = small()[:2], torch.full((36,), 0.5)
    for p, cause in [
        (3 * half, "from 0 to 1, but holds 1.5"),
        (-half, "from 0 to 1"),
        (half * torch.nan, "p_prior must be finite"),
        (half[1:], "N = 36"),
        (half.expand(2, -1), r"batch of \(3,\)"),
        (half * 1j, "p_prior must be real"),
        (0.5, "p_prior must have shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            solve(y, H, p_prior=p)
    for labels in [0.5, 1], [[1, 2]], [], [torch.nan]:
        with pytest.raises(ValueError, match="groups must"):
            BayesDoLSBL(groups=labels)
    pairs = torch.arange(36) // 2
    for options, p, cause in [
        ({"groups": pairs[1:]}, None, "36 columns, got 35"),
        ({"groups": pairs, "grid": (6, 6)}, None, "grid"),
        ({"groups": pairs}, torch.arange(36) % 2, "0 for one row of a group and 1"),
        ({"wideband": True}, half.expand(3, -1), "frequencies of a wideband problem share"),
    ]:
        with pytest.raises(ValueError, match=cause):
            BayesDoLSBL(**options)(y, H, p_prior=p)
    for options, cause in ({"groups": pairs}, "groups"), ({"wideband": True}, "wideband"):
        with pytest.raises(RuntimeError, match=cause):
            BayesDoLSBL(method="gibbs", **options)(y, H)
        with pytest.raises(RuntimeError, match=cause):
            BayesDoLSBL(backend="native", **options)(y, H)
