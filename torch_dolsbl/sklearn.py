"""``BayesDoLSBL`` as a regressor of scikit-learn, in whose words H is X and x is ``coef_``."""

import math
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
import torch

from ._bayes.solver import BayesDoLSBL
from ._engine.inputs import checks
from ._engine.inputs.operators import DENSE_UP_TO

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torch_dolsbl.sklearn needs scikit-learn 1.6 or later: pip install scikit-learn"
    ) from error

__all__ = ["BayesDoLSBLRegressor"]

_Floats = npt.NDArray[np.float64]
_DRAWS = 128
"""So many draws of the coefficients give their part of a prediction's spread, to about 6%."""


def _distinct(X: Any, y: _Floats, weights: _Floats) -> tuple[Any, _Floats, _Floats]:
    """The samples that have a weight, with equal ones as one, so that a weight of 2 is a repeat."""
    kept = np.flatnonzero(weights)
    X, y, weights = X[kept], y[kept], weights[kept]
    if hasattr(X, "toarray") and math.prod(X.shape) > DENSE_UP_TO:
        return X, y, weights
    table = np.ascontiguousarray(np.c_[X.toarray() if hasattr(X, "toarray") else X, y]) + 0.0
    rows = table.view(np.dtype((np.void, table[0].nbytes)))[:, 0]
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return table[first, : X.shape[1]], y[first], np.bincount(which, weights).astype(float)


class BayesDoLSBLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse linear regression with nothing to tune, which gains where true features are adjacent.

    The features need no scaling. Several targets share their features, as in ``MultiTaskLasso``.

    Args:
        fit_intercept: whether to fit a constant, which is never shrunk.
        positive: whether the coefficients are known to be non-negative.
        groups: (n_features,) whole numbers. Features with the same label are active together.
        method: as in ``BayesDoLSBL``.
        max_iter: as in ``BayesDoLSBL``.
        tol: as in ``BayesDoLSBL``.

    Attributes:
        coef_: their posterior mean, (n_features,), or (n_targets, n_features) for a matrix y.
        intercept_: a number, or (n_targets,).
        p_active_: each feature's probability of being in the model, (n_features,).
        noise_var_: of a sample of weight 1, shaped like ``intercept_``.
        n_iter_: the iterations that were run.
        n_features_in_: the number of features.
        feature_names_in_: their names, if X had any.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> X = rng.normal(size=(40, 100))
        >>> y = 5 + X[:, 3] - X[:, 4] + 0.1 * rng.normal(size=40)
        >>> np.flatnonzero(BayesDoLSBLRegressor().fit(X, y).p_active_ > 0.5).tolist()
        [3, 4]
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        groups: npt.ArrayLike | None = None,
        method: Literal["auto", "ep", "gibbs"] = "auto",
        max_iter: int = 200,
        tol: float = 0.03,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.method = method
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BayesDoLSBLRegressor":
        """Find the coefficients.

        Args:
            X: (n_samples, n_features), dense or sparse.
            y: (n_samples,) or (n_samples, n_targets).
            sample_weight: (n_samples,). A sample's noise variance is divided by it, and 0 drops it.

        Returns:
            This estimator.
        """
        solver = BayesDoLSBL(
            method=self.method,
            constraint="nonnegative" if checks.flag("positive", self.positive) else None,
            groups=None if self.groups is None else np.asarray(self.groups),
            max_iter=self.max_iter,
            tol=self.tol,
        )
        intercept = checks.flag("fit_intercept", self.fit_intercept)
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, multi_output=True, y_numeric=True
        )
        weights = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not weights.any():
            raise ValueError(
                "sample_weight is zero for all samples; at least one weight must not be"
            )
        X, Y, weights = _distinct(X, np.asarray(y, np.float64).reshape(len(y), -1), weights)
        if intercept and len(Y) == 1:
            raise ValueError(
                "an intercept leaves nothing of 1 sample, or of samples that are equal"
            )

        # Each target gets unit spread, since they share one noise level.
        share = weights / weights.sum()
        centre, self._centre = intercept * (share @ Y), intercept * (share @ X)
        unit = np.sqrt(share @ (Y - centre) ** 2)
        unit[unit == 0] = 1
        found = solver.explain(
            (Y - centre) / unit,
            X if hasattr(X, "toarray") else X - self._centre,
            noise_cov=None if (weights == 1).all() else 1 / weights,
            covariates=np.ones((len(Y), 1)) if intercept else None,
        )
        coefficients = found.result.x.numpy() * unit
        constant = centre + (
            0 if found.coefficients is None else found.coefficients[0].numpy() * unit
        )
        constant = constant - (0 if hasattr(X, "toarray") else self._centre @ coefficients)
        draws = found.sample(_DRAWS, torch.Generator().manual_seed(0)).numpy() * unit
        self._errors = (draws - coefficients).transpose(1, 2, 0)
        self._of_intercept = intercept / weights.sum()

        target = 0 if y.ndim == 1 else slice(None)
        self.coef_, self.intercept_ = coefficients.T[target], constant[target]
        self.noise_var_ = (float(found.result.noise_var) * unit**2)[target]
        self.p_active_, self.n_iter_ = found.p_active.numpy(), int(found.result.n_iter)
        return self

    def predict(self, X: Any, return_std: bool = False) -> _Floats | tuple[_Floats, _Floats]:
        """Predict y.

        Args:
            X: (n_samples, n_features), dense or sparse.
            return_std: also give the standard deviation of a new y, with its noise.

        Returns:
            The means, (n_samples,) or (n_samples, n_targets), or those and the deviations.
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        errors = self._errors.reshape(len(self._errors), -1)
        spread = (X @ errors - self._centre @ errors).reshape(*mean.shape, _DRAWS)
        return mean, np.sqrt((spread**2).mean(-1) + self.noise_var_ * (1 + self._of_intercept))
