"""The second device keeps CUDA's rules, and the solvers work with tensors that live on it."""

import copy

import numpy as np
import pytest
import torch
from helpers import BASELINES, SOLVERS, small
from second_device import DEVICE, running

from torch_dolsbl import (
    BayesDoLSBL,
    DoLSBL,
    Kronecker,
    Operator,
    RecoveryLayer,
    Tracker,
    UnrolledBayes,
    UnrolledDoLSBL,
)

pytestmark = pytest.mark.filterwarnings("ignore:this UnrolledBayes is untrained")


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


def assign(tensor, index, value):
    tensor[index] = value
    return tensor


def assert_same(found, wanted, tolerance=1e-7):
    """Each tensor found is on the device, and has the values that the CPU gave."""
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.device == DEVICE
        scale = float(theirs.detach().abs().max()) if theirs.dtype != torch.bool else 0
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0, atol=tolerance * scale)


# Each case gets a vector on the device, `a`, and a vector on the CPU, `b`.
MIXED = {
    "sum": lambda a, b: a + b,
    "sum with one entry": lambda a, b: a + b[:1],
    "device scalar with a CPU vector": lambda a, b: b * a[0],
    "in place into a CPU scalar": lambda a, b: b[0].add_(a[0]),
    "out on the CPU": lambda a, b: torch.add(a[0], 1, out=b[0]),
    "product": lambda a, b: a @ b,
    "einsum": lambda a, b: torch.einsum("i,j->ij", a, b),
    "cat": lambda a, b: torch.cat([a, b]),
    "stack of scalars": lambda a, b: torch.stack([a[0], b[0]]),
    "where": lambda a, b: torch.where(b > 1, a, a),
    "mask to fill": lambda a, b: a.masked_fill(b > 1, 0),
    "CPU tensor at device indices": lambda a, b: b[a.long()],
    "CPU tensor at a device mask": lambda a, b: b[a > 1],
    "write at device indices": lambda a, b: assign(b, a.long(), 0),
    "write CPU values at indices": lambda a, b: assign(a, a.long(), b),
    "write device values at indices": lambda a, b: assign(b, b.long(), a),
    "gather": lambda a, b: a.gather(0, b.long()),
    "index_select": lambda a, b: a.index_select(0, b.long()),
    "module left on the CPU": lambda a, b: torch.nn.Linear(3, 1)(a),
}
ALLOWED = {
    "CPU scalar on the right": lambda a, b: a * b[1],
    "CPU scalar on the left": lambda a, b: b[1] - a,
    "CPU scalar in place": lambda a, b: a.add_(b[1]),
    "CPU scalar in where": lambda a, b: torch.where(a > 1, a, b[1]),
    "CPU scalar to fill with": lambda a, b: a.masked_fill(a > 1, b[1]),
    "CPU indices": lambda a, b: a[b.long()],
    "CPU mask": lambda a, b: a[b > 0],
    "list of indices": lambda a, b: a[[2, 0]],
    "array of indices": lambda a, b: a[np.array([2, 0])],
    "write a number": lambda a, b: assign(a, a > 0, 5),
    "write a CPU scalar": lambda a, b: assign(a, b.long()[:2], b[1]),
    "write a CPU slice": lambda a, b: assign(a, slice(2), b[1:]),
    "write through a view": lambda a, b: (a[1:].zero_(), a)[1],
    "copy": lambda a, b: a.copy_(b),
    "to": lambda a, b: b.to(a),
    "tensor": lambda a, b: torch.tensor([1, 2], device=a.device),
    "as_tensor": lambda a, b: torch.as_tensor(b.numpy(), device=a.device),
    "new_tensor": lambda a, b: a.new_tensor([1, 2]),
    "like a CPU tensor": lambda a, b: torch.ones_like(b, device=a.device),
    "reshape in place": lambda a, b: a.unsqueeze_(0),
    "out that grows": lambda a, b: torch.add(a, 1, out=a.new_empty(0)),
    "lazy conjugate": lambda a, b: (1j * a).conj() @ (a + 1j),
    "lazy negation": lambda a, b: (1j * a).conj().imag + a.square(),
}


