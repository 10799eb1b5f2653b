"""What release 0.1.0 saved still opens and works, and programs written against it still run.

Commit 420c931 wrote every file in ``data/released``. They are never made again.
"""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import torch
from helpers import BASELINES, relative_error

from torch_dolsbl import DoLSBL, Result, UnrolledDoLSBL, doa
from torch_dolsbl._cli import main
from torch_dolsbl._math.differences import Differences

RELEASED = Path(__file__).parent / "data" / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())
ANSWERS = torch.load(RELEASED / "answers.pt", weights_only=True)
Y, H, X = ANSWERS["y"], ANSWERS["H"], ANSWERS["x"]


def unpickled(name):
    return torch.load(RELEASED / f"{name}.pt", weights_only=False)


@pytest.mark.parametrize(
    "name", ["default", "auto", "grid", "wideband", "paper", "SBL", "PCSBL", "EM", "adaptive"]
)
def test_a_pickled_solver_works(name):
    solver = unpickled("solvers")[name]
    assert type(solver).__name__ in repr(solver)
    assert relative_error(solver(Y, H, 0.003 if name in BASELINES else None).x, X[name]) < 0.01


@pytest.mark.parametrize("name", ["perturbed", "untrained"])
def test_a_pickled_network_gives_what_it_gave_and_can_be_saved(name, tmp_path):
    network = unpickled("networks")[name]
    assert isinstance(network, UnrolledDoLSBL)
    network.save(tmp_path / "w.npz")
    for twin in network, UnrolledDoLSBL.load(tmp_path / "w.npz"):
        assert relative_error(twin(Y, H).x, X[name]) < 1e-6


def test_a_pickled_layer_works_and_learns():
    layer = unpickled("layer")
    x = layer(Y)
    assert relative_error(x, X["default"]) < 0.01
    x.abs().sum().backward()
    assert layer.weight.grad.any()


def test_a_saved_result_opens_whole_with_or_without_running_code():
    with torch.serialization.safe_globals([Result]):
        safely = torch.load(RELEASED / "result.pt", weights_only=True)
    for result in safely, unpickled("result"):
        assert type(result) is Result
        assert torch.equal(result.x, X["default"])
        assert result.converged.tolist() == [True, True]


def test_a_saved_spectrum_opens():
    spectrum = unpickled("spectrum")
    assert isinstance(spectrum, doa.Spectrum)
    angle, _, _, _ = spectrum.sources[0]
    assert angle == spectrum.sources[0].angle_deg == pytest.approx(30, abs=0.5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_a_checkpoint_loads_exports_and_resumes(tmp_path):
    from lightning import Trainer

    from torch_dolsbl.training import Scene, SyntheticData, UnrolledTraining

    path = RELEASED / "checkpoint.ckpt"
    module = UnrolledTraining.load_from_checkpoint(path)
    assert main(["export", str(path), str(tmp_path / "w.npz")]) == 0
    for network in module.network, UnrolledDoLSBL.load(tmp_path / "w.npz"):
        assert relative_error(network(Y, H).x, X["checkpoint"]) < 1e-6

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=22, limit_val_batches=0, accelerator="cpu", **quiet)
    data = SyntheticData([Scene(rows=(12, 12), columns=(40, 40))], batch_size=2)
    trainer.fit(UnrolledTraining(2, True, True), data, ckpt_path=path)
    assert trainer.global_step == 22


def test_the_shipped_weights_of_that_release_give_what_they_gave():
    network = UnrolledDoLSBL.pretrained("v1")
    assert relative_error(network(Y, H).x, X["shipped"]) < 1e-6


@pytest.mark.parametrize("module", INTERFACE["names"])
def test_no_public_name_is_gone(module):
    assert set(INTERFACE["names"][module]) <= set(pkgutil.resolve_name(module).__all__)


@pytest.mark.parametrize("name", INTERFACE["fields"])
def test_tuples_unpack_as_they_did(name):
    assert list(pkgutil.resolve_name(name)._fields) == INTERFACE["fields"][name]


@pytest.mark.parametrize("name", INTERFACE["calls"])
def test_every_released_call_still_binds(name):
    now = dict(inspect.signature(pkgutil.resolve_name(name)).parameters)
    order = list(now)
    for place, text in enumerate(INTERFACE["calls"][name]):
        key, kind, *default = text.split(" ", 2)
        parameter = now.pop(key)
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (order[place], parameter.kind.name) == (key, kind)
        assert default in ([], [repr(parameter.default)])
    assert all(added.default is not added.empty for added in now.values())


@pytest.mark.parametrize("command", ["demo", "solve", "doa", "reproduce"])
def test_no_flag_is_gone(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(INTERFACE["flags"][command]) <= set(words)


def test_the_first_manuals_recipe_for_a_ring_still_runs():
    class Ring(Differences):
        def __call__(self, z):
            return z.roll(-1, -1) - z

        def adjoint(self, v):
            return v.roll(1, -1) - v

    solver = DoLSBL(2.0)
    solver._differences = Ring()
    turned = solver(Y, H.roll(11, -1)).x.roll(-11, -2)
    assert relative_error(turned, solver(Y, H).x) < 1e-8
