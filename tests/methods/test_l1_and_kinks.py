"""L1 terms, sign constraints and kinked losses, against CVXPY and scikit-learn."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from convex_reference import Fit
from helpers import DATA, needs_data, run_python, slow, standardise
from jax.experimental.sparse import BCOO
from linear_reference import KINDS, hard_cases, random_weights
from sklearn import datasets, linear_model, svm

import mirror_polyak_jax as mp
from mirror_polyak_jax.data import matrices
from mirror_polyak_jax.methods.linear.dual_coordinates import DualCoordinates

KINKED = {"hinge": "logistic", "quantile": "ridge"}
FORMS = {
    "dense": lambda A: A,
    "sparse": scipy.sparse.csr_array,
    "matrix-free": lambda A: mp.LinearOperator(lambda x, A: A @ x, A.shape, args=(jnp.asarray(A),)),
}


@pytest.fixture(autouse=True)
def small_matrices_stay_sparse(monkeypatch):
    monkeypatch.setattr(matrices, "_SMALL", 0)


def cases(kind, n, d):
    return hard_cases(KINKED.get(kind, kind), n, d)


def with_share(fit, share):
    return dataclasses.replace(fit, l1=share * float(fit.problem().l1_max) or 1.0)


def every_option(kind, n, d, **options):
    rng, (_, A, b) = np.random.default_rng(1), next(cases(kind, n, d))
    A = A * (rng.random(A.shape) < 0.5)
    offset, columns = rng.normal(0, 0.3, n), rng.uniform(0.3, 3, d)
    return Fit(kind, A, b, 0.0, 1.0, True, False, random_weights(n), offset, columns, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        *((kind, (60, 8)) for kind in (*KINDS[::2], *KINKED)),
        *((kind, (25, 70)) for kind in (*KINDS[1::2], *KINKED)),
    ],
)
def test_awkward_data_with_and_without_an_l2_term(kind, shape):
    for name, A, b in cases(kind, *shape):
        for lam, share in (0.0, 0.3), (0.0, 0.01), (0.5, 0.1):
            fit = with_share(Fit(kind, A, b, lam, 1.0), share)
            fit.check(mp.solve(fit.problem(), max_steps=300), (name, lam, share))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "form", "nonnegative"),
    [
        ("logistic", "sparse", False),
        *((k, f, k == "quantile") for k in ("ridge", *KINKED) for f in FORMS),
        ("poisson", "dense", True),
        ("huber", "matrix-free", True),
        ("multinomial", "sparse", True),
    ],
)
def test_every_option_at_once_gives_exact_zeros(kind, form, nonnegative, dtype):
    fit = dataclasses.replace(every_option(kind, 40, 120), nonnegative=nonnegative)
    for lam in 0.0, 2.0:
        fit = with_share(dataclasses.replace(fit, lam=lam), 0.3)
        solution = mp.solve(fit.problem(FORMS[form]), max_steps=300)
        assert solution.x.dtype == dtype
        fit.check(solution, lam, zeros=dtype == "float64")


@pytest.mark.parametrize("shape", [(60, 8), (25, 70)], ids=["tall", "wide"])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kind", [slow("ridge"), slow("logistic"), *map(slow, KINKED)])
def test_the_options_with_an_l2_term_alone(kind, nonnegative, shape):
    fit = dataclasses.replace(every_option(kind, *shape), lam=0.7, l1=0.0, nonnegative=nonnegative)
    fit.check(mp.solve(fit.problem()), zeros=nonnegative)


@pytest.mark.parametrize("kind", ["hinge", slow("quantile")])
@pytest.mark.parametrize("intercept", [True, slow(False)])
def test_the_method_for_large_kinked_models(kind, intercept, dtype):
    fit = dataclasses.replace(every_option(kind, 90, 50), lam=0.7, l1=0.0, intercept=intercept)
    fit.A[:2] = 0
    fit.check(mp.solve(fit.problem(scipy.sparse.csr_array), method=DualCoordinates()))
    strong = dataclasses.replace(fit, lam=1e5)  # Nearly all that is left to find is the intercept.
    strong.check(mp.solve(strong.problem(scipy.sparse.csr_array), method=DualCoordinates()))


@pytest.mark.slow
def test_sweeps_on_wide_sparse_data_give_way_to_the_barrier_if_they_crawl(dtype):
    fit = dataclasses.replace(every_option("hinge", 40, 90), lam=0.7, l1=0.0)
    fit.check(mp.solve(fit.problem(scipy.sparse.csr_array)))
    fit.A[:, 0] *= 1e5 if dtype == "float64" else 1e2
    fit.check(mp.solve(fit.problem(scipy.sparse.csr_array), max_steps=80))


@pytest.mark.slow
def test_the_lasso_has_scikit_learns_support_on_raw_columns(dtype):
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    A = A if dtype == "float64" else standardise(A)
    for share in 0.1, 0.01, 0.001:
        l1 = share * float(mp.lasso(A, b, 1.0, intercept=True).l1_max)
        solution = mp.solve(mp.lasso(A, b, l1, intercept=True))
        peer = linear_model.Lasso(l1 / len(b), tol=1e-14, max_iter=10**6).fit(A, b)
        assert solution.success
        np.testing.assert_array_equal(solution.x != 0, peer.coef_ != 0)
        np.testing.assert_allclose(solution.x, peer.coef_, atol=1e-3 * abs(peer.coef_).max())


@pytest.mark.parametrize("kind", ["ridge", slow("logistic"), slow("multinomial"), slow("quantile")])
def test_l1_max_is_where_the_last_coefficient_vanishes(kind):
    fit = every_option(kind, 60, 8)
    for share, is_empty in (0.98, False), (1.0001, True), (50.0, True):
        solution = mp.solve(with_share(fit, share).problem())
        assert solution.success and np.all(solution.x == 0) == is_empty


@pytest.mark.slow
def test_hinge_and_quantile_match_scikit_learn():
    A, b = datasets.load_breast_cancer(return_X_y=True)
    peer = svm.SVC(C=0.5, kernel="linear", tol=1e-9).fit(standardise(A), b)
    solution = mp.solve(mp.hinge(standardise(A), b, 2.0, intercept=True))
    np.testing.assert_allclose(solution.x, peer.coef_[0], atol=1e-4)
    assert mp.solve(mp.hinge(A, b, 0.01, intercept=True)).success
    A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    peer = linear_model.QuantileRegressor(quantile=0.8, alpha=0.1).fit(A, b)
    solution = mp.solve(mp.quantile(A, b, 0.0, l1=0.1 * len(b), level=0.8, intercept=True))
    np.testing.assert_allclose(solution.x, peer.coef_, atol=1e-4)
    np.testing.assert_array_equal(solution.x == 0, abs(peer.coef_) < 1e-10)


@pytest.mark.parametrize("shape", [(40, 100), slow((4000, 40))], ids=["wide", "tall"])
def test_a_path_along_l1_matches_scikit_learn(shape):
    _, A, b = next(cases("ridge", *shape))
    problem = mp.lasso(A, b, 1.0, intercept=True)
    l1s = float(problem.l1_max) * np.geomspace(1.001, 0.01, 23)
    path = mp.solve_path(problem, l1s=l1s[::-1])
    centred, exact = (A - A.mean(0), b - b.mean()), {"tol": 1e-13, "max_iter": 10**6}
    expected = linear_model.lasso_path(*centred, alphas=l1s / len(b), **exact)[1].T[::-1]
    assert path.success.all()
    np.testing.assert_allclose(path.x, expected, atol=1e-4)
    np.testing.assert_array_equal(path.x != 0, expected != 0)
    np.testing.assert_allclose(path.intercept, b.mean() - expected @ A.mean(0), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ridge", "logistic", "hinge"])
def test_a_sweep_with_traced_sparse_data_and_bad_lanes(kind):
    fit = every_option(kind, 40, 120)
    lams, l1s = np.array([0.0, 1.0, 2.0, 0.0, 1.0]), np.array([2.0, 1.0, 0.0, 0.0, -1.0])

    def solve(A, lam, l1):
        return mp.solve(fit.problem(A=A, lam=lam, l1=l1))

    sweep = jax.jit(jax.vmap(solve, (None, 0, 0)))(BCOO.fromdense(fit.A), lams, l1s)
    for k in range(3):
        lane = jax.tree.map(lambda part, k=k: part[k], sweep)
        dataclasses.replace(fit, lam=lams[k], l1=l1s[k]).check(lane, k)
    assert np.all(sweep.status[3:] == mp.Status.INVALID_INPUT) and np.isfinite(sweep.x).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "lam"),
    [("ridge", 0.0), ("logistic", 0.5), ("hinge", 0.5), ("quantile", 0.5)],
)
def test_derivatives_match_differences_of_cvxpy(kind, lam):
    fit = with_share(dataclasses.replace(every_option(kind, 30, 6), lam=lam), 0.2)

    def solve(changes):
        solution = mp.solve(fit.problem(**changes))
        return jnp.append(solution.x, solution.value)

    def reference(name, change):
        moved = dataclasses.replace(fit, **{name: getattr(fit, name) + change})
        return np.append(moved.minimizer()[0], moved.value(*moved.minimizer()))

    slopes = jax.jacrev(solve)({"l1": fit.l1, "lam": fit.lam})
    for name, slope in slopes.items():
        np.testing.assert_allclose(
            slope, (reference(name, 1e-4) - reference(name, 0)) / 1e-4, atol=2e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 40), (40, 1), (1, 1), (2, 200)])
def test_compiled_loops_take_degenerate_shapes_and_constant_data(shape):
    _, A, b = next(cases("ridge", *shape))
    fit = with_share(Fit("ridge", A, b, 0.0, 1.0, intercept=False), 0.2)
    for form in "dense", "sparse":
        problem = fit.problem(FORMS[form])
        fit.check(jax.jit(lambda problem=problem: mp.solve(problem))())


@pytest.mark.slow
def test_several_devices_do_without_compiled_loops():
    script = """
