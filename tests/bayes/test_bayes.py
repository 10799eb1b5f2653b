"""What ``BayesDoLSBL`` does beyond what holds for every solver."""

import dataclasses

import numpy as np
import pytest
import torch
from helpers import median, relative_error, small, wide_error_bars

from benchmarks.stated import Recipe, draw, stated
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning
from torch_dolsbl._bayes.ep import tilted
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl._problems.synthetic import block_sparse

solve = BayesDoLSBL()


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("size", [(30, 80, 6), (40, 20, 6)])
def test_a_bad_sensor_is_named_with_its_level(size, known):
    trials = small(16, size=size)
    trials.y[:, 7] += (300 * trials.noise_var) ** 0.5 * torch.randn_like(trials.y[:, 7])
    found = solve.explain(trials.y, trials.H, trials.noise_var if known else None)
    excess = found.sensor_noise / trials.noise_var
    assert 150 < median(excess[:, 7]) < 600
    assert (excess[:, torch.arange(size[0]) != 7] < 10).all()
    assert median(nse_db(found.result.x, trials.x)) < -24


def test_a_sensor_that_alone_sees_a_row_is_not_blamed_for_it():
    trials, best = draw(Recipe(lambda rng: np.eye(80), snr_db=15, runs=(8, 4, 1, 1)), 16, 43)
    found = solve.explain(trials.y, trials.H)
    assert median(nse_db(found.result.x, trials.x)) < best + 3.5
    assert (found.sensor_noise < 1.01 * found.result.noise_var[:, None]).all()


def test_explain_gives_the_result_of_a_call_and_is_frozen():
    y, H = small(2)[:2]
    found, vector = solve.explain(y, H), solve.explain(y[0, :, 0], H)
    assert all(map(torch.equal, found.result, solve(y, H)))
    assert (found.p_active.shape, found.sensor_noise.shape) == ((2, 36), (2, 14))
    assert (vector.p_active.shape, vector.sensor_noise.shape) == ((36,), (14,))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.p_active = None


def test_noise_alone_has_no_active_rows():
    result = solve(torch.randn(16, 60, 1), torch.randn(60, 300))
    assert median(result.support.sum(-1)) <= 2
    assert 0.6 < median(result.noise_var) < 1.2


def test_the_basis_of_the_snapshots_does_not_matter():
    trials = stated("alike snapshots", 3, 47)[0]
    Q = torch.linalg.qr(torch.randn(5, 5, dtype=torch.float64)).Q
    assert relative_error(solve(trials.y @ Q, trials.H).x, solve(trials.y, trials.H).x @ Q) < 1e-6


@wide_error_bars
def test_close_sources_on_a_fine_grid_settle():
    H = torch.exp(1j * torch.pi * torch.arange(20.0)[:, None] * torch.linspace(-1, 1, 400))
    y = H[:, 200] + 0.7 * H[:, 230] + 0.03 * torch.randn(8, 20, dtype=torch.cfloat)
    result = solve(y[..., None], H)
    power = result.x[..., 0].abs() ** 2
    assert (result.n_iter < solve.max_iter).all() or result.converged.all()
    assert median((power[:, 195:206] + power[:, 225:236]).sum(-1) / power.sum(-1)) > 0.9


def test_the_stopping_test_is_real():
    y, H = block_sparse(6, 48, size=(30, 90, 2), runs=[5, 3, 1], double=True)[:2]
    stopped, long = solve(y, H), BayesDoLSBL(max_iter=60, tol=0)(y, H)
    assert (stopped.n_iter < 30).all()
    assert (long.n_iter == 60).all()
    assert (stopped.x - long.x).abs().square().sum() < 0.02 * 2 * long.x_var.sum()
    with pytest.warns(ConvergenceWarning, match="6 of 6 problems"):
        assert not BayesDoLSBL(max_iter=3)(y, H).converged.any()


@pytest.mark.parametrize(
    ("size", "real", "grid"),
    [((6, 12, 2), False, None), ((14, 12, 1), True, (3, 4)), ((6, 12, 8), True, None)],
)
def test_gradients_equal_finite_differences(size, real, grid):
    trials, solver = small(1, size=size, real=real), BayesDoLSBL(max_iter=6, tol=0, grid=grid)

    def loss(y, H):
        found = solver.explain(y, H)
        fields = *found.result[:4], found.p_active, found.sensor_noise
        return sum((3 * field).real.sin().sum() for field in fields)

    y, H = trials.y.requires_grad_(), trials.H.requires_grad_()
    dy, dH = 1e-7 * torch.randn_like(y), 1e-7 * torch.randn_like(H)
    by_y, by_H = torch.autograd.grad(loss(y, H), (y, H))
    slope = ((by_y.conj() * dy).sum() + (by_H.conj() * dH).sum()).real
    difference = (loss(y + dy, H + dH) - loss(y - dy, H - dH)) / 2
    assert slope.item() == pytest.approx(difference.item(), rel=1e-4)


def test_repeated_snapshots_have_a_finite_gradient():
    trials = small(1, size=(14, 36, 1))
    y = trials.y.repeat(1, 1, 4).requires_grad_()
    x = solve(y, trials.H).x
    assert relative_error(x[..., :1], trials.x) < 0.15
    assert torch.autograd.grad(x.abs().sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("segments", [1, 4])
def test_a_chain_taken_in_stretches_gives_the_same_answer(segments, monkeypatch):
    trials = small(3, size=(40, 150, 2))
    solver = BayesDoLSBL(max_iter=12, tol=0, backend="torch")
    whole = solver.explain(trials.y, trials.H)
    monkeypatch.setattr(tilted, "_STRETCH", segments)
    pieced = solver.explain(trials.y, trials.H)
    assert relative_error(pieced.result.x, whole.result.x) < 1e-9
    assert relative_error(pieced.p_active, whole.p_active) < 1e-9
