"""What the verdict compares a network with, how it counts time, and what ``fit`` chooses."""

import numpy as np
import pytest
import torch
from helpers import relative_error

from torch_dolsbl import DoLSBL, Operator, UnrolledBayes, UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db
from torch_dolsbl._problems.synthetic import block_sparse
from torch_dolsbl.training import UnrolledTraining, _linear, fit
from torch_dolsbl.training._linear import Linear, Moments
from torch_dolsbl.training._verdict import AFTER, BEFORE, LINEAR, Score, verdict

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


def judged(**rows):
    """Each row is how many dB it is behind the trained network, and its time over that one's."""
    after = torch.linspace(-20, -10, 8)
    rows = {
        AFTER: (0, 1),
        BEFORE: rows.pop("before", (5, 1)),
        LINEAR: rows.pop("linear", (9, 0.1)),
    } | rows
    return verdict({name: Score(after + db, time) for name, (db, time) in rows.items()})


@pytest.mark.parametrize(
    ("rows", "paid", "words"),
    [
        ({"DoLSBL": (-0.1, 2.5)}, True, "has the error of DoLSBL, and is 2.5 times as fast."),
        ({"DoLSBL": (-0.1, 1.8)}, False, "0.10 dB behind DoLSBL"),
        ({"DoLSBL": (-0.4, 9)}, False, "0.40 dB behind DoLSBL"),
        ({"DoLSBL": (0, 3), "Bayes": (-1, 4)}, True, "Bayes is 1.00 dB better, and takes 4.0"),
        ({"DoLSBL": (0, 3), "Bayes": (-1, 1.5)}, False, "1.00 dB behind Bayes"),
        ({"DoLSBL": (0, 3), "before": (0.01, 1)}, False, "did not pay"),
        ({"DoLSBL": (17, 3), "linear": (-0.5, 9)}, False, "0.50 dB behind the linear estimate"),
    ],
)
def test_time_counts_and_so_does_the_linear_estimate(rows, paid, words):
    found = judged(**rows)
    assert found.paid == paid
    assert words in found


def gaussian_signals(count, dtype, N=24):
    root = torch.randn(N, N, dtype=dtype) / torch.arange(1, N + 1)
    mean = torch.randn(N, 1, dtype=dtype)
    return mean + root @ torch.randn(count, N, 1, dtype=dtype), mean, root @ root.mH


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("form", ["matrix", "operator", "batch", "many rows"])
def test_the_linear_estimate_is_as_good_as_the_true_wiener_filter(dtype, form, monkeypatch):
    monkeypatch.setattr(_linear, "MOST_ROWS", 10 if form == "many rows" else 100)
    x, mean, C = gaussian_signals(5200, dtype)
    known, x, H = x[200:], x[:200], torch.randn(10, 24, dtype=dtype)
    y = H @ x + 0.5 * torch.randn(200, 10, 1, dtype=dtype)
    best = mean + C @ H.mH @ torch.linalg.solve(H @ C @ H.mH + 0.25 * torch.eye(10), y - H @ mean)
    given = {"operator": Operator(H.matmul, H.mH.matmul, H.shape), "batch": H.expand(200, -1, -1)}
    found = Linear(lambda _: Moments.of(known)).of_x(y, given.get(form, H), x)()
    assert float((nse_db(found, x) - nse_db(best, x)).mean()) == pytest.approx(0, abs=0.25)


def test_hidden_sensors_are_predicted_from_the_covariance_of_y():
    y, mean, C = gaussian_signals(5200, torch.float64)
    known, y, hidden = y[200:], y[:200], torch.tensor([5, 2])
    shown = [m for m in range(24) if m not in hidden]
    best = mean[hidden] + C[hidden][:, shown] @ torch.linalg.solve(
        C[shown][:, shown], (y - mean)[:, shown]
    )
    found = Linear(lambda _: Moments.of(known)).of_hidden(y, hidden)()
    assert relative_error(found, best) < 0.1


@pytest.mark.parametrize("count", [0, 1, 3])
def test_with_next_to_no_examples_it_is_near_ridge_regression(count):
    H, x = torch.randn(20, 24).double(), torch.randn(50, 24, 1).double()
    moments = Moments.of(torch.randn(count, 24, 1))
    found = Linear(lambda _: moments).of_x(H @ x, H, x)()
    assert nse_db(found, x).mean() < nse_db(torch.linalg.pinv(H) @ H @ x, x).mean() + 4


@pytest.mark.slow
def test_four_layers_reach_the_solver_and_are_called_narrow(capsys):
    known, new = (block_sparse(600, seed, size=(24, 100, 4), runs=(4, 4, 1)) for seed in (0, 1))
    network, y = UnrolledDoLSBL(4, learn_scalars=True), known.H @ new.x
    y = y + 0.1 * y.abs().square().mean((1, 2), keepdim=True).sqrt() * torch.randn_like(y)
    found = fit(network, known.H, x=known.x, snr_db=20, steps=200)
    assert "batch_size=12 and lr=0.04, for 200 steps." in capsys.readouterr().out
    assert "narrow" in found
    assert found.nse_db[AFTER] < min(found.nse_db[BEFORE] - 1, found.nse_db[LINEAR] - 10)
    with torch.no_grad():
        ours, solver = (nse_db(a(y, known.H).x, new.x).mean() for a in (network, DoLSBL()))
    assert ours < solver + 0.3


def test_the_batch_and_the_rate_are_those_that_were_asked_for(capsys, monkeypatch):
    seen, step = [], UnrolledTraining.training_step

    def noted(module, sample):
        seen.append((len(sample.y), module.rates))
        return step(module, sample)

    monkeypatch.setattr(UnrolledTraining, "training_step", noted)
    H, x = torch.randn(8, 20), np.random.default_rng(0).normal(size=(30, 20))
    found = fit(UnrolledBayes(1), H, x=x, steps=2, batch_size=5, lr=1e-3)
    assert seen == [(5, (1e-3, 1e-3))] * 2
    out = capsys.readouterr().out
    assert out == f"Training with batch_size=5 and lr=0.001, for 2 steps.\n{found}\n"
    assert "narrow" not in found


@pytest.mark.parametrize(
    "option", [{"batch_size": 0}, {"batch_size": 2.5}, {"lr": 0}, {"lr": -1}, {"lr": float("nan")}]
)
def test_a_bad_batch_or_rate_is_refused_by_name(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        fit(UnrolledBayes(1), torch.randn(8, 20), x=torch.randn(30, 20), **option)
