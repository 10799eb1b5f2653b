"""The network, its gradients and its weights files."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import OURS, relative_error, small
from torch.func import functional_call

import torch_dolsbl
from torch_dolsbl import DoLSBL, UnrolledDoLSBL

FIRST_VERSION = Path(__file__).parent / "data" / "weights_v1.npz"


def perturbed(layers=3, **options):
    network = UnrolledDoLSBL(layers, learn_scalars=True, learn_prior=True, **options).double()
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return network


@pytest.mark.parametrize("layers", [1, 10, 50])
@pytest.mark.parametrize("known", [False, True])
def test_untrained_it_is_the_fixed_algorithm(layers, known):
    trials = small()
    problem = trials.y, trials.H, trials.noise_var if known else None
    network = UnrolledDoLSBL(layers, learn_scalars=True, learn_prior=True)
    fixed = DoLSBL(max_iter=layers, tol=0)(*problem)
    assert relative_error(network(*problem).gamma, fixed.gamma) < 1e-5
    assert network.tau.shape == network.rho.shape == (layers,)


def test_by_default_only_tau_and_rho_are_learned():
    assert [name for name, _ in UnrolledDoLSBL().named_parameters()] == [
        "log_tau",
        "log_rho_per_tau",
    ]


@pytest.mark.parametrize("value", [-1e4, 1e4])
def test_parameters_stay_in_range(value):
    network = UnrolledDoLSBL(4, learn_scalars=True)
    for parameter in network.parameters():
        torch.nn.init.constant_(parameter, value)
    assert ((network.tau > 0) & (network.rho > 0) & network.tau.isfinite()).all()
    assert network(*small(double=False)[:2]).x.isfinite().all()


@pytest.mark.parametrize("size", [(5, 9, 2), (9, 5, 2), (4, 8, 6)])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("make", [perturbed, lambda: DoLSBL(max_iter=14, tol=0)])
def test_gradcheck_in_the_inputs(make, real, size):
    trials, solver = small(3, size=size, runs=[2], real=real), make()
    inputs = trials.y.requires_grad_(), trials.H.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, H: solver(y, H)[:4], inputs, fast_mode=True)


def test_gradcheck_in_the_parameters_and_the_noise():
    trials, network = small(2, size=(5, 9, 2), runs=[2]), perturbed()
    names, values = zip(*network.named_parameters(), strict=True)

    def x(noise_var, *parameters):
        weights = dict(zip(names, parameters, strict=True))
        return [functional_call(network, weights, (*trials[:2], v)).x for v in (None, noise_var)]

    noise_var = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda *a: tuple(x(*a)), (noise_var, *values), fast_mode=True)
    x(noise_var, *values)[0].abs().sum().backward()
    assert all(value.grad.any() for value in values)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("size", [(14, 36, 3), (20, 10, 30)])
@pytest.mark.parametrize("name", OURS)
def test_gradients_stay_finite_on_degenerate_data(name, size, double):
    trials, solver = small(size=size, double=double), OURS[name]().requires_grad_()
    H = trials.H.clone()
    H[:, 0], H[:, 1], H[3] = 0, H[:, 2], 0
    y = H @ trials.x
    y[0] = 0
    for noise_var in None, 0.0:
        leaves = [y.requires_grad_(), H.requires_grad_(), *solver.parameters()]
        loss = torch.view_as_real(solver(y, H, noise_var).x - trials.x).square().sum()
        assert all(g.isfinite().all() for g in torch.autograd.grad(loss, leaves))


def test_checkpointing_keeps_less_and_gives_the_same_gradients():
    trials, network = small(), perturbed(6)
    outcomes = []
    for network.checkpoint in False, True:
        saved = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda a, saved=saved: saved.append(a.numel()) or a, lambda a: a
        ):
            loss = network(trials.y, trials.H).x.abs().sum()
        outcomes.append((sum(saved), torch.autograd.grad(loss, list(network.parameters()))))
    assert outcomes[1][0] < outcomes[0][0] / 3
    torch.testing.assert_close(outcomes[1][1], outcomes[0][1])


def test_save_and_load(tmp_path):
    network, trials = perturbed(), small()
    network.save(tmp_path / "any.name")
    state = torch.get_rng_state()
    loaded = UnrolledDoLSBL.load(tmp_path / "any.name")
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(loaded(trials.y, trials.H).x, network(trials.y, trials.H).x)
    assert [path.name for path in tmp_path.iterdir()] == ["any.name"]


def test_weights_that_are_not_finite_are_not_saved(tmp_path):
    network = UnrolledDoLSBL()
    torch.nn.init.constant_(network.log_rho_per_tau, torch.nan)
    with pytest.raises(ValueError, match="log_rho_per_tau"):
        network.save(tmp_path / "w.npz")
    assert not list(tmp_path.iterdir())


def test_a_file_of_the_first_version_gives_what_it_gave():
    with np.load(FIRST_VERSION.with_name("weights_v1_case.npz")) as case:
        result = UnrolledDoLSBL.load(FIRST_VERSION)(case["y"], case["H"])
        assert relative_error(result.x, case["x"]) < 1e-6


def test_the_shipped_file_is_small():
    shipped = Path(torch_dolsbl.__file__).parent / "_weights" / "default.npz"
    assert shipped.stat().st_size < 200_000


def test_a_damaged_file_is_refused_or_unharmed(tmp_path):
    good, path = FIRST_VERSION.read_bytes(), tmp_path / "w.npz"
    expected, refused = UnrolledDoLSBL.load(FIRST_VERSION).state_dict(), 0
    for place in np.random.default_rng(0).integers(len(good), size=60):
        path.write_bytes(good[:place])
        with pytest.raises(ValueError, match="damaged"):
            UnrolledDoLSBL.load(path)
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x41]) + good[place + 1 :])
        try:
            torch.testing.assert_close(UnrolledDoLSBL.load(path).state_dict(), expected)
        except ValueError:
            refused += 1
    assert refused > 30


@pytest.mark.parametrize(
    ("header", "arrays", "message"),
    [
        ({"version": 2}, {}, "newer than this release"),
        ({"format": "other"}, {}, "another format"),
        ({"config": {"layers": 10**9}}, {}, "number of layers"),
        ({}, {"log_rho_per_tau": np.zeros(7)}, "size mismatch"),
        ({}, {"log_rho_per_tau": np.full(3, np.nan)}, "finite"),
        ({}, {"log_rho_per_tau": np.array([print], object)}, "allow_pickle"),
    ],
)
def test_a_wrong_file_is_named(header, arrays, message, tmp_path):
    content = dict(np.load(FIRST_VERSION)) | arrays
    text = json.dumps(json.loads(content["header"].tobytes()) | header)
    np.savez(tmp_path / "w.npz", **content | {"header": np.frombuffer(text.encode(), np.uint8)})
    with pytest.raises(ValueError, match=message):
        UnrolledDoLSBL.load(tmp_path / "w.npz")