def vectors(device):
    return torch.tensor([2.0, 0, 1]).to(device), torch.tensor([0.0, 2, 1])


@cases(MIXED)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_mixing_devices_is_refused(case, mode, second):
    case(*vectors("cpu"))
    with mode(), pytest.raises(RuntimeError, match="same device"):
        case(*vectors(second))


@cases(ALLOWED)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_what_cuda_allows_gives_the_values_of_the_cpu(case, mode):
    wanted = case(*vectors("cpu"))
    with running() as device, mode():
        assert_same([case(*vectors(device))], [wanted], tolerance=0)


@cases(
    {
        "randn": lambda a, generator: torch.randn(3, device=a.device, generator=generator),
        "randperm": lambda a, generator: torch.randperm(3, device=a.device, generator=generator),
        "in place": lambda a, generator: a.normal_(generator=generator),
        "multinomial": lambda a, generator: a.multinomial(1, generator=generator),
    }
)
def test_a_cpu_generator_is_refused(case, second):
    a, b = vectors(second)
    assert (case(a, None).device, case(b, torch.Generator()).device) == (a.device, b.device)
    with pytest.raises(RuntimeError, match="generator"):
        case(a, torch.Generator())


@cases({"method": lambda a: a.numpy(), "asarray": np.asarray, "ufunc": np.exp})
def test_numpy_is_refused(case, second):
    with pytest.raises(TypeError, match=r"Tensor\.cpu\(\)"):
        case(vectors(second)[0])


def test_products_of_integers_are_refused(second):
    a = torch.ones(2, 2, dtype=torch.int64, device=second)
    with pytest.raises(RuntimeError, match=r"not implemented for torch\.int64"):
        a @ a


def test_a_sparse_tensor_is_named_as_unsupported(second):
    with pytest.raises(NotImplementedError, match="no sparse tensors"):
        torch.eye(2).to_sparse().to(second)


def test_values_can_be_read_and_are_copies(second):
    a, b = vectors(second)
    assert (a.is_cpu, a[0].item(), f"{a[0]:.1f}", b[a[2].long()]) == (False, 2, "2.0", 2)
    assert b.copy_(a).is_cpu
    read = b, a.cpu(), a.numpy(force=True), np.array(a.tolist())
    a.zero_()
    assert [values.tolist() for values in read] == [[2, 0, 1]] * 4


def test_gradients_cross_between_the_devices():
    def loss(A):
        factor = torch.linalg.cholesky(A @ A.mH + torch.eye(3, device=A.device))
        return torch.linalg.solve_triangular(factor, A.conj(), upper=False).imag.square().sum()

    A = torch.randn(3, 3, dtype=torch.complex128, requires_grad=True)
    wanted = torch.autograd.grad(loss(A), A)
    with running() as device:
        there = A.detach().to(device).requires_grad_()
        assert_same(torch.autograd.grad(loss(there), there), wanted, tolerance=1e-12)
        torch.testing.assert_close(torch.autograd.grad(loss(A.to(device)).cpu(), A), wanted)


def test_a_backward_pass_keeps_the_rules_too(second):
    a, b = vectors(second)
    doubled = 2 * a.requires_grad_()
    doubled.register_hook(lambda gradient: gradient * b)
    with pytest.raises(RuntimeError, match="same device"):
        doubled.sum().backward()


def test_torch_is_left_as_it_was():
    def settings():
        return (
            torch.is_autocast_enabled,
            torch.autograd.is_multithreading_enabled(),
            torch.accelerator.current_accelerator(),
            torch._C._only_lift_cpu_tensors(),
            torch._C._len_torch_dispatch_stack(),
        )

    before = settings()
    with running() as device:
        a, b = vectors(device)
    with pytest.raises(RuntimeError, match="same device"), running():
        a + b
    assert settings() == before
    with pytest.raises(RuntimeError, match="outside"):
        a + a


