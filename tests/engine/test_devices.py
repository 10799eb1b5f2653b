"""What a GPU would be asked to do, counted on the CPU, and the command that checks a real one."""

import io

import pytest
import torch
from helpers import BASELINES, SOLVERS, relative_error, small

from benchmarks.counting import Counting, count
from torch_dolsbl import BayesDoLSBL, DoLSBL, Operator, RecoveryLayer, UnrolledBayes, UnrolledDoLSBL
from torch_dolsbl._cli import check_run, main
from torch_dolsbl._engine import loop
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.posing import chunks
from torch_dolsbl._engine.runtime import devices
from torch_dolsbl._linalg.jacobi import left_singular
from torch_dolsbl._linalg.tensors import cholesky_qr

FIXED = {"tol": 0, "max_iter": 3, "validate": False}
QUIET = {
    "bayes": lambda: BayesDoLSBL(**FIXED),
    "grid": lambda: BayesDoLSBL(grid=(4, 9), **FIXED),
    "fixed": lambda: DoLSBL(**FIXED),
    "auto": lambda: DoLSBL("auto", **FIXED),
    "edges": lambda: DoLSBL(edges=[(0, 1), (0, 2)], **FIXED),
    "paper": lambda: DoLSBL.paper(**FIXED | {"max_iter": 1}),
    "unrolled": lambda: UnrolledDoLSBL.pretrained(validate=False),
    "unrolled bayes": lambda: UnrolledBayes(2, validate=False),
    **{name: lambda kind=kind: kind(**FIXED) for name, kind in BASELINES.items()},
}


@pytest.mark.parametrize("size", [(14, 36, 1), (14, 36, 3), (6, 36, 20), (40, 36, 2)])
@pytest.mark.parametrize("name", QUIET)
@pytest.mark.slow
def test_without_tests_nothing_waits_or_is_uploaded(name, size):
    t = small(2, size=size)
    for noise_var in (0.01,) if name in BASELINES else (None, 0.01):
        seen = count(QUIET[name](), t.y, t.H, noise_var)
        assert (seen.waits, seen.uploads) == (0, 0)
        assert seen.launches > 50


def test_waits_and_uploads_are_seen():
    with Counting() as seen:
        torch.linalg.eigh(torch.tensor([[1.0]]))[0].sum().item()
    assert (seen.waits, seen.uploads) == (2, 1)


@pytest.mark.parametrize(("solver", "most"), [(BayesDoLSBL, 670), (DoLSBL, 75)])
def test_launches_in_an_iteration(solver, most):
    t = small(2, size=(40, 300, 5))
    short, long = (count(solver(**FIXED | {"max_iter": k}), t.y, t.H).launches for k in (10, 20))
    assert long - short <= 10 * most


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
@pytest.mark.parametrize("rows", [1, 2, 3, 5, 8, 21, 40])
def test_rotations_find_what_eigh_does(rows, dtype):
    a = torch.randn(4, rows, 40, dtype=dtype)
    a[1], a[2], a[3] = a[1, :1], 0, a[3] + 100 * a[3, :1]
    (values, P), gram = left_singular(a, may_read=False), a @ a.mH
    bound = 300 * torch.finfo(dtype).eps
    assert (
        (P * values[:, None] @ P.mH - gram).norm(dim=(1, 2)) <= bound * gram.norm(dim=(1, 2))
    ).all()
    assert relative_error(P.mH @ P, torch.eye(rows).expand_as(P)) < bound
    assert relative_error(values, torch.linalg.eigvalsh(gram)) < bound


