"""The sampler against the exact posterior, and when it is chosen."""

import itertools
import signal
import threading

import numpy as np
import pytest
import torch
from helpers import median, relative_error, small, wide_error_bars
from scipy.special import betaln, softmax

from benchmarks import fields, kinds, sweep
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning
from torch_dolsbl._bayes import constants as c
from torch_dolsbl._bayes.ep import hints
from torch_dolsbl._engine.runtime import progress
from torch_dolsbl._native import call, library

pytestmark = pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")

auto, ep, gibbs = (BayesDoLSBL(method=method) for method in ("auto", "ep", "gibbs"))


def drawn(part, trials):
    (name,) = (name for name in kinds.KINDS if part in name)
    return tuple(map(torch.tensor, kinds.draw(name, trials, seed=12)))


def log_prior(support, grid):
    """With the three probabilities of an active row integrated out."""
    image = np.pad(np.reshape(support, grid), ((1, 0), (1, 0)))
    parents, own = image[1:, :-1] + image[:-1, 1:], image[1:, 1:]
    priors = [(c.IDLE_STAYS * own.size, c.IDLE_WAKES), *2 * [(c.BLOCK_STOPS, c.BLOCK_GOES_ON)]]
    return sum(
        betaln(idle + (own[parents == k] == 0).sum(), active + own[parents == k].sum())
        for k, (idle, active) in enumerate(priors)
    )


def enumerated(y, H, levels, grid, kappa=0.0, draws=1000, odds=0):
    """p_active, x and x_var over all supports, for y at unit power and unit columns in H.

    The variances are integrated by Monte Carlo, and λ over ``levels``, which are even in log λ.
    An active row's prior mean is ``kappa`` times its deviation.
    """
    rng, (M, L), N = np.random.default_rng(0), y.shape, H.shape[1]
    spread = np.sqrt(c.SPREAD_SCALE / rng.gamma(c.SPREAD_SHAPE, size=(draws, 1)))
    centre = rng.normal(np.log(M / c.USUAL_ROWS), c.CENTRE_VARIANCE**0.5, (draws, 1))
    g = np.exp((centre + spread * rng.normal(size=(draws, N))).clip(-25, 15))
    supports = np.array(list(itertools.product([0, 1], repeat=N)))
    scores, means, squares = [], [], []
    for support in supports:
        gamma = g * support
        values, U = np.linalg.eigh(H * gamma[:, None] @ H.conj().T)
        inverse, Uh = 1 / (values[:, None] + levels[:, None]), U.conj().swapaxes(1, 2)
        mean = kappa * np.sqrt(gamma)[..., None]
        left = Uh @ (y - H @ mean)
        fit = (inverse * (np.abs(left) ** 2).sum(-1)[:, None]).sum(-1)
        score = (L * np.log(inverse).sum(-1) - fit) / (2 if np.isrealobj(y) else 1)
        gain, weight = gamma[..., None] * (H.conj().T @ U), softmax(score)
        x = mean[:, None] + gain[:, None] @ (inverse[..., None] * left[:, None])
        second = gamma[:, None] - inverse @ (np.abs(gain) ** 2).swapaxes(1, 2)
        second = second + (np.abs(x) ** 2).mean(-1)
        scores.append(
            log_prior(support, grid) + (odds * support).sum() + score.max() - np.log(weight.max())
        )
        means.append(np.tensordot(weight, x)), squares.append(np.tensordot(weight, second))
    p = softmax(scores)
    x = np.tensordot(p, means, 1)
    return p @ supports, x, p @ squares - (np.abs(x) ** 2).mean(-1)


@pytest.mark.parametrize(
    ("real", "L", "known", "grid"),
    [
        (True, 1, True, (1, 7)),
        (False, 1, True, (1, 7)),
        (True, 2, False, (1, 6)),
        (False, 2, False, (2, 3)),
        (True, 1, True, (3, 2)),
    ],
)
def test_it_samples_the_exact_posterior(real, L, known, grid):
    rng, M, N = np.random.default_rng(3), 10, grid[0] * grid[1]
    H = kinds.gaussian(rng, (M, N), real)
    H[:, 1], H[:, 5] = H[:, 0] + 0.15 * H[:, 1], H[:, 3] + 0.15 * H[:, 5]
    H = kinds.unit_columns(H)
    y = H[:, [0, 3]] @ (2 * np.array([[1, 1], [1, -1]])[:, :L])
    y = y + 0.25 * kinds.gaussian(rng, (M, L), real)
    lam, y = (0.25 / kinds.level(y)) ** 2, y / kinds.level(y)
    levels = lam * (np.ones(1) if known else np.geomspace(0.1, 30, 15))
    p_active, x, x_var = enumerated(y, H, levels, grid)
    assert ((p_active > 0.1) & (p_active < 0.9)).sum() >= 2

    solver = BayesDoLSBL(method="gibbs", grid=grid, tol=1e-6, max_iter=3000)
    found = solver.explain(y, H, lam if known else None)
    assert found.sampled
    assert np.abs(found.p_active.numpy() - p_active).max() < 0.025
    assert relative_error(found.result.x, x) < 0.03
    assert relative_error(found.result.x_var, x_var) < 0.08