FEW = {"max_iter": 4, "tol": 0}
METHODS = {
    "bayes": lambda **options: BayesDoLSBL(method="ep", backend="torch", **FEW, **options),
    "fixed": lambda **options: DoLSBL(backend="torch", **FEW, **options),
}
NETWORKS = {
    "unrolled": lambda: UnrolledDoLSBL(2, learn_prior=True, learn_context=True),
    "unrolled bayes": lambda: UnrolledBayes(2),
}
VARIANTS = {
    "bayes on a grid": lambda: METHODS["bayes"](grid=(4, 9)),
    "bayes, non-negative": lambda: METHODS["bayes"](constraint="nonnegative"),
    "bayes, unchecked": lambda: METHODS["bayes"](validate=False),
    "auto": lambda: DoLSBL("auto", backend="torch", **FEW),
    "wideband": lambda: METHODS["fixed"](wideband=True),
    "edges": lambda: METHODS["fixed"](edges=[(0, 1), (0, 2)]),
    "paper": lambda: DoLSBL.paper(**FEW),
    "pretrained": SOLVERS["unrolled"],
    **{name: lambda kind=kind: kind(**FEW) for name, kind in BASELINES.items()},
}


@cases(METHODS | NETWORKS | VARIANTS)
def test_a_solver_answers_on_the_device(case, second):
    t, solver = small(2), case()
    y = t.y + t.H @ (t.x.abs() - t.x)  # The non-negative solver needs x ≥ 0.
    wanted = solver(y, t.H, 0.01)
    assert_same(solver.to(second)(y.to(second), t.H.to(second), 0.01), wanted, tolerance=1e-5)


def known(names):
    """Some of the mask, the noise's covariance and the covariates, for two small problems."""
    root = torch.randn(14, 28, dtype=torch.complex128)
    every = {
        "mask": torch.arange(14) >= torch.tensor([[2], [0]]),
        "noise_cov": root @ root.mH,
        "covariates": torch.randn(14, 2, dtype=torch.float64),
    }
    return {name: every[name] for name in names.split()}


@pytest.mark.parametrize(
    "names", ["", "mask", "noise_cov", "covariates", "mask noise_cov covariates"]
)
@pytest.mark.slow
def test_an_explanation_is_on_the_device(names, second):
    t, options, solver = small(2), known(names), METHODS["bayes"]()
    wanted = solver.explain(t.y, t.H, **options)
    options = {name: a.to(second) for name, a in options.items()}
    found = solver.explain(t.y.to(second), t.H.to(second), **options)

    def tensors(explanation):
        fitted = [explanation.coefficients] if "covariates" in names else []
        sets = [rows for problem in explanation.credible_sets() for rows in problem]
        draws = explanation.sample(2, torch.Generator().manual_seed(0))
        details = explanation.p_active, explanation.sensor_noise, explanation.sampled
        return *explanation.result, *details, *fitted, *sets, draws

    assert_same(tensors(found), tensors(wanted), tolerance=1e-5)


@cases(
    {
        "diagonal": lambda: torch.linspace(1, 2, 14).double(),
        "singular": lambda: torch.eye(14).double() - 1 / 14,
    }
)
def test_other_forms_of_the_noise_covariance(case, second):
    (y, H), C, solver = small(2)[:2], case(), METHODS["fixed"]()
    y = y - y.mean(-2, keepdim=True)  # The singular one is that of an average reference.
    found = solver(y.to(second), H.to(second), noise_cov=C.to(second))
    assert_same(found, solver(y, H, noise_cov=C))


