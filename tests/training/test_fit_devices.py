"""``fit`` on the second device, which refuses what CUDA refuses."""

from functools import partial

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from second_device import CPU, DEVICE

from torch_dolsbl import BayesDoLSBL, DoLSBL, Kronecker, Operator, UnrolledBayes, UnrolledDoLSBL
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl.training import _devices, _fit, _start, _verdict, fit

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


class Second(CPUAccelerator):
    def setup_device(self, device):
        pass


class Where(Callback):
    def on_train_batch_end(self, trainer, module, *rest):
        self.device = next(module.parameters()).device


def placed_on(device):
    return {"accelerator": Second(), "strategy": SingleDeviceStrategy(device)}


@pytest.fixture
def where(second, monkeypatch, tmp_path):
    """A machine whose card is the second device. It notes where the training ran."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    monkeypatch.setattr(_fit, "_VERDICT_SECONDS", 0)
    monkeypatch.setattr(_devices, "usable", lambda: [DEVICE, CPU])
    monkeypatch.setattr(_start, "_LOG_DOUBTS", (0.0,))
    for solver in BayesDoLSBL, DoLSBL:  # each operation on this device is paid for in Python
        monkeypatch.setattr(_verdict, solver.__name__, partial(solver, tol=0, max_iter=1))
    noted = Where()
    monkeypatch.setattr(_devices, "placed_on", lambda a: placed_on(a) | {"callbacks": [noted]})
    return noted


def run(network, kind, source="x", home=CPU, **options):
    A, B = torch.randn(3, 3), torch.randn(4, 5, dtype=torch.cfloat if kind == "complex" else None)
    F = torch.kron(A.to(B), B)
    x = torch.randn(8, 15) * (torch.rand(8, 15).argsort() < (15 if source == "dense x" else 2))
    given = {"x": x, "y": x.to(F) @ F.T}
    given = {name: a.to(home) for name, a in given.items() if name in source}
    F = F.to(home)
    H = {
        "operator": Operator(F.matmul, F.mH.matmul, F.shape),
        "kronecker": Kronecker(A.to(home), B.to(home)),
        "numpy factors": Kronecker(A.numpy(), B.numpy()),
        "numpy": F.cpu().numpy(),
    }.get(kind, F)
    before = [a.detach().clone() for a in network.state_dict().values()]
    verdict = fit(network, H, **given, steps=1, **options)
    after = [*network.state_dict().values()]
    assert len(after) != len(before) or any(
        (a != b).any() for a, b in zip(after, before, strict=True)
    )
    assert all(a.device == before[0].device and a.isfinite().all() for a in after)
    assert torch.tensor(verdict.nse_db["network after"]).isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("home", [CPU, DEVICE], ids=["cpu", "device"])
@pytest.mark.parametrize(
    ("kind", "source"),
    [
        ("complex", "xy"),
        ("numpy", "dense x"),
        ("numpy factors", "x"),
        ("kronecker", "y"),
        ("operator", "y"),
        ("operator", "dense x"),
    ],
)
def test_every_kind_of_H_trains_on_the_card_and_an_operator_where_it_lives(
    kind, source, home, where
):
    run(UnrolledBayes(1, grid=(3, 5)), kind, source, home)
    assert where.device == (home if kind == "operator" else DEVICE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"learn_scalars": True}, {"learn_prior": True, "learn_context": True}]
)
def test_the_other_network_trains_there_with_every_option(options, where):
    run(UnrolledDoLSBL(2, **options).to(DEVICE), "real", "y", batch_size=3, lr=0.01, snr_db=(5, 20))
    assert where.device == DEVICE


@pytest.mark.slow
def test_a_trainer_on_the_card_reaches_an_operator_on_the_cpu(where):
    trainer = Trainer(
        **placed_on(DEVICE), callbacks=[where], logger=False, enable_checkpointing=False
    )
    run(UnrolledBayes(1), "operator", trainer=trainer)
    assert where.device == DEVICE
