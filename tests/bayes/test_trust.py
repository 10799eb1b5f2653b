"""What people try first, and where the model does not hold: the right answer, or a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import OURS, relative_error, small

from benchmarks import fields, kinds, sweep
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL

solve = BayesDoLSBL()
each_field = pytest.mark.parametrize("real", [True, False])
each_width = pytest.mark.parametrize("L", [1, 3])


def quietly(solver, *problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return solver(*problem)


def drawn(part, trials=8):
    (name,) = (name for name in kinds.KINDS if part in name)
    return kinds.draw(name, trials, seed=11)


def error_db(result, x):
    return np.median(sweep.error_db(result.x.numpy(), x))


def noisy(rng, clean, snr_db):
    noise = kinds.gaussian(rng, clean.shape, np.isrealobj(clean))
    return clean + kinds.level(clean) * 10 ** (-snr_db / 20) * noise


def test_a_two_by_two_system():
    assert relative_error(solve([5, 5], [[2, 1], [1, 3]]).x, [2.0, 1.0]) < 1e-3


@each_field
@each_width
@pytest.mark.parametrize("N", [2, 3, 4, 8])
def test_a_small_square_system_is_solved_or_says_that_it_is_not(N, L, real):
    rng = np.random.default_rng(N)
    H, x = kinds.gaussian(rng, (16, N, N), real), kinds.gaussian(rng, (16, N, L), real)
    scores = sweep.score(solve, noisy(rng, H @ x, 60), H, x)
    assert np.median(scores.bayes) < -40
    assert (scores.faults()[1] & (scores.bayes > -30)).sum() <= 1


@pytest.mark.parametrize("name", OURS)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("means", "each"), [([3, 5, 4, 8], 10), ([2, -1], 3), ([[1j, 2], [3, 4j], [1, 1]], 5)]
)
def test_exact_group_means_are_fitted(means, each, intercept, name):
    groups = np.repeat(np.eye(len(means)), each, 0)
    H, y = np.column_stack([np.ones(len(groups))] * intercept + [groups]), groups @ means
    assert relative_error(H @ quietly(OURS[name](), y, H).x.numpy(), y) < 1e-2


@each_field
@each_width
@pytest.mark.parametrize(("N", "width"), [(80, 2), (50, 1), (64, 4)])
def test_a_pulse_is_not_taken_for_bad_sensors(N, width, L, real):
    rng, H, x = np.random.default_rng(N), np.tri(N), np.zeros((3, N, L), float if real else complex)
    x[:, 20] = 2 if real else 2j
    x[:, 20 + width] = -x[:, 20]
    found = solve.explain(noisy(rng, H @ x, 20), H)
    assert error_db(found.result, x) < -30
    assert (found.sensor_noise[:, 20] < 10 * found.result.noise_var).all()


@each_field
@each_width
def test_a_column_of_zeros_costs_nothing(L, real):
    y, H, x = small(8, size=(40, 100, L), runs=[5, 5], snr_db=60, real=real)[:3]
    wider = solve(y, torch.cat([H, 0 * H[:, :1]], 1))
    assert wider.x[:, -1].abs().max() < 1e-3
    assert error_db(wider._replace(x=wider.x[:, :-1]), x.numpy()) < (
        error_db(solve(y, H), x.numpy()) + 0.5
    )


@pytest.mark.parametrize("name", OURS)
def test_a_data_frame_with_columns_of_several_types(name):
    rng = np.random.default_rng(0)
    H = pd.DataFrame({"dose": rng.normal(size=30), "treated": rng.random(30) < 0.5})
    H["age"] = pd.array(rng.integers(20, 60, 30), "Int64")
    y = 2 * H["dose"] + 3 * H["treated"] + 0.01 * rng.normal(size=30)
    assert relative_error(OURS[name]()(y, H).x, [2.0, 3.0, 0.0]) < 0.01
    with pytest.raises(TypeError, match="H must hold numbers, but its column 'site' holds"):
        OURS[name]()(y, H.assign(site="north"))
    H.loc[3, "age"] = pd.NA
    with pytest.raises(TypeError, match="its column 'age' has missing values"):
        OURS[name]()(y, H)


@pytest.mark.parametrize("noise_var", [None, 1.0])
@pytest.mark.parametrize(("users", "antennas"), [(60, 64), (100, 256)])
def test_more_users_than_pilots(users, antennas, noise_var):
    y, H, active = fields.random_access(users, antennas, trials=2, seed=11)
    assert (solve(y, H, noise_var).support.numpy() != active).sum() < 0.03 * active.sum()


@each_field
@each_width
def test_a_constant_in_y_is_reported_for_that_problem_alone(L, real):
    y, H, x = small(4, size=(40, 100, L), runs=[4, 3], snr_db=30, real=real)[:3]
    y[1] += y[1].abs().square().mean().sqrt()
    with pytest.warns(ConvergenceWarning, match="1 of 4 problems .* Add an intercept"):
        assert solve(y, H).converged.tolist() == [True, False, True, True]
    cured = solve(y[1], torch.cat([H, torch.ones_like(H[:, :1])], 1))
    assert relative_error(cured.x[:-1], x[1]) < 0.1


@pytest.mark.parametrize("part", ["offset", "counts"])
def test_error_bars_are_honest_or_warned_of_where_the_model_fails(part):
    assert sweep.score(solve, *drawn(part)).faults()[1].mean() <= 0.25


@each_field
@each_width
def test_a_noise_var_far_too_low_is_reported_with_the_level_that_the_data_show(L, real):
    trials = small(3, size=(40, 100, L), runs=[4, 3], real=real)
    given = trials.noise_var * torch.tensor([1, 1e-3, 1])
    with pytest.warns(ConvergenceWarning, match="1 of 3 problems show a noise variance") as caught:
        result = solve(trials.y, trials.H, given)
    shown = float(str(caught[0].message).split("about ")[1].split(",")[0])
    assert 0.5 < shown / trials.noise_var < 2
    assert result.converged.tolist() == [True, False, True]


@each_width
@pytest.mark.parametrize("N", [2, 6, 20])
def test_a_noise_var_that_is_right_or_does_no_harm_draws_no_remark(N, L):
    rng = np.random.default_rng(N)
    H, x = rng.normal(size=(4, N, N)), rng.normal(size=(4, N, L))
    assert solve(H @ x + 1e-3 * rng.normal(size=x.shape), H, 1e-6).converged.all()
    _, H, x = small(2, size=(10 + N, 36, L))[:3]
    assert solve(H @ x, H, 1e-6).converged.all()


def test_a_noise_var_that_hides_the_signal_is_reported():
    trials = small(2, size=(40, 100, 3))
    with pytest.warns(ConvergenceWarning, match="2 of 2 problems show a noise variance"):
        solve(trials.y, trials.H, 300 * trials.noise_var)


@pytest.mark.parametrize("part", ["ramps", "decays"])
def test_single_precision_gives_the_answer_of_double(part):
    y, H, x = drawn(part, 12)
    single = quietly(solve, y.astype(np.float32), H.astype(np.float32))
    assert single.x.dtype == torch.float32
    assert error_db(single, x) < error_db(quietly(solve, y, H), x) + 3


def test_coherent_sources_at_a_line_array():
    y, H, x = drawn("line-array/coherent", 12)
    assert error_db(quietly(solve, y, H), x) < -20


@pytest.mark.parametrize("antennas", [1, 8])
def test_a_jammed_chirp_is_as_good_as_one_without_those_samples(antennas, data_dir):
    y, H, clean, hit = fields.jammed_chirps(antennas, data_dir, seed=11)
    jammed, deleted = (
        fields.median_db(H @ quietly(solve, y[:1, rows], H[rows]).x.numpy(), clean[:1])
        for rows in (slice(None), ~hit)
    )
    assert jammed < deleted + 2


def test_the_solver_that_dolsbl_recommends_for_many_users_is_no_worse():
    y, H, active = fields.random_access(60, 64, trials=2, seed=11)
    with pytest.warns(ConvergenceWarning, match="snapshots may show its support. Try BayesDoLSBL"):
        wrong = [(solver(y, H).support.numpy() != active).sum() for solver in (DoLSBL(0), solve)]
    assert wrong[1] <= wrong[0]
