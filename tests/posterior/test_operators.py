"""H as a sparse matrix or an operator, against the dense posterior and dense formulas."""

import copy
import subprocess
import sys

import numpy as np
import pylops
import pytest
import torch
from helpers import relative_error, small
from scipy import sparse
from scipy.fft import dct
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import nn

from torch_dolsbl import (
    BayesDoLSBL,
    ConvergenceWarning,
    DoLSBL,
    Operator,
    RecoveryLayer,
    UnrolledDoLSBL,
)
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._posterior import constants, probed
from torch_dolsbl._posterior.gaussian import Prior
from torch_dolsbl._posterior.products import Products
from torch_dolsbl._posterior.survey import survey
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl._problems.synthetic import block_sparse, measure
from torch_dolsbl.baselines import SBL

BOTH = pytest.mark.parametrize("cls", [DoLSBL, BayesDoLSBL])
FORMS = {
    "functions": lambda H: Operator(lambda X: H @ X, lambda Y: H.mH @ Y, H.shape),
    "scipy": lambda H: aslinearoperator(H.numpy()),
    "vectors only": lambda H: LinearOperator(H.shape, H.numpy().dot, H.numpy().conj().T.dot),
    "pylops": lambda H: pylops.MatrixMult(H.numpy(), dtype=H.numpy().dtype),
    "csr_array": lambda H: sparse.csr_array(H.numpy()),
    "lil_matrix": lambda H: sparse.lil_matrix(H.numpy()),
    "coo tensor": lambda H: H.to_sparse(),
    "csc tensor": lambda H: H.to_sparse_csc(),
}
functions = FORMS["functions"]
pytestmark = pytest.mark.filterwarnings("ignore:Sparse CS")


@pytest.fixture
def large(monkeypatch):
    """No H counts as small, and each gets as few probes as a large one."""
    monkeypatch.setattr(constants, "PROBED_SENSORS", 1 << 9)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)


def dictionary(kind, M=128, N=384):
    rng = np.random.default_rng(0)
    rows, lag = rng.permutation(N)[:M], np.arange(N)[:, None] - np.arange(N)
    return {
        "dct": lambda: dct(np.eye(N), axis=0, norm="ortho")[rows],
        "fourier": lambda: np.fft.fft(np.eye(N))[rows],
        "gaussian": lambda: rng.standard_normal((M, N)),
        "unequal": lambda: rng.standard_normal((M, N)) * 10 ** rng.uniform(-2, 2, N),
        "sparse": lambda: rng.standard_normal((M, N)) * (rng.random((M, N)) < 0.1),
        "blur": lambda: np.exp(-(lag[:M, :M] ** 2) / 1.5),
        "oversampled": lambda: np.fft.fft(np.eye(N))[:M],
        "tall": lambda: rng.standard_normal((N, M)),
    }[kind]()


def posed(kind, L=1, trials=1):
    H = dictionary(kind)
    drawn = block_sparse(trials, 1, size=(*H.shape, L), runs=[5, 4, 1], real=np.isrealobj(H))
    x = drawn.x.numpy() / np.linalg.norm(H, axis=0)[:, None]
    gamma = drawn.gamma.numpy() / np.linalg.norm(H, axis=0) ** 2
    return measure(np.random.default_rng(1), H, x, gamma, 30, double=True)


def error_db(result, trials):
    norms = trials.H.norm(dim=0).unsqueeze(-1)
    return float(nse_db(result.x * norms, trials.x * norms).mean())


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_small_operator_gives_what_its_matrix_gives(form, real):
    trials = small(real=real)
    for solver in DoLSBL(), BayesDoLSBL(), UnrolledDoLSBL.pretrained(), SBL(max_iter=5, tol=0):
        found, expected = (solver(trials.y, H, 0.01) for H in (FORMS[form](trials.H), trials.H))
        assert relative_error(found.x, expected.x) < 1e-8


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_large_operator_is_solved(form):
    trials = posed("fourier")
    assert error_db(BayesDoLSBL()(trials.y.numpy(), FORMS[form](trials.H)), trials) < -35


