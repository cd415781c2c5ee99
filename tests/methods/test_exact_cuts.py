"""The default method for linear models: its certificate, its robustness and its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
from helpers import DATA, needs_data
from jax.experimental.sparse import BCOO
from linear_reference import KINDS, Model, hard_cases, random_weights, targets
from sklearn import datasets, linear_model, svm
from sklearn.preprocessing import OneHotEncoder

import mirror_polyak_jax as mp

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
slow = pytest.mark.slow


def check_hard_cases(kind, n, d, intercept, weighted):
    dtype = jnp.zeros(()).dtype
    weights = random_weights(n).astype(dtype) if weighted else None
    for name, A, b in hard_cases(kind, n, d):
        A, b = A.astype(dtype), b if kind == "multinomial" else b.astype(dtype)
        for lam in (1e-6, 1e-2, 1e6):
            problem = getattr(mp, kind)(A, b, lam, intercept=intercept, sample_weight=weights)
            model, solution = Model(kind, A, b, lam, intercept, weights), mp.solve(problem)
            if dtype == jnp.float64:
                assert solution.success, (name, lam, solution)
            else:
                assert solution.success or solution.status == mp.Status.PRECISION_LIMIT
                assert solution.success or name != "plain" or d > n
                assert solution.steps < 1000, (name, lam, solution)
            model.check_gap(solution)
            if n > d:  # The gap must hold at points far from the optimum too.
                model.check_gap(mp.solve(problem, max_steps=0))
                model.check_gap(mp.solve(problem, max_steps=1))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("intercept", "weighted"),
    [
        (False, False),
        (True, True),
        pytest.param(True, False, marks=slow),
        pytest.param(False, True, marks=slow),
    ],
)
def test_succeeds_on_awkward_data_within_its_gap(kind, intercept, weighted):
    check_hard_cases(kind, 60, 8, intercept, weighted)


@pytest.mark.parametrize(
    "kind", [k if k in ("ridge", "logistic") else pytest.param(k, marks=slow) for k in KINDS]
)
def test_float32_succeeds_or_stops_promptly(kind, float32):
    check_hard_cases(kind, 60, 8, True, True)


@pytest.mark.parametrize(
    "kind", ["logistic", *(pytest.param(k, marks=slow) for k in ("ridge", "squared_hinge"))]
)
def test_more_columns_than_rows(kind):
    check_hard_cases(kind, 30, 130, True, True)


@pytest.mark.parametrize("kind", ["logistic", pytest.param("multinomial", marks=slow)])
def test_tall_data_whose_hessian_is_sampled(kind):
    for name, A, b in hard_cases(kind, 4000, 60):
        solution = mp.solve(getattr(mp, kind)(A, b, 1e-6, intercept=True))
        assert solution.success and solution.steps < 60, (name, solution)
        if name in ("separable", "columns differ by 1e6"):
            Model(kind, A, b, 1e-6, True).check(solution)


def real_data(name):
    if name == "housing":
        table = pd.read_csv(DATA / "housing.csv", header=None).to_numpy(float)
        return "ridge", table[:, :-1], table[:, -1]
    A, b = datasets.load_breast_cancer(return_X_y=True)
    return "logistic", A, 2.0 * b - 1


@pytest.mark.parametrize("name", ["breast cancer", pytest.param("housing", marks=needs_data)])
def test_unscaled_real_data(name):
    kind, A, b = real_data(name)
    for lam in np.logspace(-6, 6, 7):
        solution = mp.solve(getattr(mp, kind)(A, b, lam, intercept=True))
        assert solution.success, (lam, solution)
        Model(kind, A, b, lam, True).check(solution)


WEIGHTS, LAM = random_weights(60), 0.7
SKLEARN = {
    "ridge": linear_model.Ridge(alpha=LAM),
    "logistic": linear_model.LogisticRegression(C=1 / LAM, solver="newton-cg", tol=1e-12),
    "multinomial": linear_model.LogisticRegression(C=1 / LAM, solver="newton-cg", tol=1e-12),
    "poisson": linear_model.PoissonRegressor(alpha=LAM / WEIGHTS.sum(), tol=1e-12, max_iter=999),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(line search|Line Search)")
@pytest.mark.parametrize("kind", SKLEARN)
def test_coefficients_match_scikit_learn(kind):
    _, A, b = next(hard_cases(kind, 60, 8))
    problem = getattr(mp, kind)(A, b, LAM, intercept=True, sample_weight=WEIGHTS)
    solution, model = mp.solve(problem, rtol=1e-14), SKLEARN[kind].fit(A, b, sample_weight=WEIGHTS)
    np.testing.assert_allclose(solution.x, np.squeeze(model.coef_.T), atol=1e-6)
    np.testing.assert_allclose(solution.intercept, np.squeeze(model.intercept_), atol=1e-6)
    np.testing.assert_allclose(LAM * solution.x + A.T @ solution.dual, 0, atol=1e-5)
    np.testing.assert_allclose(solution.dual.sum(axis=0), 0, atol=1e-11)


def test_squared_hinge_matches_linear_svc():
    _, A, b = next(hard_cases("squared_hinge", 60, 8))
    model = svm.LinearSVC(C=1 / LAM, fit_intercept=False, tol=1e-12).fit(A, b)
    solution = mp.solve(mp.squared_hinge(A, b, LAM), rtol=1e-14)
    np.testing.assert_allclose(solution.x, model.coef_[0], atol=1e-6)


def test_ridge_with_many_targets():
    A, b = datasets.load_linnerud(return_X_y=True)
    solution, model = (
        mp.solve(mp.ridge(A, b, 3.0, intercept=True)),
        linear_model.Ridge(3.0).fit(A, b),
    )
    np.testing.assert_allclose(solution.x, model.coef_.T, rtol=1e-8)
    np.testing.assert_allclose(solution.intercept, model.intercept_, rtol=1e-8)


def test_a_users_own_loss():
    class Logistic(mp.losses.Loss):
        def __init__(self, signs):
            self.signs = signs

        def value(self, z):
            return jnp.logaddexp(0, -self.signs * z)

    _, A, b = next(hard_cases("logistic", 60, 8))
    solution = mp.solve(mp.fenchel(A, Logistic(b), LAM, intercept=True, sample_weight=WEIGHTS))
    assert solution.success
    Model("logistic", A, b, LAM, True, WEIGHTS).check(solution)


def test_descends_at_every_step_and_outpaces_the_papers_step():
    _, A, b = next(hard_cases("logistic", 60, 8))
    problem = mp.logistic(A, b, 0.05)
    ours = mp.solve(problem, history=True)
    papers = mp.solve(problem, method=mp.MirrorPolyak(), history=True)
    assert np.all(np.diff(ours.history.value) <= 1e-12)
    assert np.all(ours.history.value[:8] <= papers.history.value[:8] + 1e-12)
    assert np.all(ours.history.value - ours.value <= ours.history.gap + 1e-12)


def test_warm_starts():
    _, A, b = next(hard_cases("logistic", 60, 8))
    problem = mp.logistic(A, b, 1.0, intercept=True)
    cold = mp.solve(problem)
    assert mp.solve(problem, warm_start=cold).steps == 0
    nearby = mp.solve(mp.logistic(A, b, 1.1, intercept=True), warm_start=cold)
    assert nearby.success and nearby.steps < cold.steps


def test_the_gap_is_fresh_when_the_running_predictions_have_drifted(float32):
    _, A, b = next(hard_cases("ridge", 60, 8))
    A, b = A.astype("float32"), b.astype("float32")
    solution = mp.solve(mp.ridge(A, b, 1.0), warm_start=np.full(8, 1e7))
    Model("ridge", A, b, 1.0).check(solution)


def test_a_poor_warm_start_does_not_loosen_the_tolerance(float32):
    _, A, b = next(hard_cases("poisson", 60, 8))
    problem = mp.poisson(A, b, 1.0)
    solution = mp.solve(problem, warm_start=np.full(8, 4.0))
    assert solution.tolerance <= 1.01e-5 * abs(solution.value)
    assert mp.solve(problem, warm_start=np.full(8, 50.0)).status == mp.Status.NON_FINITE


@pytest.mark.parametrize("method", [None, pytest.param(mp.MirrorPolyak(), marks=slow)])
def test_a_loss_that_underflows_certifies_nothing(method, float32):
    _, A, b = next(hard_cases("ridge", 60, 8))
    assert mp.solve(mp.ridge(A, 1e-22 * b, 1.0), method=method).status == mp.Status.PRECISION_LIMIT
    assert mp.solve(mp.ridge(A, 0 * b, 1.0), method=method).success


def sparse_problem(n, d, per_row):
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((n, d), density=per_row / d, format="csr", rng=rng)
    A = (A @ scipy.sparse.diags_array(np.where(np.arange(d) == 0, 1e3, 1.0))).tocsr()
    return A, targets("logistic", A @ rng.standard_normal(d), rng)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "d", "form"),
    [
        (6000, 50, "scipy"),
        (3000, 2000, "scipy"),
        pytest.param(200, 2000, "scipy", marks=slow),
        (6000, 50, "traced"),
        (200, 50, "matrix-free"),
        pytest.param(3000, 2000, "matrix-free", marks=slow),
    ],
)
def test_sparse_and_matrix_free_data(n, d, form):
    A, b = sparse_problem(n, d, 12)
    stored = BCOO.from_scipy_sparse(A)

    def fit(A):
        return mp.solve(mp.logistic(A, b, 0.1, intercept=True))

    if form == "traced":
        solution = jax.jit(fit)(stored)
    else:
        solution = fit(A if form == "scipy" else mp.LinearOperator(lambda x: stored @ x, A.shape))
    slopes = -b / (1 + np.exp(b * (A @ np.asarray(solution.x) + float(solution.intercept))))
    gradient = A.T @ slopes + 0.1 * np.asarray(solution.x)
    assert solution.success and abs(slopes.sum()) < 1e-9
    assert gradient @ gradient / 0.2 <= solution.gap * 1.001 + 1e-16


def test_large_sparse_data_is_never_made_dense():
    A, b = sparse_problem(50_000, 50_000, 4)
    compiled = jax.jit(mp.solve).lower(mp.logistic(A, b, 1.0)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * 8 * sum(A.shape)


def test_methods_say_what_they_cannot_handle():
    A, b = np.eye(3), np.arange(3.0)
    with pytest.raises(ValueError, match=r"intercept=True.*Use ExactCuts"):
        mp.solve(mp.ridge(A, b, 1.0, intercept=True), method=mp.MirrorPolyak())
    with pytest.raises(ValueError, match="ExactCuts needs"):
        mp.solve(mp.elastic_net(A, b, 1.0, 1.0), method=mp.ExactCuts())
    with pytest.raises(ValueError, match="ExactCuts needs"):
        mp.minimize(jnp.sum, b, f_min=0.0, method=mp.ExactCuts())


def test_collinear_one_hot_codes_take_few_steps():
    rng, n = np.random.default_rng(2), 6000
    u, v = rng.integers(900, size=n), (400 * rng.random(n) ** 2).astype(int)
    A = OneHotEncoder().fit_transform(np.c_[u, v, u % 4, v % 14])
    b = 0.4 * rng.normal(size=900)[u] + rng.logistic(size=n) > 0
    solution = mp.solve(mp.logistic(A, b, 0.03), rtol=1e-11)
    options = {"solver": "newton-cg", "fit_intercept": False, "tol": 1e-12}
    peer = linear_model.LogisticRegression(C=1 / 0.03, **options).fit(A, b)
    assert solution.success and solution.steps < 20
    np.testing.assert_allclose(solution.x, peer.coef_[0], atol=1e-3)


@needs_data
@slow
def test_word_counts_with_a_small_lam_take_few_steps():
    A, groups = datasets.load_svmlight_file(str(DATA / "news20.bz2"))
    A, b = A[::4], np.where(groups[::4] <= 10, 1.0, -1.0)
    solution = mp.solve(mp.logistic(A, b, 0.01, intercept=True))
    assert solution.success and solution.steps < 100
    slopes = -b * scipy.special.expit(-b * (A @ np.asarray(solution.x) + float(solution.intercept)))
    gradient = slopes @ A + 0.01 * np.asarray(solution.x)
    assert gradient @ gradient / 0.02 <= 1e-8 * solution.value and abs(slopes.sum()) < 1e-9
