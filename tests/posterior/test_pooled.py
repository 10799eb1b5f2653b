"""Large matrices: which back end serves, and that the answer is as good as the dense one's."""

import copy
import pickle
from unittest.mock import patch

import pytest
import torch
from helpers import median, relative_error

from torch_dolsbl import BayesDoLSBL, DoLSBL, RecoveryLayer
from torch_dolsbl._engine.posing import pooled
from torch_dolsbl._engine.routing.costs import Sizes
from torch_dolsbl._engine.runtime import progress
from torch_dolsbl._problems.scores import claimed_db, nse_db
from torch_dolsbl._problems.synthetic import block_sparse

each_solver = pytest.mark.parametrize("solver", [BayesDoLSBL, DoLSBL])


def large(trials=4, L=1, **options):
    options = {"runs": [5, 5, 5, 1, 1, 1], "real": True, **options}
    return block_sparse(trials, 3, size=(136, 400, L), **options)


def densely(solver, *given):
    with patch.object(Sizes, "pays", return_value=False):
        return solver(*given)


@each_solver
@pytest.mark.parametrize(
    "options", [{"snr_db": 40}, {"snr_db": 0, "L": 4}, {"real": False, "L": 3}], ids=str
)
def test_it_is_as_accurate_and_as_honest_as_the_dense_one(solver, options, accepted):
    t = large(8, **options)
    ours, dense = solver()(t.y, t.H), densely(solver(), t.y, t.H)
    assert accepted == [True] * 8
    assert median(nse_db(ours.x, t.x) - nse_db(dense.x, t.x)) < 0.3
    claims = (claimed_db(a.x, a.x_var, t.x) for a in (ours, dense))
    assert abs(median(torch.sub(*claims))) < 1
    assert abs(median((ours.noise_var / dense.noise_var).log10())) < 0.05


def test_the_cost_model():
    def matrix(M, N, L=1):
        return Sizes((1, 1), (M, N), L, formed=True)

    assert not matrix(40, 300, 5).pays(10**6)
    assert matrix(1000, 4000).pays(1)
    assert not matrix(200, 800, 5000).pays(1)
    assert matrix(130, 140).pays(100)
    assert not matrix(130, 140).pays(1)
    assert 250 < matrix(250, 500).room(separable=False) < matrix(250, 5000).room(separable=False)


@each_solver
def test_a_crowded_problem_goes_on_in_the_dense_one(solver, accepted, monkeypatch):
    few, many = large(2, runs=[3]), large(1, runs=[20, 15], snr_db=40)
    y, shares = torch.cat([few.y[:1], few.H @ many.x + 0.01 * few.y[:1].flip(1), few.y[1:]]), []
    monkeypatch.setattr(Sizes, "room", lambda sizes, separable: 34)
    with progress.watch(shares.append):
        found = solver()(y, few.H)
    assert not accepted[1]
    assert found.converged.all()
    assert relative_error(found.x[1], densely(solver(), y[1], few.H).x) < 1e-3
    assert relative_error(found.x[::2], few.x) < 0.1
    assert shares == sorted(shares)


def test_a_column_with_a_near_twin_is_not_trusted_to_it(accepted):
    t = large(1, snr_db=10)
    H, row = t.H.clone(), int(t.x[0].abs().sum(-1).argmax())
    H[:, row - 200] = H[:, row] + 0.01 * torch.randn(136)
    y = torch.cat([t.y, t.y])
    y[1] = H[:, (row + 7) % 400, None] + 0.01 * torch.randn(136, 1)
    found = BayesDoLSBL(method="ep")(y, H)
    assert accepted[:2] == [False, True]
    assert relative_error(found.x_var[0], densely(BayesDoLSBL(method="ep"), y[0], H).x_var) < 1e-2