@cases(METHODS)
def test_arrays_follow_y_to_the_device(case, second):
    t, options = small(2), known("mask noise_cov covariates")
    options = {name: a.numpy() for name, a in options.items()}
    found, wanted = (case()(y, t.H.numpy(), [0.01, 0.02], **options) for y in (t.y.to(second), t.y))
    assert_same(found, wanted)


@cases(METHODS)
def test_a_dictionary_left_on_the_cpu_is_named(case, second):
    t = small(2)
    with pytest.raises(ValueError, match="one device"):
        case()(t.y.to(second), t.H)


@pytest.mark.parametrize("form", ["Kronecker", "Operator"])
@pytest.mark.parametrize("large", [False, True])
@cases(METHODS)
def test_a_structured_dictionary_on_the_device(case, form, large, second, request):
    if large:
        request.getfixturevalue("pooled_at_any_size")
    A, B = torch.randn(6, 8, dtype=torch.float64), torch.randn(7, 9, dtype=torch.float64)
    y = torch.kron(A, B)[:, 20:23].sum(1, keepdim=True) + 0.05 * torch.randn(42, 1)

    def solve(device):
        H = torch.kron(A, B).to(device)
        forms = {
            "Kronecker": Kronecker(A.to(device), B.to(device)),
            "Operator": Operator(lambda X: H @ X, lambda Y: H.mT @ Y, H.shape),
        }
        return case()(y.to(device), forms[form])

    assert_same(solve(second), solve("cpu"), tolerance=1e-5)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@cases(METHODS)
def test_gradients_to_the_data_are_on_the_device(case, gradient, second):
    def gradients(device):
        given = [a.to(device).requires_grad_() for a in small(2)[:2]]
        x = case(gradient=gradient)(*given).x
        return torch.autograd.grad(x.real.square().sum(), given)

    assert_same(gradients(second), gradients("cpu"))


@cases(NETWORKS)
def test_a_network_in_a_layer_learns_on_the_device(case, second):
    t = small(2)
    layer = RecoveryLayer(t.H, case().double())

    def gradients(device):
        layer.to(device).zero_grad()
        (layer(t.y.to(device)) - t.x.to(device)).norm().backward()
        return [a.grad.clone() for a in layer.parameters() if a.grad is not None]

    wanted = gradients("cpu")
    assert any(a.any() for a in wanted)
    assert_same(gradients(second), wanted, tolerance=1e-5)


@cases({"median": lambda a: a.median(0), "cumsum": lambda a: a.cumsum(0), "histc": torch.histc})
def test_what_cuda_has_no_deterministic_form_of_is_refused(case, second):
    with pytest.raises(RuntimeError, match="deterministic"):
        case(vectors(second)[0])


def test_numpy_factors_follow_y(second):
    A, B, y = np.random.default_rng(0).normal(size=(3, 4, 5))
    y, solver = torch.tensor(y.ravel()[:16]), DoLSBL(tol=0, max_iter=2)
    assert_same(solver(y.to(second), Kronecker(A, B)), solver(y, Kronecker(A, B)))


@cases({"groups": {"groups": np.arange(36) // 3}, "wideband": {"wideband": True}})
def test_hints_and_the_evidence_are_on_the_device(case, second):
    def found(device):
        y, H = (a.to(device) for a in small(2, size=(14, 36, 1))[:2])
        solver, p = BayesDoLSBL(tol=0, max_iter=4, **case), np.linspace(0, 0.5, 36)
        return *solver(y, H, p_prior=p), solver.log_evidence(y, H, p_prior=p)

    assert_same(found(second), found("cpu"))


def test_a_tracker_takes_its_past_along(second):
    t, solver = small(2), BayesDoLSBL(tol=0, max_iter=3)
    tracker = Tracker(t.H, solver)
    for _ in range(4):
        tracker(t.y)
    wanted = copy.deepcopy(tracker)(t.y)
    assert_same(tracker.to(second)(t.y.to(second)), wanted, tolerance=1e-5)
