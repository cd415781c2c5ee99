"""Two scikit-learn estimators over the certified linear models. This module needs scikit-learn."""

import warnings
from typing import Any, ClassVar, Self

import jax
import numpy as np
import scipy.special

from mirror_polyak_jax import status
from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.arrays import as_targets
from mirror_polyak_jax.data.padding import padded
from mirror_polyak_jax.problems.linear import named
from mirror_polyak_jax.solvers.entry import solve_quietly
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS

try:
    from sklearn import exceptions
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_scalar, compute_class_weight
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'The estimators need scikit-learn: pip install "mirror_polyak_jax[estimators]"'
    ) from error

__all__ = ["LinearClassifier", "LinearRegressor"]

_DATA: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class ConvergenceWarning(status.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter for either library's warning catches it."""


class _LinearEstimator(BaseEstimator):
    _losses: ClassVar[tuple[str, ...]]
    max_iter = DEFAULT_MAX_STEPS  # Older pickles lack it.

    def __init__(self, loss: str, lam: float, l1: float, fit_intercept: bool) -> None:
        self.loss, self.lam, self.l1, self.fit_intercept = loss, lam, l1, fit_intercept

    @property
    def penalty(self) -> str:
        """``SelectFromModel`` reads this, and for ``"l1"`` keeps the non-zero columns."""
        return "l1" if self.l1 else "l2"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _weights(self, sample_weight: Any, count: int) -> np.ndarray:
        if self.loss not in self._losses:
            raise ValueError(f"loss must be one of {self._losses}, got {self.loss!r}.")
        weights = 1.0 if sample_weight is None else sample_weight
        if np.isscalar(weights):
            return np.full(count, weights, float)
        weights = check_array(weights, ensure_2d=False, dtype=float, input_name="sample_weight")
        if weights.shape != (count,):
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {count} rows.")
        return weights

    def _fit(self, model: Any, X: Any, targets: list[Any], weights: Any, **options: Any) -> None:
        """One solve for each target. Their coefficients are the rows of ``coef_``."""
        options.update(l1=self.l1, intercept=self.fit_intercept)
        X, stacked, weights = padded(X, np.column_stack(targets), weights)
        steps = check_scalar(self.max_iter, "max_iter", (int, np.integer), min_val=0)
        with jax.enable_x64(True):  # For this thread and this block alone.
            problems = (model(X, y, self.lam, sample_weight=weights, **options) for y in stacked.T)
            found = [jax.device_get(solve_quietly(problem, steps)) for problem in problems]
        for failed in (solution for solution in found if not solution.success):
            ending = status.Status(int(failed.status))
            advice = "Try a larger max_iter." if ending == ending.MAX_STEPS else ending.message
            warnings.warn(f"{failed!r}: {advice}", ConvergenceWarning, stacklevel=3)
        self.coef_ = np.vstack([solution.x[: self.n_features_in_].T for solution in found])
        self.intercept_ = np.zeros(len(self.coef_), self.coef_.dtype)
        if self.fit_intercept:
            self.intercept_ = np.hstack([solution.intercept for solution in found])
        self.gap_ = sum(float(solution.gap) for solution in found)
        self.n_iter_ = max(int(solution.steps) for solution in found)

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_DATA) @ self.coef_.T + self.intercept_


