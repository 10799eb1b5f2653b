"""The solvers as parts of a larger PyTorch model."""

import copy
import io
import pickle

import pytest
import torch
from helpers import OURS, SCALE_FREE, relative_error, small, wide_error_bars
from torch import nn

from torch_dolsbl import DoLSBL, RecoveryLayer, UnrolledDoLSBL


@pytest.fixture(params=OURS)
def make(request):
    return OURS[request.param]


@pytest.fixture
def trials():
    return small(double=False)


@pytest.mark.parametrize("learnable", [False, True])
def test_casts_keep_the_imaginary_part(make, trials, learnable, device):
    layer = RecoveryLayer(trials.H, make(), learnable=learnable)
    expected = layer(trials.y)
    assert not any(a.is_complex() for a in layer.state_dict().values())
    for cast in copy.deepcopy(layer).double(), copy.deepcopy(layer).to(torch.float64):
        x = cast.to(device)(trials.y.to(device))
        assert x.dtype == torch.complex128
        assert relative_error(x, expected) < 1e-2


def test_copies_give_the_same_answer(make, trials):
    layer, file = RecoveryLayer(trials.H, make()), io.BytesIO()
    expected = layer(trials.y)
    torch.save(layer.state_dict(), file)
    file.seek(0)
    blank = RecoveryLayer(torch.zeros_like(trials.H), make())
    for parameter in blank.parameters():
        nn.init.zeros_(parameter)
    blank.load_state_dict(torch.load(file, weights_only=True))
    for twin in blank, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert torch.equal(twin(trials.y), expected)


def test_no_graph_unless_something_needs_a_gradient(make, trials):
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda a: saved.append(a) or a, lambda a: a):
        result = make()(trials.y, trials.H)
    assert not saved
    assert not any(field.requires_grad or field.is_inference() for field in result)
    with torch.inference_mode():
        assert torch.equal(make()(trials.y.clone(), trials.H).x, result.x)


@pytest.mark.parametrize("name", SCALE_FREE)
def test_a_gradient_passes_through_early_stopping(name):
    trials, solver = small(4, snr_db=8), SCALE_FREE[name]()
    y, direction = trials.y.requires_grad_(), torch.randn_like(trials.y)

    def loss(y):
        return solver(y, trials.H).x.real.square().sum()

    slope = torch.vdot(torch.autograd.grad(loss(y), y)[0].flatten(), direction.flatten()).real
    difference = (loss(y + 1e-7 * direction) - loss(y - 1e-7 * direction)) / 2e-7
    assert slope.item() == pytest.approx(difference.item(), rel=1e-4)
    if name in ("fixed", "bayes"):
        assert torch.func.jvp(loss, (y.detach(),), (direction,))[1] == pytest.approx(slope.item())


@pytest.mark.parametrize("real", [False, True])
def test_autocast_leaves_the_solver_in_full_precision(make, real, device):
    y, H = (a.to(device) for a in small(double=False, real=real)[:2])
    with torch.autocast(device.type, dtype=torch.bfloat16):
        inside = make()(y, H).x
    assert torch.equal(inside, make()(y, H).x)


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_is_solved_in_single(make, half):
    trials = small(real=True)
    y, H = trials.y.to(half), trials.H.to(half)
    assert torch.equal(make()(y, H).x, make()(y.float(), H.float()).x)
    x = RecoveryLayer(H, make()).to(half)(y)
    assert x.dtype == half
    assert relative_error(x, trials.x) < 0.2


def test_strided_and_conjugated_views(make):
    trials = small()
    y = trials.y.conj().resolve_conj().repeat_interleave(2, -1)[..., ::2].conj()
    H = trials.H.mH.resolve_conj().contiguous().mH
    assert y.is_conj()
    assert not H.is_contiguous()
    assert relative_error(make()(y, H).x, make()(trials.y, trials.H).x) < 1e-10


@pytest.mark.parametrize("shared_H", [True, False])
@pytest.mark.parametrize("name", SCALE_FREE)
@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_nan_in_one_problem_spoils_no_other(name, shared_H):
    trials, solver = small(4, shared_H=shared_H), SCALE_FREE[name](validate=False)
    expected = solver(trials.y, trials.H).x
    (trials.y if shared_H else trials.H)[1, 0, 0] = torch.nan
    result = solver(trials.y, trials.H)
    assert relative_error(result.x[[0, 2, 3]], expected[[0, 2, 3]]) < 1e-9
    assert result.x[1].isnan().all()
    assert not result.converged[1]


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize(
    "solver",
    [
        DoLSBL(max_iter=2, tol=0, validate=False),
        UnrolledDoLSBL(2, learn_prior=True, validate=False).requires_grad_(False),
    ],
)
@pytest.mark.slow
def test_compiles_as_one_graph(solver, real):
    torch.compiler.reset()
    y, H = small(real=real)[:2]
    compiled = torch.compile(solver, fullgraph=True, backend="aot_eager")
    assert relative_error(compiled(y, H).x, solver(y, H).x) < 1e-9


def test_compiles_with_its_checks_and_stopping_test():
    torch.compiler.reset()
    y, H = small()[:2]
    assert relative_error(torch.compile(DoLSBL(), backend="eager")(y, H).x, DoLSBL()(y, H).x) < 1e-9


@pytest.mark.filterwarnings("ignore:.*as many active rows")  # what reaches the layer is not sparse
@wide_error_bars
def test_a_layer_in_a_sequential_passes_gradients_both_ways(make):
    H = torch.randn(8, 20)
    layer = RecoveryLayer(H, make(), learnable=True, vectors=True)
    model = nn.Sequential(nn.Linear(5, 8), layer, nn.Linear(20, 1))
    model(torch.randn(4, 5)).sum().backward()
    assert model[0].weight.grad.any()
    assert layer.weight.grad.any()
    assert layer.weight.data_ptr() != H.data_ptr()
