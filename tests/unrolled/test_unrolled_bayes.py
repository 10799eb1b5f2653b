"""The network that unrolls expectation propagation, as a solver."""

import copy
import json
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import relative_error, small
from torch import nn

from torch_dolsbl import Kronecker, Operator, RecoveryLayer, UnrolledBayes, UnrolledDoLSBL
from torch_dolsbl._cli import main
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.posing import chunks
from torch_dolsbl._problems.synthetic import block_sparse


def stirred(layers=4, **options):
    """A network in which every weight counts."""
    network = UnrolledBayes(layers, **options).double()
    for weight in network.prior.write.parameters():
        nn.init.normal_(weight, std=0.03)
    return network.requires_grad_(False)


def spikes(r, v, layer, density=0.1):
    """The exact denoiser for real rows that are N(0, 1) or zero."""
    gain, L = 1 / (1 + v), r.shape[-1]
    odds = gain * r.square().sum(-1) / (2 * v) + L * (gain * v).log() / 2
    p = (odds + math.log(density / (1 - density))).sigmoid()
    return (p * gain)[..., None] * r, p * gain * (v + (1 - p) * gain * r.square().mean(-1))


class Shrink(nn.Module):
    def __init__(self):
        super().__init__()
        self.log_power = nn.Parameter(torch.randn(()))
        self.register_buffer("phase", torch.randn((), dtype=torch.cfloat))

    def forward(self, r, v, layer):
        gain = 1 / (1 + v / self.log_power.exp())
        return gain[..., None] * r, gain * v


@pytest.mark.parametrize("size", [(14, 36, 3), (30, 12, 2), (8, 20, 25)])
@pytest.mark.parametrize("real", [True, False])
def test_a_gaussian_prior_gives_the_gaussian_posterior(size, real):
    t, power = small(2, size=size, real=real), np.linspace(20, 50, size[1])
    H = t.H * torch.linspace(0.5, 2, size[1])

    def gaussian(r, v, layer):
        gain = torch.tensor(power) / (torch.tensor(power) + v)
        return gain[..., None] * r, gain * v

    y, H = H @ (torch.tensor(power).sqrt()[:, None] * torch.randn_like(t.x)), H.numpy()
    found = UnrolledBayes(40, prior=gaussian)(y, H, 30.0)
    gain = (
        power[:, None] * H.conj().T @ np.linalg.inv((H * power) @ H.conj().T + 30 * np.eye(len(H)))
    )
    assert relative_error(found.x, gain @ y.numpy()) < 0.05
    assert relative_error(found.x_var[0], power * (1 - np.diag(gain @ H).real)) < 0.1


@pytest.mark.parametrize("kind", ["matrix", "pooled", "kronecker", "orthogonal", "probed"])
def test_the_true_prior_recovers_the_signal_on_every_back_end(kind, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    A, B = torch.randn(12, 16), torch.randn(20, 30)
    F = (
        torch.kron(A, B)
        if kind == "kronecker"
        else torch.randn(60 if kind == "matrix" else 240, 480)
    )
    F = torch.linalg.qr(F.T)[0].T if kind == "orthogonal" else F
    x = torch.zeros(4, 480, 2)
    x[:, torch.randperm(480)[: len(F) // 8]] = torch.randn(4, len(F) // 8, 2)
    y = F @ x
    y = y + 0.02 * y.std() * torch.randn_like(y)
    H = Operator(lambda X: F @ X, lambda Y: F.T @ Y, F.shape)
    H = {"matrix": F, "pooled": F, "kronecker": Kronecker(A, B)}.get(kind, H)
    network = UnrolledBayes(14, prior=lambda *given: spikes(*given, len(F) / 8 / 480))
    found = network(y, H)
    assert relative_error(found.x, x) < 0.02
    assert (found.noise_var / (0.02 * y.std()) ** 2).log().abs().max() < 0.7
    (found.x - x).square().sum().backward()
    assert network.damping.grad[:-1].all()


@pytest.mark.parametrize("grid", [None, (4, 9)])
@pytest.mark.parametrize("real", [True, False])
def test_scale_phase_and_the_order_of_snapshots_change_nothing_else(real, grid, monkeypatch):
    t, network = small(real=real), stirred(grid=grid)
    base, phase = network(t.y, t.H), 1 if real else np.exp(2j)
    for a, b in (1e-12, 1), (1e12 * phase, 1e-9), (1, 1e12):
        scaled = network(a * t.y.flip(-1), b * t.H)
        assert relative_error(scaled.x.flip(-1) * b / a, base.x) < 1e-7
        assert relative_error(scaled.x_var * abs(b / a) ** 2, base.x_var) < 1e-7
        assert relative_error(scaled.noise_var / abs(a) ** 2, base.noise_var) < 1e-7
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1)
    assert relative_error(network(t.y, t.H.expand(3, -1, -1)).x, base.x) < 1e-7


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64])
def test_degenerate_problems_get_finite_answers_and_gradients(dtype):
    network, H = stirred().float().requires_grad_(), torch.randn(14, 36, dtype=dtype)
    y, holed = H[:, 3:6] @ torch.randn(3, 2, dtype=dtype), H * (torch.arange(36) % 3 > 0)
    nothing = network(0 * y, H)
    assert not nothing.x.any()
    assert not nothing.support.any()
    problems = (y, holed), (y, 0 * H), (y[:1], H[:1, :1]), (y, H[:, :1]), (y, H, 0.0), (0 * y, H)
    for problem in problems:
        found = network(*problem)
        assert all(field.isfinite().all() for field in found)
        (found.x.abs().square().sum() + found.x_var.sum()).backward()
        assert all(a.grad.isfinite().all() for a in network.parameters())


