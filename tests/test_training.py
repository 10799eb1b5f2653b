"""Data, training runs, and prediction over several processes."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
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
    script, env = Path(__file__).with_name("two_processes.py"), {"PYTHONPATH": str(ROOT)}
    subprocess.run(
        [sys.executable, script, *arguments], check=True, timeout=200, env=os.environ | env
    )


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_every_recipe_runs_and_is_synthetic(path):
    short = ["--trainer.max_steps=1", "--trainer.limit_val_batches=0", "--trainer.accelerator=cpu"]
    assert main(["train", "fit", "--config", path.stem, *short]) == 0
    for scene in yaml.safe_load(path.read_text())["data"]["scenes"]:
        assert "." not in scene["signal"] + scene.get("dictionary", "")


@pytest.mark.parametrize("dictionary", ["gaussian", "steering"])
@pytest.mark.parametrize("signal", ["blocks", "smooth", "sources"])
def test_a_scene_keeps_its_ranges(signal, dictionary):
    scene, rng = Scene(signal, dictionary, snr_db=(10, 12), **TINY), np.random.default_rng(0)
    y, H, x, gamma, noise_var, _ = scene.draw(rng, 200, 0)
    assert 10 <= H.shape[0] <= 12
    assert 24 <= H.shape[1] <= 30
    assert torch.equal(x[..., 0] != 0, gamma > 0)
    snr = (H @ x).abs().square().mean((1, 2)) / noise_var
    assert ((snr > 10) & (snr < 10**1.2)).all()
    noise = (y - H @ x).abs().square().mean((1, 2)) / noise_var
    assert float(noise.mean()) == pytest.approx(1, abs=0.1)


def test_own_files_are_used_and_their_examples_are_split(tmp_path):
    H, X = np.random.default_rng(0).normal(size=(6, 9)), np.arange(20.0)[:, None] * np.ones(9)
    np.savez("own.npz", H=H, X=X)
    scene = Scene(f"{tmp_path}/own.npz:X", f"{tmp_path}/own.npz:H")
    samples = [scene.draw(np.random.default_rng(0), 200, split) for split in range(3)]
    assert np.array_equal(samples[0].H, H)
    assert [set(s.x[:, 0, 0].tolist()) for s in samples] == [set(range(1, 18)), {18}, {19}]
    np.save("short.npy", X[:, :6])
    with pytest.raises(ValueError, match="9 columns, but each X has 6 rows"):
        Scene(f"{tmp_path}/short.npy", f"{tmp_path}/own.npz:H")


@pytest.mark.parametrize(
    "options", [{"rows": (9, 3)}, {"signal": "block"}, {"real": 2}, {"runs": [400]}, {"weight": 0}]
)
def test_a_bad_scene(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Scene(**options)


def test_no_batch_repeats_and_workers_change_nothing():
    runs = []
    for workers in 0, 2:
        data, seen = SyntheticData([Scene(**TINY)], 2, 4, num_workers=workers), Seen()
        fit(UnrolledTraining(layers=2), data, 6, callbacks=[seen], limit_train_batches=4)
        held_out = (*data.val_dataloader(), *data.test_dataloader())
        runs.append(seen.batches + [float(sample.noise_var.sum()) for sample in held_out])
    assert runs[0] == runs[1]
    assert len(set(runs[0])) == 6 + 4 + 4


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
        assert main(["train", stage, *SMOKE, *more]) == 0
        newest = max(Path("runs/smoke").iterdir(), key=lambda p: int(p.name.split("_")[1]))
        table = np.genfromtxt(newest / "metrics.csv", delimiter=",", names=True)
        return table["val_loss" if stage == "validate" else "test_loss"]

    for stage in "validate", "test":
        assert loss(stage, "--ckpt_path", last(0)) < loss(stage) - 0.05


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
    assert torch.equal(module.network.tau, UnrolledDoLSBL.pretrained().tau)
    with pytest.raises(ValueError, match="needs layers=10"):
        UnrolledTraining(layers=3, start_from="pretrained")


@pytest.mark.parametrize("spoil", [lambda a: a * torch.nan, lambda a: a + torch.inf])
def test_a_bad_loss_never_reaches_the_weights(spoil):
    class Spoiled(UnrolledTraining):
        def _loss(self, sample, stage):
            return spoil(super()._loss(sample, stage))

    module = Spoiled(layers=1)
    with pytest.raises(FloatingPointError, match="not finite"):
        fit(module, SyntheticData([Scene(**TINY)], 1), 100, gradient_clip_val=1.0)
    torch.testing.assert_close(module.network.state_dict(), UnrolledDoLSBL(1).state_dict())


def test_two_ranks_see_different_data_and_end_with_equal_weights():
    ddp = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_steps=20"]
    two_processes("fit", *SMOKE, *ddp)
    (first, weights), (second, others) = (torch.load(f"fit{rank}.pt") for rank in (0, 1))
    assert len({*first, *second}) == 40
    torch.testing.assert_close(weights, others, rtol=0, atol=0)
    assert weights["network.priors.0.write"].any()


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork"])
def test_predict_on_two_processes(strategy):
    two_processes(strategy)
    trials = small(7, shared_H=False)
    assert relative_error(torch.load("predict0.pt"), DoLSBL()(trials.y, trials.H).x) < 1e-9
    assert sorted(len(Path(f"solved{rank}.txt").read_text()) for rank in (0, 1)) == [3, 4]


def test_predict_on_one_process():
    trials, network = small(5), UnrolledDoLSBL.pretrained()
    problem = trials.y, trials.H, torch.linspace(0.01, 0.1, 5)
    torch.testing.assert_close(predict(network, *problem, batch_size=2), network(*problem))
