"""What each release saved still opens and works, and programs written against it still run.

Commit 420c931 wrote every file in ``data/released/0.1.0``, bee487b those in ``0.2.0``, and a3f611e
those in ``0.3.0``. They are never made again.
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

from torch_dolsbl import DoLSBL, Explanation, Kronecker, Result, UnrolledBayes, UnrolledDoLSBL, doa
from torch_dolsbl._cli import main

RELEASED = Path(__file__).parent / "data" / "released"
RELEASES = "0.1.0", "0.2.0", "0.3.0"
ANSWERS = {r: torch.load(RELEASED / r / "answers.pt", weights_only=True) for r in RELEASES}
Y, H = ANSWERS["0.1.0"]["y"], ANSWERS["0.1.0"]["H"]
X = {release: answers["x"] for release, answers in ANSWERS.items()}
INTERFACES = {r: json.loads((RELEASED / r / "interface.json").read_text()) for r in RELEASES}
each_release = pytest.mark.parametrize("release", RELEASES)
each_release_since_0_2 = pytest.mark.parametrize("release", RELEASES[1:])


def unpickled(release, name):
    return torch.load(RELEASED / release / f"{name}.pt", weights_only=False)


def opened_both_ways(release, name, classes):
    """A file as it opens with only these classes allowed, and as it opens by running code."""
    with torch.serialization.safe_globals(classes):
        safely = torch.load(RELEASED / release / f"{name}.pt", weights_only=True)
    return safely, unpickled(release, name)


def resumed(module, checkpoint):
    """The step that a run has reached after two more than the checkpoint's twenty."""
    from lightning import Trainer

    from torch_dolsbl.training import Scene, SyntheticData

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=22, limit_val_batches=0, accelerator="cpu", **quiet)
    data = SyntheticData([Scene(rows=(12, 12), columns=(40, 40))], batch_size=2)
    trainer.fit(module, data, ckpt_path=checkpoint)
    return trainer.global_step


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


@pytest.mark.parametrize(
    ("file", "name"), [("weights", "bayes network"), ("grid_weights", "bayes network on a grid")]
)
def test_weights_of_version_3_give_what_they_gave(file, name):
    network = UnrolledBayes.load(RELEASED / "0.3.0" / f"{file}.npz")
    assert relative_error(network(Y, H).x, X["0.3.0"][name]) < 1e-6


def test_a_pickled_bayes_network_gives_what_it_gave_and_can_be_saved(tmp_path):
    network = unpickled("0.3.0", "bayes_network")
    assert isinstance(network, UnrolledBayes)
    network.save(tmp_path / "w.npz")
    for twin in network, UnrolledBayes.load(tmp_path / "w.npz"):
        assert relative_error(twin(Y, H).x, X["0.3.0"]["bayes network"]) < 1e-6


@each_release_since_0_2
def test_a_pickled_layer_keeps_its_operator(release):
    assert relative_error(unpickled(release, "operator_layer")(Y), X[release]["default"]) < 0.01


def test_a_saved_kronecker_opens_with_or_without_running_code():
    saved = ANSWERS["0.3.0"]["kronecker"]
    for product in opened_both_ways("0.3.0", "kronecker", [Kronecker]):
        assert type(product) is Kronecker
        assert torch.equal(product.A, saved["A"])
        assert torch.equal(product.B, saved["B"])
        assert relative_error(DoLSBL()(saved["y"], product).x, saved["x"]) < 0.01


def test_a_pickled_layer_keeps_its_kronecker_and_learns_both_factors():
    layer, saved = unpickled("0.3.0", "kronecker_layer"), ANSWERS["0.3.0"]["kronecker"]
    assert isinstance(layer.H, Kronecker)
    x = layer(saved["y"])
    assert relative_error(x, saved["x"]) < 0.01
    x.abs().sum().backward()
    assert layer.left.grad.any()
    assert layer.weight.grad.any()


@pytest.mark.parametrize(
    ("release", "solver"), [("0.1.0", "default"), ("0.2.0", "bayes"), ("0.3.0", "bayes")]
)
def test_a_pickled_layer_works_and_learns(release, solver):
    layer = unpickled(release, "layer")
    x = layer(Y)
    assert relative_error(x, X[release][solver]) < 0.01
    x.abs().sum().backward()
    assert layer.weight.grad.any()


