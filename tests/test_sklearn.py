"""The regressor for scikit-learn."""

import importlib
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import relative_error
from scipy import sparse
from sklearn.linear_model import LassoCV
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_dolsbl.sklearn import BayesDoLSBLRegressor


def data(n=60, p=120, targets=()):
    rng, coef = np.random.default_rng(0), np.zeros((p, *targets))
    X, coef[10:14] = rng.normal(3, 1, (n, p)), 1 + rng.random((4, *targets))
    return X, 7 + X @ coef + 0.3 * rng.normal(size=(n, *targets)), coef


@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks([BayesDoLSBLRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("positive", [False, True])
def test_it_finds_the_model_in_any_units_and_beats_the_lasso(positive):
    X, y, coef = data()
    units = np.logspace(-6, 6, 120)
    frame = pd.DataFrame(X * units, columns=[f"f{n}" for n in range(120)])
    model = BayesDoLSBLRegressor(positive=positive).fit(frame, y)
    assert model.feature_names_in_[model.p_active_ > 0.5].tolist() == ["f10", "f11", "f12", "f13"]
    assert relative_error(model.coef_ * units, coef) < relative_error(
        LassoCV().fit(X, y).coef_, coef
    )
    assert model.intercept_ == pytest.approx(7, abs=0.7)
    assert model.coef_.min() >= 0 or not positive


def test_weights_are_precisions_and_zero_drops_a_sample():
    X, y, coef = data(100)
    weights, noise = (
        np.repeat([0, 0.01, 4], [10, 45, 45]),
        np.random.default_rng(1).normal(size=100),
    )
    y = 7 + X @ coef + noise / np.sqrt(weights + 1e-12)
    model = BayesDoLSBLRegressor().fit(X, y, weights)
    assert np.array_equal(
        model.coef_, BayesDoLSBLRegressor().fit(X[10:], y[10:], weights[10:]).coef_
    )
    assert relative_error(model.coef_, coef) < 0.1
    assert model.noise_var_ == pytest.approx(1, rel=0.35)


@pytest.mark.parametrize("targets", [(), (3,)])
def test_the_deviations_are_those_of_new_samples_even_far_from_the_old(targets):
    X, y, coef = data(2040, targets=targets)
    scale = np.logspace(0, 4, 3) if targets else 1
    model = BayesDoLSBLRegressor().fit(X[:40], y[:40] * scale)
    for new in X[40:], 10 * X[40:] - 27:
        mean, std = model.predict(new, return_std=True)
        errors = mean - (y[40:] + (new - X[40:]) @ coef) * scale
        assert mean.shape == std.shape == (2000, *targets)
        assert 0.5 < np.sqrt(np.mean((errors / std) ** 2)) < 1.6


@pytest.mark.parametrize("intercept", [True, False])
def test_a_large_sparse_X_stays_sparse(intercept, monkeypatch):
    X = sparse.random(1100, 2000, density=0.02, random_state=0, format="csc")
    coef = np.repeat([0, 3.0, 0], [50, 6, 1944])
    y = 2 * intercept + X @ coef + 0.05 * np.random.default_rng(0).normal(size=1100)
    monkeypatch.setattr(sparse.csr_matrix, "toarray", lambda *_: pytest.fail("it was made dense"))
    model = BayesDoLSBLRegressor(fit_intercept=intercept).fit(X, y)
    assert relative_error(model.coef_, coef) < 0.03
    assert model.intercept_ == pytest.approx(2 * intercept, abs=0.02)
    assert model.predict(X, return_std=True)[1].mean() == pytest.approx(0.05, rel=0.2)


@pytest.mark.slow
def test_in_a_pipeline_on_several_processes():
    pipeline, (X, y, _) = make_pipeline(StandardScaler(), BayesDoLSBLRegressor()), data()
    scores = cross_val_score(pipeline, X, y, cv=3, n_jobs=2)
    assert scores.min() > 0.95
    assert np.allclose(scores, cross_val_score(pipeline, X, y, cv=3))


def test_without_scikit_learn_the_import_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.base", None)
    monkeypatch.delitem(sys.modules, "torch_dolsbl.sklearn")
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        importlib.import_module("torch_dolsbl.sklearn")
