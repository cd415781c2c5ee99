"""What NumPy does with a concrete table before the solve gives the problem that tracing does."""

import jax
import numpy as np
import pytest
from helpers import slow
from sklearn.linear_model import Lasso, Ridge

import mirror_polyak_jax as mp
from mirror_polyak_jax.data.sparse import Sparse


def mostly_zeros(order="C"):
    rng = np.random.default_rng(0)
    A = np.array(rng.poisson(0.02, (3000, 100)), float, order=order)
    A[:, 3] = 1e9 + rng.integers(100, size=3000)
    return A, A[:, :3].sum(1) + rng.normal(size=3000)


@pytest.mark.parametrize("order", ["C", "F"])
def test_a_large_array_of_mostly_zeros_is_solved_sparse(order):
    A, b = mostly_zeros(order)
    problem, peer = mp.ridge(A, b, 1.0, intercept=True), Ridge(1.0).fit(A, b)
    assert isinstance(problem.streamlined().operator, Sparse) == (jax.default_backend() == "cpu")
    solution = mp.solve(problem, rtol=1e-13)
    np.testing.assert_allclose(solution.x, peer.coef_, atol=1e-5)
    np.testing.assert_allclose(problem.predict(solution, A), peer.predict(A), atol=1e-4)


def test_it_stays_dense_if_only_the_sampled_rows_are_empty():
    A, b = mostly_zeros()
    A[1::2] = 1.0
    assert not isinstance(mp.ridge(A, b, 1.0).streamlined().operator, Sparse)


@pytest.mark.parametrize("fill", [0.0, 1.0])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_entry_in_the_last_row_is_named(fill, bad):
    A, b = mostly_zeros()
    A[-1, 7] = bad
    with pytest.raises(ValueError, match=r"^A .*\[7\]"):
        mp.ridge(A + fill, b, 1.0, intercept=True)


def test_entries_whose_squares_overflow_are_not_called_infinite():
    A, b = mostly_zeros()
    assert np.isfinite(mp.ridge(1e200 * (A + 1), b, 1.0).operator.array).all()


@pytest.mark.parametrize("intercept", [False, True])
def test_the_gram_matrix_is_that_of_the_weighted_and_centred_rows(intercept):
    rng = np.random.default_rng(1)
    A, weights = rng.normal(2, 1, (9000, 5)), np.r_[np.ones(7000), rng.integers(3, size=2000)]
    problem = mp.lasso(A, A[:, 0], 1.0, intercept=intercept, sample_weight=weights)
    problem = problem.prepare(moments=True)
    rows = A - intercept * np.average(A, 0, weights)
    np.testing.assert_allclose(problem.moments.gram, rows.T @ (weights[:, None] * rows), rtol=1e-9)


def test_problems_of_one_shape_stack_whatever_their_values_and_their_source():
    rng = np.random.default_rng(2)
    full, empty = rng.normal(size=(6000, 45)), 1.0 * (rng.random((6000, 45)) < 0.02)
    tables = [full.copy(), np.asfortranarray(full), jax.numpy.asarray(full), empty, empty[::-1]]
    b, offsets = rng.normal(size=6000), [None, None, 1.0, None, None]
    problems = [mp.ridge(A, b, 1.0, offset=c) for A, c in zip(tables, offsets, strict=True)]
    expected = [
        Ridge(1.0, fit_intercept=False).fit(A, b - (c or 0)).coef_
        for A, c in zip(tables, offsets, strict=True)
    ]
    tables[0][:] = 0  # The problem holds a copy.
    found = jax.vmap(mp.solve)(jax.tree.map(lambda *a: jax.numpy.stack(a), *problems))
    assert found.success.all()
    np.testing.assert_allclose(found.x, expected, atol=1e-5)


@pytest.mark.parametrize(("changed", "factor"), [((3000,), -1), ((3000, 3), -1), ((3000, 3), 2)])
def test_a_problem_whose_leaves_were_changed_is_solved_as_it_now_is(changed, factor):
    rng = np.random.default_rng(3)
    A = rng.normal(size=(3000, 3))
    b = A @ [1, 2, 3] + rng.normal(size=3000)
    problem = jax.tree.map(
        lambda a: factor * a if np.shape(a) == changed else a, mp.lasso(A, b, 1.0)
    )
    A, b = (factor * A, b) if changed == A.shape else (A, factor * b)
    peer = Lasso(1 / 3000, fit_intercept=False, tol=1e-12).fit(A, b)
    np.testing.assert_allclose(mp.solve(problem).x, peer.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "order", "options"),
    [
        (mp.lasso, "F", {}),
        slow(mp.ridge, "C", {}),
        slow(mp.logistic, "F", {}),
        slow(mp.logistic, "C", {"l1": 30.0}),
        slow(mp.multinomial, "C", {}),
        slow(mp.hinge, "F", {}),
    ],
)
def test_a_large_tall_table_fits_alike_from_numpy_and_from_jax(model, order, options, dtype):
    rng = np.random.default_rng(2)
    A = np.array(rng.normal(size=(6000, 45)), order=order)
    b = A[:, :3].sum(1) + rng.normal(size=6000) > 0
    A[:, 4] += 1000
    problems = [
        model(table, b, 3.0, intercept=True, **options) for table in (A, jax.numpy.asarray(A))
    ]
    A[:] = 0  # The problem holds a copy.
    found, expected = (mp.solve(problem, rtol=1e-4) for problem in problems)
    assert found.success and abs(found.value / expected.value - 1) < 1e-4
    np.testing.assert_allclose(found.x, expected.x, atol=0.02)
