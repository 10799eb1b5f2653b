"""H as a Kronecker product."""

import io

import numpy as np
import pytest
import torch
from helpers import relative_error
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks import fields
from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker, RecoveryLayer, UnrolledDoLSBL
from torch_dolsbl._engine.routing.costs import Sizes
from torch_dolsbl._problems.scores import claimed_db, nse_db

each_solver = pytest.mark.parametrize("solver", [BayesDoLSBL, DoLSBL])


def waves(M, N, dtype=torch.complex64):
    turns = torch.outer(torch.arange(M), torch.arange(N)).double() / N
    return torch.exp(2j * torch.pi * turns).to(dtype)


def scene(A, B, batch=(), L=1, count=3, noise=0.02):
    """y and x, for a few patches of 2 × 2."""
    X = torch.zeros(*batch, L, A.shape[1], B.shape[1], dtype=torch.promote_types(A.dtype, B.dtype))
    for i, j in zip(*(torch.randperm(a.shape[1] - 1)[:count] for a in (A, B)), strict=True):
        X[..., i : i + 2, j : j + 2] = torch.randn(*batch, L, 2, 2, dtype=X.dtype)
    y = A.to(X) @ X @ B.to(X).T
    return (y + noise * y.std() * torch.randn_like(y)).flatten(-2).mT, X.flatten(-2).mT


@each_solver
@pytest.mark.parametrize(
    "shapes", [((14, 30), (16, 24)), ((30, 12), (9, 40)), ((1, 1), (130, 500))]
)
def test_it_means_what_numpy_means(solver, shapes, device):
    A, B = torch.randn(shapes[0]), torch.randn(shapes[1], dtype=torch.complex64)
    x = torch.zeros(2, 1, A.shape[1] * B.shape[1], 2, dtype=B.dtype)
    x[:, :, 100:106] = torch.randn(2, 1, 6, 2)
    H = torch.tensor(np.kron(A.numpy(), B.numpy()))
    y = H @ x + 0.03 * A.abs().mean() * torch.randn(2, 1, len(H), 2, dtype=B.dtype)
    found, dense = solver()(y.to(device), Kronecker(A.to(device), B.numpy())), solver()(y, H)
    assert [a.shape for a in found] == [a.shape for a in dense]
    assert relative_error(found.x, x) < max(1.2 * relative_error(dense.x, x), 0.003)


@pytest.mark.parametrize("solver", [DoLSBL("auto"), UnrolledDoLSBL.pretrained(), BayesDoLSBL()])
def test_a_small_one_gives_the_answer_of_its_matrix(solver):
    A, B = torch.randn(5, 8), torch.randn(9, 6).T
    y = scene(A, B, count=1)[0]
    assert torch.equal(solver(y, Kronecker(A, B)).x, solver(y, torch.kron(A, B.contiguous())).x)


@each_solver
def test_a_large_one_is_never_formed(solver):
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            out = function(*args, **(kwargs or {}))
            if isinstance(out, torch.Tensor) and not out.is_meta:
                stored = out.untyped_storage().nbytes() // out.element_size()
                self.entries = max(self.entries, stored)
            return out

    A, B = waves(40, 60), torch.randn(40, 70)
    y, x = scene(A, B)
    with Largest() as largest:
        found = solver(grid=(60, 70))(y, Kronecker(A, B))
    assert relative_error(found.x, x) < 0.02
    assert largest.entries < 1600 * 4200 / 2


@pytest.mark.parametrize("width", [1.0, 1.5])
def test_a_separable_blur(width):
    time = torch.arange(48.0).double()
    A, x = torch.exp(-((time[:, None] - time) ** 2) / (2 * width**2)), torch.zeros(48 * 48).double()
    x[torch.randperm(48 * 48)[:15]] = 1 + torch.rand(15).double()
    y = (A @ x.view(48, 48) @ A.T).flatten() + 0.01 * torch.randn(48 * 48)
    found = BayesDoLSBL(grid=(48, 48)).explain(y, Kronecker(A, A))
    assert torch.equal(found.result.support, x > 0)
    assert relative_error(found.result.x, x) < 0.03
    assert abs(claimed_db(found.result.x[:, None], found.result.x_var, x[:, None])) < 10
    assert found.sample(2).shape == (2, 48 * 48)


