"""Training on a user's examples: ``fit``, and the Lightning module with ordinary loaders."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import relative_error, wide_error_bars
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LearningRateFinder
from lightning.pytorch.tuner import Tuner
from test_training import two_processes
from torch.utils.data import DataLoader, TensorDataset

from tests.unrolled.test_unrolled_bayes import Shrink
from torch_dolsbl import BayesDoLSBL, Kronecker, Operator, UnrolledBayes, UnrolledDoLSBL
from torch_dolsbl._cli import main
from torch_dolsbl._engine.inputs import operators
from torch_dolsbl._problems.scores import claimed_db, nse_db
from torch_dolsbl.training import UnrolledTraining, _fit, fit
from torch_dolsbl.training._examples import Examples
from torch_dolsbl.training._samples import Sample, hide, measure
from torch_dolsbl.training._soap import SOAP

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _in_a_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def bumps(count=200, N=40, M=12, spread=18):
    """H, smooth positive signals, and their measurements."""
    x = torch.exp(-((torch.arange(N) - N * torch.rand(count, 2, 1)) ** 2) / spread).sum(1)
    H = torch.randn(M, N)
    return H, x, x @ H.T + 0.05 * torch.randn(count, M)


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return Trainer(accelerator="cpu", **quiet | options)


def weights(network):
    return torch.cat([a.detach().flatten() for a in network.parameters()])


@pytest.mark.parametrize("source", ["x", "y"])
@wide_error_bars
@pytest.mark.slow
def test_it_pays_on_new_signals_and_leaves_no_file(source, capsys):
    (H, x, y), network = bumps(1000, spread={"x": 18, "y": 3}[source]), UnrolledBayes(3)
    given = {name: {"x": x, "y": y}[name][200:].numpy() for name in source}
    verdict = fit(network, H.numpy(), **given, steps=120, snr_db=(30, 40))
    assert verdict in capsys.readouterr().out
    assert ("hidden sensors" in verdict) == (source == "y")
    assert verdict.paid
    assert verdict.nse_db["network after"] < verdict.nse_db["BayesDoLSBL"] - 2
    assert not list(Path().iterdir())
    x, y = x[:200, :, None], y[:200, :, None]
    found = network(y, H)
    assert (nse_db(found.x, x) - nse_db(BayesDoLSBL(tol=0, max_iter=30)(y, H).x, x)).median() < -3
    assert abs(claimed_db(found.x, found.x_var, x).median()) < 3


@pytest.mark.parametrize("source", ["x", "y", "xy"])
def test_the_other_network_trains_too_and_stays_frozen(source):
    (H, x, y), network = bumps(), UnrolledDoLSBL.pretrained()
    before = weights(network)
    fit(network, H, **{name: {"x": x, "y": y}[name] for name in source}, steps=2)
    assert not torch.equal(weights(network), before)
    assert not network.training
    assert not any(a.requires_grad or a.grad is not None for a in network.parameters())


@pytest.mark.parametrize("source", ["x", "y"])
@pytest.mark.parametrize("kind", ["complex", "kronecker", "operator", "sparse"])
def test_every_kind_of_H_is_split_and_trained_on(kind, source, monkeypatch):
    monkeypatch.setattr(operators, "DENSE_UP_TO", 0)
    A, B = torch.randn(4, 5), torch.randn(7, 8, dtype=torch.cfloat if kind == "complex" else None)
    F, x = torch.kron(A.to(B), B), bumps(20)[1][..., None] * torch.tensor([1, -2])
    H = Operator(lambda X: F @ X, lambda Y: F.T @ Y, F.shape)
    H = {"complex": F, "kronecker": Kronecker(A, B), "sparse": F.to_sparse()}.get(kind, H)
    y = F @ x.to(F)
    shown, hidden = hide(Sample(y, H), 3)
    assert shown.y.shape[1] + len(hidden.unique()) == 28
    assert relative_error(measure(shown.H, x), shown.y) < 1e-5
    assert not torch.isin(y[0, hidden].real, shown.y.real).any()

    network = UnrolledBayes(1, grid=(5, 8))
    monkeypatch.setattr(_fit, "judge", lambda *a, **k: "")
    fit(network, H, **{source: {"x": x, "y": y}[source][:5]}, steps=1, snr_db=(10, 20))
    assert network.prior.write.weight.any()


def test_examples_are_measured_as_asked_and_never_both_trained_on_and_held_out():
    H, x = torch.randn(300, 40), torch.randn(500, 40)
    examples, rng = Examples(H, x, None, (10, 20), H), np.random.default_rng(0)
    held = torch.cat([a.x for a in examples.each_held_out(16)])
    drawn = [examples.draw(rng, 64, 0) for _ in range(40)]
    assert len(held.unique(dim=0)) == 48
    assert not torch.isin(held[:, 0], torch.cat([a.x for a in drawn])[:, 0]).any()
    snr = -torch.cat([nse_db(a.y, H @ a.x) for a in drawn if a.H is None])
    assert snr.quantile(torch.tensor([0.1, 0.9])).tolist() == pytest.approx([11, 19], abs=0.5)


def test_bad_examples_are_refused_before_the_first_step():
    (H, x, y), network = bumps(20), UnrolledBayes(2)
    before, holed = weights(network), x.index_fill(0, torch.tensor(7), torch.nan)
    for given, cause in [
        ({}, "give x"),
        ({"x": x.T}, r"N = 40, got \(40, 20\); move the axis"),
        ({"x": x.view(20, 5, 8)}, "flatten"),
        ({"x": y}, "N = 40"),
        ({"y": x}, "M = 12"),
        ({"x": x[0]}, "examples, N"),
        ({"x": holed}, r"x must be finite.*\(7, 0\)"),
        ({"x": x[:2]}, "at least 5 examples"),
        ({"x": 0 * x}, "not zero"),
        ({"x": x, "y": y[:10]}, "as many examples"),
        ({"x": x, "snr_db": (30, 10)}, "snr_db"),
        ({"x": x, "snr_db": "30"}, "snr_db"),
        ({"x": x, "steps": 0}, "steps"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit(network, H, **given)
    with pytest.raises(ValueError, match="H must be finite"):
        fit(network, H / 0, x=x)
    with pytest.raises(ValueError, match="grid"):
        fit(UnrolledBayes(grid=(3, 3)), H, x=x)
    with pytest.raises(TypeError, match="network must be"):
        fit(BayesDoLSBL(), H, x=x)
    assert torch.equal(weights(network), before)


@pytest.mark.parametrize("spoil", [False, True])
def test_after_ctrl_c_the_weights_are_the_last_finite_ones(spoil):
    class Interrupt(Callback):
        def on_train_batch_start(self, trainer, module, *rest):
            if trainer.global_step == 10:
                self.weights = weights(module)
                module.network.pace.data[0] += torch.nan if spoil else 0
                signal.raise_signal(signal.SIGINT)

    (H, x, _), network, stop = bumps(), UnrolledBayes(2), Interrupt()
    with pytest.raises(KeyboardInterrupt):
        fit(network, H, x=x, trainer=trainer(callbacks=[stop]))
    assert torch.equal(weights(network), stop.weights)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_the_length_is_that_of_steps_or_the_trainer_or_the_clock(monkeypatch):
    H, x, _ = bumps(100)
    monkeypatch.setattr(_fit, "_SECONDS", 0)
    for options, steps, wanted in [
        ({"max_steps": 9}, 3, 3),
        ({"max_steps": 4}, None, 4),
        ({"max_epochs": 1}, None, 6),
        ({}, None, 1),
    ]:
        used = trainer(**options)
        fit(UnrolledBayes(1, prior=Shrink()), H, x=x, steps=steps, trainer=used)
        assert used.global_step == wanted
    with pytest.raises(ValueError, match="already run"):
        fit(UnrolledBayes(1), H, x=x, trainer=used)


@pytest.mark.parametrize("strategy", ["ddp", "ddp_fork"])
@pytest.mark.slow
def test_on_two_processes(strategy):
    two_processes("examples", strategy)
    (first, ours), (second, others) = (torch.load(f"fit{rank}.pt") for rank in (0, 1))
    assert len({*first, *second}) == 12
    torch.testing.assert_close(ours, others, rtol=0, atol=0)
    assert torch.equal(UnrolledBayes.load("trained.npz").pace, ours["network.pace"])
    assert ours["network.prior.write.weight"].any()


@pytest.mark.parametrize("form", ["y", "bare y", "yx", "yHx"])
@pytest.mark.parametrize("network", ["dolsbl", "bayes"])
def test_ordinary_loaders(network, form):
    H, x, y = bumps(32)
    parts = {"y": [y], "yx": [y, x], "yHx": [y[..., None], H.expand(32, -1, -1), x[..., None]]}
    loader = DataLoader(y if form == "bare y" else TensorDataset(*parts[form]), 16)
    module = UnrolledTraining(2, network=network, H=None if "H" in form else H, decay_steps=12)
    used = trainer(max_epochs=6)
    before = used.validate(module, loader, verbose=False)[0]["val_nse_db"]
    used.fit(module, loader)
    assert used.validate(module, loader, verbose=False)[0]["val_nse_db"] < before


def test_a_loader_that_does_not_fit_is_refused():
    H, x, y = bumps(8)
    for parts, given, cause in (
        ((y, x), None, "no H"),
        ((x, y), H, "M = 12"),
        ((y / 0,), H, "finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            trainer(max_steps=1).fit(
                UnrolledTraining(1, H=given), DataLoader(TensorDataset(*parts))
            )


def test_H_is_learned_and_lies_in_the_checkpoint():
    H, x, _ = bumps()
    x = x + 0.3 * torch.randn_like(x)
    start, used = H + 0.2 * torch.randn_like(H), trainer(max_steps=60)
    options = {"learn_H": True, "prior_lr": 0.02, "decay_steps": 60}
    module = UnrolledTraining(network=UnrolledBayes(1), H=start, **options)
    used.fit(module, DataLoader(TensorDataset(x @ H.T, x), 50))
    assert relative_error(module.H, H) < relative_error(start, H) / 2
    used.save_checkpoint("last.ckpt")
    again = UnrolledTraining.load_from_checkpoint("last.ckpt")
    assert torch.equal(again.H, module.H)
    assert main(["export", "last.ckpt", "w.npz"]) == 0
    for network in again.network, UnrolledBayes.load("w.npz"):
        assert torch.equal(weights(network), weights(module.network))


@pytest.mark.parametrize("as_callback", [False, True])
def test_the_learning_rate_finder_takes_effect(as_callback):
    class Rates(Callback):
        def on_train_batch_start(self, trainer, *rest):
            self.last = [group["lr"] for group in trainer.optimizers[0].param_groups]

    (H, x, y), rates, finder = bumps(), Rates(), LearningRateFinder(1e-5, 1e-3, 24)
    module, loader = UnrolledTraining(1, True, True, H=H), DataLoader(TensorDataset(y, x), 8)
    used = trainer(max_steps=1, callbacks=[rates, finder] if as_callback else [rates])
    if not as_callback:
        found = Tuner(used).lr_find(module, loader, min_lr=1e-5, max_lr=1e-3, num_training=24)
    used.fit(module, loader)
    found = finder.optimal_lr if as_callback else found
    assert rates.last == pytest.approx([found.suggestion()] * 2)


def test_the_optimizer_is_adam_on_vectors_and_sooner_done_on_a_skewed_matrix():
    A, left = torch.randn(8, 8) * torch.logspace(0, -1, 8) @ torch.randn(8, 8), {}
    for make in SOAP, lambda groups: torch.optim.Adam(groups, betas=(0.9, 0.99)):
        vector, matrix = torch.ones(3, requires_grad=True), torch.eye(8).requires_grad_()
        optimizer = make([{"params": [vector, matrix], "lr": 0.02}])
        for _ in range(400):
            optimizer.zero_grad()
            (vector.pow(4).sum() + (A @ matrix @ torch.randn(8, 64)).square().mean()).backward()
            optimizer.step()
        left[make is SOAP] = vector.detach(), (A @ matrix).detach().square().sum()
    assert relative_error(left[True][0], left[False][0]) < 1e-4
    assert left[True][1] < left[False][1] / 3


def test_the_recipe_for_files_ends_with_weights_and_a_verdict(capsys):
    H, x, _ = bumps()
    np.save("x", x), np.save("H", H)
    short = ["--trainer.max_steps=2", "--trainer.val_check_interval=2", "--data.val_batches=1"]
    assert main(["train", "fit", "--config", "signals", "--model.grid=[5,8]", *short]) == 0
    assert "BayesDoLSBL" in capsys.readouterr().out
    last = "runs/signals/version_0/checkpoints/last"
    assert UnrolledBayes.load(f"{last}.npz").grid == (5, 8)
    longer = [
        "--trainer.max_steps=3",
        "--trainer.limit_test_batches=0",
        "--trainer.val_check_interval=3",
    ]
    assert main(["train", "fit", "--config", "signals", *longer, f"--ckpt_path={last}.ckpt"]) == 0
