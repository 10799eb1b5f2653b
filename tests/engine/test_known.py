"""A mask, the noise's covariance, covariates and a real X, each against the algebra by hand."""

import io

import numpy as np
import pytest
import scipy.linalg
import torch
from helpers import BASELINES, OURS, SOLVERS, relative_error, small, wide_error_bars

from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker, Operator, RecoveryLayer, UnrolledDoLSBL
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.runtime import progress

M, N, L = SIZE = 24, 40, 2


def problems(trials=3, **options):
    t = small(trials, size=SIZE, **options)
    return t.y, t.H, t.x


def lost(counts):
    """A mask for each count of lost rows."""
    return torch.rand(len(counts), M).argsort(-1) >= torch.tensor(counts).unsqueeze(-1)


def covariance(*batch, dtype=torch.complex128):
    root = torch.randn(*batch, M, 2 * M, dtype=dtype) * torch.logspace(-1, 1, M).unsqueeze(-1)
    return root @ root.mH


def trend():
    return torch.linspace(-1, 1, M, dtype=torch.float64).unsqueeze(-1) ** torch.arange(2)


def by_hand(y, H, mask=None, C=None, Z=None, real=False):
    """One problem, transformed in other bases than the library's."""
    kept = np.ones(M, bool) if mask is None else mask.numpy()
    T = np.eye(M)[kept]
    if C is not None:
        values, V = np.linalg.eigh(C.numpy()[np.ix_(kept, kept)])
        some = values > 1e-10 * values.max()
        T = (V[:, some] / np.sqrt(values[some])).conj().T @ T
    if Z is not None:
        T = scipy.linalg.null_space((T @ Z.numpy()).conj().T, 1e-10).conj().T @ T
    pair = T @ np.nan_to_num(y.numpy()), T @ H.numpy()
    return [np.sqrt(2) * np.vstack([a.real, a.imag]) for a in pair] if real else pair


def fixed():
    """Its answer does not depend on the basis of the rows."""
    return DoLSBL(max_iter=15, tol=0)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_mask_is_deleting_the_rows(name):
    (y, H, _), mask, solver = problems(), lost([5, 0, 5]), SOLVERS[name]()
    noise_var = 0.01 if name in BASELINES else None
    found = solver(y.masked_fill(~mask.unsqueeze(-1), torch.nan), H, noise_var, mask=mask)
    for b, kept in enumerate(mask):
        wanted = solver(y[b, kept], H[kept], noise_var)
        assert relative_error(found.x[b], wanted.x) < 1e-5
        assert relative_error(found.noise_var[b], wanted.noise_var) < 1e-5


@pytest.mark.parametrize("name", OURS)
def test_every_way_to_give_a_mask(name):
    (y, H, _), kept, solver = problems(2), lost([4])[0], OURS[name]()
    wanted, entries = solver(y[:, kept], H[kept]).x, kept.unsqueeze(-1).expand_as(y)
    array = np.ma.masked_invalid(y.masked_fill(~entries, torch.inf).numpy())
    holed = H.masked_fill(~kept.unsqueeze(-1), torch.nan)
    for given, mask in (y, kept), (y, kept.long().tolist()), (y, entries), (array, None):
        assert relative_error(solver(given, holed, mask=mask).x, wanted) < 1e-6
    assert relative_error(solver(list(array), H).x, wanted) < 1e-6
    assert solver(array[0, :, 0], H).x.shape == (N,)
    assert relative_error(RecoveryLayer(H, solver)(array), wanted) < 1e-6
    assert relative_error(RecoveryLayer(H, solver)(y, mask=kept), wanted) < 1e-6


@pytest.mark.parametrize("name", OURS)
def test_only_y_may_have_masked_entries(name):
    (y, H), solver = (a.numpy() for a in small(1)[:2]), OURS[name]()
    assert torch.equal(solver(np.ma.array(y), H).x, solver(y, H).x)
    with pytest.raises(ValueError, match="H is a masked array"):
        solver(y, np.ma.masked_greater(H, 0))


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("options", ["C", "Z", "mC", "mZ", "CZ", "mCZ"])
def test_the_options_combine_as_by_hand(options, shared):
    y, H, _ = problems()
    each = {"m": lost([3, 6, 3]), "C": covariance(3), "Z": trend() + 0.1 * torch.randn(3, M, 2)}
    each = [(a[0] if shared else a) if key in options else None for key, a in each.items()]
    found = fixed()(y, H, **dict(zip(("mask", "noise_cov", "covariates"), each, strict=True)))
    for b in range(3):
        wanted = fixed()(*by_hand(y[b], H, *(a if a is None or shared else a[b] for a in each)))
        assert relative_error(found.x[b], wanted.x) < 1e-6
        assert relative_error(found.noise_var[b], wanted.noise_var) < 1e-6