def test_it_samples_the_exact_posterior_under_a_prior_for_each_row():
    rng, p = np.random.default_rng(5), torch.tensor([0.1, 0.6, 0.3, 0, 0.2, 1]).double()
    H = rng.normal(size=(10, 6))
    H[:, 1], H[:, 4] = H[:, 0] + 0.15 * H[:, 1], H[:, 3] + 0.15 * H[:, 4]
    H = kinds.unit_columns(H)
    y = 2 * H[:, [0]] + 2 * H[:, [3]] + 0.25 * rng.normal(size=(10, 1))
    lam, y = (0.25 / kinds.level(y)) ** 2, y / kinds.level(y)
    odds = hints.log_odds_of(p[None], None, None)[0].numpy()
    p_active, x, _ = enumerated(y, H, np.array([lam]), (1, 6), odds=odds)
    found = BayesDoLSBL(method="gibbs", tol=1e-6, max_iter=3000).explain(y, H, lam, p_prior=p)
    assert np.abs(found.p_active.numpy() - p_active).max() < 0.025
    assert relative_error(found.result.x, x) < 0.03


@pytest.mark.parametrize(("L", "mean"), [(1, c.POSITIVE), (2, c.POSITIVE_IN_EACH)])
@pytest.mark.slow
def test_it_samples_the_exact_posterior_of_a_nonnegative_x(L, mean):
    rng, M, N = np.random.default_rng(4), 10, 5
    H = rng.normal(size=(M, N))
    H[:, 1] = H[:, 0] + 0.15 * H[:, 1]
    H = kinds.unit_columns(H)
    y = H[:, [0, 3]] @ np.array([[3, 1], [1, 3]])[:, :L] + 0.3 * rng.normal(size=(M, L))
    lam, y = (0.3 / kinds.level(y)) ** 2, y / kinds.level(y)
    kappa = mean / np.sqrt(1 - mean**2)
    p_active, x, x_var = enumerated(y, H, np.array([lam]), (1, N), kappa, draws=20_000)
    assert ((p_active > 0.1) & (p_active < 0.9)).sum() >= 2

    solver = BayesDoLSBL(method="gibbs", constraint="nonnegative", tol=1e-6, max_iter=3000)
    found = solver.explain(y, H, lam)
    assert np.abs(found.p_active.numpy() - p_active).max() < 0.025
    assert relative_error(found.result.x, x) < 0.03
    assert relative_error(found.result.x_var, x_var) < 0.08
    draws = found.sample(3000, torch.Generator().manual_seed(0))
    assert draws.min() == 0
    assert relative_error(draws.mean(0), x) < 0.08


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("L", [1, 4])
@pytest.mark.parametrize("snr_db", [20, 60, 400])
def test_equal_columns_share_equally(snr_db, L, real):
    rng, equal = np.random.default_rng(snr_db), [5, 31, 44]
    H = kinds.gaussian(rng, (30, 60), real)
    H[:, equal] = H[:, equal[:1]]
    y = H[:, [5, 17]] @ np.ones((2, L))
    found = auto.explain(y + 10 ** (-snr_db / 20) * kinds.gaussian(rng, (8, 30, L), real), H)
    assert found.sampled.all()
    assert (found.p_active[:, equal] - 1 / 3).abs().max() < 0.1
    assert abs(median(found.p_active[:, equal].sum(-1)) - 1) < 0.12
    assert (found.result.x[:, equal] - 1 / 3).abs().max() < 0.17
    assert [[s.tolist() for s in sets] for sets in found.credible_sets()] == 8 * [[equal, [17]]]


@pytest.mark.parametrize(("part", "gain"), [("linked", 1), ("ricker", 1), ("ill-cond", -0.5)])
def test_it_gains_on_nearly_parallel_columns(part, gain):
    y, H, x = drawn(part, 16)
    errors = [sweep.score(solver, y.numpy(), H.numpy(), x.numpy()).bayes for solver in (auto, ep)]
    assert np.mean(errors[0]) < np.mean(errors[1]) - gain


