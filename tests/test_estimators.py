import jax
import numpy as np
import pytest
from helpers import slow
from sklearn import datasets, linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from mirror_polyak_jax.estimators import LinearClassifier, LinearRegressor


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [LinearClassifier(), LinearRegressor()], ids=repr)
def test_scikit_learns_own_checks(estimator, dtype):
    check_estimator(estimator)


def test_float64_data_is_fitted_in_float64_with_x64_off(float32):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    labels = np.array(["malignant", "benign"])[y]
    ours = LinearClassifier().fit(X, labels)
    peer = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, labels)
    assert ours.coef_.dtype == np.float64 and not jax.config.jax_enable_x64
    assert 0 <= ours.gap_ < 1e-6
    np.testing.assert_array_equal(ours.predict(X), peer.predict(X))
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(
    ("ours", "peer"),
    [
        slow(LinearRegressor(lam=0, l1=44.2), linear_model.Lasso(0.1, tol=1e-12)),
        slow(
            LinearRegressor("poisson", lam=4.42),
            linear_model.PoissonRegressor(alpha=0.01, solver="newton-cholesky", tol=1e-10),
        ),
        slow(
            LinearRegressor("quantile", lam=0, l1=0.442, level=0.8),
            linear_model.QuantileRegressor(quantile=0.8, alpha=0.001),
        ),
    ],
)
def test_regressors_predict_as_scikit_learns_do(ours, peer):
    X, y = datasets.load_diabetes(return_X_y=True)
    np.testing.assert_allclose(ours.fit(X, y).predict(X), peer.fit(X, y).predict(X), rtol=1e-4)


@pytest.mark.parametrize("loss", ["logistic", slow("hinge")])
def test_a_grid_search_compiles_for_neither_folds_nor_values(loss, caplog):
    X, y = datasets.load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), LinearClassifier(loss))
    search = GridSearchCV(pipeline, {"linearclassifier__lam": [0.1, 1, 10.0]}, refit=False)
    with jax.log_compiles():
        assert search.fit(X, y).best_score_ > 0.95
    assert sum("Compiling jit(_solve)" in message for message in caplog.messages) == 1
