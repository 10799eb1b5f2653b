"""``dolsbl check``: every solver on every device, against torch on the CPU."""

import copy
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import BayesDoLSBL, DoLSBL, Kronecker, UnrolledBayes, UnrolledDoLSBL, __version__, baselines
from .._engine.runtime import devices
from .._experiments.methods import markdown
from .._native import describe, library
from .._problems.synthetic import block_sparse
from .options import device_named

_ANSWERS_DIFFER, _GRADIENTS_DIFFER = 0.01, 0.1
"""Of the median problem in single precision. Rounding alone stays a hundred times below these."""
_SMALL, _TIMED = (20, 60, 3), 64
_FIXED = {"tol": 0.0, "max_iter": 12, "validate": False}


class Case(NamedTuple):
    name: str
    solver: nn.Module
    size: tuple[int, int, int] = _SMALL
    told: bool = False
    """Whether it is given the noise."""
    factored: bool = False
    """Whether H is a ``Kronecker``."""

    @property
    def large(self) -> bool:
        return self.size[0] > 100


def _cases() -> Iterator[Case]:
    bayes = UnrolledBayes()
    for weight in bayes.parameters():
        weight.data += 0.02 * torch.randn_like(weight)
    yield Case("BayesDoLSBL", BayesDoLSBL(method="ep"))
    yield Case("  implicit gradient", BayesDoLSBL(method="ep", gradient="implicit"))
    yield Case("  M > N, L > M", BayesDoLSBL(method="ep"), (40, 24, 50))
    yield Case("  pooled", BayesDoLSBL(method="ep"), (160, 600, 1))
    yield Case("  Kronecker", BayesDoLSBL(method="ep"), (160, 600, 1), factored=True)
    yield Case("DoLSBL", DoLSBL())
    yield Case("  M > N, L > M", DoLSBL(), (40, 24, 50))
    yield Case('  "auto"', DoLSBL("auto"))
    yield Case("  paper", DoLSBL.paper(max_iter=2, tol=0))
    yield Case("UnrolledDoLSBL", UnrolledDoLSBL.pretrained())
    yield Case("UnrolledBayes", bayes.requires_grad_(False))
    for name in "SBL", "PCSBL", "EMDoLTVSBL", "AdaptiveTVSBL":
        yield Case(name, getattr(baselines, name)(max_iter=20, tol=0), told=True)


def _found() -> list[torch.device]:
    names = [f"cuda:{n}" for n in range(torch.cuda.device_count())]
    return [torch.device(a) for a in ("cpu", *names, *["mps"] * torch.backends.mps.is_available())]


