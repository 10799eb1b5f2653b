"""What a call spends after its first run: the cheap tests, the second runs and their budget."""

import io

import numpy as np
import pytest
import torch
from helpers import relative_error

from benchmarks import sweep
from benchmarks.kinds import draw, gaussian
from benchmarks.waiting import frames, lagged
from torch_dolsbl import BayesDoLSBL, ConvergenceWarning, DoLSBL
from torch_dolsbl._bayes import constants, draws, evidence
from torch_dolsbl._bayes.ep.options import Options
from torch_dolsbl._engine import solver as engine
from torch_dolsbl._engine.posing import pooled
from torch_dolsbl._engine.posing.chunks import Chunk
from torch_dolsbl._native import library

needs_kernel = pytest.mark.skipif(
    not isinstance(library.load(), library.Library), reason="the kernel is not built"
)
backends = pytest.mark.parametrize("backend", ["auto", "torch"])


def stream(kind, count):
    """y, H and x of a batch that is large enough to be pooled."""
    H, drawn = frames(kind, 160, 640, count)
    y, x, _ = map(np.stack, zip(*drawn, strict=True))
    return y[..., None], H, x[..., None]


def with_variances(real, L):
    """A problem whose idle rows and good sensors share their variances, and its Σ."""
    rng = np.random.default_rng(0)
    H, y = gaussian(rng, (130, 300), real), gaussian(rng, (130, L), real) + 0.5
    H /= np.linalg.norm(H, axis=0)
    gamma, lam = np.full(300, 1e-3), np.full(130, 0.1)
    gamma[:9], lam[:3] = rng.uniform(2, 9, 9), (5, 7, 30)
    chunk = Chunk(slice(0, 1), torch.tensor(y[None]), torch.tensor(H), None)
    sigma = H * gamma @ H.conj().T + np.diag(lam)
    return (chunk, torch.tensor(gamma[None]), torch.tensor(lam[None])), y, sigma


@pytest.mark.parametrize("pools", [False, True])
@pytest.mark.parametrize(("real", "L"), [(True, 1), (False, 3)])
def test_the_gain_of_an_intercept_is_that_of_its_best_variance(real, L, pools):
    given, y, sigma = with_variances(real, L)

    def log_likelihood(variance):
        wider = sigma + variance
        cost = L * np.linalg.slogdet(wider)[1] + np.vdot(y, np.linalg.solve(wider, y)).real
        return -cost / (2 if real else 1)

    best = max(map(log_likelihood, np.geomspace(0.05, 1, 40))) - log_likelihood(0)
    gain = evidence.gain_of_an_intercept(*given, pools=pools)
    assert float(gain) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize(("real", "L"), [(True, 1), (False, 3)])
def test_the_pooled_likelihood_equals_the_dense_one(real, L, monkeypatch):
    monkeypatch.setattr(evidence, "_under_a_shared_prior", lambda *_: 0)
    monkeypatch.setattr(evidence, "_price_of_bad_sensors", lambda _: 0)
    given, y, sigma = with_variances(real, L)
    cost = L * np.linalg.slogdet(sigma)[1] + np.vdot(y, np.linalg.solve(sigma, y)).real
    cost += y.size * np.log(2 * np.pi if real else np.pi)
    for pools in False, True:
        found = evidence.log_evidence(*given, Options(None, False, 1), pools=pools)
        assert float(found) == pytest.approx(-cost / (2 if real else 1))


@backends
@pytest.mark.parametrize("kind", ["clean", "0/1 H, positive x"])
def test_clean_frames_get_no_run_with_an_intercept(kind, backend):
    y, H, x = stream(kind, 100)
    found = BayesDoLSBL(backend=backend).explain(y, H)
    assert "intercept" not in found.route
    assert np.median(sweep.error_db(found.result.x, x)) < -28


@backends
def test_an_offset_is_reported_from_the_pooled_posterior(backend, monkeypatch):
    y, H, _ = stream("an offset", 8)
    prepared, spectral = [], pooled.spectral
    monkeypatch.setattr(pooled, "spectral", lambda H, **k: prepared.append(H) or spectral(H, **k))
    with pytest.warns(ConvergenceWarning, match="8 of 8 problems .* Add an intercept"):
        BayesDoLSBL(backend=backend)(y, H)
    assert [H.shape[1] for (H,) in prepared] == [640, 641]


@backends
def test_bad_sensors_stay_on_the_pooled_posterior(backend):
    y, H, x = stream("5% bad sensors", 8)
    found = BayesDoLSBL(backend=backend).explain(y, H)
    assert "dense posterior" not in found.route
    assert sweep.error_db(found.result.x, x).max() < -26


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_most_empty_frames_are_not_tried_as_dense_and_a_constant_x_is():
    y, H, _ = stream("no signal", 12)
    route = BayesDoLSBL().explain(y, H).route
    tried = [leg for leg in route.split("; ") if "as dense or smooth" in leg]
    assert not tried or int(tried[0].split()[0]) <= 4
    x = np.ones((12, 640, 1), np.float32)
    assert np.median(sweep.error_db(BayesDoLSBL()(H @ x + y, H).x, x)) < -10


