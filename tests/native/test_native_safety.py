"""The native kernel among threads, forks, signals and bad input, and when it is chosen."""

import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import small
from torch.utils.data import DataLoader

from torch_dolsbl import BayesDoLSBL, DoLSBL
from torch_dolsbl._dolsbl.schedule import Options
from torch_dolsbl._engine.routing import native
from torch_dolsbl._engine.runtime import progress
from torch_dolsbl._native import build, call, describe, library

pytestmark = [
    pytest.mark.skipif(not library.usable(), reason="the native kernel is not built"),
    pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning"),
]
each_solver = pytest.mark.parametrize("solver", [DoLSBL, BayesDoLSBL])


@pytest.fixture
def workers(monkeypatch):
    """Lets three threads share even a small batch, and lists how many each call used."""
    used, job = [], call.Job
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(call, "_WORK_FOR_A_THREAD", 1)
    monkeypatch.setattr(call, "Job", lambda *given: used.append(given[1].workers) or job(*given))
    return used


def assert_equal(a, b):
    assert all(torch.equal(p, q) for p, q in zip(a, b, strict=True))


@each_solver
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(("shared_H", "where"), [(True, "y"), (False, "y"), (False, "H")])
@pytest.mark.parametrize("size", [(13, 35, 3), (6, 19, 9)])
def test_a_bad_value_spoils_one_problem_only(solver, size, shared_H, where, bad):
    trials = small(40, size=size, shared_H=shared_H, double=False)
    solve = solver(backend="native", validate=False)
    clean = solve(trials.y, trials.H)
    getattr(trials, where)[2, 1, 0] = bad
    found, others = solve(trials.y, trials.H), torch.arange(40) != 2
    assert found.x[2].isnan().all()
    assert not found.converged[2]
    assert_equal([a[others] for a in found], [a[others] for a in clean])


@each_solver
@pytest.mark.parametrize("shared_H", [True, False])
def test_the_number_of_threads_changes_no_bit(solver, shared_H, request):
    y, H = small(70, shared_H=shared_H, double=False)[:2]
    alone = solver(backend="native")(y, H)
    used = request.getfixturevalue("workers")
    assert_equal(solver(backend="native")(y, H), alone)
    assert used == [3]


def test_it_goes_on_when_no_thread_can_start(workers, monkeypatch):
    y, H = small(30)[:2]
    wanted = DoLSBL(backend="native")(y, H)

    def refuse(self):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert_equal(DoLSBL(backend="native")(y, H), wanted)


