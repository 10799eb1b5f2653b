"""``dolsbl train`` as a user meets it: recipes, resuming, signals, devices and the verdict."""

import csv
import inspect
import os
import re
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT
from lightning import Callback, Trainer
from lightning.fabric.accelerators import MPSAccelerator as FabricMPS
from lightning.pytorch.accelerators import MPSAccelerator
from scipy.io import savemat

from torch_dolsbl import DoLSBL, UnrolledDoLSBL
from torch_dolsbl._cli import main, train
from torch_dolsbl.training import SyntheticData, UnrolledTraining, predict
from torch_dolsbl.training._module import network_of
from torch_dolsbl.training._verdict import AFTER, BEFORE, Score, verdict

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

RECIPE = """\
# A tiny run, ρ and all.
model: {layers: 2, learn_scalars: true, decay_steps: 8}
data:
  batch_size: 4
  val_batches: 3
  scenes: [{rows: [12, 12], columns: [30, 30], snapshots: [3, 3], condition: [1e1, 1e3]}]
trainer:
  max_steps: 6
  limit_val_batches: 0
  limit_test_batches: 0
  logger: false
  enable_progress_bar: false
  enable_model_summary: false
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: out, every_n_train_steps: 4, save_last: true}
"""
LAST = "out/last.ckpt"


@pytest.fixture(autouse=True)
def _with_a_recipe(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch_dolsbl._plots.save", lambda *_: None)
    monkeypatch.setattr("torch_dolsbl._plots.schedule", lambda *_: None)
    Path("tiny.yaml").write_text(RECIPE, encoding="utf-8")


def fit(*flags):
    return main(["train", "fit", "--config", "tiny.yaml", *flags])


def saved(path=LAST):
    return torch.load(path, weights_only=True)


def error_of(capsys):
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "error" in line)
    return line


class Terminate(Callback):
    def on_train_batch_start(self, trainer, module, sample, index):
        if index == 2:
            os.kill(os.getpid(), signal.SIGTERM)


def test_a_run_names_its_checkpoint_exports_beside_it_and_is_judged_from_its_start(capsys):
    assert fit("--trainer.max_steps=3", "--trainer.limit_test_batches=3") == 0
    first = capsys.readouterr().out
    assert fit("--ckpt_path", LAST, "--trainer.limit_test_batches=3") == 0
    out = capsys.readouterr().out
    checkpoint, weights = re.search(r"Checkpoint: (.*)\nWeights: +(.*)", out).groups()
    assert Path(checkpoint).samefile(LAST)
    assert Path(weights).samefile("out/last.npz")
    assert torch.equal(UnrolledDoLSBL.load(weights).tau, network_of(Path(LAST)).tau)

    def mean(name, text):
        return float(re.search(rf"^{name} +(\S+) dB", text, re.M)[1])

    assert mean(BEFORE, out) == mean(BEFORE, first) > mean(AFTER, first) > mean(AFTER, out)
    assert "On 12 held-out problems" in out
    assert max(mean("DoLSBL", out), mean("BayesDoLSBL", out)) < -5
    assert re.search(r"did not pay: the network is \S+ dB behind (Bayes)?DoLSBL", out)


@pytest.mark.parametrize(
    ("before", "rival", "scatter", "words"),
    [
        (2, 1, 0, "paid: the network is 1.00 dB ahead of the next best, DoLSBL"),
        (2, -6, 0, "did not pay: the network is 6.00 dB behind DoLSBL"),
        (-1, 3, 0, "did not pay: the network is 1.00 dB behind the network before"),
        (0.05, 3, 0, "did not pay: the network is only 0.05 dB ahead"),
        (2, 1, 5, "did not pay: the network is only 1.00 dB ahead"),
    ],
)
def test_the_verdict(before, rival, scatter, words):
    after, signs = torch.linspace(-20, -10, 8), torch.tensor([1, -1] * 4)
    errors = {BEFORE: after + before, AFTER: after, "DoLSBL": after + rival + scatter * signs}
    assert words in verdict({name: Score(nse, 1.0) for name, nse in errors.items()})


