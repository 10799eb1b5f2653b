"""A network that has learned only scalars, in the kernel and in torch."""

import pytest
import torch
from helpers import relative_error, small

from torch_dolsbl import UnrolledDoLSBL
from torch_dolsbl._native import call, library

pytestmark = pytest.mark.skipif(
    not isinstance(library.load(), library.Library), reason="the kernel is not built"
)


@pytest.fixture
def calls(monkeypatch):
    made, run = [], call.run
    monkeypatch.setattr(call, "run", lambda *given: made.append(given) or run(*given))
    return made


def perturbed(layers, **options):
    network = UnrolledDoLSBL(layers, learn_scalars=True, **options).double()
    for weights in network.parameters(recurse=False):
        weights.data += 0.3 * torch.randn_like(weights)
    return network


@pytest.mark.parametrize("layers", [1, 4, 14])
@pytest.mark.parametrize("size", [(14, 36, 3), (14, 36, 20), (30, 12, 1)])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("noise_var", [None, 0.01])
def test_the_kernel_follows_torch(layers, size, real, noise_var, calls):
    network, (y, H) = perturbed(layers), small(5, size=size, real=real)[:2]
    by_torch = network(y, H, noise_var)
    assert by_torch.x.requires_grad
    assert not calls
    with torch.no_grad():
        by_kernel = network(y, H, noise_var)
    assert len(calls) == 1
    for name in "x", "x_var", "gamma", "noise_var":
        assert relative_error(getattr(by_kernel, name), getattr(by_torch, name).detach()) < 1e-7
    for name in "support", "n_iter", "converged":
        assert torch.equal(getattr(by_kernel, name), getattr(by_torch, name))


def test_the_kernel_reads_the_weights_anew_in_each_call(calls):
    network, (y, H) = perturbed(4).requires_grad_(False), small()[:2]
    first = network(y, H).x
    network.log_scalars.data += 0.5
    second = network(y, H).x
    assert len(calls) == 2
    assert relative_error(second, first) > 0.01
    assert relative_error(second, network.estimates(y, H)[-1]) < 1e-7


def test_what_the_kernel_does_not_have_stays_in_torch(calls):
    class Damped(UnrolledDoLSBL):
        def _step(self, k, problem, state, posterior):
            return super()._step(k, problem, state, posterior)._replace(lam=state.lam)

    first_version, (y, H) = perturbed(3), small()[:2]
    first_version.load_state_dict(
        {name: a for name, a in first_version.state_dict().items() if name != "version"}
    )
    for network in perturbed(3, learn_prior=True), Damped(3), first_version:
        assert network.requires_grad_(False)(y, H).x.isfinite().all()
    assert perturbed(3).requires_grad_(False)(y.requires_grad_(), H).x.requires_grad
    assert not calls
