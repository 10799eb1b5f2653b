"""What each release saved still opens and works, and programs written against it still run.

Commit 420c931 wrote every file in ``data/released/0.1.0``, and bee487b those in ``0.2.0``. They are
never made again.
"""

import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from helpers import BASELINES, relative_error

from torch_dolsbl import DoLSBL, Explanation, Result, UnrolledDoLSBL, doa
from torch_dolsbl._cli import main

RELEASED = Path(__file__).parent / "data" / "released"
RELEASES = "0.1.0", "0.2.0"
ANSWERS = {r: torch.load(RELEASED / r / "answers.pt", weights_only=True) for r in RELEASES}
Y, H = ANSWERS["0.1.0"]["y"], ANSWERS["0.1.0"]["H"]
X = {release: answers["x"] for release, answers in ANSWERS.items()}
INTERFACES = {r: json.loads((RELEASED / r / "interface.json").read_text()) for r in RELEASES}
each_release = pytest.mark.parametrize("release", RELEASES)


def unpickled(release, name):
    return torch.load(RELEASED / release / f"{name}.pt", weights_only=False)


def each(part):
    """Parametrize over the entries of one part of every release's interface."""
    entries = {f"{r} {k}": (k, v) for r in RELEASES for k, v in INTERFACES[r][part].items()}
    return pytest.mark.parametrize(("name", "released"), entries.values(), ids=entries)


@each_release
def test_each_pickled_solver_works(release):
    solvers = unpickled(release, "solvers")
    assert len(solvers) >= 9
    for name, solver in solvers.items():
        assert type(solver).__name__ in repr(solver)
        x = solver(Y, H, 0.003 if name in BASELINES else None).x
        assert relative_error(x, X[release][name]) < 0.01, name


@each_release
@pytest.mark.parametrize("name", ["perturbed", "untrained"])
def test_a_pickled_network_gives_what_it_gave_and_can_be_saved(release, name, tmp_path):
    network = unpickled(release, "networks")[name]
    assert isinstance(network, UnrolledDoLSBL)
    network.save(tmp_path / "w.npz")
    for twin in network, UnrolledDoLSBL.load(tmp_path / "w.npz"):
        assert relative_error(twin(Y, H).x, X[release][name]) < 1e-6


def test_weights_of_version_2_give_what_they_gave():
    network = UnrolledDoLSBL.load(RELEASED / "0.2.0" / "weights.npz")
    assert relative_error(network(Y, H).x, X["0.2.0"]["perturbed"]) < 1e-6


def test_a_pickled_layer_keeps_its_operator():
    assert relative_error(unpickled("0.2.0", "operator_layer")(Y), X["0.2.0"]["default"]) < 0.01


@pytest.mark.parametrize(("release", "solver"), [("0.1.0", "default"), ("0.2.0", "bayes")])
def test_a_pickled_layer_works_and_learns(release, solver):
    layer = unpickled(release, "layer")
    x = layer(Y)
    assert relative_error(x, X[release][solver]) < 0.01
    x.abs().sum().backward()
    assert layer.weight.grad.any()


def test_a_saved_explanation_opens_whole_with_or_without_running_code():
    with torch.serialization.safe_globals([Explanation, Result]):
        safely = torch.load(RELEASED / "0.2.0" / "explanation.pt", weights_only=True)
    for found in safely, unpickled("0.2.0", "explanation"):
        assert type(found) is Explanation
        assert "p_active" in repr(found)
        assert torch.equal(found.result.x, X["0.2.0"]["bayes"])
        assert torch.equal(found.p_active, ANSWERS["0.2.0"]["p_active"])
        assert torch.equal(found.sensor_noise, ANSWERS["0.2.0"]["sensor_noise"])


@each_release
def test_a_saved_result_opens_whole_with_or_without_running_code(release):
    with torch.serialization.safe_globals([Result]):
        safely = torch.load(RELEASED / release / "result.pt", weights_only=True)
    for result in safely, unpickled(release, "result"):
        assert type(result) is Result
        assert torch.equal(result.x, X[release]["default"])
        assert result.converged.tolist() == [True, True]


