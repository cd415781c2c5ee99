"""Programmes as HiGHS, OSQP, PIQP, SciPy and pandas have them. linprog is the judge."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.optimize import Bounds, LinearConstraint, linprog

import mirror_polyak_jax as mp

P, Q = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -4])
A = np.array([[1.0, 1], [1, -1], [0, 1]])


def with_open_sides(big):
    lower, upper = jnp.array([0, -big, -big]), jnp.array([big, big, 0.9])
    return mp.solve(mp.quadratic_program(P, Q, A, lower, upper, bounds=(-big, big)))


def test_huge_sides_and_bounds_are_open_also_when_traced(dtype):
    sizes = np.array([np.inf, 1e20, 1e30, np.finfo(dtype).max], dtype)
    found = jax.vmap(with_open_sides)(sizes)
    assert found.success.all() and np.all(found.steps == found.steps[0])
    np.testing.assert_allclose(found.x, [[-0.9, 0.9]] * 4, atol=1e-4)


def test_a_huge_side_is_read_as_an_infinite_one(float32):
    def leaves(big):
        problem = mp.quadratic_program(P, Q, A, -big, [big, big, 1], bounds=(-big, [big, 5]))
        return jax.tree.leaves(problem)

    for big in 1e20, 1e300:
        jax.tree.map(np.testing.assert_array_equal, leaves(big), leaves(np.inf))


def test_two_huge_sides_of_one_sign_are_meant():
    found = mp.solve(mp.quadratic_program(None, [-1e-22], [[1.0]], 1e22, 3e22, bounds=(1e21, 1e23)))
    assert found.success and found.x == pytest.approx(3e22)


FORMATS = [np.asarray, jnp.asarray, scipy.sparse.csc_array, BCOO.fromdense, BCSR.fromdense]


@pytest.mark.parametrize("size", [2, 1500])
@pytest.mark.parametrize("convert", FORMATS)
def test_one_triangle_is_refused_in_any_format(convert, size):
    upper = 2 * np.eye(size) - np.eye(size, k=1)
    for triangle in upper, upper.T:
        with pytest.raises(ValueError, match="only one triangle"):
            mp.quadratic_program(convert(triangle), np.ones(size))
    mp.quadratic_program(convert(upper + upper.T), np.ones(size))


@pytest.mark.parametrize("convert", [jnp.asarray, lambda P: BCOO.fromdense(P, nse=4)])
def test_a_traced_triangle_is_invalid(convert):
    rounded = np.array([[2, 1e-17], [0, 3]])
    matrices = np.stack([P, np.diag([2.0, 3]), rounded, np.triu(P), np.tril(P)])
    found = jax.vmap(lambda P: mp.solve(mp.quadratic_program(convert(P), Q)))(matrices)
    assert found.success[:3].all() and np.all(found.status[3:] == mp.Status.INVALID_INPUT)
    np.testing.assert_allclose(found.x[:3], [np.linalg.solve(M, -Q) for M in matrices[:3]])
    assert np.isfinite(found.x).all() and "triangle" in mp.Status.INVALID_INPUT.message


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, BCOO.fromdense])
def test_a_diagonal_matrix_is_seen_on_any_device(form):
    for matrix, is_diagonal in (np.diag([2.0, 3]), True), (P, False):
        problem = mp.quadratic_program(form(matrix), np.ones(2))
        assert problem.streamlined().function.is_separable == is_diagonal


def test_a_diagonal_matrix_stacks_with_a_full_one():
    matrices = [P, np.diag([2.0, 3])]
    problems = [mp.quadratic_program(M, Q) for M in matrices]
    found = jax.vmap(mp.solve)(jax.tree.map(lambda *a: jnp.stack(a), *problems))
    np.testing.assert_allclose(found.x, [np.linalg.solve(M, -Q) for M in matrices])


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 4), (1, 6), (-1, 1)],
        ((0, None), (None, 6), (-1, 1)),
        [(0.5, 2)],
        np.array([(0, 4), (1, 6), (-1, 1)]),
        [(0, None), (0, None)],
    ],
)
def test_bounds_may_be_the_pairs_of_linprog(bounds):
    size = 2 if len(bounds) == 2 else 3
    c, rows, b = np.array([-3, -2, 1])[:size], np.array([[1, 1, 1], [2, 1, 0]])[:, :size], [9, 14]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = mp.solve(mp.quadratic_program(None, c, rows, upper=b, bounds=bounds))
    np.testing.assert_allclose(found.x, linprog(c, rows, b, bounds=bounds).x, atol=1e-6)


def box_of(bounds):
    box = mp.quadratic_program(None, Q, bounds=bounds).maps[0].constraint
    return np.broadcast_to(box.lower, 2).tolist(), np.broadcast_to(box.upper, 2).tolist()


def test_two_pairs_are_the_least_and_the_most_and_warn_if_that_matters():
    with pytest.warns(UserWarning, match="linprog would read"):
        assert box_of([(0, 4), (1, 6)]) == ([0, 4], [1, 6])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert box_of([(0, 1), (1, 6)]) == ([0, 1], [1, 6])
        assert box_of((np.array([0, 4]), np.array([1, 6]))) == ([0, 4], [1, 6])
        assert box_of(Bounds([0, 4], [1, 6], keep_feasible=True)) == ([0, 4], [1, 6])
        assert box_of(Bounds(ub=2)) == ([-np.inf] * 2, [2, 2])
    with pytest.raises(TypeError, match="for each of the 2 unknowns"):
        box_of([(0, 1)] * 3)


def labelled():
    names, rows = ["a", "b"], ["u", "v", "w"]
    return {
        "P": pd.DataFrame(P, names, names),
        "q": pd.Series(Q, names),
        "A": pd.DataFrame(A, rows, names),
        "lower": pd.Series([0, -9, -9], rows),
        "upper": pd.Series([9, 9, 0.9], rows),
        "bounds": (pd.Series([-5, -6], names), pd.Series([5, 6], names)),
    }


@pytest.mark.parametrize(
    ("name", "reorder", "named"),
    [
        ("q", lambda a: a[::-1], "q and the rows of P"),
        ("P", lambda a: a.iloc[:, ::-1], "the columns of P"),
        ("A", lambda a: a.iloc[:, ::-1], "the columns of A"),
        ("A", lambda a: a[::-1], "the matrix's rows"),
        ("upper", lambda a: a[::-1], "lower and upper"),
        ("bounds", lambda a: (None, a[1][::-1]), "q and bounds"),
        ("bounds", lambda a: (a[0], a[1][::-1]), "the upper bounds"),
    ],
)
def test_labels_in_different_orders_are_named(name, reorder, named):
    arguments = labelled()
    with pytest.raises(ValueError, match=f"{named} have the same labels in different orders"):
        mp.quadratic_program(**arguments | {name: reorder(arguments[name])})


def test_labels_in_one_order_change_nothing():
    np.testing.assert_allclose(mp.solve(mp.quadratic_program(**labelled())).x, [-0.9, 0.9], 1e-6)


def test_minimize_compares_the_labels_of_its_start_its_box_and_its_rows():
    data = labelled()
    rows = mp.Constraint(data["A"], upper=data["upper"])
    with pytest.raises(ValueError, match=r"x0 and the columns of constraints\['cap'\]"):
        mp.minimize(jnp.sum, data["q"][::-1], constraints={"cap": rows})
    with pytest.raises(ValueError, match="x0 and the bounds of mirror"):
        mp.minimize(
            jnp.sum, data["q"][::-1], mirror=mp.Euclidean(constraint=mp.Box(*data["bounds"]))
        )


def test_a_frame_in_args_is_named_unless_the_function_converts_it():
    frame = labelled()["P"]
    with pytest.raises(TypeError, match=r"args\[1\] is a DataFrame"):
        mp.minimize(lambda x, q, P: x @ (P @ x) / 2 + q @ x, np.zeros(2), (Q, frame))
    found = mp.minimize(lambda x, P: x @ P.to_numpy() @ x / 2 + Q @ x, np.zeros(2), (frame,))
    np.testing.assert_allclose(found.x, np.linalg.solve(P, -Q))


def test_keep_feasible_is_said_not_to_hold():
    row = LinearConstraint(A[:1], lb=1, keep_feasible=True)
    with pytest.warns(UserWarning, match="keep_feasible"):
        jax.eval_shape(lambda x: mp.minimize(lambda x: x @ x, x, constraints=row).x, np.ones(2))
