"""A lifted problem, driven from the user's own loop."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge
from training import run

import mirror_polyak_jax as mp

rng = np.random.default_rng(0)
A = rng.normal(size=(30, 5))
B = A @ [1.0, -2.0, 0.0, 0.0, 0.5] + 0.3 * rng.normal(size=30)
WEIGHTS = np.r_[0.0, rng.uniform(0.5, 2, 29)]


def case(name, weights, dtype):
    data, options = A.astype(dtype), dict(fit_intercept=False, tol=1e-13)
    if name == "ridge":
        problem, model, b = mp.ridge(data, B, 3.0, sample_weight=weights), Ridge(3.0, **options), B
    elif name == "logistic":
        problem, b = mp.logistic(data, B > 0, 2.0, sample_weight=weights), B > 0
        model = LogisticRegression(C=0.5, solver="newton-cholesky", **options)
    else:
        problem, b = mp.elastic_net(data, B, 6.0, 4.0, sample_weight=weights), B
        mass = len(B) if weights is None else weights.sum()
        model = ElasticNet(10.0 / mass, l1_ratio=0.6, **options)
    return problem, model.fit(A, b, sample_weight=weights).coef_.ravel()


@pytest.mark.parametrize("name", ["ridge", "logistic", "elastic_net"])
@pytest.mark.parametrize(
    ("precision", "weights"),
    [
        pytest.param("float32", WEIGHTS, id="float32-weighted"),
        pytest.param("float64", None, id="float64", marks=pytest.mark.slow),
    ],
)
def test_the_loop_reaches_the_answer_of_scikit_learn(name, precision, weights):
    with jax.enable_x64(precision == "float64"):
        problem, best = case(name, weights, precision)
        params, _ = run(mp.mirror_polyak(problem.mirror), problem.gap, problem.initial_point, 2000)
        gap = jax.jit(lambda problem, params: problem.gap(params))(problem, params)
    tolerance = 1e-4 if precision == "float32" else 1e-7
    assert params[0].dtype == precision
    np.testing.assert_allclose(params[0], best, atol=tolerance)
    np.testing.assert_array_equal(params[0] == 0, best == 0)
    assert abs(gap) < tolerance