def _wait(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def _apart(ours: Tensor, wanted: Tensor) -> float:
    """The median relative difference of the problems, or NaN if any is."""
    ours, wanted = (a.detach().cpu().flatten(1) for a in (ours, wanted))
    return float(((ours - wanted).norm(dim=1) / wanted.norm(dim=1)).median())


def _judged(difference: float, bound: float) -> str:
    return f"{difference:.0e}" if difference <= bound else f"FAILED: {difference:.0e}"


class Trial:
    """One solver's problems on one device. Each method gives a cell of the report."""

    def __init__(self, case: Case, device: torch.device) -> None:
        trials = block_sparse(8, 0, size=case.size, runs=[4, 1], snr_db=25)
        self.case, self.device, self.y, self.x = case, device, trials.y, trials.x
        self.H: Tensor | Kronecker = trials.H
        if case.factored:
            A, B = trials.H[:10, :20], trials.H[10:26, :30]
            self.H, self.y = Kronecker(A, B), torch.kron(A.contiguous(), B.contiguous()) @ trials.x
            self.y = self.y + 0.05 * self.y.std() * torch.randn_like(self.y)
        self.noise_var = trials.noise_var if case.told else None

    def _solver(self, device: torch.device, **options: object) -> Callable[[Tensor], Tensor]:
        solver, H = copy.deepcopy(self.case.solver).to(device), devices.moved(self.H, device)
        vars(solver).update(options)
        return lambda y: solver(y, H, self.noise_var).x

    def _both(self, find: Callable[..., Tensor], bound: float) -> str:
        cpu = torch.device("cpu")
        wanted = find(self._solver(cpu, backend="torch"), self.y)
        ours = find(self._solver(self.device), self.y.to(self.device))
        return _judged(_apart(ours, wanted), bound)

    def answer(self) -> str:
        return self._both(lambda solve, y: solve(y), _ANSWERS_DIFFER)

    def gradient(self) -> str:
        def of(solve: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
            y = y.clone().requires_grad_()
            return torch.autograd.grad((solve(y) * self.x.to(y.device).conj()).real.sum(), y)[0]

        return self._both(of, _GRADIENTS_DIFFER)

    def graph(self) -> str:
        """Capture a call, and replay it on other measurements."""
        if self.device.type != "cuda" or self.case.large:
            return "-"
        most = min(_FIXED["max_iter"], getattr(self.case.solver, "max_iter"))  # noqa: B009
        solve, y = self._solver(self.device, **_FIXED | {"max_iter": most}), self.y.to(self.device)
        with torch.no_grad(), torch.cuda.device(self.device):
            graph, side, held = torch.cuda.CUDAGraph(), torch.cuda.Stream(), y.flip(0)
            side.wait_stream(torch.cuda.current_stream())
            with torch.cuda.stream(side):
                solve(held)
            torch.cuda.current_stream().wait_stream(side)
            with torch.cuda.graph(graph, stream=side):
                x = solve(held)
            held.copy_(y)
            graph.replay()
            return _judged(_apart(x, solve(y)), _ANSWERS_DIFFER)

    def time(self) -> str:
        solve, y = self._solver(self.device), self.y.repeat(_TIMED // 8, 1, 1).to(self.device)
        for _ in range(2):  # the first call sets up what later ones reuse
            _wait(self.device)
            started = time.perf_counter()
            solve(y)
            _wait(self.device)
        return f"{1e3 * (time.perf_counter() - started):.1f}"


def _cell(step: Callable[[], str], errors: list[str]) -> str:
    try:
        return step()
    except Exception as error:  # whatever a device raises belongs in the report
        errors.append(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}")
        return f"FAILED: error {len(errors)}"


def _title(device: torch.device) -> str:
    if device.type == "cuda":
        return f"{device}, {torch.cuda.get_device_name(device)}, against torch on the CPU"
    if device.type == "cpu":
        return (
            "cpu, the kernel against torch"
            if library.usable()
            else "cpu, with no kernel to compare"
        )
    found = devices.detour(device)
    return f"{device}, against torch on the CPU" + ("" if found is None else f". {found[1]}")


def check(names: list[str] | None) -> None:
    chosen, failed = [device_named(name) for name in names] if names else _found(), 0
    print(f"torch-dolsbl {__version__}, back end: {describe()}; torch {torch.__version__}", end="")
    print(f", CUDA {torch.version.cuda}; Python {platform.python_version()}, {platform.platform()}")
    header = ["solver", "x differs by", "gradient", "CUDA graph", f"ms for a batch of {_TIMED}"]
    for device in chosen:
        rows, errors = [], list[str]()
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            torch.default_generator.manual_seed(0)
            for case in _cases():
                trial = Trial(case, device)
                steps = trial.answer, trial.gradient, trial.graph, trial.time
                rows.append([case.name, *(_cell(step, errors) for step in steps)])
        print(f"\n{_title(device)}\n\n{markdown(header, rows)}", flush=True)
        for number, error in enumerate(errors, 1):
            print(f"error {number}: {error}")
        failed += sum(cell.startswith("FAILED") for row in rows for cell in row)
    if failed:
        raise ValueError(f"{failed} checks failed; please report the text above")
    print("All checks passed.")
