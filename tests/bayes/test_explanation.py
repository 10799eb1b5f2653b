"""Credible sets, and draws from the posterior."""

import dataclasses
import io
import pickle

import numpy as np
import pytest
import torch
from helpers import relative_error, small

from benchmarks import kinds
from torch_dolsbl import BayesDoLSBL, Operator
from torch_dolsbl._native import library

needs_kernel = pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
each_method = pytest.mark.parametrize("method", ["ep", pytest.param("gibbs", marks=needs_kernel)])
pytestmark = pytest.mark.filterwarnings("ignore::torch_dolsbl.ConvergenceWarning")


def linked(trials):
    rng = np.random.default_rng(13)
    H = rng.normal(size=(50, 40)) @ kinds.autoregression(40, 0.97).T
    x = (np.argsort(rng.random((trials, 40))) < 2)[..., None] * rng.choice([-1, 1], (trials, 40, 1))
    return H @ x + 0.8 * rng.normal(size=(trials, 50, 1)), H, x


@needs_kernel
@pytest.mark.parametrize("level", [0.7, 0.95])
@pytest.mark.filterwarnings("ignore:.*effects have no credible set")
def test_sets_hold_an_active_row_as_often_as_they_say(level):
    y, H, x = linked(150)
    found = BayesDoLSBL(method="gibbs").explain(y, H).credible_sets(level)
    held = [own[rows].any() for sets, own in zip(found, x, strict=True) for rows in sets]
    assert len(held) > 150
    assert level - 0.04 < np.mean(held) < level + 0.22
    assert max(len(rows) for sets in found for rows in sets) > 2
    for sets in filter(None, found):
        assert len(torch.cat(sets).unique()) == sum(map(len, sets))


def test_without_sampling_sets_warn_on_parallel_columns_alone(recwarn):
    trials = small(6, size=(30, 60, 3), snr_db=30)
    sets = BayesDoLSBL().explain(trials.y.view(2, 3, 30, 3), trials.H).credible_sets()
    assert [len(sets), len(sets[0])] == [2, 3]
    assert [int(rows) for rows in sets[1][0]] == trials.gamma[3].nonzero()[:, 0].tolist()
    assert not recwarn
    with pytest.warns(UserWarning, match="nearly parallel columns and were not sampled"):
        BayesDoLSBL(method="ep").explain(*linked(4)[:2]).credible_sets()


def test_bad_arguments():
    found = BayesDoLSBL().explain(*small(1)[:2])
    for level in 0, 1, 95, float("nan"), "high":
        with pytest.raises(ValueError, match="level must be"):
            found.credible_sets(level)
    with pytest.raises(ValueError, match="count must be"):
        found.sample(0)


@each_method
@pytest.mark.parametrize(("real", "L", "alike"), [(True, 1, 0), (False, 3, 0), (False, 12, 1)])
def test_draws_have_the_moments_of_the_result(method, real, L, alike):
    y, H, x = small(2, size=(20, 36, L), real=real)[:3]
    y = y + alike * H @ (x[..., :1] - x)
    found = BayesDoLSBL(method=method).explain(y, H)
    error = found.sample(3000) - found.result.x
    assert error.shape == (3000, 2, 36, L)
    assert error.mean(0).abs().square().sum() < 0.02 * L * found.result.x_var.sum()
    assert relative_error(error.abs().square().mean((0, -1)), found.result.x_var) < 0.15


@each_method
def test_draws_give_honest_error_bars_on_a_running_sum(method):
    y, H, x = map(torch.tensor, kinds.draw("steps/spikes/30dB/80x80", 12, seed=13))
    found = BayesDoLSBL(method=method).explain(y, H)
    claimed = (H @ (found.sample(200) - found.result.x)).square().mean((0, 2, 3))
    made = (H @ (found.result.x - x)).square().mean((1, 2))
    assert 0.5 < (claimed / made).median() < 3