def test_the_saved_spectrum_of_a_recording_keeps_its_timeline():
    timeline = unpickled("0.2.0", "recording").timeline
    assert len(timeline.seconds) == len(timeline.angle_deg) > 0


@pytest.mark.parametrize("name", ["0.1.0/spectrum", "0.2.0/spectrum", "0.2.0/recording"])
def test_a_saved_spectrum_opens_without_running_code(name):
    with torch.serialization.safe_globals([doa.Spectrum, doa.Source]):
        safely = torch.load(RELEASED / f"{name}.pt", weights_only=True)
    whole = unpickled(*name.split("/"))
    assert (safely.sources, safely.planar) == (whole.sources, whole.planar)


@each_release
def test_a_saved_spectrum_opens(release):
    spectrum = unpickled(release, "spectrum")
    assert isinstance(spectrum, doa.Spectrum)
    angle, _, _, _ = spectrum.sources[0]
    assert angle == spectrum.sources[0].angle_deg == pytest.approx(30, abs=0.5)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@each_release
def test_a_checkpoint_loads_exports_and_resumes(release, tmp_path):
    from lightning import Trainer

    from torch_dolsbl.training import Scene, SyntheticData, UnrolledTraining

    path = RELEASED / release / "checkpoint.ckpt"
    module = UnrolledTraining.load_from_checkpoint(path)
    assert main(["export", str(path), str(tmp_path / "w.npz")]) == 0
    for network in module.network, UnrolledDoLSBL.load(tmp_path / "w.npz"):
        assert relative_error(network(Y, H).x, X[release]["checkpoint"]) < 1e-6

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=22, limit_val_batches=0, accelerator="cpu", **quiet)
    data = SyntheticData([Scene(rows=(12, 12), columns=(40, 40))], batch_size=2)
    fresh = UnrolledTraining(2, True, True, learn_context=module.network.learn_context)
    trainer.fit(fresh, data, ckpt_path=path)
    assert trainer.global_step == 22


@pytest.mark.parametrize(("release", "name"), [("0.1.0", "v1"), ("0.2.0", "default")])
def test_the_shipped_weights_give_what_they_gave(release, name):
    assert relative_error(UnrolledDoLSBL.pretrained(name)(Y, H).x, X[release]["shipped"]) < 1e-6


@each("names")
def test_no_public_name_is_gone(name, released):
    assert set(released) <= set(pkgutil.resolve_name(name).__all__)


@each("fields")
def test_tuples_unpack_as_they_did(name, released):
    assert list(pkgutil.resolve_name(name)._fields) == released


@each("calls")
def test_every_released_call_still_binds(name, released):
    now = dict(inspect.signature(pkgutil.resolve_name(name)).parameters)
    order = list(now)
    for place, text in enumerate(released):
        key, kind, *default = text.split(" ", 2)
        parameter = now.pop(key)
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (order[place], parameter.kind.name) == (key, kind)
        assert default in ([], [repr(parameter.default)])
    assert all(a.default is not a.empty or a.kind is a.VAR_KEYWORD for a in now.values())


@each_release
@pytest.mark.parametrize("command", ["demo", "solve", "doa", "reproduce"])
def test_no_flag_is_gone(release, command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(INTERFACES[release]["flags"][command]) <= set(words)


def test_the_first_manuals_recipe_for_a_ring_still_runs():
    from torch_dolsbl._math.differences import Differences

    class Ring(Differences):
        def __call__(self, z):
            return z.roll(-1, -1) - z

        def adjoint(self, v):
            return v.roll(1, -1) - v

    solver = DoLSBL(2.0)
    solver._differences = Ring()
    turned = solver(Y, H.roll(11, -1)).x.roll(-11, -2)
    assert relative_error(turned, solver(Y, H).x) < 1e-8


def test_the_released_command_that_builds_the_kernel_still_runs():
    command = [sys.executable, "-m", "torch_dolsbl._backends.native", "--help"]
    assert "Compile the native kernel" in subprocess.check_output(command, text=True)
