"""Implicit derivatives, against differences of CVXPY's answers and against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from constrained_cases import CASES, MEAN, ROWS, SIMPLEX, UNIFORM, ZEROS, A, C, G, b, squares
from helpers import in_turn, unliftable_abs
from jax.scipy.special import xlogy

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint


def flat(solution):
    parts = solution.value, solution.x, *jax.tree.leaves(solution.multipliers)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def by_cvxpy(objective, rules, own_set, x):
    tolerances = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)
    value = cp.Problem(cp.Minimize(objective), rules + own_set).solve(cp.CLARABEL, **tolerances)
    return np.concatenate([[value], x.value, *(np.ravel(rule.dual_value) for rule in rules)])


def everything(t, xp):
    """The target, a matrix, two sides, an L1 weight and a bound all move with ``t``."""
    target, matrix = b + t[0] * A[:, 0], G + t[1] * xp.roll(G, 1)
    return target, matrix, -0.1 + t[2], 0.2 + t[3], 3 + t[4], 0.3 + t[5]


def lasso(t):
    target, matrix, upper, equal, l1, bound = everything(t, jnp)
    return mp.minimize(
        lambda x: jnp.sum((A @ x - target) ** 2),
        ZEROS,
        mirror=mp.Euclidean(constraint=mp.Box(-bound, bound)),
        penalty=mp.L1(l1),
        constraints=[Constraint(matrix[:2], upper=upper), Constraint(matrix[2], equal=equal)],
    )


def lasso_by_cvxpy(t):
    (target, matrix, upper, equal, l1, bound), x = everything(t, np), cp.Variable(9)
    rules = [matrix[:2] @ x <= upper, matrix[2] @ x == equal]
    objective = cp.sum_squares(A @ x - target) + l1 * cp.norm1(x)
    return by_cvxpy(objective, rules, [x >= -bound, x <= bound], x)


def risk(t):
    rule = Constraint(lambda x: x @ C @ x + t[1] * x[8] / 10, upper=0.03 + t[2] / 10)
    return mp.minimize(
        lambda x: -(MEAN + t[0] * G[0] / 10) @ x, UNIFORM, mirror=SIMPLEX, constraints=rule
    )


def risk_by_cvxpy(t):
    x = cp.Variable(9)
    rule = cp.quad_form(x, C) + t[1] * x[8] / 10 <= 0.03 + t[2] / 10
    return by_cvxpy(-(MEAN + t[0] * G[0] / 10) @ x, [rule], [x >= 0, cp.sum(x) == 1], x)


def linear(t):
    matrix, q = G + t[1] * np.roll(G, 1), 1 + MEAN + t[0] * A[0]
    return mp.solve(mp.quadratic_program(None, q, matrix, upper=-0.1 + t[2], bounds=(t[3], None)))


def linear_by_cvxpy(t):
    x = cp.Variable(9)
    rule = (G + t[1] * np.roll(G, 1)) @ x <= -0.1 + t[2]
    return by_cvxpy((1 + MEAN + t[0] * A[0]) @ x, [rule], [x >= t[3]], x)


PAIRS = {
    "lasso": (lasso, lasso_by_cvxpy, 6),
    "risk": (risk, risk_by_cvxpy, 3),
    "linear": (linear, linear_by_cvxpy, 4),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@in_turn(
    "name", "mode", cases=[(name, mode) for mode in (jax.jacfwd, jax.jacrev) for name in PAIRS]
)
def test_against_differences(name, mode, dtype):
    ours, theirs, size = PAIRS[name]
    expected = np.transpose([theirs(h) - theirs(-h) for h in 1e-3 * np.eye(size)]) / 2e-3
    found = mode(lambda t: flat(ours(t)))(jnp.zeros(size))
    assert np.all(np.abs(expected).max(0) > 1e-3)
    np.testing.assert_allclose(
        found / np.abs(expected).max(0), expected / np.abs(expected).max(0), atol=1e-2
    )


def projected(target, matrix, sides):
    rule = Constraint(matrix, equal=sides)
    return mp.minimize(lambda x: jnp.sum((x - target) ** 2), ZEROS, constraints=rule)


def test_the_value_moves_against_the_multipliers(float32):
    def value(sides):
        solution = projected(MEAN, G, sides)
        return solution.value, solution.multipliers

    slope, multipliers = jax.grad(value, has_aux=True)(jnp.ones(3))
    np.testing.assert_allclose(slope, 2 * np.linalg.solve(G @ G.T, 1 - G @ MEAN), rtol=1e-3)
    np.testing.assert_allclose(slope, -multipliers, rtol=1e-5)


# With fewer rows than unknowns, and with more.
@in_turn(
    "copies", "mode", cases=[(2, jax.jacfwd), (2, jax.jacrev), (4, jax.jacrev), (4, jax.jacfwd)]
)
def test_dependent_rows_do_not_spoil_x(mode, copies, dtype):
    def solve(target, sides):
        return projected(target, np.tile(G, (copies, 1)), jnp.tile(sides, copies)).x

    by_target, by_sides = mode(solve, (0, 1))(MEAN, np.ones(3))
    accuracy = 1e-8 if dtype == "float64" else 1e-3
    np.testing.assert_allclose(by_target, np.eye(9) - np.linalg.pinv(G) @ G, atol=accuracy)
    np.testing.assert_allclose(by_sides, np.linalg.pinv(G), atol=accuracy)


@pytest.mark.slow
def test_second_derivatives():
    def nearest(radius):
        rule = Constraint(lambda x: x @ x, upper=radius**2)
        solution = mp.minimize(lambda x: jnp.sum((x - G[0]) ** 2), ZEROS, constraints=rule)
        return jnp.stack([solution.value, solution.x[0] ** 2, solution.multipliers])

    norm = np.linalg.norm(G[0])
    expected = [2, 2 * (G[0, 0] / norm) ** 2, 2 * norm / 0.5**3]
    np.testing.assert_allclose(jax.jacfwd(jax.jacrev(nearest))(0.5), expected, rtol=1e-5)


@pytest.mark.slow
def test_a_transport_plan_moves_as_sinkhorns_does():
    rng = np.random.default_rng(0)
    cost, (source, sink) = rng.random((12, 12)), rng.dirichlet(np.full(12, 5.0), 2)

    def ours(cost):
        margins = Constraint(lambda P: jnp.r_[P.sum(1), P.sum(0)], equal=np.r_[source, sink])
        return mp.minimize(
            lambda P: jnp.sum(cost * P + xlogy(P, P) / 5),
            np.outer(source, sink),
            mirror=mp.Entropy(),
            constraints=margins,
        ).x

    def sinkhorn(cost):
        K = jnp.exp(-5 * cost)
        u = jax.lax.fori_loop(0, 300, lambda _, u: source / (K @ (sink / (u @ K))), jnp.ones(12))
        return u[:, None] * K * (sink / (u @ K))

    slopes = [jax.grad(lambda c, f=f: jnp.trace(f(c)))(cost) for f in (ours, sinkhorn)]
    np.testing.assert_allclose(*slopes, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["L2 ball", "density matrix"])
def test_on_other_sets(name):
    case = CASES[name]

    def solve(t):
        rules = [
            rule._replace(lower=rule.lower + t, upper=rule.upper + t) for rule in case.constraints
        ]
        return flat(case._replace(constraints=rules).solve(rtol=1e-11))

    along = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,)))
    expected = (along(1e-3)[0] - along(-1e-3)[0]) / 2e-3
    np.testing.assert_allclose(along(0.0)[1], expected, atol=3e-3 * np.abs(expected).max())


@pytest.mark.slow
def test_no_derivative_is_made_up():
    def tied(q):  # Every point of an edge is optimal.
        return mp.solve(mp.quadratic_program(None, q, np.ones(2), 1.0, bounds=(0, 1))).x

    def kinked(target):
        return mp.minimize(
            lambda x: unliftable_abs(A @ x - target).sum() + squares(x) / 99,
            ZEROS,
            constraints=ROWS,
        ).x

    assert np.isnan(jax.jacfwd(tied)(np.ones(2))).any()
    assert np.isnan(jax.jacfwd(kinked)(b)).all()