def test_a_diagonal_is_a_covariance_and_noise_var_its_factor():
    (y, H, _), variances = problems(), torch.logspace(-1, 1, M).double()
    wanted = fixed()(y, H, 0.02, noise_cov=variances.diag()).x
    assert relative_error(fixed()(y, H, 0.02, noise_cov=variances).x, wanted) < 1e-8
    assert relative_error(fixed()(y, H, 2e18, noise_cov=1e-20 * variances).x, wanted) < 1e-8


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("referenced", [True, False])
def test_an_average_reference(referenced, dtype):
    """Half of the sensors have it, in units that are far from the others'."""
    y, H, _ = problems(1, real=True)
    P, unit = torch.eye(M).double(), torch.tensor([1e-5, 1e-12]).repeat_interleave(M // 2)[:, None]
    P[: M // 2, : M // 2] -= 2 / M
    y, C = P @ y[0], P @ covariance(dtype=torch.float64) @ P
    given = unit * y, unit * (P @ H if referenced else H), unit.double() * C * unit.T
    found = fixed()(given[0].to(dtype), given[1].to(dtype), noise_cov=given[2].to(dtype))
    assert (
        relative_error(found.x, fixed()(*by_hand(y, H, C=C)).x)
        < 1e4 * torch.finfo(dtype).eps ** 0.8
    )


def test_ranks_may_differ_and_covariates_may_repeat():
    (y, H, _), P = problems(2), torch.eye(M).cdouble() - 1 / M
    C = torch.stack([covariance(), P @ covariance() @ P])
    y[1] = P @ y[1]
    found = fixed()(y, H, noise_cov=C, covariates=torch.cat([trend(), 3 * trend()], -1))
    for b in range(2):
        assert relative_error(found.x[b], fixed()(*by_hand(y[b], H, None, C[b], trend())).x) < 1e-5


@pytest.mark.parametrize("C", [torch.eye(M) - 1 / M, torch.arange(M).float()])
def test_what_a_singular_covariance_drops_is_reported(C):
    y, H, _ = problems(1)
    with pytest.warns(UserWarning, match="those directions are left out"):
        fixed()(y, H, noise_cov=C)


def test_the_coefficients_are_those_of_generalized_least_squares():
    (y, H, x), C, Z, mask = problems(2), covariance(), trend(), lost([2, 4])
    beta = 100 * torch.randn(2, 2, L, dtype=y.dtype)
    y = H @ x + Z.to(y) @ beta + 1e-3 * torch.linalg.cholesky(C) @ torch.randn_like(y)
    found = BayesDoLSBL().explain(y, H, mask=mask, noise_cov=C, covariates=Z)
    assert relative_error(found.result.x, x) < 0.01
    for b in range(2):
        left, columns = by_hand(y[b] - H @ found.result.x[b], Z, mask[b], C)
        assert relative_error(found.coefficients[b], np.linalg.lstsq(columns, left)[0]) < 1e-5
    ratio = (found.sensor_noise / C.diag().real / 1e-6)[mask]
    assert 0.4 < ratio.median() < 2.5
    assert BayesDoLSBL().explain(y[0, :, 0], H, covariates=Z).coefficients.shape == (2,)
    assert BayesDoLSBL().explain(H @ x, H, mask=mask).coefficients is None


def test_a_column_that_a_covariate_explains_is_not_found():
    y, H, x = (a.float() for a in problems(1, real=True))
    idle = int((x[0, :, 0] == 0).nonzero()[0])
    H[:, idle] = 0.3
    found = BayesDoLSBL()(y + 1e3, H, covariates=np.ones(M))
    assert found.x[0, idle].abs().max() < 0.01 * x.abs().max()
    assert relative_error(found.x, x) < 0.2


@wide_error_bars
def test_a_bad_sensor_keeps_its_number():
    (y, H, _), mask = problems(1), torch.arange(M) % 8 != 1
    y[:, 13] += 8
    known = {"mask": mask, "noise_cov": torch.eye(M) + 0.1, "covariates": trend()}
    assert BayesDoLSBL().explain(y, H, **known).sensor_noise.argmax() == 13


@pytest.mark.parametrize("constraint", ["real", "nonnegative"])
def test_a_real_x_is_stacking(constraint):
    (_, H, x), mask = problems(2), lost([8, 10])
    x, solver = x.abs(), BayesDoLSBL(constraint=constraint)
    y = H @ x.to(H) + 0.03 * torch.randn(2, M, L, dtype=H.dtype)
    for kept in None, mask:
        found = solver.explain(y, H, 0.03**2, mask=kept)
        wanted = solver(*by_hand(y[1], H, None if kept is None else kept[1], real=True), 0.03**2)
        assert relative_error(found.result.x[1], wanted.x) < 1e-5
        assert found.sensor_noise.shape == (2, M)
        draws = found.sample(200, torch.Generator().manual_seed(0))
        assert found.result.x.dtype == draws.dtype == torch.float64
        assert relative_error(draws.mean(0), found.result.x) < 0.02
        rows = torch.cat(found.credible_sets()[1])
        assert set(rows.tolist()) == set(x[1, :, 0].nonzero()[:, 0].tolist())
    file = io.BytesIO()
    torch.save(found, file)
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert torch.equal(again.sample(200, torch.Generator().manual_seed(0)), draws)


def test_each_problem_keeps_its_own_options_and_chains():
    (y, H, _), mask = problems(4), lost([6, 0, 3, 0]).view(2, 2, M)
    y, tau, noise = y.view(2, 2, M, L), torch.tensor([0.2, 2.0]), torch.tensor([[0.01], [0.03]])
    found = DoLSBL(tau, max_iter=15, tol=0)(y, H, noise, mask=mask)
    wanted = DoLSBL(0.2, max_iter=15, tol=0)(y[1, 0, mask[1, 0]], H[mask[1, 0]], noise[1, 0])
    assert relative_error(found.x[1, 0], wanted.x) < 1e-6
    pooled, shares = DoLSBL("auto", pool=True), []
    choice = pooled.choose(y, H, mask=mask)
    with progress.watch(shares.append):
        found = pooled(y, H, mask=mask)
    assert len(choice["tau"].unique()) == 1
    assert torch.equal(found.x, DoLSBL(**choice)(y, H, mask=mask).x)
    assert shares == sorted(shares)
    network = UnrolledDoLSBL.pretrained()
    assert torch.equal(network.estimates(y, H, mask=mask)[-1], network(y, H, mask=mask).x)


def test_a_wideband_problem():
    (y, H, _), mask, solver = problems(4), lost([6, 3]).unsqueeze(1), DoLSBL(wideband=True)
    y = y.view(2, 2, M, L)
    found = solver(y, H, mask=mask)
    assert relative_error(found.x[0], solver(y[0][:, mask[0, 0]], H[mask[0, 0]]).x) < 1e-6
    with pytest.raises(ValueError, match=r"frequencies .* must keep equally many rows"):
        solver(y, H, mask=mask[:, 0])


def test_gradients_reach_all_that_was_given():
    y, H, _ = small(2, size=(8, 10, 1), runs=[2], real=True)[:3]
    mask, root = torch.arange(8) != torch.tensor([[1], [9]]), torch.eye(8).double()

    def x(y, H, root, Z):
        known = {"mask": mask, "noise_cov": root @ root.T, "covariates": Z}
        return DoLSBL(max_iter=3, tol=0)(y, H, 0.01, **known).x

    given = [a.requires_grad_() for a in (y, H, root, torch.randn(8, 2).double())]
    assert torch.autograd.gradcheck(x, given, fast_mode=True, raise_exception=False, atol=1e-4)


def test_an_implicit_gradient_is_that_of_the_problem_by_hand():
    (y, H, _), kept, solver = problems(2), lost([5])[0], BayesDoLSBL(gradient="implicit")
    y, weight = y.masked_fill(~kept.unsqueeze(-1), torch.nan).requires_grad_(), torch.rand(M) + 1
    found = solver(y, H, mask=kept, noise_cov=weight.double() ** -2).x
    wanted = solver((weight[:, None] * y)[:, kept], (weight[:, None] * H)[kept]).x
    found, wanted = (torch.autograd.grad(a.abs().sum(), y)[0] for a in (found, wanted))
    assert relative_error(found, wanted) < 1e-6


@pytest.mark.parametrize("constraint", [None, "real"])
def test_an_operator_is_never_formed(constraint, monkeypatch):
    (_, H, x), solver = problems(2), BayesDoLSBL(constraint=constraint)
    x = x.real.to(H)
    known = {"mask": lost([1, 2]), "noise_cov": torch.eye(M) + 0.2, "covariates": trend()}
    y = H @ x + 5 + 0.01 * torch.randn(2, M, L, dtype=H.dtype)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    monkeypatch.setattr(operators.Products, "matrix", None)
    found = solver.explain(y, Operator(lambda X: H @ X, lambda Y: H.mH @ Y, (M, N)), **known)
    assert relative_error(found.result.x, x) < 0.03
    assert (found.coefficients[:, 0] - 5).abs().max() < 0.05


def test_a_kronecker_product_without_some_rows_of_its_factors(pooled_at_any_size):
    A, B, x = torch.randn(12, 16), torch.randn(14, 20), torch.zeros(320)
    x[100:104] = 1
    y, mask = torch.kron(A, B) @ x + 0.1 * torch.randn(168), torch.ones(12, 14, dtype=torch.bool)
    mask[3] = mask[:, 0] = False
    found = BayesDoLSBL()(y, Kronecker(A, B), mask=mask.flatten())
    wanted = BayesDoLSBL()(y[mask.flatten()], Kronecker(A[torch.arange(12) != 3], B[1:]))
    assert relative_error(found.x, wanted.x) < 1e-5
    mask[5, 5] = False
    assert relative_error(BayesDoLSBL()(y, Kronecker(A, B), mask=mask.flatten()).x, x) < 0.05


INDEFINITE = torch.block_diag(1.9 * torch.eye(3) - 0.9, torch.eye(M - 3))


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"mask": torch.ones(M - 1)}, r"mask must have shape \(..., M\) with M = 24"),
        ({"mask": torch.ones(5, M)}, r"a batch of \(3,\), got \(5, 24\)"),
        ({"mask": torch.arange(M)}, "not indices or weights"),
        ({"mask": torch.zeros(M)}, "leaves nothing of y"),
        ({"mask": torch.arange(3).bool()[:, None].expand(3, M)}, r"nothing of problem \(0,\)"),
        ({"mask": torch.eye(M, L) == 0}, "differs among the snapshots"),
        ({"noise_cov": torch.eye(M + 1)}, "noise_cov must have shape"),
        ({"noise_cov": torch.ones(M, M).triu()}, "must be Hermitian"),
        ({"noise_cov": torch.ones(M) + 1j}, "must be Hermitian"),
        ({"noise_cov": -torch.ones(M)}, "positive semidefinite, but has the variance -1"),
        ({"noise_cov": 2 - torch.eye(M)}, "positive semidefinite, .* correlation"),
        ({"noise_cov": INDEFINITE}, "positive semidefinite, .* eigenvalue -0.8"),
        ({"noise_cov": torch.zeros(M, M)}, "noise_cov is zero"),
        ({"noise_cov": torch.full((M,), torch.nan)}, "noise_cov must be finite"),
        ({"covariates": torch.ones(2, M)}, "covariates must have shape"),
        ({"covariates": torch.eye(M)}, "24 covariates explain any 24 measurements"),
        ({"covariates": np.ma.masked_less(np.arange(M), 2)}, "covariates is a masked array"),
    ],
)
def test_what_is_wrong_is_named(known, message):
    with pytest.raises(ValueError, match=message):
        BayesDoLSBL()(*problems()[:2], **known)


def test_a_huge_sparse_matrix_is_refused_with_its_size():
    n = 200_000
    H = torch.sparse_coo_tensor(torch.arange(n).expand(2, n), torch.ones(n), check_invariants=True)
    with pytest.raises(TypeError, match=r'tau="auto" needs H as a dense .* would take 149 GB'):
        DoLSBL("auto")(torch.ones(n), H)