@pytest.mark.parametrize("seed", range(3))
def test_a_very_wide_regression_does_not_fit_its_noise(seed):
    rng = np.random.default_rng(seed)
    H, x = lagged(rng, (100, 10_000)), np.zeros(10_000)
    x[::2500] = 1
    found = BayesDoLSBL().explain(H @ x + rng.standard_normal(100), H)
    assert 0.5 < float(found.result.noise_var) < 1.6
    assert found.result.support[::2500].all()
    assert found.p_active.sum() < 10


@pytest.fixture
def budget(monkeypatch):
    def set_to(times):
        monkeypatch.setattr(constants, "BUDGET", times)
        monkeypatch.setattr(constants, "LEAST_BUDGET", 0)

    return set_to


@backends
@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_without_a_budget_the_first_answer_stays_and_the_route_says_so(backend, budget):
    y, H, x = draw("steps/pulse/20dB/80x80", 8)
    solver = BayesDoLSBL(method="ep", backend=backend)
    free = solver.explain(y, H)
    assert "budget" not in free.route
    budget(0)
    short = solver.explain(y, H)
    assert "not run again with all sensors good (the budget of work ran out)" in short.route
    assert short.result.x.isfinite().all()
    assert sweep.error_db(free.result.x, x).mean() < sweep.error_db(short.result.x, x).mean() - 3


@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
@pytest.mark.parametrize("times", [1.5, 4])
def test_each_problem_has_its_own_budget(times, budget):
    y, H, _ = draw("gauss/crowded/40dB/30x100", 8)
    budget(times)
    together = BayesDoLSBL().explain(y, H)
    assert "budget" in together.route
    for b in range(8):
        assert relative_error(together.result.x[b], BayesDoLSBL()(y[b], H[b]).x) < 1e-6


@needs_kernel
@pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")
def test_the_sampler_shares_the_budget_unless_it_is_asked_for(budget):
    y, H, _ = draw("twins/spikes/30dB/40x100", 8)
    free = BayesDoLSBL().explain(y, H)
    sweeps = []
    for times in 0.1, 30, 60, 120:
        budget(times)
        found = BayesDoLSBL().explain(y, H)
        assert found.result.x.isfinite().all()
        sweeps.append(int(found.result.n_iter.sum()))
        if times < 1:
            assert not found.sampled.any()
            assert "not sampled (the budget of work ran out)" in found.route
            assert BayesDoLSBL(method="gibbs").explain(y, H).sampled.all()
    assert sweeps == sorted(sweeps)
    assert sweeps[0] < sweeps[-1] <= int(free.result.n_iter.sum())


@pytest.mark.parametrize("shape", [(200, 2000), (3000, 20)])
def test_draws_of_a_large_problem_have_its_variances_and_fit_y(shape, monkeypatch):
    monkeypatch.setattr(draws, "_NUMBERS_AT_ONCE", 150 * sum(shape))
    rng = np.random.default_rng(0)
    H, x = lagged(rng, shape), np.zeros(shape[1])
    x[4:14] = 1 + rng.random(10)
    found = BayesDoLSBL().explain(H @ x + 0.2 * rng.standard_normal(shape[0]), H)
    result, error = found.result, found.sample(600) - found.result.x
    assert torch.allclose(error.var(0)[4:14], result.x_var[4:14], rtol=0.25)
    assert float(error.var(0).sum()) == pytest.approx(float(result.x_var.sum()), rel=0.1)
    # Given the support, the errors have the covariance of least squares.
    exact = np.linalg.inv(H[:, 4:14].T @ H[:, 4:14])
    exact = exact / np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert np.abs(np.corrcoef(error[:, 4:14].T) - exact).max() < 0.17


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("cls", [BayesDoLSBL, DoLSBL])
@pytest.mark.parametrize(
    ("stream_type", "patience", "shown"),
    [(Terminal, 0, True), (Terminal, 1e3, False), (io.StringIO, 0, False)],
)
def test_only_a_long_call_in_a_terminal_shows_progress(
    cls, stream_type, patience, shown, monkeypatch
):
    y, H, _ = draw("gauss/spikes/20dB/40x100", 2)
    monkeypatch.setattr("sys.stderr", stderr := stream_type())
    monkeypatch.setattr(engine, "_PATIENCE", patience)
    cls(backend="torch")(y, H)
    assert (cls.__name__ in stderr.getvalue() and "%|" in stderr.getvalue()) == shown
    assert shown or not stderr.getvalue()
