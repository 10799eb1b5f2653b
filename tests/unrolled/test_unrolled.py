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
from torch_dolsbl._unrolled.prior import as_product

FIRST_VERSION = Path(__file__).parents[1] / "data" / "weights_v1.npz"


def perturbed(layers=3, **options):
    network = UnrolledDoLSBL(layers, learn_scalars=True, learn_prior=True, **options).double()
    with torch.no_grad():
        for parameter in network.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return network


def with_context(layers=3):
    return perturbed(layers, learn_context=True)


@pytest.mark.parametrize("layers", [1, 10, 50])
@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("context", [False, True])
def test_untrained_it_is_the_fixed_algorithm(layers, known, hard, context):
    trials, case = small(), np.load(FIRST_VERSION.with_name("v1_hard_case.npz"))
    problem = *((case["y"], case["H"]) if hard else trials[:2]), trials.noise_var if known else None
    network = UnrolledDoLSBL(layers, learn_scalars=True, learn_prior=True, learn_context=context)
    fixed = DoLSBL(max_iter=layers, tol=0, backend="torch")(*problem)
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
@pytest.mark.parametrize("make", [perturbed, with_context, lambda: DoLSBL(max_iter=14, tol=0)])
def test_gradcheck_in_the_inputs(make, real, size):
    trials, solver = small(3, size=size, runs=[2], real=real), make()
    inputs = trials.y.requires_grad_(), trials.H.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, H: solver(y, H)[:4], inputs, fast_mode=True)


@pytest.mark.parametrize("make", [perturbed, with_context])
@pytest.mark.slow
def test_gradcheck_in_the_parameters_and_the_noise(make):
    trials, network = small(2, size=(5, 9, 2), runs=[2]), make()
    used = (pair for pair in network.named_parameters() if pair[0] != "priors.0.recall")
    names, values = zip(*used, strict=True)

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


@pytest.mark.parametrize("make", [perturbed, with_context])
def test_checkpointing_keeps_less_and_gives_the_same_gradients(make):
    trials, network = small(), make(6)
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


def test_the_product_that_other_devices_use_is_the_convolution():
    features, weight = torch.randn(2, 6, 9), torch.randn(4, 6, 5)
    torch.testing.assert_close(
        as_product(features, weight), torch.conv1d(features, weight, padding=2)
    )


@pytest.mark.parametrize("make", [perturbed, with_context])
def test_save_and_load(make, tmp_path):
    network, trials = make(), small()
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


@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_each_version_gives_what_it_gave_and_keeps_its_version(version, tmp_path):
    network = UnrolledDoLSBL.load(FIRST_VERSION.with_name(f"weights_v{version}.npz"))
    with np.load(FIRST_VERSION.with_name(f"weights_v{version}_case.npz")) as case:
        assert relative_error(network(case["y"], case["H"]).x, case["x"]) < 1e-6
    network.save(tmp_path / "w.npz")
    assert json.loads(np.load(tmp_path / "w.npz")["header"].tobytes())["version"] == version


@pytest.mark.parametrize("name", ["v1", "default"])
@pytest.mark.parametrize("context", [False, True])
def test_a_state_dict_brings_its_kind_of_network_along(name, context):
    """The file holds release 0.1.0's answer for an ill-conditioned H with a repeated row."""
    case, source = (
        np.load(FIRST_VERSION.with_name("v1_hard_case.npz")),
        UnrolledDoLSBL.pretrained(name),
    )
    network = UnrolledDoLSBL(learn_scalars=True, learn_prior=True, learn_context=context)
    read = network.priors[0].read
    for state in UnrolledDoLSBL.pretrained("v1").state_dict(), source.state_dict():
        network.load_state_dict(state)
    x = network(case["y"], case["H"]).x
    assert torch.equal(x, source.requires_grad_()(case["y"], case["H"]).x)
    assert (relative_error(x, case["x"]) < 1e-6) == (name == "v1")
    assert network.priors[0].read is read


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
        ({"version": 5}, {}, "newer than this release"),
        ({"version": 3}, {}, "does not fit its version"),
        ({"version": 2}, {}, "differ in their version"),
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
