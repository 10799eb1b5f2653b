"""Inputs on which a solver could settle on a wrong answer and call it converged."""

import numpy as np
import pytest
import torch
from helpers import BASELINES, SOLVERS, median, relative_error, small

from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL, UnrolledDoLSBL
from torch_dolsbl._problems.scores import nse_db, oracle
from torch_dolsbl._problems.synthetic import block_sparse, extended_sources, measure

FIND_THE_NOISE = {"fixed": DoLSBL, "bayes": BayesDoLSBL, "unrolled": UnrolledDoLSBL.pretrained}


def noise_db(result, truth):
    return 10 * (result.noise_var / truth).log10()


@pytest.mark.parametrize("name", FIND_THE_NOISE)
def test_an_ill_conditioned_dictionary(name):
    drawn = block_sparse(16, 5, size=(80, 300, 1), real=True, double=True)
    left, _, right = np.linalg.svd(drawn.H.numpy(), full_matrices=False)
    H = left * np.geomspace(1, 1e-3, 80) @ right
    trials = measure(np.random.default_rng(5), H, drawn.x.numpy(), drawn.gamma.numpy(), 50, True)
    found = nse_db(FIND_THE_NOISE[name]()(trials.y, H).x, trials.x)
    assert median(found) < median(nse_db(oracle(trials), trials.x)) + 3


def stacked(rows):
    return torch.cat([torch.eye(rows.shape[1]), rows]).to(torch.complex128)


@pytest.mark.parametrize("size", [(14, 36, 3), (30, 12, 2)])
@pytest.mark.parametrize("name", SOLVERS)
def test_zero_and_repeated_rows_change_nothing(name, size):
    trials, solver, M = small(2, size=size), SOLVERS[name](), size[0]
    known = trials.noise_var if name in BASELINES else None
    rows = stacked(torch.cat([torch.zeros(3, M), torch.eye(M)[[2, 2, 5]]]))
    plain, padded = (
        solver(trials.y, trials.H, known),
        solver(rows @ trials.y, rows @ trials.H, known),
    )
    assert relative_error(padded.x, plain.x) < 1e-6
    assert relative_error(padded.noise_var, plain.noise_var) < 1e-6


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("kind", ["scaled copies", "mean removed", "oversampled"])
@pytest.mark.parametrize("name", FIND_THE_NOISE)
def test_rows_that_depend_on_others_leave_the_noise_alone(name, kind, double):
    trials = small(8, size=(20, 50, 4), double=double)
    rows = {
        "scaled copies": stacked(-0.5 * torch.eye(20)[:4]),
        "mean removed": torch.eye(20).double() - 1 / 20,
        "oversampled": torch.linalg.qr(torch.randn(60, 20).double()).Q,
    }[kind].to(trials.y.dtype)
    solver = FIND_THE_NOISE[name]()
    plain, result = solver(trials.y, trials.H), solver(rows @ trials.y, rows @ trials.H)
    assert abs(median(noise_db(result, plain.noise_var))) < 1
    assert median(nse_db(result.x, trials.x)) < median(nse_db(plain.x, trials.x)) + 1.5


@pytest.mark.parametrize("name", ["fixed", "auto"])
def test_each_problem_may_lack_other_rows(name):
    trials, solver = small(4, size=(18, 36, 3)), SOLVERS[name]()
    kept = torch.ones(4, 18, 1, dtype=torch.bool)
    kept[1, :2] = kept[2, 5:7] = kept[3, 9] = False
    together = solver(trials.y * kept, trials.H * kept).x
    for y, rows, x in zip(trials.y, kept[..., 0], together, strict=True):
        assert relative_error(x, solver(y[rows], trials.H[rows]).x) < 1e-6


def test_repeated_measurements_that_agree_by_chance_all_count():
    y = (torch.arange(100) < 90).double()
    assert float(DoLSBL()(y, torch.ones(100, 1)).x) == pytest.approx(0.9, abs=0.01)