def test_the_answer_does_not_depend_on_whether_values_may_be_read():
    t, options = small(size=(14, 36, 5)), {"tol": 0, "max_iter": 9, "backend": "torch"}
    y = t.y + 3 * t.y[..., :1]
    found, wanted = (BayesDoLSBL(validate=reads, **options)(y, t.H) for reads in (False, True))
    assert relative_error(found.x, wanted.x) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_the_batched_qr_of_other_devices(dtype):
    a = torch.randn(3, 30, 8, dtype=dtype)
    a[1] = a[1, :, :1]
    a = torch.cat([a, 0.1 * torch.finfo(dtype).eps ** 0.5 * torch.eye(8).expand(3, 8, 8)], 1)
    q, r = cholesky_qr(a)
    assert torch.equal(r, r.triu())
    for found, wanted in (q @ r, a), (q.mH @ q, torch.eye(8).expand_as(r)):
        assert relative_error(found, wanted) < 30 * torch.finfo(dtype).eps


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
@pytest.mark.parametrize("solver", [BayesDoLSBL, DoLSBL])
@pytest.mark.parametrize("max_iter", [18, 200])
def test_reading_the_tests_seldom_changes_no_answer(solver, max_iter, monkeypatch):
    t = small(12, snr_db=10)
    solver = solver(backend="torch", max_iter=max_iter)
    wanted = solver(t.y, t.H)
    monkeypatch.setattr(loop, "tests_at_once", lambda device: 4)
    assert all(map(torch.allclose, solver(t.y, t.H), wanted))
    assert len(wanted.n_iter.unique()) > 1


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_a_stopping_test_waits_once_in_four_iterations(monkeypatch):
    t, solver, reads, read = small(), DoLSBL(backend="torch"), [], torch.Tensor.tolist
    monkeypatch.setattr(loop, "tests_at_once", lambda device: 4)
    monkeypatch.setattr(torch.Tensor, "tolist", lambda a: reads.append(1) or read(a))
    solver.tol, solver.validate, waits = 1e-30, False, []
    for solver.max_iter in 20, 40:
        reads.clear()
        waits.append(count(solver, t.y, t.H).waits + len(reads) / 2)
    assert 0 < waits[1] - waits[0] <= 20 / 4


@pytest.mark.parametrize(
    "size", [(20, 150, 3), (600, 12, 2), (10, 60, 150), (60, 60, 60), (4, 900, 1)]
)
@pytest.mark.parametrize("shared_H", [True, False])
@pytest.mark.parametrize("name", ["bayes", "fixed", "auto", "unrolled", "unrolled bayes"])
@pytest.mark.slow
def test_a_chunk_stays_within_its_budget(name, shared_H, size, monkeypatch):
    M, N, L = size
    y, H = torch.randn(24, M, L), torch.randn(*[24] * (not shared_H), M, N)
    asked, in_spans = [], chunks.in_spans
    monkeypatch.setattr(chunks, "in_spans", lambda *a: asked.append(a[1]) or in_spans(*a))
    monkeypatch.setattr(chunks, "_BYTES_CPU", 1 << 40)
    solver = (
        QUIET[name]()
        if name != "unrolled"
        else UnrolledDoLSBL(2, learn_prior=True, learn_context=True, validate=False)
    )
    few, many = (count(solver, y[:n], H if shared_H else H[:n]).peak_bytes for n in (8, 24))
    assert (many - few) / 16 <= 4 * max(asked)


def test_the_budget_follows_a_cards_free_memory(monkeypatch):
    answers = {
        "is_current_stream_capturing": False,
        "memory_reserved": 300,
        "memory_allocated": 100,
    }
    for name, value in (answers | {"mem_get_info": (600, 10**9)}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, value=value: value)
    assert chunks.budget(torch.device("cuda")) == 200


@pytest.mark.parametrize("size", [(14, 36, 3), (136, 400, 1)])
def test_running_out_of_memory_halves_the_chunk(size, monkeypatch):
    t, solver, sizes, cut = small(11, size=size), DoLSBL(backend="torch"), [], chunks.cut
    wanted = solver(t.y, t.H)

    def failing(batch, span, most=3):
        sizes.append(span.stop - span.start)
        if sizes[-1] > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return cut(batch, span)

    monkeypatch.setattr(chunks, "cut", failing)
    assert relative_error(solver(t.y, t.H).x, wanted.x) < 1e-9
    assert sizes == [11, 4, 2, 2, 2, 2, 2, 1]
    monkeypatch.setattr(chunks, "cut", lambda *given: failing(*given, 0))
    with pytest.raises(torch.OutOfMemoryError):
        solver(t.y, t.H)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_device_that_cannot_solve_is_left_with_a_warning(name, monkeypatch):
    t, solver = small(2), SOLVERS[name]().requires_grad_()
    wanted = solver(t.y.requires_grad_(), t.H, t.noise_var)
    assert devices.detour(torch.device("mps"))[0].type == "cpu"
    monkeypatch.setattr(devices, "detour", lambda device: (device, "elsewhere"))
    with pytest.warns(UserWarning, match="elsewhere"):
        found = solver(t.y, t.H, t.noise_var)
    assert all(map(torch.equal, found, wanted))


def test_a_twin_computes_elsewhere_and_trains_the_original():
    network = UnrolledBayes(2)
    twin = devices.twin(network, torch.device("meta"))
    assert all(a.is_meta and a.grad_fn is not None for a in twin.parameters())
    assert all(a.is_cpu for a in network.parameters())