import jax, dataclasses, scipy.sparse
jax.config.update("jax_enable_x64", True)
import mirror_polyak_jax as mp
from convex_reference import Fit
from linear_reference import hard_cases
for kind, shape in ("ridge", (30, 90)), ("logistic", (60, 8)), ("logistic", (30, 90)):
    fit = Fit(kind, *next(hard_cases(kind, *shape))[1:], 0.0, 0.5)
    fit.check(mp.solve(fit.problem()), zeros=True)
"""
    run_python("-c", script, JAX_NUM_CPU_DEVICES="2")


@needs_data
@pytest.mark.slow
def test_one_hot_codes_have_liblinears_value():
    A, b = datasets.load_svmlight_file(str(DATA / "a1a"))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    options = {"l1_ratio": 1.0, "solver": "liblinear", "fit_intercept": False, "tol": 1e-9}
    x = linear_model.LogisticRegression(C=0.5, max_iter=10**4, **options).fit(A, b).coef_[0]
    solution = mp.solve(mp.logistic(A, b, 0.0, l1=2.0))
    best = np.logaddexp(0, -b * (A @ x)).sum() + 2 * abs(x).sum()
    assert solution.success and solution.value == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda A, b: mp.lasso(A, b, 0.0), "mp.minimize"),
        (lambda A, b: mp.hinge(A, b > 0, 0.0), "mp.minimize"),
        (lambda A, b: mp.lasso(A, b, -1.0), "l1 must be"),
        (lambda A, b: mp.lasso(A, b, 1.0, penalty_weight=[1, 0]), "intercept=True.*1e-3"),
        (lambda A, b: mp.lasso(A, b, 1.0, penalty_weight=[1]), "penalty_weight has 1"),
        (lambda A, b: mp.lasso(A, b, 1.0, offset=[1, 2, 3]), "offset has shape"),
        (lambda A, b: mp.lasso(A, b, 1.0, offset=[1, np.nan]), "offset"),
        (lambda A, b: mp.quantile(A, b, 1.0, level=1.0), "level must"),
        (lambda A, b: mp.solve(mp.lasso(A, b, 1.0), method=mp.MirrorPolyak()), "Leave out method"),
        (lambda A, b: mp.solve(mp.hinge(A, b, 1.0), method=mp.MirrorPolyak()), "Leave out method"),
        (lambda A, b: mp.solve(mp.lasso(A, b, 1.0), method=mp.ExactCuts()), "Leave out method"),
    ],
)
def test_errors_name_the_argument(build, message):
    with pytest.raises(ValueError, match=message):
        build(np.eye(2), np.array([1.0, -1.0]))


def test_a_tiny_weight_leaves_a_column_all_but_unpenalised():
    _, A, b = next(cases("ridge", 60, 8))
    weights = np.where(np.arange(8) == 2, 1e-3, 1.0)
    solution = mp.solve(mp.lasso(A, b, 2 * abs(A.T @ b).max(), penalty_weight=weights))
    assert solution.success and np.count_nonzero(solution.x) == 1
    assert solution.x[2] == pytest.approx(A[:, 2] @ b / (A[:, 2] @ A[:, 2]), rel=0.02)


@pytest.mark.parametrize(
    ("kind", "shape", "l1", "form", "method"),
    [
        slow("logistic", (40, 120), 0.5, "sparse", None),
        slow("ridge", (40, 120), 0.5, "dense", None),
        slow("multinomial", (60, 8), 0.5, "dense", None),
        slow("quantile", (60, 8), 0.5, "sparse", None),
        slow("hinge", (25, 70), 0.0, "dense", None),
        slow("hinge", (25, 70), 0.0, "sparse", DualCoordinates()),
    ],
)
def test_strict_promotion(kind, shape, l1, form, method, dtype):
    problem = every_option(kind, *shape).problem(FORMS[form], lam=0.5, l1=l1)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert mp.solve(problem, method=method).success