def test_patches_on_a_grid_that_is_twice_too_fine():
    A, B = waves(32, 64), waves(24, 48)
    y, x = (torch.stack(a) for a in zip(*(scene(A, B, count=12) for _ in range(4)), strict=True))
    assert nse_db(BayesDoLSBL()(y, Kronecker(A, B)).x, x).max() < -35


def test_a_bad_sensor_is_named():
    A, B = waves(32, 64), waves(24, 48)
    y, x = scene(A, B, L=2)
    y[500] += 5 * y.std()
    found = BayesDoLSBL(grid=(64, 48)).explain(y, Kronecker(A, B))
    assert (found.sensor_noise > 100 * found.result.noise_var).nonzero().tolist() == [[500]]
    assert nse_db(found.result.x, x) < -35


def some_rows(M, N):
    return torch.fft.fft(torch.eye(N))[torch.randperm(N)[:M]]


def flat_patch(A, B):
    X = torch.zeros(A.shape[1], B.shape[1], dtype=A.dtype)
    X[10:14, 30:35] = 1
    y = (A @ X @ B.T).flatten()
    return y + 0.05 * y.std() * torch.randn_like(y), X.flatten()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("factor", [some_rows, torch.randn])
def test_few_active_rows_need_little_room_at_any_size(factor, backend, monkeypatch, accepted):
    monkeypatch.setattr(Sizes, "room", lambda sizes, separable: 80)
    A, B = factor(96, 150), factor(80, 150)
    y, x = flat_patch(A, B)
    assert relative_error(BayesDoLSBL(backend=backend)(y, Kronecker(A, B)).x, x) < 0.01
    assert accepted == [True]


@pytest.mark.parametrize("factor", [some_rows, torch.randn])
@pytest.mark.parametrize("known", ["one sample", "half", "intercept"])
def test_a_mask_or_an_intercept_keeps_it_pooled(factor, known, device):
    A, B = factor(32, 50), factor(40, 75)
    y, x = flat_patch(A, B)
    given = {
        "one sample": {"mask": torch.arange(1280) != 7},
        "half": {"mask": torch.rand(1280) < 0.5},
        "intercept": {"covariates": torch.ones(1280)},
    }[known]
    y = y + 50 * (known == "intercept")
    found = BayesDoLSBL().explain(y.to(device), Kronecker(A.to(device), B.to(device)), **given)
    assert "probed" not in found.route
    assert torch.equal(found.result.support.cpu(), x != 0)
    assert relative_error(found.result.x, x) < 0.02
    assert abs(claimed_db(found.result.x[:, None].cpu(), found.result.x_var.cpu(), x[:, None])) < 4


def test_a_mask_that_is_not_like_a_random_one_goes_on_as_an_operator():
    time, x = torch.arange(48.0), torch.zeros(48 * 48)
    blur = torch.exp(-((time[:, None] - time) ** 2) / 2)
    x[torch.randperm(48 * 48)[:15]] = 1 + torch.rand(15)
    y = (blur @ x.view(48, 48) @ blur.T).flatten() + 0.01 * torch.randn(48 * 48)
    found = BayesDoLSBL().explain(y, Kronecker(blur, blur), mask=torch.rand(48 * 48) < 0.7)
    assert found.route.startswith("probed posterior (H does not suit pooling)")
    assert relative_error(found.result.x, x) < 0.03


def test_a_covariate_that_is_like_an_active_column_widens_its_error_bar():
    A, B = some_rows(32, 50), some_rows(40, 75)
    y, x = scene(A, B, count=1)
    row = int(x.abs().argmax())
    column = torch.kron(A[:, row // 75], B[:, row % 75])
    found = BayesDoLSBL().explain(y, Kronecker(A, B), covariates=column + 0.2 * torch.randn(1280))
    assert "probed" in found.route
    assert found.result.x_var[row] > 5 * found.result.x_var[x[:, 0] != 0].amin()


def test_measured_channels(data_dir):
    case = fields.cdl_channels(20, data_dir)
    found = BayesDoLSBL(grid=fields.CHANNEL_GRID)(case.y[:1], case.kronecker())
    assert nse_db(case.channel(found.x), case.truth[:1]) < -30


def test_a_crowded_one_goes_on_as_an_operator(monkeypatch, accepted):
    A, B = torch.randn(32, 50), torch.randn(40, 40)
    y, x = scene(A, B)
    monkeypatch.setattr(Sizes, "room", lambda sizes, separable: 3)
    assert relative_error(BayesDoLSBL()(y, Kronecker(A, B)).x, x) < 0.02
    assert accepted == [False]


@each_solver
def test_gradients_reach_the_factors_even_where_eigenvalues_meet(solver, pooled_at_any_size):
    A, B = waves(6, 10, torch.complex128), torch.randn(9, 14).double()
    y, x = scene(A, B, count=1, noise=0.1)

    def loss(A, B, y):
        return (solver(tol=0, max_iter=6)(y, Kronecker(A, B)).x - x).abs().square().sum()

    given = [a.clone().requires_grad_() for a in (A, B, y)]
    gradients = torch.autograd.grad(loss(*given), given)
    for which, gradient in enumerate(gradients):
        step = [1e-7 * torch.randn_like(a) * (n == which) for n, a in enumerate((A, B, y))]
        # Without a gradient, so small a step would leave A's eigenvalues counted as equal.
        ends = (loss(*(a + sign * d for a, d in zip(given, step, strict=True))) for sign in (1, -1))
        wanted = float(torch.sub(*ends).detach()) / 2
        assert float((gradient.conj() * step[which]).real.sum()) == pytest.approx(wanted, rel=1e-3)
    single = [a.to(torch.complex64).requires_grad_() for a in (A, B, y)]
    assert relative_error(torch.autograd.grad(loss(*single), single)[0], gradients[0]) < 1e-3


def test_a_layer_holds_the_factors():
    A, B = waves(12, 20), torch.randn(14, 30)
    y, x = scene(A, B, batch=(2,))
    layer = RecoveryLayer(Kronecker(A, B), BayesDoLSBL(), learnable=True, vectors=True).double()
    found = layer(y[..., 0])
    assert relative_error(found, x[..., 0]) < 0.05
    found.abs().sum().backward()
    assert {name for name, a in layer.named_parameters() if a.grad.any()} == {"left", "weight"}
    torch.save(layer, saved := io.BytesIO())
    again = torch.load(io.BytesIO(saved.getvalue()), weights_only=False)
    assert torch.equal(again(y[..., 0]), found)


@pytest.mark.parametrize("shapes", [((4, 6), (5, 7)), ((40, 60), (50, 70))])
def test_on_the_meta_device(shapes):
    A, B = (torch.empty(shape, device="meta") for shape in shapes)
    H = Kronecker(A, B)
    found = BayesDoLSBL(tol=0, max_iter=2)(torch.empty(3, H.shape[0], 2, device="meta"), H)
    assert found.x.is_meta
    assert found.x.shape == (3, H.shape[1], 2)


@each_solver
def test_nothing_is_made_on_the_default_device(solver):
    A, B = waves(32, 48), torch.randn(40, 50)
    y, x = scene(A, B)
    with torch.device("meta"):
        found = solver()(y, Kronecker(A, B))
    assert relative_error(found.x, x) < 0.02


def test_errors_name_the_cause():
    A, B = torch.randn(40, 60), torch.randn(50, 70)
    with pytest.raises(ValueError, match=r"y has shape \(40, 50\).*\(40, 60\).*\(50, 70\)"):
        DoLSBL()(torch.randn(40, 50), Kronecker(A, B))
    with pytest.raises(ValueError, match=r"must be matrices.*\(3,\)"):
        Kronecker(A, torch.ones(3))
    with pytest.raises(TypeError, match="B must be a tensor"):
        Kronecker(A, "B")
    with pytest.raises(ValueError, match="one device"):
        Kronecker(A, B.to("meta"))
    with pytest.raises(ValueError, match="B must be finite"):
        DoLSBL()(torch.randn(2000), Kronecker(A, B / 0))
    with pytest.raises(TypeError, match="needs H as a dense matrix"):
        DoLSBL("auto")(torch.randn(2000), Kronecker(A, B))
