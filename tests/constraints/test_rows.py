"""The ways to state a constraint, and those that are refused."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from constrained_cases import CASES, ZEROS, G, squares
from helpers import slow
from jax.experimental.sparse import BCOO
from scipy.optimize import LinearConstraint, NonlinearConstraint

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint

LOWER, UPPER = np.array([-np.inf, -np.inf, 0.2]), np.array([-0.1, -0.1, 0.2])
SIDES = {"lower": LOWER, "upper": UPPER}
FORMS = {
    "SciPy": lambda: LinearConstraint(G, LOWER, UPPER),
    "SciPy, sparse": lambda: [LinearConstraint(scipy.sparse.csr_array(G), LOWER, UPPER)],
    "SciPy, a function": lambda: NonlinearConstraint(lambda x: G @ x, LOWER, UPPER),
    "lists": lambda: Constraint(G.tolist(), lower=LOWER.tolist(), upper=UPPER.tolist()),
    "frame": lambda: Constraint(pd.DataFrame(G), lower=pd.Series(LOWER), upper=pd.Series(UPPER)),
    "BCOO": lambda: Constraint(BCOO.fromdense(G), **SIDES),
    "operator": lambda: Constraint(mp.LinearOperator(lambda x: G @ x, G.shape), **SIDES),
    "partial": lambda: Constraint(jax.tree_util.Partial(jnp.matmul, G), **SIDES),
    "a list of rows": lambda: Constraint(lambda x: [row @ x for row in G], **SIDES),
    "in a scan": lambda: Constraint(lambda x: jax.lax.map(lambda row: row @ x, G), **SIDES),
    "with empty blocks": lambda: [Constraint(G[:0], equal=0), Constraint(G, **SIDES), None],
}


def minimize(constraints, **options):
    return mp.minimize(squares, ZEROS, constraints=constraints, **options)


@pytest.mark.parametrize("form", ["SciPy", *map(slow, list(FORMS)[1:])])
def test_each_form_states_the_same_rows(form):
    solution = minimize(FORMS[form]())
    assert solution.success
    np.testing.assert_allclose(solution.x, CASES["free quadratic"].reference()[1], atol=1e-5)


@pytest.mark.slow
def test_traced_rows_may_be_dependent_empty_infinite_or_equalities(dtype):
    matrix = np.r_[G, 3 * G, G[:1] + G[2:], np.zeros((2, 9)), np.ones((1, 9))]
    lower = np.r_[LOWER, 3 * LOWER, -np.inf, 0, -1, -np.inf]
    upper = np.r_[UPPER, 3 * UPPER, 0.1, 0, 1, np.inf]
    solution = jax.jit(lambda rule: minimize(rule))(Constraint(matrix, lower=lower, upper=upper))
    value, x, _ = CASES["free quadratic"].reference()
    assert solution.success and solution.value == pytest.approx(value, rel=2e-5)
    np.testing.assert_allclose(jax.grad(squares)(x), -solution.multipliers @ matrix, atol=0.02)
    assert np.all(solution.multipliers[-3:] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("constraints", [None, [], {}, [Constraint(G[:0], upper=0)]])
def test_no_rows(constraints):
    solution = minimize(constraints)
    assert solution.converged and solution.violation == 0
    assert jax.tree.structure(solution.multipliers) == jax.tree.structure(
        constraints and [np.zeros(0)]
    )
    assert np.abs(jax.grad(squares)(solution.x)).max() < 1e-5


def test_a_solution_can_be_pickled():
    solution = minimize(FORMS["SciPy"]())
    loaded = pickle.loads(pickle.dumps(solution))
    assert loaded.converged and np.array_equal(loaded.multipliers, solution.multipliers)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constraint(G), "needs either equal"),
        (lambda: Constraint(G, lower=0, equal=1), "needs either equal"),
        (lambda: Constraint(G, lower="a"), "lower"),
        (lambda: {"cap": Constraint(G, lower=1, upper=0)}, r"constraints\['cap'\] needs lower <="),
        (lambda: Constraint(G, upper=np.nan), "no NaN"),
        (lambda: Constraint(G, equal=np.inf), "lower below inf"),
        (lambda: [Constraint(G, upper=np.ones(2))], r"upper side of constraints\[0\]"),
        (lambda: Constraint(G[:, :4], upper=0), "4 columns, but x has 9"),
        (lambda: Constraint(G * np.nan, upper=0), "NaN"),
        (lambda: Constraint(np.ones((2, 2, 9)), upper=0), "must be a matrix"),
        (lambda: Constraint(lambda x: x > 0, upper=0), "real numbers"),
        (lambda: Constraint(lambda x: {"a": x}, upper=0), "must return an array"),
        (lambda: mp.Box(0, 1), "go into the map"),
        (lambda: {"type": "eq", "fun": squares}, "must be an mp.Constraint"),
        (lambda: squares, "must be an mp.Constraint"),
    ],
)
def test_bad_constraints_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(make())


def test_a_method_that_takes_no_rows_says_so():
    with pytest.raises(ValueError, match="takes no constraints"):
        minimize(Constraint(G, upper=0), method=mp.MirrorPolyak(), f_min=0.0)


def test_what_would_not_fit_is_refused_before_it_is_compiled():
    rising = Constraint(jnp.cumsum, lower=0.0)
    with pytest.raises(ValueError, match=r"order 100,000.*mp.analyze"):
        mp.minimize(lambda x: x @ x, np.zeros(100_000), constraints=rising)
