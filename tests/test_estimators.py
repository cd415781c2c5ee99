import pickle

import jax
import numpy as np
import pytest
from helpers import slow
from sklearn import datasets, exceptions, linear_model
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import mirror_polyak_jax as mp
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


def compiled_solvers(caplog):
    return sum("Compiling jit(_run)" in message for message in caplog.messages)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_grid_search_compiles_for_neither_folds_nor_values(loss, caplog):
    X, y = datasets.load_wine(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), LinearClassifier(loss))
    search = GridSearchCV(pipeline, {"linearclassifier__lam": [0.1, 1, 10.0]}, refit=False)
    jax.clear_caches()
    with jax.log_compiles():
        assert search.fit(X, y).best_score_ > 0.95
    assert compiled_solvers(caplog) == 1


@pytest.mark.slow
def test_small_tables_of_any_shape_share_three_solvers(caplog):
    jax.clear_caches()
    rng = np.random.default_rng(0)
    with jax.log_compiles():
        for n, d in zip(rng.integers(70, 4000, 16), rng.integers(1, 60, 16), strict=True):
            X, y = rng.standard_normal((n, d)), rng.standard_normal(n)
            ours, peer = LinearRegressor().fit(X, y), linear_model.Ridge().fit(X, y)
            np.testing.assert_allclose(ours.coef_, peer.coef_, atol=1e-8)
    assert 1 <= compiled_solvers(caplog) <= 3


@pytest.mark.parametrize("rows", [300, slow(3000)])
def test_columns_that_pad_one_hot_codes_change_nothing(rows):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 90, (rows, 4))
    X, y = OneHotEncoder().fit_transform(codes), (codes[:, 0] < 9) + rng.standard_normal(rows)
    ours = LinearRegressor(lam=0, l1=3.0).fit(X, y)
    peer = linear_model.Lasso(3 / rows, tol=1e-10, max_iter=100_000).fit(X, y)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), atol=1e-4)


def test_select_from_model_keeps_the_non_zero_columns():
    X, y = datasets.load_diabetes(return_X_y=True)
    ours = SelectFromModel(LinearRegressor(lam=0, l1=44.2)).fit(X, y)
    np.testing.assert_array_equal(ours.get_support(), linear_model.Lasso(0.1).fit(X, y).coef_ != 0)


@pytest.mark.slow
@pytest.mark.parametrize("class_weight", ["balanced", {"c": 5.0}], ids=str)
def test_class_weights_and_log_probabilities_are_scikit_learns(class_weight):
    X, y = datasets.load_iris(return_X_y=True)
    X, labels, weights = X[:120], np.array(["a", "b", "c"])[y[:120]], 1 + np.arange(120) % 3
    ours = LinearClassifier(class_weight=class_weight).fit(X, labels, weights)
    peer = linear_model.LogisticRegression(
        class_weight=class_weight, solver="newton-cholesky", tol=1e-12
    ).fit(X.repeat(weights, axis=0), labels.repeat(weights))
    np.testing.assert_allclose(ours.predict_log_proba(X), peer.predict_log_proba(X), atol=5e-3)
    assert np.isfinite(ours.predict_log_proba(1e4 * X)).all()


def test_several_targets_are_fitted_as_scikit_learn_fits_them():
    X, Y = datasets.load_linnerud(return_X_y=True)
    ours, peer = LinearRegressor().fit(X, Y), linear_model.Ridge().fit(X, Y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, rtol=1e-4)
    np.testing.assert_allclose(ours.predict(X), peer.predict(X), rtol=1e-4)
    assert LinearRegressor().fit(X, Y[:, :1]).predict(X).shape == (20,)


@pytest.mark.parametrize("category", [exceptions.ConvergenceWarning, mp.ConvergenceWarning])
def test_max_iter_ends_a_fit_with_one_warning_of_both_libraries(category):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    with pytest.warns(category, match="larger max_iter") as caught:
        assert LinearClassifier(max_iter=1).fit(X, y).n_iter_ == 1
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "option", [{"max_iter": -1}, {"class_weight": "even"}, {"class_weight": {0: -1}}], ids=str
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        LinearClassifier(**option).fit(np.eye(2), [0, 1])


def test_a_pickle_without_the_newer_options_has_their_defaults():
    old = LinearClassifier()
    del old.max_iter, old.class_weight
    assert pickle.loads(pickle.dumps(old)).get_params() == LinearClassifier().get_params()