@BOTH
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(
    ("kind", "L"),
    [("dct", 1), ("fourier", 3), ("gaussian", 2), ("unequal", 1), ("sparse", 1), ("tall", 1)],
)
def test_products_alone_are_about_as_accurate_as_the_matrix(cls, kind, L, device):
    trials = posed(kind, L, trials=2)
    y, H = trials.y.to(device), trials.H.to(device)
    found = cls()(y, functions(H))
    found = type(found)(*(a.cpu() for a in found))
    assert found.converged.all()
    assert error_db(found, trials) < error_db(cls()(trials.y, trials.H), trials) + 1.5
    assert abs(10 * (found.noise_var / trials.noise_var).log10()).max() < 2.5


@pytest.mark.parametrize("kind", ["dct", "fourier", "gaussian", "oversampled", "blur", "sparse"])
def test_only_random_orthogonal_rows_start_without_probes(kind):
    H = torch.tensor(dictionary(kind, 512, 1024))
    assert survey(Products(functions(H), H.dtype), H).like_random_rows == (
        kind in ("dct", "fourier")
    )


def test_parts_of_x_that_are_measured_apart_share_no_variance():
    part = torch.fft.fft(torch.eye(256), norm="ortho")[torch.randperm(256)[:128]]

    def each_column_of(matrix):
        return lambda X: (matrix @ X.view(matrix.shape[1], -1)).view(-1, X.shape[1])

    for columns, alike in (1, True), (64, False):
        H = Operator(each_column_of(part), each_column_of(part.mH), (128 * columns, 256 * columns))
        assert survey(Products(H, part.dtype), part).like_random_rows == alike


@pytest.mark.parametrize("kind", ["blur", "oversampled"])
def test_probes_estimate_the_dense_posterior(kind, monkeypatch):
    monkeypatch.setattr(constants, "SOLVE_TOLERANCE", 1e-6)
    monkeypatch.setattr(constants, "PROBE_TOLERANCE", 1e-6)
    monkeypatch.setattr(constants, "UNDERSTATED", 0)
    trials = posed(kind, 2)
    H = trials.H / trials.H.norm(dim=0)
    (M, N), y = H.shape, trials.y / trials.y.std()
    gamma, mean = 10 * (trials.gamma > 0).double() + 1e-3, torch.randn(1, 2, N, dtype=H.dtype)
    known = Products(functions(H), H.dtype, column_norms=torch.ones(N).double())
    model = probed.Probed(y.mH, survey(known, y), 2)
    found = model.infer(Prior(gamma, gamma.new_full((1, 1), 0.01), mean))
    inverse = (H * gamma @ H.mH + 0.01 * torch.eye(M)).inverse()
    assert relative_error(found.Ut, (H.mH @ inverse @ (y - H @ mean.mT)).mT) < 1e-5
    share = gamma * (H.mH @ inverse @ H).diagonal().real
    assert (found.share.logit() - share.logit()).square().mean() < 0.25**2
    assert float(found.noise_share) == pytest.approx(0.01 * float(inverse.trace().real), rel=0.05)


@BOTH
@pytest.mark.usefixtures("large")
def test_weak_directions_are_found_at_a_high_snr(cls):
    H, x = torch.tensor(dictionary("blur")).matrix_power(3), torch.zeros(128, 1).double()
    x[[20, 21, 60, 90, 92]] = 1 + torch.rand(5, 1).double()
    y = H @ x + 1e-3 * torch.randn(128, 1).double()
    assert relative_error(cls()(y, functions(H)).x, x) < max(
        3 * relative_error(cls()(y, H).x, x), 2e-3
    )


@BOTH
@pytest.mark.usefixtures("large")
def test_an_image_on_a_grid_with_rows_filled_by_zeros(cls):
    image, kept = torch.zeros(32, 32), torch.rand(1024, 1) < 0.2
    image[4:10, 20:27] = torch.randn(6, 7)

    def transform(fft, X):
        return fft(X.view(32, 32, -1), dim=(0, 1), norm="ortho").flatten(0, 1)

    H = Operator(
        lambda X: kept * transform(torch.fft.fft2, X),
        lambda Y: transform(torch.fft.ifft2, kept * Y),
        (1024, 1024),
    )
    y = H.forward(image.view(-1, 1)) + kept * 0.01 * torch.randn(1024, 1, dtype=torch.complex64)
    result = cls(grid=(32, 32))(y, H)
    assert relative_error(result.x, image.view(-1, 1)) < 0.06
    assert float(result.noise_var) == pytest.approx(1e-4, rel=0.5)