@each_method
def test_draws_follow_the_generator_and_outlive_pickling_and_a_change_to_H(method):
    y, H = small(1, double=False)[:2]
    found = BayesDoLSBL(method=method).explain(y[0, :, 0], H)
    first, state = found.sample(5, torch.Generator().manual_seed(1)), torch.get_rng_state()
    assert (first.shape, first.dtype, found.sampled.shape) == ((5, 36), y.dtype, ())
    H.zero_()
    again = pickle.loads(pickle.dumps(found))
    assert torch.equal(again.sample(5, torch.Generator().manual_seed(1)), first)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(found.sample(5), first)


def test_an_operator_and_an_explanation_made_by_hand_have_independent_rows():
    y, H = small(1, size=(20, 36, 2))[:2]
    found = BayesDoLSBL().explain(y[0], Operator(H.matmul, H.mH.matmul, H.shape))
    for each in found, dataclasses.replace(found):
        error = each.sample(4000) - found.result.x
        assert relative_error(error.abs().square().mean((0, -1)), found.result.x_var) < 0.1
        assert len(each.credible_sets()) == 4
        assert not each.sampled


@each_method
def test_no_signal_gives_no_sets(method):
    found = BayesDoLSBL(method=method).explain(torch.zeros(10), torch.randn(10, 20))
    assert found.credible_sets() == []
    assert found.sample(3).abs().max() < 1e-6


@pytest.mark.parametrize("method", ["ep", "gibbs"])
@pytest.mark.parametrize("known", ["mask", "noise_cov", "H"])
def test_a_pickle_holds_each_thing_once(known, method):
    if method == "gibbs" and not library.usable():
        pytest.skip("the native kernel is not built")
    H, B = torch.randn(60, 200).double(), 12
    y = H[:, 10:13].sum(1, keepdim=True) + 0.1 * torch.randn(B, 60, 1)
    each = {
        "mask": torch.rand(B, 60) > 0.2,
        "noise_cov": 1 + torch.rand(B, 60),
        "H": H.expand(B, -1, -1),
    }
    found = BayesDoLSBL(method=method).explain(y, **{"H": H, known: each[known]})
    states = sum(8 * len(a["states"]) for a in found._kept.chains.values())
    saved = pickle.dumps(found)
    assert len(saved) - states < 3.5 * 8 * H.numel()
    torch.save(found, file := io.BytesIO())
    with torch.serialization.safe_globals([type(found), type(found.result)]):
        again = pickle.loads(saved), torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    ours, *others = (a.sample(300, torch.Generator().manual_seed(0)) for a in (found, *again))
    assert all(torch.equal(a, ours) for a in others)
    assert ours.var(0).sum() / found.result.x_var.sum() == pytest.approx(1, abs=0.2)


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
def test_an_effect_that_gets_no_set_is_reported_and_the_purity_can_be_chosen():
    H = torch.randn(60, 330).double()
    H[:, 30:], H[:, 1] = H[:, [30]], H[:, 0] + 0.02 * H[:, 1]
    y = H[:, 30] + H[:, :2].mean(1) + 0.3 * torch.randn(60)
    found = BayesDoLSBL(method="gibbs").explain(y, H)
    with pytest.warns(UserWarning, match=r"1 effects have no credible set.*about 2[5-9]\d rows"):
        assert [a.tolist() for a in found.credible_sets()] == [[0, 1]]
    with pytest.warns(UserWarning, match="2 effects"):
        assert found.credible_sets(min_abs_corr=1) == []
    with pytest.raises(ValueError, match="min_abs_corr"):
        found.credible_sets(min_abs_corr=1.5)


@pytest.mark.skipif(not library.usable(), reason="the native kernel is not built")
def test_sampled_draws_have_the_doubt_that_an_offset_adds():
    H = torch.randn(60, 100).double()
    y = H[:, 10:15].sum(1) + 3 + 0.1 * torch.randn(60)
    with pytest.warns(UserWarning, match="intercept"):
        found = BayesDoLSBL(method="gibbs").explain(y, H)
    assert found.sample(500).var(0).sum() / found.result.x_var.sum() == pytest.approx(1, abs=0.2)