@each_release_since_0_2
def test_a_saved_explanation_opens_whole_with_or_without_running_code(release):
    for found in opened_both_ways(release, "explanation", [Explanation, Result]):
        assert type(found) is Explanation
        assert "p_active" in repr(found)
        assert torch.equal(found.result.x, X[release]["bayes"])
        assert torch.equal(found.p_active, ANSWERS[release]["p_active"])
        assert torch.equal(found.sensor_noise, ANSWERS[release]["sensor_noise"])


def as_lists(sets):
    return sets.tolist() if torch.is_tensor(sets) else [as_lists(each) for each in sets]


@pytest.mark.parametrize("name", ANSWERS["0.3.0"]["explanations"])
def test_a_saved_explanation_gives_the_sets_and_the_draws_that_it_gave(name):
    saved = ANSWERS["0.3.0"]["explanations"][name]
    for explanations in opened_both_ways("0.3.0", "explanations", [Explanation, Result]):
        found = explanations[name]
        assert type(found) is Explanation
        assert torch.equal(found.result.x, saved["x"])
        for field in "p_active", "sensor_noise", "coefficients", "sampled":
            torch.testing.assert_close(getattr(found, field), saved[field], rtol=0, atol=0)
        assert as_lists(found.credible_sets()) == saved["credible_sets"]
        # The mean is taken off, since it would hide a change in the much smaller spread.
        drawn = found.sample(2, torch.Generator().manual_seed(0))
        assert relative_error(drawn - saved["x"], saved["sample"] - saved["x"]) < 1e-4


@each_release
def test_a_saved_result_opens_whole_with_or_without_running_code(release):
    for result in opened_both_ways(release, "result", [Result]):
        assert type(result) is Result
        assert torch.equal(result.x, X[release]["default"])
        assert result.converged.tolist() == [True, True]


@each_release_since_0_2
def test_the_saved_spectrum_of_a_recording_keeps_its_timeline(release):
    timeline = unpickled(release, "recording").timeline
    assert len(timeline.seconds) == len(timeline.angle_deg) > 0


@pytest.mark.parametrize(
    "name", [f"{r}/spectrum" for r in RELEASES] + [f"{r}/recording" for r in RELEASES[1:]]
)
def test_a_saved_spectrum_opens_without_running_code(name):
    safely, whole = opened_both_ways(*name.split("/"), [doa.Spectrum, doa.Source])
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
    from torch_dolsbl.training import UnrolledTraining

    path = RELEASED / release / "checkpoint.ckpt"
    module = UnrolledTraining.load_from_checkpoint(path)
    assert main(["export", str(path), str(tmp_path / "w.npz")]) == 0
    for network in module.network, UnrolledDoLSBL.load(tmp_path / "w.npz"):
        assert relative_error(network(Y, H).x, X[release]["checkpoint"]) < 1e-6

    fresh = UnrolledTraining(2, True, True, learn_context=module.network.learn_context)
    assert resumed(fresh, path) == 22


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_a_checkpoint_of_a_bayes_network_loads_exports_and_resumes(tmp_path):
    from torch_dolsbl.training import UnrolledTraining

    path = RELEASED / "0.3.0" / "bayes_checkpoint.ckpt"
    module = UnrolledTraining.load_from_checkpoint(path)
    assert main(["export", str(path), str(tmp_path / "w.npz")]) == 0
    for network in module.network, UnrolledBayes.load(tmp_path / "w.npz"):
        assert relative_error(network(Y, H).x, X["0.3.0"]["bayes checkpoint"]) < 1e-6
    assert resumed(UnrolledTraining(2, network="bayes"), path) == 22


@pytest.mark.parametrize(
    ("release", "name"), [("0.1.0", "v1"), ("0.2.0", "default"), ("0.3.0", "default")]
)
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


@each("flags")
def test_no_flag_is_gone(name, released, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    words = capsys.readouterr().out.replace(",", " ").split()
    assert set(released) <= set(words)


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
