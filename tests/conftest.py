import os
import re
from pathlib import Path

import pytest
import second_device
import torch

from torch_dolsbl._engine import solver
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._engine.routing import attempts, costs
from torch_dolsbl._engine.runtime import devices
from torch_dolsbl._native import library

ROOT = Path(__file__).parent.parent
CUDA = torch.device("cuda")

# Small matrices gain nothing from more threads, here or in the processes that tests start.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


@pytest.fixture(scope="session")
def data_dir():
    path = Path(os.environ.get("DOLSBL_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not path.is_dir():
        pytest.skip(f"no outside data at {path}; set DOLSBL_DATA")
    return path


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


_ON_BOTH_BACK_ENDS = {
    "test_solvers",
    "test_errors",
    "test_wrong_answers",
    "test_bayes",
    "test_trust",
    "test_pooled",
    "test_kronecker",
}
_WITHOUT_A_KERNEL = {"SBL", "PCSBL", "EM", "adaptive", "paper", "unrolled"}
# The second device pays in Python for each operation, so it gets only some of the shared tests.
_ON_THE_SECOND_DEVICE = {
    "test_solvers": pytest.mark.slow,
    "test_errors": (),
    "test_pooled": pytest.mark.slow,
    "test_kronecker": pytest.mark.slow,
}
_NOT_ON_THE_SECOND_DEVICE = re.compile(
    r"-(SBL|PCSBL|EM|adaptive|paper|auto)\b|on_the_host|import_is_light|near_twin|holds_the_factors"
)


@pytest.fixture(autouse=True)
def _back_end(request, monkeypatch):
    if getattr(request, "param", None) == "torch":
        monkeypatch.setattr(library, "load", lambda: library.Missing("hidden by the test", False))
    if getattr(request, "param", None) in ("cuda", "second"):
        # The tests' tensors stay where they are, and every solver does its work on the device.
        there = CUDA if request.param == "cuda" else request.getfixturevalue("second")
        monkeypatch.setattr(
            devices, "detour", lambda device: (there, "") if device.type == "cpu" else None
        )
        monkeypatch.setattr(solver, "warn", lambda *_: None)


def pytest_generate_tests(metafunc):
    """The solvers' shared tests run with the native kernel, without it, and on other devices."""
    built = isinstance(library.load(), library.Library)
    ends = [*["native"] * built, "torch", *["cuda"] * torch.cuda.is_available()]
    if (marks := _ON_THE_SECOND_DEVICE.get(metafunc.module.__name__)) is not None:
        ends.append(pytest.param("second", marks=marks))
    if len(ends) > 1 and metafunc.module.__name__ in _ON_BOTH_BACK_ENDS:
        metafunc.parametrize("_back_end", ends, indirect=True)


def pytest_collection_modifyitems(items):
    def left_out(item):
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("_back_end") in ("cuda", "second") and given.get("message") == "one device":
            return True  # The detour moves y and H to one device before they are checked.
        if given.get("_back_end") == "second":
            return bool(_NOT_ON_THE_SECOND_DEVICE.search(item.name))
        without = str(given.get("name")) in _WITHOUT_A_KERNEL or "on_the_host" in item.name
        return given.get("_back_end") == "native" and without

    items[:] = [item for item in items if not left_out(item)]


@pytest.fixture(params=["cpu", *(["cuda"] if torch.cuda.is_available() else [])])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def second():
    """A device that computes on the CPU and refuses what CUDA refuses."""
    with second_device.running() as device:
        yield device


@pytest.fixture
def pooled_at_any_size(monkeypatch):
    monkeypatch.setattr(costs.Sizes, "pays", lambda sizes, _: sizes.snapshots <= sizes.shape[0])
    monkeypatch.setattr(costs.Sizes, "room", lambda sizes, separable: sizes.shape[1] - 1)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)


@pytest.fixture
def accepted(monkeypatch):
    """Lists, for each problem that the pooled posterior ran, whether its answer was kept."""
    kept, run = [], attempts.WAYS["pooled"]

    def listed(batch, *rest):
        tried = run(batch, *rest)
        if tried.outcome is not None:
            kept.extend([True] * batch.size if tried.left is None else (~tried.left).tolist())
        return tried

    monkeypatch.setitem(attempts.WAYS, "pooled", listed)
    return kept
