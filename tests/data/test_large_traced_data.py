"""Under jit, a large A with an intercept is moved to 0, at the cost of one copy."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LogisticRegression, Ridge

import mirror_polyak_jax as mp

pytestmark = pytest.mark.slow


def data(n, d, offset):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((n, d))
    b = A[:, 0] - A[:, 1] + rng.standard_normal(n)
    A[:, 0] += offset
    return A, b


@pytest.mark.parametrize("offset", [0.0, 1e7])
@pytest.mark.parametrize(
    ("shape", "build", "peer"),
    [
        ((30_001, 40), lambda A, b: mp.ridge(A, b, 2.0, intercept=True), Ridge(2.0)),
        ((300, 4000), lambda A, b: mp.ridge(A, b, 2.0, intercept=True), Ridge(2.0)),
        ((300, 4000), lambda A, b: mp.lasso(A, b, 60.0, intercept=True), Lasso(0.2, tol=1e-10)),
        (
            (12_001, 100),
            lambda A, b: mp.logistic(A, b > 0, 1.0, intercept=True),
            LogisticRegression(solver="newton-cholesky", tol=1e-10),
        ),
    ],
    ids=["tall", "wide", "lasso", "logistic"],
)
def test_it_matches_scikit_learn_wherever_a_column_lies(shape, build, peer, offset):
    A, b = data(*shape, offset)
    solution = jax.jit(lambda A, b: mp.solve(build(A, b)))(A, b)
    peer.fit(data(*shape, 0.0)[0], b > 0 if isinstance(peer, LogisticRegression) else b)
    assert solution.success
    np.testing.assert_allclose(solution.x, peer.coef_.ravel(), atol=2e-4)
    np.testing.assert_allclose(
        solution.intercept + offset * solution.x[0], np.ravel(peer.intercept_)[0], atol=1e-3
    )


def test_it_is_copied_only_once_and_has_derivatives():
    A, b = data(30_001, 40, 1e4)

    def value(A):
        return mp.solve(mp.ridge(A, b, 2.0, intercept=True)).value

    assert jax.jit(value).lower(A).compile().memory_analysis().temp_size_in_bytes < 1.5 * A.nbytes
    peer = Ridge(2.0).fit(A, b)
    expected = np.outer(peer.predict(A) - b, peer.coef_)
    np.testing.assert_allclose(jax.jit(jax.grad(value))(A), expected, atol=1e-6)
