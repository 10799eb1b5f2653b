"""What holds for every solver."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import BASELINES, SCALE_FREE, SOLVERS, relative_error, small
from torch.utils import _pytree

from benchmarks.references import covariance, posterior_mean
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, Result, UnrolledDoLSBL
from torch_dolsbl._engine.posing import chunks


@pytest.mark.parametrize("size", [(14, 36, 3), (30, 12, 2), (8, 20, 25), (25, 10, 40)])
@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "bayes"])
def test_the_result_is_the_posterior_at_its_own_variances(name, size, device):
    trials = small(size=size, real=size[0] == 30)
    H = trials.H * torch.linspace(0.5, 2, size[1])
    noise_var = trials.noise_var if name in BASELINES else None
    result = SOLVERS[name]()(trials.y.to(device), H.to(device), noise_var)
    assert all(field.device.type == device.type for field in result)
    assert result.x.dtype == trials.y.dtype
    H, (x, x_var, gamma, lam) = H.numpy(), (field[1].cpu().numpy() for field in result[:4])
    assert relative_error(x, posterior_mean(trials.y[1].numpy(), H, gamma, lam)) < 1e-8
    q = np.diag(H.conj().T @ np.linalg.solve(covariance(H, gamma, lam), H)).real
    np.testing.assert_allclose(x_var, gamma - gamma**2 * q, rtol=1e-6)


@pytest.mark.parametrize("shared_H", [True, False])
@pytest.mark.parametrize("name", SOLVERS)
def test_a_problem_does_not_depend_on_its_neighbours(name, shared_H, monkeypatch):
    trials, solver = small(4, shared_H=shared_H), SOLVERS[name]()
    y = trials.y + torch.tensor([0, 0.3, 0.05, 0.1])[:, None, None] * torch.randn_like(trials.y)
    noise_var = torch.tensor([0.003, 0.1, 0.005, 0.01]).double() if name in BASELINES else None
    together = solver(y, trials.H, noise_var)
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1)
    in_chunks = solver(y, trials.H, noise_var)
    H = trials.H if shared_H else trials.H[2]
    alone = solver(y[2], H, None if noise_var is None else noise_var[2])
    assert relative_error(in_chunks.x, together.x) < 1e-5
    assert relative_error(alone.x, together.x[2]) < 1e-5
    assert torch.equal(in_chunks.n_iter, together.n_iter)
    assert name == "unrolled" or len(together.n_iter.unique()) > 1


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", [*SCALE_FREE, "adaptive"])
def test_scaling_changes_nothing_else(name, double):
    trials, solver = small(double=double), SOLVERS[name]()
    columns = 10 ** torch.linspace(-12, 12, 36, dtype=trials.gamma.dtype)
    one, bound = torch.ones_like(columns), 1e-7 if double else 5e-3
    known = trials.noise_var if name in BASELINES else None
    base = solver(trials.y, trials.H, known)
    for a, b in (1e-12, one), (1e12, one), (1, 1e-12 * one), (1, 1e12 * one), (1, columns):
        scaled = solver(a * trials.y, trials.H * b, known and known * a**2)
        assert relative_error(scaled.x * b[:, None] / a, base.x) < bound
        assert relative_error(scaled.gamma * b * b / a**2, base.gamma) < bound
        assert relative_error(scaled.noise_var / a**2, base.noise_var) < bound
        assert torch.equal(scaled.support, base.support)


def test_batch_dimensions_broadcast():
    y, H = small(2).y[:, None], small(3, shared_H=False).H
    noise_var = torch.tensor([0.01, 0.02, 0.03], dtype=torch.float64)
    result = DoLSBL()(y, H, noise_var)
    rows = (2, 3, 36)
    assert [a.shape for a in result] == [(*rows, 3), rows, rows, (2, 3), rows, (2, 3), (2, 3)]
    assert torch.equal(result.noise_var, noise_var.expand(2, 3))
    assert relative_error(result.x[1, 2], DoLSBL()(y[1, 0], H[2], 0.03).x) < 1e-8
    assert DoLSBL()(y[0, 0, :, 0], H).x.shape == (3, 36)
    assert [a.shape for a in DoLSBL()(y[0, 0, :, 0], H[0])][::3] == [(36,), (), ()]


@pytest.mark.parametrize(
    ("y", "H", "x"),
    [
        (torch.float32, torch.float64, torch.float64),
        (torch.float64, torch.complex64, torch.complex128),
        (torch.complex64, torch.float32, torch.complex64),
        (torch.int64, torch.int32, torch.float32),
        (torch.int64, torch.float64, torch.float64),
    ],
)
@pytest.mark.parametrize("name", ["fixed", "paper"])
def test_dtypes_promote_and_values_do_not_decide(name, y, H, x):
    trials = small(1, real=True)
    result = SOLVERS[name]()((20 * trials.y).to(y), (20 * trials.H).to(H))
    assert (result.x.dtype, result.gamma.dtype) == (x, x.to_real())
    assert relative_error(result.x, trials.x) < 0.3


def test_numpy_input_in_any_layout_is_taken_and_never_changed():
    trials = small(1)
    y, H = trials.y[0].numpy().copy(), trials.H.numpy().copy()
    expected = DoLSBL()(y, H).x
    assert np.array_equal(y, trials.y[0])
    assert np.array_equal(H, trials.H)
    H.flags.writeable = False
    assert relative_error(DoLSBL()(y.astype(">c16")[::-1], H[::-1]).x, expected) < 1e-8


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", SOLVERS)
def test_degenerate_problems_get_sensible_answers(name, double):
    trials, solver = small(1, double=double), SOLVERS[name]()
    y, H, known = trials.y[0], trials.H, trials.noise_var if name in BASELINES else None
    nothing = solver(0 * y, H, known)
    assert not nothing.x.any()
    assert not nothing.support.any()

    active, idle = int(trials.gamma[0].argmax()), int(trials.gamma[0].argmin())
    zero, twice = H.clone(), torch.cat([H, H[:, active, None]], 1)
    zero[:, idle] = 0
    results = [solver(y, A, known) for A in (zero, twice, 0 * H)]
    assert all(field.isfinite().all() for result in (nothing, *results) for field in result)
    # BayesDoLSBL guesses a row that nothing measures from its neighbours.
    assert results[0].x[idle].abs().max() <= (0.01 if name == "bayes" else 0)
    assert relative_error(results[0].x, trials.x[0]) < 0.3
    assert relative_error(twice @ results[1].x, H @ trials.x[0]) < 0.2
    assert relative_error(solver(H @ trials.x[0], H, 0.0).x, trials.x[0]) < 0.02


@pytest.mark.parametrize("size", [(1, 1, 1), (1, 5, 1), (5, 1, 1), (2, 2, 7)])
@pytest.mark.parametrize("name", SOLVERS)
def test_the_smallest_sizes(name, size):
    M, N, L = size
    H = torch.randn(M, N, dtype=torch.float64)
    y = H @ torch.randn(N, L, dtype=torch.float64)
    assert relative_error(H @ SOLVERS[name]()(y, H, 1e-6).x, y) < 0.05


def test_max_iter_warns_unless_tol_is_zero():
    trials = small()
    with pytest.warns(ConvergenceWarning, match="3 of 3 problems") as caught:
        result = DoLSBL(max_iter=5)(trials.y, trials.H)
    assert caught[0].filename == __file__
    assert not result.converged.any()
    assert DoLSBL(max_iter=60, tol=0)(trials.y, trials.H).n_iter.tolist() == [60] * 3
    assert DoLSBL()(trials.y, trials.H).converged.all()


def test_a_result_out_of_range_is_not_silent():
    trials = small(double=False)
    with pytest.warns(RuntimeWarning, match="overflow"):
        DoLSBL()(1e12 * trials.y, 1e-12 * trials.H)
    with pytest.raises(FloatingPointError, match="double precision"):
        DoLSBL()(1e25 * trials.y, 1e-25 * trials.H)


BLIND = {"max_iter": 3, "tol": 0, "validate": False}


@pytest.mark.parametrize(
    "make",
    [
        lambda: DoLSBL(**BLIND),
        lambda: DoLSBL("auto", pool=True, grid=(3, 4), b0=1e-3, **BLIND),
        lambda: BayesDoLSBL(**BLIND | {"max_iter": 5}),
        lambda: BayesDoLSBL(grid=(3, 4), **BLIND),
        lambda: DoLSBL(wideband=True, **BLIND),
        lambda: DoLSBL.paper(**BLIND | {"max_iter": 1}),
        lambda: UnrolledDoLSBL(2, learn_prior=True, validate=False),
        *(lambda cls=cls: cls(**BLIND) for cls in BASELINES.values()),
    ],
)
@pytest.mark.parametrize(("y", "H"), [((4, 6, 2), (6, 12)), ((2, 4, 20, 30), (4, 20, 12))])
def test_no_value_is_read_on_the_host(make, y, H):
    y, H = (torch.empty(shape, dtype=torch.complex64, device="meta") for shape in (y, H))
    result = make().to("meta")(y, H, 0.1)
    assert all(field.is_meta for field in result)
    assert result.x.shape == (*y.shape[:-2], 12, y.shape[-1])


def test_the_result_is_an_immutable_pytree():
    result = DoLSBL()(*small()[:2])
    first = _pytree.tree_map(lambda a: a[0], result)
    assert isinstance(first, Result)
    assert first.x.shape == (36, 3)
    with pytest.raises(AttributeError):
        result.x = None


def test_the_import_is_light():
    heavy = "{'lightning', 'scipy', 'matplotlib', 'h5py', 'jsonargparse'}"
    code = f"import sys; from torch_dolsbl import *; print(*{heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []
