"""An ``UnrolledBayes`` with its examples' mean and covariance."""

import json
import pickle

import numpy as np
import pytest
import torch
from helpers import relative_error
from scipy.fft import dctn
from torch import nn

from torch_dolsbl import Kronecker, Operator, RecoveryLayer, UnrolledBayes
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._linalg.cosines import cosines
from torch_dolsbl._problems.scores import claimed_db, nse_db
from torch_dolsbl._unrolled.corrector import Corrector
from torch_dolsbl._unrolled.denoiser import Denoiser
from torch_dolsbl._unrolled.wiener import SecondMoment
from torch_dolsbl.training import UnrolledTraining, _fit, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def started(kind, root, grid=None, *, stirred=False):
    network = UnrolledBayes(3, grid=grid).double()
    network._rebuild(kind, SecondMoment.of(root, grid or (1, len(root)), 1e-3))
    for weight in network.prior.parameters() if stirred else ():
        weight.data += 0.03 * torch.randn_like(weight)
    return network.requires_grad_(False)


def smooth_root(N=35, dtype=torch.float64):
    return torch.randn(N, N, dtype=dtype) / torch.arange(1, N + 1)


def wiener(H, C, y, share):
    """With this share of each y's power for noise, and C scaled to that power."""
    H, C, y = (np.asarray(a) for a in (H, C, y))
    S = H @ C @ H.conj().T
    ridge = share * np.trace(S).real / min(H.shape)
    return torch.tensor(C @ H.conj().T @ np.linalg.solve(S + ridge * np.eye(len(H)), y))


def test_the_cosines_are_scipys():
    image = torch.randn(5, 7).double()
    found = image.flatten() @ cosines((5, 7), image)
    assert np.allclose(found, dctn(image.numpy(), norm="ortho").ravel())


@pytest.mark.parametrize("M", [12, 50])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize(
    ("kind", "grid"), [(Corrector, None), (Corrector, (5, 7)), (Denoiser, None)]
)
def test_untrained_it_is_the_wiener_filter(kind, grid, dtype, M):
    root, H = smooth_root(dtype=dtype), torch.randn(M, 35, dtype=dtype) * torch.linspace(1, 4, 35)
    network, y = started(kind, root, grid), 1e3 * torch.randn(4, M, 2, dtype=dtype)
    network.moment.log_doubt.fill_(-60)
    y[0] = 0
    assert relative_error(network(y, H).x, wiener(H, root @ root.mH, y, 1e-3)) < 1e-6


def test_its_error_bars_start_honest():
    root, H = smooth_root(), torch.randn(20, 35).double()
    x = 7 * root @ torch.randn(300, 35, 4).double()
    y = H @ x
    noise_var = 1e-3 * y.square().mean((1, 2))
    y = y + noise_var.sqrt()[:, None, None] * torch.randn_like(y)
    found = started(Corrector, root)(y, H, noise_var)
    assert abs(claimed_db(found.x, found.x_var, x).median()) < 0.5


@pytest.mark.parametrize("kind", [Corrector, Denoiser])
def test_every_kind_of_H_and_every_scale_gives_one_answer(kind, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    network = started(kind, smooth_root(), (5, 7), stirred=True)
    A, B = torch.randn(3, 5).double(), torch.randn(4, 7).double()
    H, y = torch.kron(A, B), torch.randn(3, 12, 2).double()
    x = network(y, H).x
    forms = Kronecker(A, B), Operator(H.matmul, H.T.matmul, H.shape), H.expand(3, -1, -1)
    assert all(relative_error(network(y, form).x, x) < 1e-6 for form in forms)
    assert relative_error(1e12 * network(1e-8 * y, 1e4 * H).x, x) < 1e-6
    assert relative_error(network.estimates(y, H)[-1], x) < 1e-9
    layer = RecoveryLayer(H, network)
    layer(y)
    layer.weight *= 2
    assert relative_error(2 * layer(y), x) < 1e-6


def test_gradients_reach_y_and_H():
    network = started(Corrector, smooth_root(6), (2, 3), stirred=True)
    given = (torch.randn(4, n, dtype=torch.float64, requires_grad=True) for n in (1, 6))
    assert torch.autograd.gradcheck(lambda y, H: network(y, H).x, tuple(given), fast_mode=True)


def test_another_size_gets_the_examples_spectrum():
    def walks(N):
        return torch.randn(2000, N, 1).double().cumsum(1)

    x, H = walks(64)[:200], torch.randn(16, 64).double()
    network = started(Corrector, walks(32)[..., 0].T)
    best = wiener(H, torch.cov(walks(64)[..., 0].T), H @ x, 1e-3)
    assert (nse_db(network(H @ x, H).x, x) - nse_db(best, x)).mean() < 2
    with pytest.raises(ValueError, match="at most 4096 rows"):
        network(torch.ones(2), torch.ones(2, 5000))
    blend = started(Denoiser, smooth_root(), stirred=True)
    found, blend.moment = blend(H @ x[:2], H).x, None
    assert torch.equal(found, blend(H @ x[:2], H).x)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", [Corrector, Denoiser])
def test_it_is_saved_whole_in_every_way(kind, dtype, tmp_path):
    network, path = started(kind, smooth_root(dtype=dtype), stirred=True), tmp_path / "a.npz"
    y, H = torch.randn(12, 2, dtype=dtype), torch.randn(12, 35, dtype=dtype)
    network.save(path)
    assert json.loads(np.load(path)["header"].tobytes())["version"] == 4
    fresh, module = UnrolledBayes(3).double(), UnrolledTraining(network="bayes", layers=3).double()
    plain = UnrolledBayes(3).state_dict()
    fresh.load_state_dict(network.state_dict())
    module.load_state_dict(UnrolledTraining(network=network).state_dict())
    for other in (
        UnrolledBayes.load(path),
        pickle.loads(pickle.dumps(network)),
        fresh,
        module.network,
    ):
        assert torch.equal(other(y, H).x, network(y, H).x)
    fresh.load_state_dict(plain)
    fresh.save(path)
    assert json.loads(np.load(path)["header"].tobytes())["version"] == 3


def examples(name):
    if name == "walks":
        return 5 + torch.randn(1200, 40).cumsum(1)
    if name == "a subspace":
        return torch.randn(1200, 5) @ torch.randn(5, 40)
    return torch.exp(-((torch.arange(40) - 40 * torch.rand(1200, 1)) ** 2) / 8)


@pytest.mark.parametrize(
    ("name", "source", "kind"),
    [("walks", "x", Corrector), ("a subspace", "x", Corrector), ("peaks", "x", Denoiser)]
    + [(name, "y", Denoiser) for name in ("walks", "peaks")],
)
def test_after_one_step_it_is_not_behind_the_linear_estimate(name, source, kind, monkeypatch):
    monkeypatch.setattr(_fit, "judge", lambda *a, **k: "")
    x, H, network = examples(name), torch.randn(14, 40), UnrolledBayes(2)
    y = x @ H.T
    y = y + 10**-1.5 * y.square().mean(1, keepdim=True).sqrt() * torch.randn_like(y)
    fit(network, H, **{source: {"x": x, "y": y}[source][200:]}, steps=1)
    assert isinstance(network.prior, kind)
    best = wiener(H, x[200:].T @ x[200:], y[:200, :, None], 1e-3).float()
    found, x = network(y[:200, :, None], H).x, x[:200, :, None]
    # Measurements do not show all of the covariance.
    assert (nse_db(found, x) - nse_db(best, x)).mean() < {"x": 0.3, "y": 4}[source]


@pytest.mark.slow
def test_steps_gain_on_the_linear_estimate_and_serve_another_H():
    x = (torch.randn(1200, 48) * (torch.rand(1200, 48) < 0.06)).cumsum(1) + torch.randn(1200, 1)
    H, network = torch.randn(16, 48), UnrolledBayes(3)
    assert fit(network, H, x=x[200:], steps=150).paid
    other, new = torch.randn(24, 48), x[:200, :, None]
    best = wiener(other, x[200:].T @ x[200:], other @ new, 1e-3).float()
    assert (nse_db(network(other @ new, other).x, new) - nse_db(best, new)).mean() < -2


def test_a_trained_network_and_a_prior_of_ones_own_keep_their_kind(monkeypatch):
    monkeypatch.setattr(_fit, "judge", lambda *a, **k: "")

    class Halve(nn.Module):
        def forward(self, r, v, layer):
            return r / 2, v / 2

    x, H = examples("walks")[:30], torch.randn(14, 40)
    trained, own = UnrolledBayes(1), UnrolledBayes(1, prior=Halve())
    nn.init.normal_(trained.prior.write.weight, std=0.01)
    for network in trained, own:
        prior = network.prior
        fit(network, H, x=x, steps=1)
        assert network.prior is prior
    assert own.moment is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Corrector, Denoiser])
def test_it_exports_with_a_dynamic_batch(kind):
    network = started(kind, smooth_root(), (5, 7), stirred=True)
    y, H = torch.randn(7, 12, 1).double(), torch.randn(12, 35).double()
    batch = {"y": {0: torch.export.Dim("batch")}, "H": None}
    program = torch.export.export(network, (y[:4].clone(), H), dynamic_shapes=batch)
    assert relative_error(program.module()(y, H).x, network(y, H).x) < 1e-6