def test_matrices_that_do_not_suit_it_stay_dense(accepted):
    solver, t, time = DoLSBL, large(1), torch.arange(400.0)
    blur = torch.exp(-((3 * time[:136, None] - time) ** 2) / 20)
    repeated = torch.cat([t.H, t.H[:4]]), torch.cat([t.y, t.y[:, :4]], 1)
    for H, y in (blur, blur[:, 99:100] + 0.01 * torch.randn(136, 1)), repeated:
        assert torch.equal(solver()(y, H).x, densely(solver(), y, H).x)
    solver(tol=0, max_iter=2, validate=False)(t.y, t.H)  # which may read no value
    assert not accepted


@pytest.mark.parametrize("bad", [[7, 90], list(range(0, 136, 9))])
def test_bad_sensors_are_named(bad):
    t = large(2, L=4)
    y = t.y.clone()
    y[:, bad] += 3 * torch.randn(2, len(bad), 4)
    found = BayesDoLSBL().explain(y, t.H)
    named = found.sensor_noise > 30 * found.result.noise_var[:, None]
    assert [row.nonzero()[:, 0].tolist() for row in named] == [bad, bad]
    assert nse_db(found.result.x, t.x).max() < -22
    assert [len(sets) for sets in found.credible_sets()] == [18, 18]


@each_solver
def test_a_column_of_zeros_and_a_y_of_zeros(solver):
    t = large(2)
    H, y = t.H.clone(), t.y.clone()
    idle = int((t.x[0, :, 0] == 0).nonzero()[-1])
    H[:, idle], y[1] = 0, 0
    found = solver()(y, H)
    assert relative_error(found.x[0], t.x[0]) < 0.1
    assert not found.x[1].any()
    assert found.x_var.isfinite().all()


@each_solver
def test_each_problem_may_have_its_own_H(solver, accepted):
    t = block_sparse(3, 0, size=(160, 900, 2), shared_H=False)
    found = solver()(t.y.unsqueeze(1), t.H.unsqueeze(1), t.noise_var)
    assert accepted == [True] * 3
    assert relative_error(found.x[2, 0], solver()(t.y[2], t.H[2], t.noise_var).x) < 1e-4


@each_solver
def test_gradients_match_finite_differences(solver, accepted):
    t = large(3, double=True, L=2)
    given = t.y.clone().requires_grad_(), torch.tensor(t.noise_var).double().requires_grad_()

    def loss(y, noise_var):
        return (solver(tol=0, max_iter=7)(y, t.H, noise_var).x - t.x).square().sum()

    assert torch.autograd.gradcheck(loss, given, eps=1e-8, rtol=1e-3, fast_mode=True)
    assert accepted
    assert all(accepted)


@pytest.fixture
def decompositions(monkeypatch):
    calls, spectral = [], pooled.spectral
    monkeypatch.setattr(pooled, "spectral", lambda *a, **k: calls.append(1) or spectral(*a, **k))
    return calls


@each_solver
def test_a_layer_prepares_H_once_and_never_serves_a_changed_one_from_that(solver, decompositions):
    t = large(3)
    layer = RecoveryLayer(t.H, solver())
    with torch.inference_mode():
        first = layer(t.y[0])
    assert relative_error(layer(t.y[1:]), t.x[1:]) < 0.1
    layer(t.y[0].clone().requires_grad_()).sum().backward()
    assert len(decompositions) == 1
    assert len(pickle.dumps(layer)) < 1.1 * t.H.nbytes

    layer.weight.numpy()[:] = t.H.flip(1)  # which torch's version counter does not see
    assert relative_error(layer(t.y[0]), first.flip(0)) < 0.05
    other = copy.deepcopy(layer).double()
    other.load_state_dict({"weight": 2 * t.H})
    assert relative_error(other(t.y[0].double()), first / 2) < 1e-3
    assert len(decompositions) == 3


def test_a_layer_does_not_serve_a_small_changed_H_from_stale_work():
    t = block_sparse(4, 0)
    layer = RecoveryLayer(t.H, DoLSBL(backend="torch"))
    first = layer(t.y)
    layer.weight.data *= 2
    assert relative_error(layer(t.y), first / 2) < 1e-3
