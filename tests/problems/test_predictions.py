import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from helpers import slow
from jax.experimental.sparse import BCOO
from linear_reference import hard_cases
from sklearn import linear_model

import mirror_polyak_jax as mp

NEW = np.random.default_rng(3).standard_normal((7, 8))
PEER = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12)


@pytest.mark.parametrize("kind", ["logistic", slow("multinomial")])
def test_probabilities_and_classes_are_scikit_learns_for_every_form_of_A(kind):
    _, A, b = next(hard_cases(kind, 60, 8))
    labels = np.array(["cat", "bee", "ant"])[b.astype(int)]
    problem = getattr(mp, kind)(A, labels, 1.0, intercept=True)
    solution, expected = mp.solve(problem), PEER.fit(A, labels).predict_proba(NEW)
    expected = expected[:, 1] if kind == "logistic" else expected
    np.testing.assert_array_equal(problem.classes, PEER.classes_)
    operator = mp.LinearOperator(lambda x: NEW @ x, NEW.shape)
    for new in NEW.tolist(), pd.DataFrame(NEW), scipy.sparse.coo_array(NEW), operator:
        np.testing.assert_allclose(problem.predict(solution, new), expected, atol=1e-4)
    jitted = jax.jit(lambda problem, new: problem.predict(solution, new))
    for new in NEW, BCOO.fromdense(NEW):
        np.testing.assert_allclose(jitted(problem, new), expected, atol=1e-4)


def test_rates_take_the_new_exposure_along_a_path_and_under_vmap():
    _, A, b = next(hard_cases("poisson", 60, 8))
    problem, exposure = mp.poisson(A, b, 1.0, intercept=True, offset=np.ones(60)), np.arange(1.0, 8)
    path = mp.solve_path(problem, [1.0, 3.0])
    expected = exposure * np.exp(path.x @ NEW.T + path.intercept[:, None])

    def predict(solution):
        return problem.predict(solution, NEW, offset=np.log(exposure))

    np.testing.assert_allclose(predict(path), expected)
    np.testing.assert_allclose(jax.vmap(predict)(path), expected)
    with pytest.raises(ValueError, match="A has 7 columns, but the model has 8"):
        problem.predict(path, NEW[:, 1:])
    with pytest.raises(ValueError, match="another problem"):
        mp.poisson(A, b, 1.0).predict(path, NEW)


def test_ordered_categories_keep_their_order_and_regressions_have_no_classes():
    labels = pd.Series(pd.Categorical(["high", "low", "low"], ["low", "mid", "high"], ordered=True))
    for model in mp.hinge, mp.multinomial:
        assert model(jnp.eye(3), labels, 1.0).classes.tolist() == ["low", "high"]
    assert not hasattr(mp.ridge(jnp.eye(3), jnp.ones(3), 1.0), "classes")


FRAME = pd.DataFrame(NEW[:, :3], columns=["rooms", "age", "area"])
PRICE = NEW[:, 3]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_are_matched_by_name(frame):
    problem = mp.ridge(frame(FRAME.to_dict("list")), PRICE, 1.0, intercept=True)
    fit, right = mp.solve(problem), linear_model.Ridge().fit(FRAME, PRICE).predict(FRAME)
    shuffled = FRAME[["age", "area", "rooms"]]
    for new in frame(shuffled.to_dict("list")), FRAME.to_numpy(), pd.DataFrame(FRAME.to_numpy()):
        np.testing.assert_allclose(problem.predict(fit, new), right, atol=1e-6)
    for row in shuffled.iloc[2], FRAME.iloc[2].tolist(), jnp.asarray(NEW[2, :3]):
        found = problem.predict(fit, row)
        assert found.shape == () and found == pytest.approx(right[2], abs=1e-6)
    for names in ["rooms", "years", "area"], ["rooms", "rooms", "area"]:
        with pytest.warns(UserWarning, match=f"A has '{names[1]}' where the model has .* 'age'"):
            found = problem.predict(fit, FRAME.set_axis(names, axis=1))
        np.testing.assert_allclose(found, right, atol=1e-6)


def test_penalty_weights_are_matched_by_name():
    weights, A = pd.Series({"area": 30.0, "rooms": 1.0, "age": 5.0}), FRAME.to_numpy()
    right = np.linalg.solve(A.T @ A + np.diag([1, 5, 30]), A.T @ PRICE)
    fit = mp.solve(mp.ridge(FRAME, PRICE, 1.0, penalty_weight=weights))
    np.testing.assert_allclose(fit.x, right, atol=1e-6)
    with pytest.warns(UserWarning, match="penalty_weight has 'size' where"):
        mp.ridge(FRAME, PRICE, 1.0, penalty_weight=weights.rename({"area": "size"}))


@pytest.mark.filterwarnings("error")
def test_a_dropped_offset_warns_and_one_number_serves_every_row():
    problem = mp.poisson(FRAME, np.arange(7), 1.0, offset=PRICE, intercept=True)
    fit = mp.solve(problem)
    rates = np.exp(FRAME.to_numpy() @ fit.x + fit.intercept)
    for predict in problem.predict, jax.jit(lambda *args: problem.predict(*args)):
        with pytest.warns(UserWarning, match="fitted with an offset"):
            np.testing.assert_allclose(predict(fit, NEW[:, :3]), rates)
    for predict in type(problem).predict, jax.jit(type(problem).predict):
        np.testing.assert_allclose(predict(problem, fit, NEW[:, :3], offset=np.log(2)), 2 * rates)
    np.testing.assert_allclose(problem.predict(fit, FRAME, offset=0), rates)


@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["ridge", slow("poisson"), slow("quantile"), slow("path")])
def test_a_timestamp_keeps_its_digits_in_float32(kind, float32):
    rng = np.random.default_rng(0)
    near = np.c_[3.0 * np.arange(200), rng.normal(size=200)]
    far, b = near + np.array([1.7e9, 0]), rng.poisson(np.exp(near @ [0.005, 0.3]))
    peer = {
        "poisson": linear_model.PoissonRegressor(alpha=1 / 200, solver="newton-cholesky"),
        "quantile": linear_model.QuantileRegressor(alpha=1 / 200),
    }.get(kind, linear_model.Ridge())
    right = peer.fit(near, b).predict(near)
    strengths = {"lam": 0, "l1": 1.0} if kind == "quantile" else {"lam": 1.0}
    problem = getattr(mp, kind, mp.ridge)(far, b, intercept=True, **strengths)
    fit = mp.solve_path(problem, [1.0]) if kind == "path" else mp.solve(problem)
    np.testing.assert_allclose(np.squeeze(problem.predict(fit, far)), right, atol=0.02)
    np.testing.assert_allclose(problem.predict(fit, far[7]), right[7], atol=0.02)


def test_an_edited_solution_predicts_with_its_own_intercept():
    A = NEW[:, :3] + 100
    problem = mp.ridge(A, PRICE, 1.0, intercept=True)
    fit = mp.solve(problem)

    def predict(x, intercept):
        return problem.predict(dataclasses.replace(fit, x=x, intercept=intercept), A[0])

    assert predict(fit.x, 5.0) == pytest.approx(A[0] @ fit.x + 5)
    np.testing.assert_allclose(
        np.hstack(jax.grad(predict, (0, 1))(fit.x, fit.intercept)), [*A[0], 1]
    )