@pytest.mark.slow
def test_the_command_passes_here_and_fails_on_a_mismatch(capsys, monkeypatch):
    monkeypatch.setattr(check_run, "_TIMED", 8)
    assert main(["check", "--device", "cpu"]) == 0
    assert "UnrolledBayes" in capsys.readouterr().out
    assert main(["check", "--device", "nowhere"]) == 1

    class Drifting(DoLSBL):
        def forward(self, *given):
            found = super().forward(*given)
            return found._replace(x=found.x * (1 if self.backend == "torch" else 1.2))

    cases = check_run.Case("drifts", Drifting()), check_run.Case("raises", DoLSBL(grid=(2, 2)))
    monkeypatch.setattr(check_run, "_cases", lambda: cases)
    assert main(["check", "--device", "cpu"]) == 1
    out, error = capsys.readouterr()
    assert "| drifts | FAILED: 2e-01 | FAILED: 2e-01 |" in out
    assert "error 1: ValueError: grid" in out
    assert "5 checks failed" in error


@pytest.mark.parametrize(
    "make",
    [
        lambda: UnrolledDoLSBL(1, learn_prior=True, learn_context=True),
        lambda: UnrolledBayes(1),
        lambda: DoLSBL(tol=0, max_iter=1),
        lambda: BayesDoLSBL(tol=0, max_iter=1),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_export_serves_any_batch(make):
    t, solver = small(5, size=(6, 8, 2), runs=[2]), make()
    batch = {"y": {0: torch.export.Dim("batch")}, "H": None}
    program = torch.export.export(solver, (t.y[:3], t.H), dynamic_shapes=batch)
    if type(solver) is DoLSBL:
        torch.export.save(program, file := io.BytesIO())
        program = torch.export.load(io.BytesIO(file.getvalue()))
    for y in t.y, t.y[:1]:
        assert relative_error(program.module()(y, t.H).x, solver(y, t.H).x) < 1e-5


def test_export_names_what_prevents_it():
    t = small()
    with pytest.raises(RuntimeError, match=r"tol=0\.03.*torch\.export.*tol=0"):
        torch.export.export(BayesDoLSBL(), (t.y, t.H))
    large = Operator(lambda X: X[:2000], lambda Y: torch.cat([Y, 0 * Y]), (2000, 4000))
    with pytest.raises(RuntimeError, match="H as a matrix"):
        torch.export.export(RecoveryLayer(large, DoLSBL(tol=0)), (torch.ones(2000),))


class Projection(torch.nn.Module):
    """Has the interface of deepinv's ``LinearPhysics``."""

    def __init__(self):
        super().__init__()
        self.patterns = torch.nn.Parameter(torch.randn(3, 20, 2, 8, 9))

    def A(self, x):
        return torch.einsum("abchw,nchw->nab", self.patterns, x)

    def A_adjoint(self, y):
        return torch.einsum("abchw,nab->nchw", self.patterns, y)


def spots(*shape):
    images = torch.zeros(2, *shape)
    images[:, 0, 2:4, 5:7] = 1 + torch.rand(2, 2, 2)
    return images


@pytest.mark.parametrize("dense_up_to", [0, operators.DENSE_UP_TO])
def test_a_physics_is_taken_as_H(dense_up_to, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", dense_up_to)
    physics, images = Projection(), spots(2, 8, 9)
    y = physics.A(images).detach() + 0.05 * torch.randn(2, 3, 20)
    H = Operator.from_physics(physics, (2, 8, 9))
    layer = RecoveryLayer(H, BayesDoLSBL(gradient="implicit"), vectors=True)
    found = layer(y.flatten(1)).view(images.shape)
    assert relative_error(found, images) < 0.05
    found.square().sum().backward()
    assert next(layer.parameters()).grad.any()
    with pytest.raises(TypeError, match=r"Operator\.from_physics"):
        DoLSBL()(y, physics)
    with pytest.raises(ValueError, match=r"images of shape \(8, 9\)"):
        Operator.from_physics(physics, (8, 9))


@pytest.mark.parametrize("kind", ["CompressedSensing", "BlurFFT", "MRI"])
def test_deepinv_itself(kind):
    physics, shape = pytest.importorskip("deepinv").physics, (1 + (kind == "MRI"), 12, 12)
    options = {
        "CompressedSensing": {"m": 50},
        "BlurFFT": {"filter": torch.rand(1, 1, 3, 3)},
        "MRI": {"mask": (torch.rand(12, 12) < 0.5).float()},
    }
    physics, images = getattr(physics, kind)(img_size=shape, **options[kind]), spots(*shape)
    y = physics.A(images).flatten(1).unsqueeze(-1)
    found = BayesDoLSBL()(
        y + 0.002 * torch.randn_like(y) * (y != 0), Operator.from_physics(physics, shape)
    )
    assert relative_error(found.x.view(images.shape), images) < 0.05