def test_the_manuals_fine_tuning_runs_as_written(capsys):
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    recipe, line = re.search(
        r"```yaml\n(.*?)```\s*```console\n.*?dolsbl (train fit --config finetune .*?) +#",
        page,
        re.S,
    ).groups()
    Path("mine.yaml").write_text(recipe)
    rng = np.random.default_rng(0)
    savemat("data.mat", {"H": rng.normal(size=(10, 24))})
    np.save("examples.npy", rng.normal(size=(20, 24)) * (rng.random((20, 24)) < 0.15))
    assert main([*line.split(), "--trainer.max_steps=3", "--data.val_batches=2"]) == 0
    assert "On 32 held-out problems" in capsys.readouterr().out
    tuned = UnrolledDoLSBL.load("runs/finetune/version_0/checkpoints/last.npz")
    assert 0 < (tuned.tau / UnrolledDoLSBL.pretrained().tau).log().abs().max() < 0.05


def test_resuming_applies_an_option_or_refuses_it(capsys):
    assert fit("--trainer.max_steps=2", "--model.noise_weight=0.3") == 0
    before = saved()["state_dict"]["network.log_tau"]
    assert fit("--ckpt_path", LAST, "--model.layers=3") == 1
    assert "model.layers is 3, but 2 in the checkpoint" in error_of(capsys)

    assert fit("--ckpt_path", LAST, "--model.lr=0", "--trainer.max_steps=3") == 0
    assert torch.equal(saved()["state_dict"]["network.log_tau"], before)
    assert fit("--ckpt_path", LAST, "--model.lr=0.123", "--model.decay_steps=12") == 0
    assert saved()["optimizer_states"][0]["param_groups"][0]["lr"] == pytest.approx(0.123 * 0.505)
    assert saved()["hyper_parameters"]["lr"] == 0.123
    assert saved()["hyper_parameters"]["noise_weight"] == 0.3


@pytest.mark.parametrize("save_last", ["true", "false", "link"])
def test_runs_that_share_a_folder_keep_their_own_checkpoints(save_last, capsys):
    keep = f"--trainer.callbacks.init_args.save_last={save_last}"
    assert fit(keep) == 0
    first = {path: path.read_bytes() for path in Path("out").iterdir()}
    assert fit(keep, "--trainer.max_steps=5") == 0
    assert first == {path: path.read_bytes() for path in first}
    assert "last-v1.npz" in capsys.readouterr().out
    steps = [saved(f"out/{n}.ckpt")["global_step"] for n in ("last", "last-v1", "epoch=0-step=4")]
    assert steps == [6, 5, 4]


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
@pytest.mark.parametrize("accumulate", [1, 2])
def test_sigterm_leaves_a_checkpoint_that_resumes_and_a_status(accumulate, capsys):
    batches, handler = f"--trainer.accumulate_grad_batches={accumulate}", signal.getsignal(15)
    with pytest.raises(SystemExit) as stop:
        fit(batches, f"--trainer.callbacks+={__name__}.Terminate")
    assert stop.value.code == 143
    assert signal.getsignal(15) is handler
    assert saved()["global_step"] == 4 - accumulate
    assert (
        fit(batches, *re.search(r"add (--ckpt_path) (.*)", capsys.readouterr().out).groups()) == 0
    )
    assert fit(batches) == 0
    whole = saved("out/last-v1.ckpt")["state_dict"]
    torch.testing.assert_close(saved()["state_dict"], whole, rtol=0, atol=0)


