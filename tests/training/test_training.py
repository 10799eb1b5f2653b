"""Data, training runs, and prediction over several processes."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
import yaml
from conftest import ROOT
from helpers import relative_error, small
from lightning import Callback, Trainer

from torch_dolsbl import DoLSBL, UnrolledDoLSBL
from torch_dolsbl._cli import main
from torch_dolsbl.training import Scene, SyntheticData, UnrolledTraining, predict

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

TINY = {"rows": (10, 12), "columns": (24, 30), "snapshots": (1, 3)}
SMOKE = ["--config", str(ROOT / "configs" / "smoke.yaml"), "--trainer.accelerator=cpu"]
SMOKE += ["--trainer.limit_test_batches=0"]
SYNTHETIC = [a for a in sorted((ROOT / "configs").glob("*.yaml")) if a.stem != "signals"]


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Seen(Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, sample, index):
        self.batches.append(float(sample.noise_var.sum()))


def fit(module, data, steps, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", **quiet, **options).fit(
        module, data
    )


def last(version):
    return f"runs/smoke/version_{version}/checkpoints/last.ckpt"


def two_processes(*arguments):
    script, env = (
        Path(__file__).with_name("two_processes.py"),
        {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])},
    )
    subprocess.run(
        [sys.executable, script, *arguments], check=True, timeout=200, env=os.environ | env
    )


@pytest.mark.parametrize("path", SYNTHETIC, ids=lambda p: p.stem)
@pytest.mark.slow
def test_every_recipe_runs_and_is_synthetic(path):
    short = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0", "--data.batch_size=2"]
    assert main(["train", "fit", "--config", str(path), *short, *SMOKE[2:]]) == 0
    for scene in yaml.safe_load(path.read_text())["data"]["scenes"]:
        assert "." not in scene["signal"] + scene.get("dictionary", "")


@pytest.mark.parametrize("flag", ["--model.layers=2", "--model.learn_prior=false"])
@pytest.mark.slow
def test_one_flag_changes_the_default_recipes_network(flag, capsys):
    warnings.filterwarnings("always", ".*starting afresh")
    short = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0", "--data.batch_size=2"]
    assert main(["train", "fit", "--config", "default", flag, *short, *SMOKE[2:]]) == 0
    assert "starting afresh" in capsys.readouterr().err


def test_no_batch_repeats_and_workers_change_nothing():
    runs = []
    for workers in 0, 2:
        data, seen = SyntheticData([Scene(**TINY)], 2, 4, num_workers=workers), Seen()
        fit(UnrolledTraining(layers=2), data, 6, callbacks=[seen], limit_train_batches=4)
        held_out = (*data.val_dataloader(), *data.test_dataloader())
        runs.append(seen.batches + [float(sample.noise_var.sum()) for sample in held_out])
    assert runs[0] == runs[1]
    assert len(set(runs[0])) == 6 + 4 + 4


@pytest.mark.slow
def test_fit_resume_validate_test_and_export(capsys):
    assert main(["train", "fit", *SMOKE]) == 0
    assert main(["train", "fit", *SMOKE, "--trainer.max_steps=27"]) == 0
    assert torch.load(last(1), weights_only=True)["global_step"] == 27
    assert main(["train", "fit", *SMOKE, "--ckpt_path", last(1)]) == 0
    for version in 0, 2:
        assert main(["export", last(version), f"{version}.npz"]) == 0
    whole, resumed = (UnrolledDoLSBL.load(f"{v}.npz").state_dict() for v in (0, 2))
    torch.testing.assert_close(resumed, whole, rtol=0, atol=0)
    assert {"metrics.csv", "schedule.png"} <= set(os.listdir("runs/smoke/version_0"))

    def loss(stage, *more):
        assert main(["train", stage, *SMOKE[:-1], *more]) == 0
        newest = max(Path("runs/smoke").iterdir(), key=lambda p: int(p.name.split("_")[1]))
        table = np.genfromtxt(newest / "metrics.csv", delimiter=",", names=True)
        return table["val_loss" if stage == "validate" else "test_loss"]

    for stage in "validate", "test":
        assert loss(stage, "--ckpt_path", last(0)) < loss(stage) - 0.05


@pytest.mark.slow
def test_the_checkouts_entry_point_evaluates_weights():
    line = [sys.executable, "-m", "train", "evaluate", "pretrained", "--trials", "2"]
    table = subprocess.check_output(line, cwd=ROOT, text=True)
    row = next(row for row in table.splitlines() if row.startswith("| 30 dB"))
    assert abs(float(row.split("|")[3].split("/")[0])) < 1


def test_double_precision():
    assert main(["train", "fit", *SMOKE, "--trainer.precision=64", "--trainer.max_steps=20"]) == 0
    assert main(["export", last(0), "w.npz"]) == 0
    network = UnrolledDoLSBL.load("w.npz")
    assert network.tau.dtype == torch.float64
    assert network.priors[0].write.any()


def test_fine_tuning_starts_from_the_shipped_weights():
    module = UnrolledTraining(learn_scalars=True, learn_prior=True, start_from="pretrained")
    torch.testing.assert_close(
        module.network.state_dict(), UnrolledDoLSBL.pretrained().state_dict()
    )
    assert all(parameter.requires_grad for parameter in module.parameters())
    with pytest.raises(ValueError, match="needs layers=10"):
        UnrolledTraining(layers=3, start_from="pretrained")


@pytest.mark.parametrize("learn_context", [False, True])
def test_training_from_the_first_weights_starts_where_they_are(learn_context):
    module = UnrolledTraining(10, True, True, start_from="v1", learn_context=learn_context)
    y, H, *_ = small()
    assert module.network.learn_context == learn_context
    assert relative_error(module.network(y, H).x, UnrolledDoLSBL.pretrained("v1")(y, H).x) < 1e-6


def test_noise_alone_trains():
    module = UnrolledTraining(2, True, True, learn_context=True)
    fit(module, SyntheticData([Scene("noise", **TINY)], 4), 12)
    y, H = torch.randn(32, 11, 2), torch.randn(11, 27)
    assert module.skipped == 0
    assert module.network(y, H).x.norm() < module.before()(y, H).x.norm() / 2


@pytest.mark.parametrize("spoil", [lambda a: a * torch.nan, lambda a: a + torch.inf])
def test_a_bad_loss_never_reaches_the_weights(spoil):
    class Spoiled(UnrolledTraining):
        def _loss(self, *given):
            return spoil(super()._loss(*given))

    module = Spoiled(layers=1)
    with pytest.raises(FloatingPointError, match="not finite"):
        fit(module, SyntheticData([Scene(**TINY)], 1), 100, gradient_clip_val=1.0)
    torch.testing.assert_close(module.network.state_dict(), UnrolledDoLSBL(1).state_dict())


@pytest.mark.slow
def test_two_ranks_see_different_data_and_end_with_equal_weights():
    ddp = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_steps=20"]
    two_processes("fit", *SMOKE, *ddp)
    (first, weights), (second, others) = (torch.load(f"fit{rank}.pt") for rank in (0, 1))
    assert len({*first, *second}) == 40
    torch.testing.assert_close(weights, others, rtol=0, atol=0)
    assert weights["network.priors.0.write"].any()


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork"])
@pytest.mark.slow
def test_predict_on_two_processes(strategy):
    two_processes(strategy)
    trials = small(7, shared_H=False)
    assert relative_error(torch.load("predict0.pt"), DoLSBL()(trials.y, trials.H).x) < 1e-9
    assert sorted(len(Path(f"solved{rank}.txt").read_text()) for rank in (0, 1)) == [3, 4]


def test_predict_on_one_process():
    trials, network = small(5), UnrolledDoLSBL.pretrained()
    problem = trials.y, trials.H, torch.linspace(0.01, 0.1, 5)
    torch.testing.assert_close(predict(network, *problem, batch_size=2), network(*problem))


@pytest.mark.parametrize("precision", ["64-true", "32-true", "bf16-true", "bf16-mixed"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_predict_leaves_the_solver_as_it_is(precision, dtype):
    (y, H, *_), network = small(3, double=False), UnrolledDoLSBL.pretrained().to(dtype)
    expected = network(y, H)
    trainer = Trainer(precision=precision, accelerator="cpu", logger=False)
    torch.testing.assert_close(predict(network, y, H, trainer=trainer), expected, rtol=0, atol=0)
    assert (network.tau.dtype, network.training) == (dtype, False)
    assert torch.equal(network(y, H).x, expected.x)


@pytest.mark.parametrize("kind", [torch.clone, torch.nn.Parameter])
@pytest.mark.parametrize("shape", [(5,), (5, 2), (1, 2), ()])
def test_predict_with_options_for_each_problem(shape, kind):
    y, H, *_ = small(10)
    y = y.unflatten(0, (5, 2)) if len(shape) == 2 else y[:5]
    tau = kind(0.2 + torch.rand(shape).double())
    solver = DoLSBL(tau, a0=-0.3 * torch.rand(shape), max_iter=15, tol=0)
    assert relative_error(predict(solver, y, H, batch_size=2).x, solver(y, H).x.detach()) < 1e-8
    assert solver.tau is tau


def test_predict_with_a_matrix_that_is_too_large_to_be_dense():
    H, solver = scipy.sparse.eye(1500, format="csr"), DoLSBL(max_iter=3, tol=0)
    y = 0.01 * torch.randn(2, 1500, 1).double()
    y[:, 7:12] += 1
    x = predict(solver, y, H, batch_size=1).x
    assert relative_error(x, solver(y, H).x) < 1e-6
    assert relative_error(x, y) < 0.3
