"""With default tolerances, what must not matter leaves x the same, and the solve succeeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import benchmark, in_turn, slow
from jax.experimental.sparse import BCOO
from linear_reference import Model
from sklearn.linear_model import PoissonRegressor, Ridge

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
DAYS, OTHER = RNG.integers(0, 30, 500), RNG.standard_normal(500)
TARGET = 0.1 * DAYS + OTHER + RNG.standard_normal(500)
FAMILIES = list(benchmark("reliability").BATCHED)
quiet = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")


def accuracy(dtype):
    return 1e-4 if dtype == np.float64 else 3e-3


@in_turn("family", cases=[FAMILIES[0], *FAMILIES], fast=2)
def test_seeded_solves_have_no_false_success_and_no_failure(family, dtype):
    outcomes = benchmark("reliability").sweep(family, dtype.name, 100)
    assert len(outcomes) == 100
    assert not [outcome for outcome in outcomes if outcome.verdict != "right"]


@pytest.mark.slow
def test_a_kink_under_a_large_constant_does_not_chase_the_last_bit():
    # Among these is a solve whose value stays two units in the last place above f_min.
    outcomes = benchmark("reliability").sweep("kinked, known value", "float32", 250, seed=1)
    assert {outcome.verdict for outcome in outcomes} == {"right"}


def test_a_far_start_a_constant_and_the_units(dtype):
    def fun(x, unit, shift):
        return unit * jnp.sum(jnp.exp(x - 2) - 1 - (x - 2)) + shift

    for start, unit, shift in [(30, 1, 0), (70, 1, 0), (2.1, 1, 0), (30, 1e-9, 0), (-9, 1e9, 3e9)]:
        solution = mp.minimize(
            fun, jnp.full(2, start, dtype), (1.0 * unit, 1.0 * shift), f_min=shift
        )
        np.testing.assert_allclose(solution.x, 2, atol=accuracy(dtype))


@quiet
def test_a_solve_that_is_cut_short_far_away_does_not_succeed():
    fun = lambda x: jnp.sum(jnp.exp(x) - 1 - x)  # noqa: E731
    assert (
        mp.minimize(fun, jnp.full(2, 30.0), f_min=0.0, max_steps=22).status == mp.Status.MAX_STEPS
    )
    explicit = mp.minimize(fun, jnp.full(2, 30.0), f_min=0.0, rtol=1e-8)
    assert explicit.success and explicit.tolerance == pytest.approx(1e-8)


@pytest.mark.parametrize(
    ("fun", "f_min"),
    [
        (lambda x: jnp.sum(jnp.array([1, 50]) * x**2), 0.0),
        (lambda x: jnp.sum(jax.nn.softplus(-np.array([[1, 0.2], [0.1, 3]], "f") @ x)), 0.0),
        slow(lambda x: jnp.sum(x**4), 0.0),
        slow(lambda x: jax.nn.logsumexp(jnp.append(x, -x)) - np.log(4).item(), 0.0),
        slow(lambda x: jnp.sum((x - 3) ** 2) + 5, 5 - 1e-9),
    ],
    ids=["minimiser at zero", "no minimiser", "flat", "cancels", "inexact f_min"],
)
def test_ordinary_solves_without_a_size_to_settle_against_succeed(fun, f_min, dtype):
    assert mp.minimize(fun, jnp.array([1.0, -2.0]), f_min=f_min).success


def test_one_outlier_does_not_loosen_a_huber_fit(dtype):
    A = np.c_[DAYS / 10, OTHER].astype(dtype)

    def fit(outlier):
        return mp.solve(mp.huber(A, np.append(outlier, TARGET[1:]), 1.0, intercept=True)).x

    for code in (9999999, 1e12, 1e30):
        np.testing.assert_allclose(fit(code), fit(100.0), atol=accuracy(dtype))


def test_large_counts_do_not_loosen_a_poisson_fit(float32):
    A = np.c_[DAYS / 10, OTHER]
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(0.01 * A @ [1, -0.5]))
    expected = PoissonRegressor(alpha=1e4, solver="newton-cholesky", tol=1e-10).fit(A, counts).coef_
    found = mp.solve(mp.poisson(A, counts, 1e4 * 500, intercept=True)).x
    np.testing.assert_allclose(found, expected, rtol=1e-2)


def test_a_shifted_game(float32):
    solution = mp.solve(mp.matrix_game(np.array([[2.0, -1], [-1, 1]]) + 1e5))
    np.testing.assert_allclose(solution.x, [0.4, 0.6], atol=1e-4)
    assert solution.value == pytest.approx(1e5 + 0.2, abs=0.01)


def fit_ridge(A):
    return mp.solve(mp.ridge(A, TARGET, 1.0, intercept=True))


def padded(A):
    """Too large to be made dense."""
    return scipy.sparse.hstack([A, scipy.sparse.csr_array((500, 600), dtype=A.dtype)])


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        fit_ridge,
        jax.jit(fit_ridge),
        lambda A: fit_ridge(padded(A)),
        lambda A: jax.jit(fit_ridge)(BCOO.fromdense(A, nse=1000)),
    ],
    ids=["dense", "traced", "sparse", "traced sparse"],
)
def test_with_an_intercept_a_columns_offset_does_not_matter(fit, float32):
    expected = Ridge(1.0).fit(np.c_[DAYS, OTHER], TARGET)
    for origin in (0, 240601, -2460000, 16000000):
        solution = fit(np.c_[origin + DAYS, OTHER].astype("float32"))
        assert solution.success
        np.testing.assert_allclose(solution.x[:2], expected.coef_, rtol=1e-4)
        intercept = expected.intercept_ - origin * float(solution.x[0])
        assert solution.intercept == pytest.approx(intercept, rel=1e-6, abs=1e-3)


def test_float64_columns_and_targets_are_centred_before_they_are_rounded(float32):
    expected = Ridge(1.0).fit(np.c_[DAYS, OTHER], TARGET).coef_
    with pytest.warns(UserWarning, match="b varies by too little"):
        problem = mp.ridge(np.c_[1.7e9 + DAYS, OTHER], 1.7e9 + TARGET, 1.0, intercept=True)
    np.testing.assert_allclose(mp.solve(problem).x, expected, rtol=1e-3)


@quiet
def test_no_solve_is_worse_than_its_start_nor_than_a_shorter_one(float32):
    A = np.c_[1.6e7 + DAYS, OTHER].astype("float32")
    hidden = mp.LinearOperator(lambda x, A: A @ x, A.shape, args=(A,))  # It cannot be centred.
    problem, model = (
        mp.ridge(hidden, TARGET, 1.0, intercept=True),
        Model("ridge", A, TARGET, 1, True),
    )
    values = [model.value(model.stack(mp.solve(problem, max_steps=k))) for k in (0, 1, 3, 30, 300)]
    assert max(values) <= values[0] * (1 + 1e-6)

    problem = mp.logistic(np.c_[DAYS / 10, OTHER], TARGET > 1.5, 0.1)
    run = jax.vmap(lambda k: mp.solve(problem, method=mp.MirrorPolyak(), max_steps=k))
    sweep = run(jnp.arange(60))
    assert np.all(np.diff(sweep.value) <= 1e-5 * sweep.value[1:])
    assert np.all(np.diff(sweep.gap) <= 1e-5 * sweep.value[1:]) and sweep.gap[-1] < sweep.gap[0]


@pytest.mark.slow
@quiet
def test_permuting_rows_and_splitting_the_solve(dtype):
    A, order = np.c_[1e4 + DAYS, OTHER].astype(dtype), np.random.default_rng(1).permutation(500)
    problem = mp.logistic(A, TARGET > 1.5, 1.0, intercept=True)
    whole, part = mp.solve(problem), mp.solve(problem, max_steps=1)
    while part.status == mp.Status.MAX_STEPS:
        part = mp.solve(problem, max_steps=1, resume=part.state)
    assert whole.success and part.steps == whole.steps
    np.testing.assert_array_equal(part.x, whole.x)
    permuted = mp.solve(mp.logistic(A[order], TARGET[order] > 1.5, 1.0, intercept=True))
    np.testing.assert_allclose(permuted.x, whole.x, atol=accuracy(dtype))


@pytest.mark.slow
def test_a_far_warm_start_ends_where_a_cold_one_does(dtype):
    problem = mp.ridge(np.c_[DAYS / 10, OTHER].astype(dtype), TARGET, 1.0)
    far = mp.solve(problem, warm_start=np.full(2, 1e7))
    np.testing.assert_allclose(far.x, mp.solve(problem).x, atol=accuracy(dtype))


@pytest.mark.slow
@pytest.mark.parametrize("model", ["logistic", "ridge", "poisson"])
def test_rows_sorted_by_target_give_the_same_fit(model, dtype):
    """Running sums are then as large as they can be, which is the worst case for rounding."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((4000, 3)).astype(dtype)
    b = (0.1 * A[:, 0] + rng.standard_normal(4000) > 0.3).astype(dtype)
    fits = [
        mp.solve(getattr(mp, model)(A[rows], b[rows], 1.0, intercept=True))
        for rows in (np.arange(4000), np.argsort(b))
    ]
    assert fits[0].success and fits[1].success
    np.testing.assert_allclose(fits[0].x, fits[1].x, atol=1e-3 * np.abs(fits[0].x).max())