class Spoil(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 6:
            module.network.log_tau.data[0] = torch.inf


def test_weights_that_are_not_finite_are_never_written(capsys):
    assert fit("--trainer.precision=16-true") == 1
    assert "use 32" in error_of(capsys)
    assert fit(f"--trainer.callbacks+={__name__}.Spoil") == 1
    assert "log_tau is not finite" in error_of(capsys)
    assert {saved(path)["global_step"] for path in Path("out").iterdir()} == {4}


def test_a_mac_computes_on_its_cpu(monkeypatch, capsys):
    for accelerator in MPSAccelerator, FabricMPS:
        monkeypatch.setattr(accelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(
        "lightning.fabric.accelerators.mps._get_all_available_mps_gpus", lambda: [0]
    )
    assert Trainer(logger=False).strategy.root_device.type == "mps"
    assert fit() == 0
    assert fit("--trainer.accelerator=mps") == 1
    assert "set trainer.accelerator to cpu" in error_of(capsys)
    y, H, solver = torch.randn(2, 6, 2), torch.randn(6, 9), DoLSBL(max_iter=3, tol=0)
    torch.testing.assert_close(predict(solver, y, H).x, solver(y, H).x)


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_a_recipe_from_windows(encoding):
    Path("tiny.yaml").write_bytes(RECIPE.replace("\n", "\r\n").encode(encoding))
    assert fit() == 0
    assert saved()["global_step"] == 6


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("lr: 0.1", "did you mean model.lr?"),
        ("trainer: {max_step: 3}", "did you mean trainer.max_steps?"),
        ("model: {lr: fast}", "model.lr must be a number, got fast"),
        ("model: 3", "model must hold options"),
        ("model:\n\tlr: 1", "line 2: a tab"),
        ("model: {lr: 1}\nmodel: {layers: 2}", "line 2: model stands twice"),
        ("data: {scenes: [{}, {rowz: [1, 2]}]}", "did you mean data.scenes[1].rows?"),
        ("data: {scenes: [{rows: 40}]}", "data.scenes[0].rows must be a range"),
        ("data: {scenes: [{signal: blok}]}", "data.scenes[0]: signal must be one of"),
        ("data: {scenes: {signal: blocks}}", "start each scene with a dash"),
        ("trainer: {logger: {class_path: no.Such}}", "trainer.logger: in 'no.Such': No module"),
        ("\x00\x01\x02", "is not text"),
    ],
)
def test_a_mistake_in_a_recipe_is_one_short_line(text, words, capsys):
    Path("tiny.yaml").write_text(text)
    assert fit() == 1
    line = error_of(capsys)
    assert words in line
    assert len(line) < 200


def test_a_later_recipes_scenes_replace_the_earlier_ones(capsys):
    Path("second.yaml").write_text("data: {scenes: [{signal: smooth}]}")
    with pytest.raises(SystemExit, match="0"):
        fit("--config", "second.yaml", "--print_config")
    assert re.search(r"rows:\s+- 40", capsys.readouterr().out)


def test_help_and_mistyped_flags_need_no_lightning(capsys):
    code = """
import sys
from torch_dolsbl._cli import main
assert main(["train", "fti"]) == main(["train", "fit", "--model.lrr=1"]) == 1
try:
    main(["train", "fit", "--help"])
finally:
    assert "lightning" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0
    assert "did you mean --model.lr?" in done.stderr
    for section, owner in ("model", UnrolledTraining), ("data", SyntheticData):
        options = list(inspect.signature(owner).parameters)
        assert train._SECTIONS[section].split() == options
        assert all(option in done.stdout for option in options)
    assert fit("--trainer.max_stesp=1") == 1
    assert "did you mean trainer.max_steps?" in error_of(capsys)


LOGGED = [
    "--trainer.logger.save_dir=logs",
    "--trainer.logger.name=run",
    "--trainer.log_every_n_steps=1",
    "--trainer.val_check_interval=4",
    "--trainer.limit_test_batches=0",
]


def curves(version):
    with open(f"logs/run/version_{version}/metrics.csv", encoding="utf-8") as file:
        return [{k: float(a) for k, a in row.items() if a} for row in csv.DictReader(file)]


def test_the_curves_start_before_the_first_step_and_go_on_after_resuming(capsys):
    assert main(["train", "fit", "--config", "smoke", *LOGGED, "--trainer.max_steps=4"]) == 0
    last = "logs/run/version_0/checkpoints/last.ckpt"
    resume = "--trainer.max_steps=8", "--ckpt_path", last
    assert main(["train", "fit", "--config", "smoke", *LOGGED, *resume]) == 0
    first, both = curves(0), curves(1)
    assert first[0]["step"] == 0
    assert "val_nse_db" in first[0]
    assert "train_loss" not in first[0]
    assert both[: len(first)] == first
    assert [row["step"] for row in both if "val_nse_db" in row][:2] == [0, 3]
    assert "val_nse_db" in both[-1]
    steps = [row for row in both if "lr" in row]
    assert len(steps) == 8
    assert all(a["step"] < b["step"] for a, b in pairwise(steps))
    assert steps[0]["lr"] > steps[-1]["lr"] > 0
    start = UnrolledDoLSBL(network_of(Path(last)).layers)
    for name in "tau", "rho":
        logged = [steps[0][f"{name}_{k + 1}"] for k in range(start.layers)]
        assert logged == pytest.approx(getattr(start, name).tolist())
        assert steps[-1][f"{name}_1"] != steps[0][f"{name}_1"]
    assert "\r" not in capsys.readouterr().out
