"""Derivatives of linear models, at default tolerances, against closed forms and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from derivative_references import assert_close, differences, elastic_net_solution, logistic_solution
from helpers import DATA, needs_data, standardise
from helpers import quick_jit as jit
from jax.experimental import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import LogisticRegression

import mirror_polyak_jax as mp


def regression(n=20, d=4, seed=0):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((n, d)), rng.standard_normal(n)


def ridge_formula(A, b, lam, weights=1.0):
    x = jnp.linalg.solve(A.T * weights @ A + lam * jnp.eye(A.shape[1]), A.T @ (weights * b))
    residual = A @ x - b
    return x, weights * residual, (jnp.sum(weights * residual**2) + lam * x @ x) / 2


def ridge(A, b, lam, weights=None):
    solution = mp.solve(mp.ridge(A, b, lam, sample_weight=weights))
    return solution.x, solution.dual, solution.value


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_ridge_matches_its_closed_form(mode):
    inputs = *regression(), 0.7, np.linspace(0.0, 2.0, 20)
    found = jit(mode(ridge, (0, 1, 2, 3)))(*inputs)
    assert_close(found, jit(mode(ridge_formula, (0, 1, 2, 3)))(*inputs), 1e-9)


def logistic_outputs(A, b, lam):
    solution = mp.solve(mp.logistic(A, b, lam, intercept=True))
    return jnp.append(solution.x, solution.intercept), solution.value


@pytest.mark.slow
def test_logistic_with_intercept_on_raw_and_standardised_data(dtype):
    raw, b = load_breast_cancer(return_X_y=True)
    jacobian = jit(jax.jacrev(logistic_outputs, 2))
    for A in (raw, standardise(raw)):
        for lam in (0.01, 1.0, 100.0):
            expected = differences(lambda lam, A=A: logistic_solution(A, b, lam), lam, lam * 1e-3)
            found = jacobian(A.astype(dtype), b, dtype.type(lam))
            assert found[0].dtype == dtype
            assert_close(found, expected, 1e-7 if dtype == np.float64 else 2e-3)


def test_gradient_of_a_validation_loss_under_vmap_and_to_second_order():
    A, b = load_breast_cancer(return_X_y=True)
    A, signs = standardise(A)[:, :8], 2.0 * b - 1

    def validation(w, xp):
        return xp.mean(xp.logaddexp(0, -signs[400:] * (A[400:] @ w[:-1] + w[-1])))

    def loss(lam):
        return validation(logistic_outputs(A[:400], b[:400], lam)[0], jnp)

    def slope(lam):
        solve = lambda lam: validation(logistic_solution(A[:400], b[:400], lam)[0], np)  # noqa: E731
        return differences(solve, lam, lam * 1e-3)

    lams = np.array([0.1, 1.0, 10.0])
    first, second = jit(jax.vmap(lambda lam: jax.jvp(jax.grad(loss), (lam,), (1.0,))))(lams)
    np.testing.assert_allclose(first, [slope(lam) for lam in lams], 1e-7)
    np.testing.assert_allclose(second, [differences(slope, lam, lam * 1e-2) for lam in lams], 1e-6)


def elastic_net_outputs(A, b, weights):
    solution = mp.solve(mp.elastic_net(A, b, weights[0], weights[1]), max_steps=10**6)
    return solution.x, solution.value


def check_elastic_net(A, b, cases, tolerance):
    jacobian = jit(jax.jacrev(elastic_net_outputs, 2))
    for weights in map(np.array, cases):
        found = jacobian(A, b, weights)
        solve = lambda weights: elastic_net_solution(A, b, *weights)  # noqa: E731
        zeros = solve(weights)[0] == 0
        assert zeros.any() and not found[0][zeros].any()
        assert_close(found, differences(solve, weights, weights * 1e-4), tolerance)


@pytest.mark.slow
def test_elastic_net_keeps_its_zeros(dtype):
    A, b = load_diabetes(return_X_y=True)
    cases = [(20.0, 0.1), (100.0, 1.0), (400.0, 0.05)]
    check_elastic_net(A, b - b.mean(), cases, 1e-7 if dtype == np.float64 else 1e-4)


@needs_data
@pytest.mark.slow
def test_raw_housing():
    table = pd.read_csv(DATA / "housing.csv", header=None).to_numpy(float)
    A, b = table[:, :-1], table[:, -1]
    check_elastic_net(A, b, [(1000.0, 100.0), (3000.0, 1000.0)], 1e-7)
    expected = jit(jax.jacfwd(ridge_formula, 2))(A, b, 1.0)
    assert_close(jit(jax.jacfwd(ridge, 2))(A, b, 1.0), expected, 1e-8)
    with jax.enable_x64(False):
        assert_close(jit(jax.jacfwd(ridge, 2))(A, b, 1.0), expected, 1e-3)


def scaled_rows(x, A, scales):
    return scales * (A @ x)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", pytest.param("operator", marks=pytest.mark.slow)])
def test_sparse_and_matrix_free_data(form):
    A, b = regression()
    A[np.abs(A) < 0.5] = 0
    stored = sparse.BCOO.fromdense(A)

    def matrices(scales):
        dense = scales[:, None] * A
        if form == "operator":
            return mp.LinearOperator(scaled_rows, A.shape, args=(A, scales)), dense
        data = stored.data * scales[stored.indices[:, 0]]
        return sparse.BCOO((data, stored.indices), shape=A.shape), dense

    scales = np.linspace(1.0, 2.0, 20)
    found = jit(jax.jacrev(lambda s: ridge(matrices(s)[0], b, 0.5)))(scales)
    expected = jit(jax.jacrev(lambda s: ridge_formula(matrices(s)[1], b, 0.5)))(scales)
    assert_close(found, expected, 1e-9)


@pytest.mark.slow
def test_many_unknowns_of_unequal_scale(dtype):
    A, b = regression(700, 520)
    A = A * np.logspace(-1, 1, 520)
    hessian = A.T @ A + 10 * np.eye(520)
    x = np.linalg.solve(hessian, A.T @ b)
    found = jit(jax.grad(lambda lam, A, b: jnp.sum(ridge(A, b, lam)[0] ** 2)))(10.0, A, b)
    assert_close(found, -2 * x @ np.linalg.solve(hessian, x), 1e-6 if dtype == "float64" else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("d", [3, 200])
def test_multinomial_with_intercept(d):
    A, b = regression(30, d)
    labels = np.digitize(b, [-0.5, 0.3])

    def outputs(lam):
        solution = mp.solve(mp.multinomial(A, labels, lam, intercept=True))
        return solution.x, solution.intercept, solution.dual, solution.value

    def reference(lam):
        model = LogisticRegression(C=1 / lam, solver="newton-cg", tol=1e-13).fit(A, labels)
        p, x = model.predict_proba(A), model.coef_.T
        value = lam * np.sum(x**2) / 2 - np.log(p[np.arange(30), labels]).sum()
        return x, model.intercept_ - model.intercept_.mean(), p, value

    assert_close(jit(jax.jacfwd(outputs))(2.0), differences(reference, 2.0, 2e-2), 1e-6)


@pytest.mark.slow
def test_solve_path():
    A, b = regression()
    lams = np.array([1.0, 10.0, 0.1])
    path = jax.jacrev(lambda b, lams: mp.solve_path(mp.ridge(A, b, 1.0), lams).x, (0, 1))
    found = jit(path)(b, lams)
    formula = jax.vmap(lambda b, lam: ridge_formula(A, b, lam)[0], (None, 0))
    assert_close(found, jit(jax.jacrev(formula, (0, 1)))(b, lams), 1e-9)


@pytest.mark.slow
def test_huber_threshold_and_the_mirror_polyak_method():
    A, b = regression()

    def formula(delta, inner, signs):
        hessian = A.T * inner @ A + 2 * np.eye(4)
        return np.linalg.solve(hessian, A.T @ np.where(inner, b, -delta * signs))

    def solve(delta):
        return mp.solve(mp.huber(A, b, 2.0, delta=delta), method=mp.MirrorPolyak()).x

    x, found = jit(lambda delta: jax.jvp(solve, (delta,), (1.0,)))(0.6)
    residual = np.asarray(A @ x - b)
    pattern = np.abs(residual) < 0.6, np.sign(residual)
    assert_close((x, found), (formula(0.6, *pattern), formula(1, *pattern) - formula(0, *pattern)))


def test_memory_does_not_depend_on_the_number_of_steps():
    A, b = regression()

    def residual_sizes(max_steps):
        def solve(lam):
            return mp.solve(mp.ridge(A, b, lam), max_steps=max_steps, history=True).x

        saved = jax.eval_shape(lambda lam: jax.vjp(solve, lam)[1], 1.0)
        return [leaf.size for leaf in jax.tree.leaves(saved)]

    assert residual_sizes(10) == residual_sizes(100_000) != []