@each_solver
def test_several_python_threads_share_one_solver(solver, workers):
    solve, inputs = solver(backend="native"), [small(9, seed)[:2] for seed in range(12)]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda pair: solve(*pair), inputs))
    for result, pair in zip(found, inputs, strict=True):
        assert_equal(result, solve(*pair))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_data_loader_workers(workers):
    y, H = small(8)[:2]
    wanted = DoLSBL(backend="native")(y, H).x  # the parent has used its threads before the fork
    loader = DataLoader(
        y,
        batch_size=4,
        num_workers=2,
        collate_fn=lambda ys: DoLSBL(backend="native")(torch.stack(ys), H).x,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert torch.equal(torch.cat(list(loader)), wanted)


@each_solver
@pytest.mark.parametrize("problems", [1, 20])
def test_ctrl_c_ends_an_endless_call_and_its_threads(solver, problems, workers):
    y, H = small(problems)[:2]
    before = set(threading.enumerate())
    timer = threading.Timer(0.1, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            timer.start()
            solver(max_iter=10**12, tol=0, backend="native")(y, H)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize("problems", [1, 100])
def test_progress_moves_during_a_call(problems, monkeypatch):
    monkeypatch.setattr("torch_dolsbl._native.job._SLICE_SECONDS", 0)
    shares = []
    with progress.watch(shares.append):
        DoLSBL(backend="native")(*small(problems)[:2])
    assert shares == sorted(shares)
    assert shares[-1] == 1
    assert len({round(5 * share) for share in shares}) >= 5


def test_a_failed_allocation_is_a_memory_error():
    y, H = small(1)[:2]
    solver = DoLSBL(backend="native", validate=False)
    with pytest.raises(MemoryError, match="for the result"):
        solver(y[:, :1, :1].expand(1 << 40, 1, 16), H[:1])
    # Scores take no room, so here it is the kernel's own memory that is refused.
    huge = call.Problems(y[0], H[:, :1].expand(-1, 1 << 44), (), None, Options(*y.real[0, :2, :2]))
    with pytest.raises(MemoryError, match="kernel could not allocate"):
        call.score(library.load(), solver._program(None), huge, 2, None)


def test_auto_takes_the_kernel_unless_a_gradient_is_needed(workers):
    y, H = small(1)[:2]
    DoLSBL(backend="torch")(y, H)
    assert DoLSBL()(y.requires_grad_(), H).x.requires_grad
    assert not workers
    with torch.no_grad():
        result = DoLSBL()(y, H)
    assert workers == [1]
    (result.x * y[:, :1]).abs().sum().backward()  # the result can go on into a graph


def test_auto_leaves_a_large_matrix_to_the_threads_of_blas(workers):
    y, H = torch.randn(120, 1), torch.randn(120, 5000)
    DoLSBL(max_iter=1, tol=0)(y, H)
    assert not workers
    DoLSBL(max_iter=1, tol=0, backend="native")(y, H)
    assert workers == [1]


def test_a_subclass_keeps_its_own_step():
    class Still(DoLSBL):
        def _step(self, k, problem, state, posterior):
            return state

    y, H = small(1)[:2]
    gamma = Still()(y, H).gamma
    assert torch.allclose(gamma, gamma.mean())
    with pytest.raises(RuntimeError, match="steps of this Still"):
        Still(backend="native")(y, H)


def test_native_says_why_it_cannot_serve():
    y, H = small(2)[:2]
    solver = DoLSBL(backend="native", validate=False, tol=0)
    reasons = {
        "gradient": lambda: solver(y.clone().requires_grad_(), H),
        "on meta": lambda: solver(y.to("meta"), H.to("meta")),
        "transformed": lambda: torch.vmap(solver, (0, None))(y, H),
        "too large": lambda: solver(y[0, :1].expand(4000, -1), H[:1, :1].expand(4000, 9000)),
    }
    for reason, solve in reasons.items():
        with pytest.raises(RuntimeError, match=reason):
            solve()


@pytest.mark.parametrize("fault", ["absent", "stale", "damaged"])
def test_a_library_that_does_not_match_is_never_used(fault, tmp_path, monkeypatch, request):
    for name in "cpu", library.usable()[0]:
        good = library.folder() / build.file_name(name)
        if fault == "stale":
            shutil.copy(good, tmp_path / good.name.replace(build.fingerprint(), "00000000"))
        elif fault == "damaged":
            (tmp_path / good.name).write_bytes(b"no library")
    monkeypatch.setenv("DOLSBL_KERNELS", str(tmp_path))
    for cache in library.load, native._warn_once:
        cache.cache_clear()
        request.addfinalizer(cache.cache_clear)
    reason = {"absent": "not built", "stale": "another source", "damaged": "does not load"}[fault]
    y, H = small(1)[:2]
    assert describe().startswith("torch (")
    with pytest.raises(RuntimeError, match=reason):
        DoLSBL(backend="native")(y, H)
    with pytest.warns(RuntimeWarning, match=reason):
        assert_equal(DoLSBL()(y, H), DoLSBL(backend="torch")(y, H))


def test_a_missing_compiler_leaves_nothing_behind(tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", str(tmp_path / "none"))
    (tmp_path / "kernel-avx2-00000000.so").touch()
    with pytest.raises(build.NoCompilerError):
        build.build(tmp_path)
    assert not list(tmp_path.iterdir())
