"""``constraint="nonnegative"``. The sampler is held to enumeration in ``test_sampler``."""

import numpy as np
import pytest
import torch
from helpers import relative_error

from benchmarks import fields, known
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning
from torch_dolsbl._native import library

POSITIVE = known.POSITIVE
needs_kernel = pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")


def solver(**options):
    return BayesDoLSBL(constraint="nonnegative", **options)


def amounts(part, trials):
    return known.amounts(next(name for name in known.AMOUNTS if part in name), trials, seed=3)


@needs_kernel
@pytest.mark.parametrize("grid", [None, (10, 15)])
@pytest.mark.parametrize("L", [1, 5, 30])
def test_the_kernel_follows_torch(L, grid):
    y, H, _ = amounts("5 snapshots", 2)
    y = y @ np.random.default_rng(0).random((5, L)) + 0.1 * torch.randn(2, 22, L).numpy()
    H[:, 7] = 0
    native, plain = (
        solver(backend=backend, grid=grid, max_iter=8, tol=0)(y, H)
        for backend in ("native", "torch")
    )
    assert relative_error(native.x, plain.x) < 1e-6
    assert relative_error(native.x_var, plain.x_var) < 1e-6
    assert plain.x.min() >= 0
    assert plain.x[:, 7].max() < 1e-6


@pytest.mark.parametrize(
    ("part", "gain"), [("5 snapshots", 2), ("decays, peaks", 1), ("pooled", 0)]
)
@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_it_gains_over_setting_negative_entries_to_zero(part, gain):
    y, H, x = amounts(part, 16)
    found, free = POSITIVE(y, H).x, known.FREE(y, H).x.clamp_min(0)
    assert found.min() >= 0
    assert fields.median_db(found, x) < fields.median_db(free, x) - gain + 0.5


@needs_kernel
def test_spikes_that_the_data_resolve_stay_spikes():
    y, H, x = amounts("spikes", 16)
    assert fields.median_db(POSITIVE(y, H).x, x) < -20


@needs_kernel
def test_relaxation_spectra_and_minerals(data_dir):
    y, H, x, _ = known.relaxation(data_dir)
    assert fields.median_db(POSITIVE(y, H).x, x) < -10
    y, H, x, _ = fields.mineral_mixtures(data_dir)
    assert fields.median_db(POSITIVE(y[:12], H).x, x[:12]) < -20


def test_data_that_call_for_negative_entries_are_reported():
    H, x = torch.randn(60, 100), torch.zeros(2, 100, 1)
    x[:, 10:15], x[1, 70] = 1, -0.5
    y = H @ x + 0.05 * torch.randn(2, 60, 1)
    with pytest.warns(ConvergenceWarning, match="1 of 2 problems call for negative entries"):
        found = POSITIVE(y, H)
    assert found.converged.tolist() == [True, False]
    assert found.x.min() == 0


def test_gradients():
    y, H, x = map(torch.tensor, amounts("36 × 150", 1))
    step, weight = 1e-6 * torch.randn_like(y), torch.randn_like(x) * (x > 0.3)

    def loss(y, **options):
        return (solver(max_iter=15, tol=0, **options)(y, H).x * weight).sum()

    (found,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    assert relative_error((found * step).sum(), (loss(y + step) - loss(y - step)) / 2) < 1e-4
    (implicit,) = torch.autograd.grad(loss(y, gradient="implicit"), y)
    assert torch.cosine_similarity(implicit.flatten(), found.flatten(), 0) > 0.8


def test_a_large_problem_on_the_pooled_back_end(pooled_at_any_size, accepted):
    H, x = torch.randn(120, 300), torch.zeros(300, 1)
    x[50:60] = torch.rand(10, 1) + 0.2
    found = POSITIVE(H @ x + 0.05 * torch.randn(120, 1), H)
    assert accepted == [True]
    assert relative_error(found.x, x) < 0.02