@BOTH
@pytest.mark.usefixtures("large")
def test_results_repeat_scale_and_leave_the_random_state_alone(cls):
    trials = posed("sparse", trials=2)
    state, numpy_state = torch.get_rng_state(), np.random.get_state()[1].copy()
    result = cls()(trials.y, functions(trials.H))
    assert torch.equal(cls()(trials.y[1], functions(trials.H)).x, result.x[1])
    scaled = cls()(1e9 * trials.y[1], functions(1e-9 * trials.H))
    assert relative_error(1e-18 * scaled.x, result.x[1]) < 1e-3
    assert not cls()(0 * trials.y[1], functions(trials.H)).x.any()
    assert torch.equal(torch.get_rng_state(), state)
    assert np.array_equal(np.random.get_state()[1], numpy_state)


@BOTH
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float32, 3e-3), (torch.float64, 1e-5)])
@pytest.mark.parametrize("kind", ["dct", "gaussian"])
def test_no_noise_at_all(cls, kind, dtype, bound):
    _, H, x = (a.to(dtype) for a in posed(kind)[:3])
    for noise_var in None, 0.0:
        assert relative_error(cls()(H @ x, functions(H), noise_var).x, x) < bound


def test_dtypes_promote_and_careless_functions_do_no_harm():
    y, H = small(real=True)[:2]
    reused = torch.empty(14, 64).double()

    def forward(X):
        reused[:, : X.shape[1]] = H @ X
        X.zero_()
        return reused[:, : X.shape[1]]

    careless = Operator(forward, lambda Y: H.T @ Y, H.shape)
    for given, form in (y.float(), careless), (y * (1 + 1j), careless), (y, functions(H.float())):
        result = DoLSBL()(given, form)
        assert result.x.dtype == torch.promote_types(given.dtype, torch.float64)
        assert relative_error(result.x, DoLSBL()(given, H).x) < 1e-4


A = torch.randn(20, 50, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    ("forward", "adjoint", "message"),
    [
        (A.matmul, A.mT.matmul, "adjoint is wrong"),
        (A.matmul, A.pinverse().matmul, "adjoint is wrong"),
        (A.matmul, lambda Y: 1.05 * A.mH @ Y, r"dot test .* 1\.05"),
        (A.matmul, lambda Y: (A.mH @ Y).roll(1, 0), "adjoint is wrong"),
        (A.matmul, lambda Y: (A.mH @ Y).real, 'pass constraint="real"'),
        (lambda X: A @ X + 1, A.mH.matmul, "forward is not linear"),
        (lambda X: A @ X.conj(), A.mH.matmul, "forward is not linear"),
        (A.matmul, lambda Y: A.mH @ Y / Y.norm(), "adjoint is not linear"),
        (lambda X: (A @ X)[:, 0], A.mH.matmul, "forward returned the wrong shape"),
        (A.matmul, lambda Y: (A.mH @ Y)[1:], "adjoint returned the wrong shape"),
        (A.mH.matmul, A.matmul, r"forward must take shape \(50, K\)"),
        (lambda X: A @ X * torch.nan, A.mH.matmul, "must be finite"),
    ],
)
def test_a_faulty_operator_is_caught_at_the_door(forward, adjoint, message):
    with pytest.raises(ValueError, match=message):
        BayesDoLSBL()(A[:, 0], Operator(forward, adjoint, A.shape))


@pytest.mark.usefixtures("large")
def test_other_bad_operators():
    a = A.numpy()
    with pytest.raises(ValueError, match="adjoint is wrong"):
        DoLSBL()(A[:, 0], LinearOperator(a.shape, a.dot, a.T.dot))
    with pytest.raises(ValueError, match="adjoint must take"):
        DoLSBL()(A[:, 0], LinearOperator(a.shape, a.dot))
    with pytest.raises(ValueError, match="M = 20"):
        DoLSBL()(A[1:, 0], functions(A))
    with pytest.raises(ValueError, match=r"NaN or infinity at index \(1, 1\)"):
        DoLSBL()(np.ones(2), sparse.diags([1, np.nan]))
    with pytest.raises(ValueError, match="shape must be"):
        Operator(A.matmul, A.mH.matmul, (20, 0))
    with pytest.raises(TypeError, match="adjoint must be a function"):
        Operator(A.matmul, A.mH, A.shape)


