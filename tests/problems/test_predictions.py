import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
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