def test_measured_minerals(data_dir):
    y, H, x, _ = fields.mineral_mixtures(data_dir)
    assert fields.median_db(auto(y[:12], H).x, x[:12]) < -20


def test_without_noise_it_is_exact():
    y, H, x = drawn("monomials+/spikes/noiseless", 4)
    found = auto.explain(y, H)
    assert found.sampled.all()
    assert relative_error(found.result.x, x) < 1e-6


def test_it_keeps_the_bad_sensors():
    trials = small(8, size=(40, 80, 2), real=True)
    trials.y[:, 7] += 100 * trials.noise_var**0.5
    found = gibbs.explain(trials.y, trials.H)
    assert found.sampled.all()
    assert (found.sensor_noise.argmax(-1) == 7).all()
    assert relative_error(found.result.x, trials.x) < 1.2 * relative_error(
        ep(trials.y, trials.H).x, trials.x
    )


def test_a_wide_dictionary_whose_gram_is_not_held():
    H = torch.randn(30, c.WHOLE_GRAM + 77, dtype=torch.float64)
    H[:, -1] = H[:, 3]
    found = auto.explain(H[:, 3] + H[:, 500] + 0.01 * torch.randn(30), H)
    assert [s.tolist() for s in found.credible_sets()] == [[3, H.shape[1] - 1], [500]]


def test_auto_samples_each_problem_that_it_pays_for():
    y, H, _ = drawn("steps/spikes", 3)
    H[1] = torch.randn(80, 80)
    y[1] = H[1, :, :1] + 0.1 * torch.randn(80, 1)
    found = auto.explain(y, H)
    assert found.sampled.tolist() == [True, False, True]
    assert torch.equal(found.result.x[1], ep(y, H).x[1])
    assert torch.equal(found.result.x, auto(y, H).x)


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
@pytest.mark.parametrize(
    ("reason", "options", "change"),
    [
        ("tol > 0", {"tol": 0, "max_iter": 5}, lambda H: H),
        ('backend is "torch"', {"backend": "torch"}, lambda H: H),
        ("a gradient is needed", {}, lambda H: H.requires_grad_()),
    ],
)
def test_where_it_cannot_run_auto_is_ep_and_gibbs_says_why(reason, options, change):
    y, H, _ = drawn("steps/spikes", 1)
    H = change(H)
    found = BayesDoLSBL(**options).explain(y, H)
    assert not found.sampled.any()
    assert torch.equal(found.result.x, BayesDoLSBL(method="ep", **options)(y, H).x)
    with pytest.raises(RuntimeError, match=f'method="gibbs" cannot run: .*{reason}'):
        BayesDoLSBL(method="gibbs", **options)(y, H)


def test_the_batch_and_the_threads_change_nothing_and_no_random_state_is_used(monkeypatch):
    y, H, _ = drawn("blur/spikes", 12)
    state, together = torch.get_rng_state(), auto(y, H[0])
    assert torch.equal(torch.get_rng_state(), state)
    assert relative_error(torch.stack([auto(one, H[0]).x for one in y]), together.x) < 1e-9
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(call, "_WORK_FOR_A_THREAD", 1)
    assert all(map(torch.equal, auto(y, H[0]), together))


@wide_error_bars
@pytest.mark.filterwarnings("ignore:.*show a noise variance")
def test_chains_that_do_not_agree_are_reported():
    """Countless supports fit 16 measurements of 12 rows, and no move leads from one to another."""
    rng = np.random.default_rng(0)
    H = rng.normal(size=(8, 16, 60))
    y = H[..., ::5] @ np.ones((12, 1))
    with pytest.warns(ConvergenceWarning, match="Markov chains that do not agree"):
        result = BayesDoLSBL(method="gibbs", max_iter=30)(y, H, 1e-8)
    assert not result.converged.all()


def test_progress_moves_and_ctrl_c_ends_the_chains(monkeypatch):
    y, H, _ = drawn("steps/spikes", 2)
    monkeypatch.setattr("torch_dolsbl._native.job._SLICE_SECONDS", 0)
    shares = []
    with progress.watch(shares.append):
        auto(y, H)
    assert shares == sorted(shares)
    assert len({share for share in shares if share > 0.5}) > 5
    assert shares[-1] == 1

    monkeypatch.setattr(c, "AGREEMENT", 0.0)
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):  # noqa: PT012
            timer.start()
            BayesDoLSBL(max_iter=10**12)(y, H)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, handler)