@pytest.mark.parametrize("real", [True, False])
def test_gradients_match_finite_differences(real):
    t, network = small(1, size=(6, 10, 2), real=real), stirred(3)
    given = t.y.requires_grad_(), t.H.requires_grad_()
    assert torch.autograd.gradcheck(lambda *a: network(*a)[:2], given, fast_mode=True, eps=1e-7)


def test_no_value_is_read_on_the_host():
    network = UnrolledBayes(2, grid=(3, 4), validate=False).to("meta")
    y, H = (
        torch.empty(5, 6, 2, dtype=torch.cfloat, device="meta"),
        torch.empty(6, 12, device="meta"),
    )
    assert network.estimates(y, H).shape == (2, 5, 12, 2)


@pytest.mark.parametrize("make", [stirred, lambda layers: UnrolledDoLSBL(layers).double()])
@pytest.mark.parametrize("L", [3, 20])
def test_estimates_are_what_the_first_layers_give(make, L):
    t, network = small(size=(14, 36, L)), make(4)
    each = network.estimates(t.y, t.H)
    assert each.shape == (4, *t.x.shape)
    for count in 4, 2, 1:
        network.max_iter = count
        assert relative_error(each[count - 1], network(t.y, t.H).x) < 1e-9
    assert network.estimates(t.y[0, :, 0], t.H).shape == (1, 36)


@pytest.mark.parametrize("network", [UnrolledBayes(4), UnrolledDoLSBL(4)])
def test_the_number_of_layers_cannot_be_set(network):
    with pytest.raises(AttributeError, match=r"weights are for 4.*estimates"):
        network.layers = 3
    assert network.layers == 4


def test_it_says_when_it_is_untrained():
    t = block_sparse(4, 0)
    with pytest.warns(UserWarning, match="untrained"):
        assert relative_error(UnrolledBayes()(t.y, t.H).x, t.x) < 1


def test_errors_name_the_cause():
    t = small(real=True)
    with pytest.raises(ValueError, match=r"grid \(5, 5\).*36"):
        stirred(grid=(5, 5))(t.y, t.H)
    with pytest.raises(TypeError, match="prior must be"):
        UnrolledBayes(prior=Shrink)
    for wrong in lambda r, v, k: r, lambda r, v, k: (r, r), lambda r, v, k: (r[..., 0], v):
        with pytest.raises(ValueError, match=r"prior must return.*\(3, 36, 3\).*\(3, 36\)"):
            UnrolledBayes(prior=wrong)(t.y, t.H)
    with pytest.raises(FloatingPointError, match="not finite"):
        UnrolledBayes(prior=lambda r, v, k: (r * torch.nan, v))(t.y, t.H)


@pytest.mark.parametrize("grid", [None, (4, 9)])
def test_it_is_saved_copied_and_taken_by_the_command(grid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    t, network = small(1), stirred(grid=grid)
    wanted, state = network(t.y[0], t.H).x, torch.get_rng_state()
    network.save("w.npz")
    copies = (
        UnrolledBayes.load("w.npz"),
        copy.deepcopy(network),
        pickle.loads(pickle.dumps(network)),
    )
    assert torch.equal(torch.get_rng_state(), state)
    for again in copies:
        assert torch.equal(RecoveryLayer(t.H, again)(t.y[0]), wanted)
    assert json.loads(np.load("w.npz")["header"].tobytes())["version"] == 3
    np.save("y", t.y[0]), np.save("H", t.H)
    assert main(["solve", "y.npy", "H.npy", "-o", "x.npz", "--weights", "w.npz"]) == 0
    assert relative_error(np.load("x.npz")["x"], wanted) < 1e-9


def test_a_file_of_another_kind_is_refused_by_name(tmp_path):
    path, t, own = tmp_path / "w.npz", small(), UnrolledBayes(2, prior=Shrink())
    own.save(path)
    again = UnrolledBayes.load(path, prior=Shrink())
    assert torch.equal(again(t.y, t.H).x, own(t.y, t.H).x)
    assert again.prior.phase == own.prior.phase
    with pytest.raises(ValueError, match="a prior of your own"):
        UnrolledBayes.load(path)
    with pytest.raises(ValueError, match="another make"):
        UnrolledBayes.load(path, prior=spikes)
    with pytest.raises(ValueError, match=r"UnrolledBayes\.load"):
        UnrolledDoLSBL.load(path)
    UnrolledDoLSBL().save(path)
    with pytest.raises(ValueError, match=r"UnrolledDoLSBL\.load"):
        UnrolledBayes.load(path)