class LinearClassifier(ClassifierMixin, _LinearEstimator):
    """Minimises ``sum loss + lam |x|^2 / 2 + l1 |x|_1``, and keeps the proof in ``gap_``.

    It has ``classes_``, ``coef_``, ``intercept_`` and ``n_iter_`` as well. Data in float64 is
    fitted in float64, whatever JAX's configuration.

    Args:
        loss: ``"logistic"``, which is multinomial for more than two classes, ``"squared_hinge"``
            or ``"hinge"``. Those two fit each class against the rest, and add up the gaps.
        lam: The weight of the L2 term, which is ``1 / C``. It may be 0 if ``l1`` is not.
        l1: The weight of the L1 term.
        fit_intercept: Whether to fit an unpenalised intercept.
        class_weight: A dict from labels to factors on their rows' weights, or ``"balanced"`` to
            give each class the same total weight.
        max_iter: The most steps of each solve.
    """

    _losses = ("logistic", "squared_hinge", "hinge")
    class_weight: Any = None  # Older pickles lack it.

    def __init__(
        self,
        loss: str = "logistic",
        *,
        lam: float = 1.0,
        l1: float = 0.0,
        fit_intercept: bool = True,
        class_weight: dict[Any, float] | str | None = None,
        max_iter: int = DEFAULT_MAX_STEPS,
    ) -> None:
        super().__init__(loss, lam, l1, fit_intercept)
        self.class_weight, self.max_iter = class_weight, max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to rows ``X`` and their labels ``y``."""
        X, y = validate_data(self, X, y, **_DATA)
        check_classification_targets(y)
        weights = self._weights(sample_weight, len(y))
        self.classes_, codes = np.unique(y, return_inverse=True)
        count = len(self.classes_)
        if count < 2:
            raise ValueError(
                f"y has only one class, {self.classes_[0]!r}. At least two are needed."
            )
        factors = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if self.class_weight == "balanced":  # scikit-learn 1.6 counts rows, not their weights.
            totals = np.bincount(codes, weights)
            factors = totals.mean() / np.where(totals > 0, totals, 1)
        factors = checks.positive("class_weight", factors, or_zero=True, scalar=False)
        weights = weights * factors[codes]
        if count > 2 and self.loss == "logistic":
            self._fit(named.multinomial, X, [codes], weights, num_classes=count)
        else:
            targets = [codes == k for k in (range(count) if count > 2 else [1])]
            self._fit(getattr(named, self.loss), X, targets, weights)
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class or, with two classes, that of the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The class with the highest score."""
        scores = self._class_scores(X)
        return self.classes_[np.argmax(scores, axis=1)]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, for the logistic loss."""
        return scipy.special.softmax(self._class_scores(X), axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of ``predict_proba``, which stays finite where that rounds to 0."""
        return scipy.special.log_softmax(self._class_scores(X), axis=1)

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0)))


class LinearRegressor(RegressorMixin, _LinearEstimator):
    """Minimises ``sum loss + lam |x|^2 / 2 + l1 |x|_1``, and keeps the proof in ``gap_``.

    It has ``coef_``, ``intercept_`` and ``n_iter_`` as well. Data in float64 is fitted in float64,
    whatever JAX's configuration.

    Args:
        loss: ``"squared"``, ``"huber"``, ``"poisson"`` or ``"quantile"``.
        lam: The weight of the L2 term. It may be 0 if ``l1`` is not.
        l1: The weight of the L1 term.
        fit_intercept: Whether to fit an unpenalised intercept.
        delta: Where the Huber loss turns linear.
        level: The quantile.
        max_iter: The most steps of each solve.
    """

    _losses = ("squared", "huber", "poisson", "quantile")

    def __init__(
        self,
        loss: str = "squared",
        *,
        lam: float = 1.0,
        l1: float = 0.0,
        fit_intercept: bool = True,
        delta: float = 1.0,
        level: float = 0.5,
        max_iter: int = DEFAULT_MAX_STEPS,
    ) -> None:
        super().__init__(loss, lam, l1, fit_intercept)
        self.delta, self.level, self.max_iter = delta, level, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fits to rows ``X`` and their targets ``y``. Each column of ``y`` is fitted on its own."""
        X, y = validate_data(self, X, y, y_numeric=True, multi_output=True, **_DATA)
        y = as_targets("y", y, many=True)
        weights = self._weights(sample_weight, len(y))
        options = {"huber": {"delta": self.delta}, "quantile": {"level": self.level}}
        model = named.ridge if self.loss == "squared" else getattr(named, self.loss)
        self._fit(model, X, [y], weights, **options.get(self.loss, {}))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The model's mean, or its quantile."""
        scores = self._scores(X)
        return np.exp(scores) if self.loss == "poisson" else scores
