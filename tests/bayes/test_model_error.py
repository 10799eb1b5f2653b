"""An H that is not exact: Y = (H + E)X + W."""

import numpy as np
import pytest
import torch
from helpers import relative_error

from benchmarks import sweep
from benchmarks.inexact import Case
from torch_dolsbl import BayesDoLSBL, DoLSBL
from torch_dolsbl._bayes.ep import snapshots
from torch_dolsbl._native import library

solve = BayesDoLSBL()


def mean_db(estimate, x):
    return sweep.error_db(estimate.numpy(), x).mean()


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(
    "case",
    [
        Case("Gaussian", "gains", 0.03, 1, 5),
        Case("array", "entries", 0.03, 1, 60),
        Case("array", "gains", 0.1, 0.99, 20),
        Case("lead field", "entries", 0.03, 0, 20),
    ],
    ids=lambda case: "-".join(map(str, case)),
)
@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_it_is_level_with_dolsbl_and_knows_its_error(case, told, backend):
    y, H, x = case.draw(8, seed=11)
    result = BayesDoLSBL(backend=backend)(
        y, H, 1e-5 * np.mean(np.abs(y) ** 2, (1, 2)) if told else None
    )
    assert mean_db(result.x, x) < mean_db(DoLSBL()(y, H).x, x) + 2
    error = np.sum(np.abs(result.x.numpy() - x) ** 2, (1, 2))
    claim = np.median(10 * np.log10(y.shape[-1] * result.x_var.sum(-1).numpy() / error))
    # On nearly parallel columns the error bars are too wide.
    assert -4 < claim < (20 if case.dictionary == "lead field" else 4)


@pytest.mark.parametrize("error", ["entries", "gains"])
@pytest.mark.parametrize("size", [0.01, 0.03, 0.1])
def test_the_error_and_the_noise_are_told_apart(error, size):
    y, H, _ = Case("Gaussian", error, size, 1, 20).draw(32, seed=12)
    found = solve.explain(y, H)
    assert 0.65 < found.model_error.median() / size < 1.35
    assert 0.7 < np.median(found.result.noise_var.numpy() / (1e-5 * np.mean(y**2, (1, 2)))) < 1.4


@pytest.mark.parametrize("coherence", [0, 1])
def test_an_exact_H_shows_no_error(coherence):
    y, H, _ = Case("Gaussian", "gains", 0, coherence, 20).draw(8, seed=13)
    assert solve.explain(y, H).model_error.max() < 0.002


def test_one_snapshot_shows_none():
    y, H, _ = Case("Gaussian", "entries", 0.1, 0, 1).draw(2, seed=14)
    assert solve.explain(y, H).model_error.tolist() == [0, 0]


def test_a_given_noise_is_kept_and_leaves_the_error_free():
    y, H, _ = Case("Gaussian", "entries", 0.03, 1, 20).draw(4, seed=15)
    given = torch.tensor(1e-5 * np.mean(y**2, (1, 2)))
    found = solve.explain(y, H, given)
    assert torch.equal(found.result.noise_var, given)
    assert 0.02 < found.model_error.median() < 0.04


def test_draws_have_the_answers_mean_and_variance():
    y, H, _ = Case("Gaussian", "entries", 0.03, 1, 8).draw(1, seed=16)
    sampler = isinstance(library.load(), library.Library)
    found = BayesDoLSBL(method="gibbs" if sampler else "ep").explain(y, H)
    drawn = found.sample(600, torch.Generator().manual_seed(0))
    assert found.model_error > 0.01
    assert relative_error(drawn.mean(0), found.result.x) < 0.02
    assert 0.4 < drawn.var(0).mean(-1).sum() / found.result.x_var.sum() < 2.5


@pytest.mark.parametrize(("M", "L"), [(40, 12), (40, 40), (12, 60)])
def test_the_floor_is_the_noise_under_a_few_strong_directions(M, L):
    y = 30 * torch.randn(50, M, 3) @ torch.randn(50, 3, L) + 0.5 * torch.randn(50, M, L)
    floor, rank = snapshots.noise_floor(torch.linalg.svdvals(y.double()).flip(-1) ** 2 / M, M, L)
    assert rank.median() == 3
    assert floor.mean() == pytest.approx(0.25, rel=0.05)
