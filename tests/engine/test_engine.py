"""The engine: back ends against dense formulas, graphs, threads, and other people's programs."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import relative_error, small
from torch._dynamo.testing import CompileCounter
from torch.utils._python_dispatch import TorchDispatchMode

from torch_dolsbl import BayesDoLSBL, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._dolsbl.differences import Edges
from torch_dolsbl._engine.posing import chunks
from torch_dolsbl._engine.runtime import progress
from torch_dolsbl._linalg.packed import PackedDictionary
from torch_dolsbl._posterior.bands import Bands
from torch_dolsbl._posterior.dense import Dense
from torch_dolsbl._posterior.gaussian import Prior
from torch_dolsbl._posterior.tall import Tall

BLIND = {"max_iter": 3, "tol": 0, "validate": False}


def dense(y, H):
    return Dense(
        y.mH, PackedDictionary.of(H.mH.resolve_conj().contiguous(), table=False), y.shape[-1]
    )


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("each_sensor", [False, True])
@pytest.mark.parametrize(("M", "N"), [(7, 12), (12, 7)])
def test_the_posterior_with_a_mean_and_unequal_sensors(M, N, each_sensor, real):
    y, H, mean = small(2, size=(M, N, 3), real=real)[:3]
    gamma = (3 * torch.randn(2, N).double()).exp()
    lam = torch.randn(2, M if each_sensor else 1).double().exp()
    model = dense(y, H) if M < N else Tall(y.mH, H.mH.resolve_conj().contiguous(), 3)
    found = model.infer(Prior(gamma, lam, mean.mT))
    A, g, noise = H.numpy(), gamma[1].numpy(), lam[1].expand(M).numpy()
    inverse = np.linalg.inv(A * g @ A.conj().T + np.diag(noise))
    V = inverse @ (y[1] - H @ mean[1]).numpy()
    group = (lambda a: a) if each_sensor else np.sum
    np.testing.assert_allclose(found.Ut[1].T, A.conj().T @ V, atol=1e-10)
    np.testing.assert_allclose(found.Vt[1].T, V, atol=1e-10)
    np.testing.assert_allclose(found.share[1], g * np.diag(A.conj().T @ inverse @ A).real)
    np.testing.assert_allclose(found.residual[1], group(noise**2 * (abs(V) ** 2).sum(1)))
    np.testing.assert_allclose(found.noise_share[1], group(noise * np.diag(inverse).real))


def test_frequencies_pool_as_a_block_diagonal_problem_does():
    y, H = small(3, size=(5, 8, 2), shared_H=False)[:2]
    gamma, lam = torch.rand(1, 8).double(), torch.rand(1, 3).double()
    model = Bands(dense(y, H), 3)
    found = model.infer(Prior(gamma, lam))
    A, Y = torch.block_diag(*H), y.flatten(0, 1)
    sigma = A * gamma.repeat(1, 3) @ A.mH + lam[0].repeat_interleave(5).diag()
    q = (A.mH @ sigma.inverse() @ A).diagonal().real.view(3, 8).sum(0)
    cost = 2 * sigma.logdet() + (Y.mH @ sigma.inverse() @ Y).trace()
    np.testing.assert_allclose(found.share, gamma * q)
    assert float(model.misfit(found)) == pytest.approx(float(cost.real))


def test_edges_equal_the_incidence_matrix():
    pairs = torch.tensor([[0, 1], [0, 2], [0, 3], [0, 5], [2, 3]])
    z, v, eye = torch.randn(2, 7).double(), torch.randn(2, 5).double(), np.eye(7)
    D, matrix = Edges.of(pairs).over(z), eye[pairs[:, 1]] - eye[pairs[:, 0]]
    np.testing.assert_allclose(D(z), z.numpy() @ matrix.T)
    np.testing.assert_allclose(D.adjoint(v), v.numpy() @ matrix)
    assert np.linalg.eigvalsh(np.diag(D.curvature) - 0.75 * matrix.T @ matrix).min() > -1e-12


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_ring_has_no_ends_and_the_order_of_edges_means_nothing(backend):
    y, H = small()[:2]
    ring = np.c_[np.arange(36), (np.arange(36) + 1) % 36]
    solver = DoLSBL(2.0, edges=ring, backend=backend)
    x = solver(y, H).x
    assert relative_error(solver(y, H.roll(11, -1)).x.roll(-11, -2), x) < 1e-8
    untidy = np.r_[ring[::-1, ::-1], ring[:5], [[3, 3]]].tolist()
    assert relative_error(DoLSBL(2.0, edges=untidy, backend=backend)(y, H).x, x) < 1e-8


def test_edges_of_a_chain_or_a_grid_reach_the_same_stationary_point():
    y, H = small(1)[:2]
    cells = np.arange(36).reshape(6, 6)
    across = np.c_[cells[:, :-1].ravel(), cells[:, 1:].ravel()]
    down = np.c_[cells[:-1].ravel(), cells[1:].ravel()]
    options = {"tau": 0.3, "a0": 0.0, "b0": 1e-3, "max_iter": 500, "tol": 0}
    for edges, grid in (np.c_[:35, 1:36], None), (np.r_[across, down], (6, 6)):
        gamma = DoLSBL(edges=edges, **options)(y, H).gamma
        assert relative_error(gamma.log(), DoLSBL(grid=grid, **options)(y, H).gamma.log()) < 1e-3


def test_a_volume_is_recovered_better_with_its_edges():
    cells = torch.arange(343).view(7, 7, 7)
    ends = [torch.stack([cells.narrow(a, s, 6).flatten() for s in (0, 1)], 1) for a in range(3)]
    x = torch.zeros(8, 7, 7, 7)
    x[:, 1:5, 2:5, 3:5] = torch.randn(8, 4, 3, 2)
    H, x = torch.randn(65, 343), x.view(8, 343, 1)
    y = H @ x + 0.1 * torch.randn(8, 65, 1)
    with_edges = relative_error(DoLSBL(edges=torch.cat(ends))(y, H).x, x)
    assert with_edges < 0.5 * relative_error(DoLSBL()(y, H).x, x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"edges": [0, 1]}, r"shape \(E, 2\)"),
        ({"edges": [[0, 1.5]]}, "whole numbers"),
        ({"edges": [[0, -1]]}, "from 0 up"),
        ({"edges": [[0, 36]]}, "names row 36, but H has 36 columns"),
        ({"edges": [[0, 1]], "grid": (6, 6)}, "give one"),
        ({"backend": "cuda"}, "backend must be one of"),
    ],
)
def test_bad_neighbours_and_back_ends(options, message):
    with pytest.raises(ValueError, match=message):
        DoLSBL(**options)(*small()[:2])


@pytest.mark.parametrize("tau", [0.5, "auto"])
def test_each_thread_hears_its_own_progress(tau, monkeypatch):
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1)
    y, H = small()[:2]
    both = threading.Barrier(2)

    def heard(_):
        calls = []
        with progress.watch(lambda share: calls.append((threading.get_ident(), share))):
            both.wait()
            DoLSBL(tau, backend="torch")(y, H)
            both.wait()
        assert {who for who, _ in calls} == {threading.get_ident()}
        return [share for _, share in calls]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(heard, range(2))
    assert first == second == sorted(first)
    assert first[0] < 0.1
    assert first[-1] == pytest.approx(1)


class TF32(TorchDispatchMode):
    """Rounds the factors of each product of single precision, as a GPU does if it may."""

    FACTORS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2), "matmul": (0, 1)}  # noqa: RUF012

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if torch.backends.cuda.matmul.fp32_precision == "tf32":
            factors = self.FACTORS.get(func.overloadpacket.__name__, ())
            args = [self.rounded(a) if i in factors else a for i, a in enumerate(args)]
        return func(*args, **(kwargs or {}))

    def rounded(self, a):
        if a.dtype != torch.float32:
            return a
        return ((a.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@pytest.fixture
def high():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("make", [DoLSBL, BayesDoLSBL, UnrolledDoLSBL.pretrained])
def test_products_are_exact_forwards_and_backwards_whatever_the_setting(make, request):
    y, H = small(real=True, double=False, snr_db=35)[:2]

    def run():
        given = y.clone().requires_grad_()
        with TF32():
            x = make()(given, H).x
            return x, torch.autograd.grad(x.square().sum(), given)[0], H @ H.mT

    exact = run()
    request.getfixturevalue("high")
    x, gradient, outside = run()
    assert torch.equal(x, exact[0])
    assert torch.equal(gradient, exact[1])
    assert not torch.equal(outside, exact[2])
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.usefixtures("high")
def test_the_setting_is_put_back_after_errors_and_threads():
    y, H = small(double=False)[:2]
    with pytest.raises(ValueError, match="grid"):
        DoLSBL(grid=(2, 2))(y, H)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: DoLSBL(backend="torch")(y, H), range(6)))
    y.requires_grad_().register_hook(lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        DoLSBL()(y, H).x.real.sum().backward()
    assert torch.get_float32_matmul_precision() == "high"


def test_a_single_switch_is_put_back_too(request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    y, H = small(real=True, double=False)[:2]
    with TF32():
        inside = DoLSBL()(y, H).x
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert torch.equal(inside, DoLSBL(backend="torch")(y, H).x)


@pytest.mark.usefixtures("high")
def test_a_compiled_solver_escapes_the_setting():
    torch.compiler.reset()
    y, H = small(real=True, double=False)[:2]
    products = set()

    def backend(graph, _):
        values = (node.meta.get("example_value") for node in graph.graph.nodes)
        named = zip(graph.graph.nodes, values, strict=True)
        products.update(value.dtype for node, value in named if "matmul" in node.name)
        return graph

    solver = DoLSBL(**BLIND | {"max_iter": 1})
    x = torch.compile(solver, backend=backend, fullgraph=True)(y, H).x
    assert products == {torch.float64}
    assert x.dtype == torch.float32


def replica(module):
    """What ``nn.DataParallel`` makes for each device."""
    twin = module._replicate_for_data_parallel()
    twin._modules = {name: replica(child) for name, child in module._modules.items()}
    for name, parameter in module._parameters.items():
        setattr(twin, name, parameter * 1)
    return twin


def test_every_way_to_supply_weights_gives_the_same_gradient():
    network, (y, H) = UnrolledDoLSBL(3, learn_prior=True).double(), small()[:2]
    frozen = copy.deepcopy(network).requires_grad_(False)

    def loss(result):
        return result.x.real.square().sum()

    def of(log_tau):
        return loss(torch.func.functional_call(frozen, {"log_tau": log_tau}, (y, H)))

    log_tau = network.log_tau
    expected = torch.autograd.grad(loss(network(y, H)), log_tau)[0]
    assert expected.all()
    assert not list(replica(network).parameters())
    for gradient in (
        torch.autograd.grad(loss(replica(network)(y, H)), log_tau)[0],
        torch.autograd.grad(of(log_tau), log_tau)[0],
        torch.func.grad(of)(log_tau.detach()),
        torch.func.jacfwd(of)(log_tau.detach()),
    ):
        assert relative_error(gradient, expected) < 1e-8


@pytest.mark.parametrize("cls", [DoLSBL, BayesDoLSBL])
def test_vmap_equals_a_batch(cls):
    y, H = small()[:2]
    solver = cls(**BLIND)
    assert relative_error(torch.func.vmap(lambda a: solver(a, H).x)(y), solver(y, H).x) < 1e-8


@pytest.mark.parametrize("options", [BLIND | {"max_iter": 1}, {}])
@pytest.mark.slow
def test_a_compiled_solver_serves_every_batch_size(options):
    torch.compiler.reset()
    (y, H), counter, solver = small(9, real=True)[:2], CompileCounter(), DoLSBL(**options)
    compiled = torch.compile(solver, backend=counter)
    compiled(y[:3], H), compiled(y[:4], H)
    with torch.compiler.set_stance("fail_on_recompile"):
        for size in 5, 6, 9:
            assert relative_error(compiled(y[:size], H).x, solver(y[:size], H).x) < 1e-8
    assert counter.frame_count <= 2


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("solver", [DoLSBL(max_iter=14, tol=0), UnrolledDoLSBL.pretrained()])
def test_a_trace_is_right_or_refused(solver):
    (y, H), other = small(real=True)[:2], small(seed=1, real=True, snr_db=5)
    traced = torch.jit.trace(lambda y, H: solver(y, H).x, (y, H))
    assert relative_error(traced(*other[:2]), solver(*other[:2]).x) < 1e-6
    with pytest.raises(RuntimeError):
        traced(y[..., :2], H)
    with pytest.raises(RuntimeError, match="choose the number of iterations"):
        torch.jit.trace(lambda y: DoLSBL()(y, H).x, y)


def test_the_gradient_follows_a_start_that_depends_on_y():
    y, H = small(1, size=(6, 10, 40), real=True, snr_db=-10)[:2]
    solver, h = DoLSBL(max_iter=4, tol=0, backend="torch"), 1e-6 * torch.randn_like(y)
    slope = torch.autograd.grad(solver(y.requires_grad_(), H).noise_var, y)[0]
    difference = solver(y + h, H).noise_var - solver(y - h, H).noise_var
    assert (slope * h).sum().item() == pytest.approx(difference.item() / 2, rel=1e-4)