def test_a_row_of_noise_alone_is_kept_and_a_copy_of_a_bad_sensor_is_bad():
    trials = small(1, size=(24, 36, 4))
    y, H = trials.y[0].clone(), trials.H.clone()
    y[3] += torch.randn(4)
    y[10], H[10], H[11] = 0, 0, 0
    y[11] = 0.02
    rows = [*range(24), 3]
    found = BayesDoLSBL().explain(y[rows], H[rows])
    assert (found.sensor_noise > 10 * found.result.noise_var).nonzero()[:, 0].tolist() == [3, 24]
    assert DoLSBL()(y, H).noise_var != DoLSBL()(y * (H[:, :1] != 0), H).noise_var


@pytest.mark.parametrize("name", [*FIND_THE_NOISE, "auto"])
def test_real_noise_alone(name):
    solver = DoLSBL("auto") if name == "auto" else FIND_THE_NOISE[name]()
    result = solver(torch.randn(15, 60, 1), torch.randn(60, 300))
    assert median(result.support.sum(-1)) <= 2
    assert abs(median(noise_db(result, 1))) < 3


@pytest.mark.parametrize("name", FIND_THE_NOISE)
def test_many_snapshots_far_below_the_noise_beat_answering_zero(name):
    trials = block_sparse(5, 3, size=(40, 300, 200), snr_db=-10)
    assert median(nse_db(FIND_THE_NOISE[name]()(trials.y, trials.H).x, trials.x)) < 0


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_no_candidate_of_auto_loses_the_noise():
    trials = block_sparse(8, 1, double=True)
    for tau, a0 in (3.0, -0.5), (4.0, -0.8):
        assert noise_db(DoLSBL(tau, a0=a0)(trials.y, trials.H), trials.noise_var).min() > -20
    trials = block_sparse(24, 2, size=(40, 300, 5), snr_db=10, real=True)
    assert noise_db(DoLSBL("auto")(trials.y, trials.H), trials.noise_var).min() > -10


@pytest.mark.parametrize(("L", "known"), [(1, True), (5, True), (50, False)])
def test_too_many_rows_get_a_warning_and_a_status(L, known):
    easy, hard = (small(1, size=(20, 100, L), runs=runs, snr_db=40) for runs in ([3], [20, 15]))
    noise_var = torch.tensor([easy.noise_var, hard.noise_var]) if known else None
    with pytest.warns(ConvergenceWarning, match="1 of 2 problems .* Try BayesDoLSBL") as caught:
        result = DoLSBL()(torch.cat([easy.y, hard.y]), easy.H, noise_var)
    assert result.converged.tolist() == [True, False]
    assert caught[0].filename == __file__


def test_a_collapsed_noise_estimate_gets_a_warning():
    trials = block_sparse(4, 0, double=True)
    with pytest.warns(ConvergenceWarning, match="collapsed.*Pass noise_var"):
        DoLSBL(4.0, a0=-0.8, b0=1e-9)(trials.y, trials.H)


def test_no_warning_on_problems_that_are_solved():
    nearly_full = block_sparse(4, 0, size=(40, 300, 10), runs=[12, 12, 12], snr_db=40)
    noiseless = block_sparse(4, 1, snr_db=400, double=True)
    for trials in nearly_full, noiseless:
        result = DoLSBL()(trials.y, trials.H)
        assert result.converged.all()
        assert nse_db(result.x, trials.x).max() < -20
    assert DoLSBL(3.0)(*extended_sources(4, 0)[:2]).converged.all()
    x, H = (
        torch.randn(4, 128, 1) * (1 + torch.arange(128.0)[:, None] / 2) ** -1.5,
        torch.randn(50, 128),
    )
    result = DoLSBL(4.0, a0=-0.8)(H @ x, H)
    assert result.converged.all()
    assert nse_db(result.x, x).max() < -15
