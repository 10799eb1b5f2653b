"""gradient="implicit": exact for its frozen posterior, and near the true derivative."""

import pickle

import numpy as np
import pytest
import torch
from helpers import relative_error, small
from torch.utils._python_dispatch import TorchDispatchMode

from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker, Operator
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.posing import chunks
from torch_dolsbl._problems.synthetic import block_sparse

each_solver = pytest.mark.parametrize("solver", [BayesDoLSBL, DoLSBL])


def gradients(find, *given):
    given = [a.clone().requires_grad_() for a in given]
    x = find(*given)
    weights = torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad((x * weights).real.sum(), given)


def degrees(a, b):
    return float(((a * b.conj()).real.sum() / (a.norm() * b.norm())).clamp(-1, 1).acos().rad2deg())


@pytest.mark.parametrize("size", [(14, 36, 3), (30, 12, 2), (8, 20, 25)])
@pytest.mark.parametrize("options", [{"real": True}, {"shared_H": False}], ids=str)
@pytest.mark.parametrize("wideband", [False, True])
def test_it_is_the_gradient_of_the_posterior_mean_at_fixed_variances(
    size, options, wideband, monkeypatch
):
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1)
    t, solver = small(size=size, **options), DoLSBL(gradient="implicit", wideband=wideband)
    given = (
        1e3 * t.y,
        t.H * torch.linspace(1, 9, size[1]),
        torch.full((3,), 1e6 * t.noise_var).double(),
    )
    gamma = solver(*given).gamma.unsqueeze(-1)

    def mean(y, H, noise_var):
        sigma = H @ (gamma * H.mH) + noise_var[:, None, None] * torch.eye(size[0])
        return gamma * H.mH @ torch.linalg.solve(sigma, y)

    ours, wanted = gradients(lambda *a: solver(*a).x, *given), gradients(mean, *given)
    assert max(map(relative_error, ours, wanted)) < 1e-6


@each_solver
@pytest.mark.parametrize("options", [{}, {"double": False, "snr_db": 40}], ids=str)
def test_the_answer_is_the_same_and_the_gradient_near_the_unrolled_one(solver, options):
    t = block_sparse(5, 2, **{"double": True, **options})
    found = solver(gradient="implicit")(t.y.clone().requires_grad_(), t.H)
    assert all(map(torch.equal, found, solver()(t.y, t.H)))
    y, H, active = t.y, t.H.expand(len(t.y), -1, -1), t.x.abs()
    ours = gradients(lambda *a: solver(gradient="implicit")(*a).x * active, y, H)
    unrolled = solver(tol=0, max_iter=30)
    wanted = gradients(lambda *a: unrolled(*a).x * active, y.cdouble(), H.cdouble())
    for a, b in zip(ours, wanted, strict=True):  # the unrolled one has spikes
        assert np.median([*map(degrees, a, b)]) < 15
        assert (a.norm(dim=(1, 2)) / b.norm(dim=(1, 2))).median() == pytest.approx(1, abs=0.05)


def test_a_bad_sensor_gets_next_to_no_gradient():
    t = block_sparse(1, 0)
    y = t.y[0].index_add(0, torch.tensor([7]), 30 * t.y[0, :1])
    sizes = gradients(lambda y: BayesDoLSBL(gradient="implicit")(y, t.H).x, y)[0].norm(dim=-1)
    assert sizes[7] < 0.01 * sizes.median()


@each_solver
@pytest.mark.parametrize("kind", ["operator", "kronecker"])
def test_it_reaches_what_an_operator_depends_on(solver, kind, monkeypatch):
    A, B, x = (
        torch.randn(12, 14).double(),
        torch.randn(14, 20).double(),
        torch.zeros(2, 280, 2).double(),
    )
    x[:, 50:56] = 1 + torch.rand(2, 6, 2)
    y = torch.kron(A, B) @ x + 0.1 * torch.randn(2, 168, 2)

    def find(y, A, B, kind=kind):
        F = torch.kron(A, B)
        H = Operator(lambda X: F @ X, lambda Y: F.T @ Y, F.shape)
        H = {"operator": H, "kronecker": Kronecker(A, B)}.get(kind, F)
        return solver(gradient="implicit")(y, H).x * x

    wanted = gradients(lambda *a: find(*a, "matrix"), y, A, B)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    assert max(map(degrees, gradients(find, y, A, B), wanted)) < 3


@each_solver
def test_the_graph_does_not_grow_with_the_iterations(solver):
    class Counting(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.count += 1
            return function(*args, **(kwargs or {}))

    t, counts = small(), []
    for max_iter in 3, 30:
        x = solver(gradient="implicit", tol=0, max_iter=max_iter)(t.y.requires_grad_(), t.H).x
        t.y.grad = None
        with Counting() as counting:
            x.abs().sum().backward()
        counts.append(counting.count)
    assert counts[0] == counts[1]


@each_solver
@pytest.mark.parametrize("double", [False, True])
def test_degenerate_problems_have_finite_gradients(solver, double):
    t = small(1, real=True, double=double)
    y, H, clean = t.y[0], t.H, t.H @ t.x[0]
    for given in (0 * y, H), (clean, H), (y, H * (torch.arange(36) > 0)), (y[:, 0], H), (y, 0 * H):
        found = gradients(lambda *a: solver(gradient="implicit")(*a).x, *given)
        assert all(a.isfinite().all() for a in found)
    # Without noise, x is the least-squares fit on its support.
    active, weights = t.gamma[0] > 0, torch.randn(36, 3).to(y) * (t.gamma[0] > 0)[:, None]
    x = solver(gradient="implicit")(clean.requires_grad_(), H).x
    wanted = np.linalg.pinv(H[:, active].numpy()).T @ weights[active].numpy()
    found = torch.autograd.grad((x * weights).sum(), clean)[0]
    assert relative_error(H[:, active].T @ found, H[:, active].T.numpy() @ wanted) < 0.02


def test_what_it_cannot_serve_is_refused():
    t, solver = small(), DoLSBL(gradient="implicit")
    with pytest.raises(ValueError, match="gradient must be one of"):
        BayesDoLSBL(gradient="exact")
    with pytest.raises(RuntimeError, match='gradient="unrolled"'):
        torch.func.grad(lambda y: solver(y, t.H).x.abs().sum())(t.y)
    with pytest.raises(RuntimeError, match="own options"):
        DoLSBL(torch.tensor(0.5, requires_grad=True), gradient="implicit")(t.y, t.H)
    assert pickle.loads(pickle.dumps(solver)).gradient == "implicit"


def test_a_complex_operator_with_several_snapshots(monkeypatch):
    y, H = small(2, size=(24, 40, 2))[:2]

    def gradient(H):
        given = y.clone().requires_grad_()
        x = BayesDoLSBL(gradient="implicit")(given, H).x
        return torch.autograd.grad(x.abs().square().sum(), given)[0]

    wanted = gradient(H)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    assert relative_error(gradient(Operator(H.matmul, H.mH.matmul, H.shape)), wanted) < 0.05