@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("solver", [DoLSBL("auto"), DoLSBL.paper(), UnrolledDoLSBL(), SBL()])
def test_a_solver_that_needs_a_matrix_says_so(solver):
    with pytest.raises(TypeError, match="needs H as a dense matrix"):
        solver(A[:, 0], functions(A), 0.1)
    assert solver(A[:, 0], A.to_sparse(), 0.1).x.abs().argmax() == 0


@BOTH
@pytest.mark.usefixtures("large")
def test_a_solve_cut_short_is_not_converged(cls, monkeypatch):
    monkeypatch.setattr(constants, "SOLVE_BUDGET", 24)
    trials = posed("sparse")
    with pytest.warns(ConvergenceWarning, match="budget of products"):
        assert not cls()(trials.y, functions(trials.H)).converged.any()


class Weighted(nn.Module):
    def __init__(self, H):
        super().__init__()
        self.H, self.gain = H, nn.Parameter(torch.ones(len(H), 1, dtype=torch.float64))

    def forward(self, X):
        return self.gain * (self.H @ X)

    def adjoint(self, Y):
        return self.H.mH @ (self.gain * Y)


@BOTH
@pytest.mark.usefixtures("large")
@pytest.mark.parametrize("real", [False, True])
def test_gradients_equal_finite_differences(cls, real, monkeypatch):
    monkeypatch.setattr(constants, "SOLVE_TOLERANCE", 1e-9)
    monkeypatch.setattr(constants, "PROBE_TOLERANCE", 1e-9)
    (y, H), solver = small(1, real=real)[:2], cls(max_iter=3, tol=0)
    module, towards = Weighted(H), torch.randn(14, 1).double()
    layer = RecoveryLayer(Operator(module, module.adjoint, H.shape), solver)
    assert list(layer.parameters()) == [module.gain]

    def loss(y, shift):
        module.gain.data.copy_(1 + shift)
        return layer(y).real.square().sum()

    by_y, by_gain = torch.autograd.grad(loss(y.requires_grad_(), 0 * towards), [y, module.gain])
    with torch.no_grad():
        h = 1e-5 * towards
        along_y, along_gain = loss(y + h, 0 * h) - loss(y - h, 0 * h), loss(y, h) - loss(y, -h)
    assert float((by_y.real * h).sum()) == pytest.approx(float(along_y) / 2, rel=2e-4)
    # The overlaps of neighbouring columns are measured with no graph.
    assert float((by_gain * h).sum()) == pytest.approx(float(along_gain) / 2, rel=2e-3)


@pytest.mark.usefixtures("large")
def test_a_gradient_passes_through_numpy():
    trials = posed("fourier")
    y, solver = trials.y.requires_grad_(), BayesDoLSBL(max_iter=3, tol=0)
    ours, scipys = (
        torch.autograd.grad(solver(y, FORMS[form](trials.H)).x.real.square().sum(), y)[0]
        for form in ("functions", "scipy")
    )
    assert relative_error(scipys, ours) < 1e-8


@pytest.mark.parametrize("form", FORMS)
def test_the_layer_takes_what_solvers_take(form):
    y, H = small(2, size=(14, 36, 1))[:2]
    layer = RecoveryLayer(FORMS[form](H), vectors=True)
    assert relative_error(layer(y[..., 0].numpy()), DoLSBL()(y, H).x[..., 0]) < 1e-8


@pytest.mark.usefixtures("large")
def test_a_layer_keeps_a_large_matrix_sparse_and_learns_its_entries():
    trials = posed("sparse")
    layer = RecoveryLayer(sparse.csr_array(trials.H.numpy()), learnable=True)
    assert layer.weight.numel() == trials.H.count_nonzero()
    x = copy.deepcopy(layer).float()(trials.y.float())
    assert relative_error(x, trials.x) < 0.03
    layer.solver = DoLSBL(max_iter=2, tol=0)
    layer(trials.y).square().sum().backward()
    assert layer.weight.grad.isfinite().all()
    assert layer.weight.grad.any()
    with pytest.raises(ValueError, match="learnable needs a matrix"):
        RecoveryLayer(functions(trials.H), learnable=True)


def test_an_operator_brings_in_neither_scipy_nor_pylops():
    code = (
        "import sys, torch; from torch_dolsbl import *; f = lambda a: a;"
        "BayesDoLSBL(max_iter=2, tol=0)(torch.randn(2000), Operator(f, f, (2000, 2000)));"
        "print(*{'scipy', 'pylops'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
