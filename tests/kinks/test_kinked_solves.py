"""Solves whose kinks are lifted, against CVXPY, closed forms and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import in_turn
from jax.numpy import linalg

import mirror_polyak_jax as mp

rng = np.random.default_rng(0)
A, B, D = rng.normal(size=(30, 6)), rng.normal(size=30), rng.normal(size=(30, 3))
SIMPLEX = mp.Entropy(constraint=mp.Simplex())
quiet = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")


def deviations(b, weight, side):
    return {
        "fun": lambda x: jnp.abs(A @ x - b).sum() + weight * jnp.abs(jnp.diff(x)).sum(),
        "constraints": mp.Constraint(lambda x: jnp.abs(x).max(), upper=side),
    }, lambda x: (cp.norm1(A @ x - b) + weight * cp.tv(x), [cp.norm_inf(x) <= side])


def groups(b, weight, side):
    def fun(x):
        return jnp.sum((A @ x - b) ** 2) / 4 + weight * linalg.norm(x.reshape(3, 2), axis=1).sum()

    def model(x):
        lengths = cp.norm(x.reshape((3, 2), order="C"), axis=1)
        return cp.sum_squares(A @ x - b) / 4 + weight * cp.sum(lengths), [cp.norm(x) <= side / 3]

    return {"fun": fun, "constraints": mp.Constraint(linalg.norm, upper=side / 3)}, model


def shortfall(b, weight, side):
    return {
        "fun": lambda x: jnp.sort(A @ x - b)[-5:].mean() + weight * x @ x,
        "mirror": SIMPLEX,
        "constraints": mp.Constraint(lambda x: jnp.abs(x - 1 / 6).sum(), upper=side),
    }, lambda x: (
        cp.sum_largest(A @ x - b, 5) / 5 + weight * cp.sum_squares(x),
        [cp.norm1(x - 1 / 6) <= side, x >= 0, cp.sum(x) == 1],
    )


def low_rank(b, weight, side):
    def fun(x):
        return jnp.sum((A @ x - b) ** 2) / 4 + weight * linalg.norm(x.reshape(3, 2), "nuc")

    def model(x):
        X = x.reshape((3, 2), order="C")
        return cp.sum_squares(A @ x - b) / 4 + weight * cp.normNuc(X), [cp.sigma_max(X) <= side / 3]

    row = mp.Constraint(lambda x: linalg.norm(x.reshape(3, 2), 2), upper=side / 3)
    return {"fun": fun, "constraints": row}, model


def nested(b, weight, side):
    def fun(x):
        return jax.nn.logsumexp(jnp.abs(A @ x - b)) + weight * jax.nn.relu(x).sum() ** 2

    def model(x):
        objective = cp.log_sum_exp(cp.abs(A @ x - b)) + weight * cp.sum(cp.pos(x)) ** 2
        return objective, [cp.sum_squares(x) + cp.max(x) <= side / 20]

    row = mp.Constraint(lambda x: x @ x + x.max(), upper=side / 20)
    return {"fun": fun, "constraints": row}, model


FAMILIES = [deviations, groups, shortfall, low_rank, nested]


def settings(p):
    """The data, the weight and the side."""
    return B + p[0] * D[:, 0], 2 + p[1], 0.2 + p[2]


def solve(family, p, **options):
    return mp.minimize(x0=jnp.ones(6) / 6, **family(*settings(p))[0], **options)


def reference(family, p):
    x = cp.Variable(6)
    objective, rules = family(*settings(p))[1](x)
    problem = cp.Problem(cp.Minimize(objective), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value, x.value, np.sum(rules[0].dual_value)


@in_turn("family", cases=[f for f in FAMILIES for _ in range(2)], fast=1)
def test_the_answer_and_its_derivatives_are_cvxpys(family, dtype):
    def outputs(p):
        found = solve(family, p)
        return jnp.append(found.x, found.value), found

    is_double, zero = dtype == np.float64, np.zeros(3)
    slopes, found = (jax.jacfwd if is_double else jax.jacrev)(outputs, has_aux=True)(zero)
    value, x, multiplier = reference(family, zero)
    close = 1e-4 if is_double else 3e-3
    assert found.converged and found.steps < 40
    assert found.value == pytest.approx(value, rel=1e-7 if is_double else 1e-4)
    assert found.value - found.gap <= value + 1e-5 * close * abs(value) + (not is_double) * 1e-5
    np.testing.assert_allclose(found.x, x, atol=close)
    assert found.multipliers == pytest.approx(multiplier, rel=10 * close) and multiplier > 0.01
    for slope, step in zip(slopes.T, 1e-3 * np.eye(3), strict=True):
        (a, u, _), (b, v, _) = reference(family, step), reference(family, -step)
        np.testing.assert_allclose(slope, np.append(u - v, a - b) / 2e-3, rtol=0.01, atol=5e-3)


def denoised(y, weight, **options):
    def fun(x):
        return jnp.sum((x - y) ** 2) / 2 + weight * jnp.abs(jnp.diff(x)).sum(), x.mean()

    return mp.minimize(fun, np.zeros(np.shape(y)), has_aux=True, **options)


STEP = np.repeat([0.0, 1.0], 5)


def test_a_sweep_of_weights_is_proved_and_a_negative_one_is_not_convex():
    """Each half of a step moves by the weight over its length, until they meet."""
    weights = np.array([-1.0, 0.0, 1e-6, 0.5, 2.0, 3.0, 1e6])

    def outputs(weight):
        found = denoised(STEP, weight)
        return (found.x, found.value), found

    (moves, slopes), found = jax.vmap(jax.jacfwd(outputs, has_aux=True))(weights)
    assert found.status[0] == mp.Status.NOT_CONVEX and not found.success[0]
    assert np.all(np.isfinite(found.x)) and np.all(found.success[1:])
    shift = np.minimum(weights[1:] / 5, 0.5)[:, None]
    np.testing.assert_allclose(found.x[1:], STEP + shift * (1 - 2 * STEP), atol=1e-6)
    np.testing.assert_allclose(found.aux[1:], 0.5, atol=1e-6)
    np.testing.assert_allclose(slopes[1:], 1 - 2 * shift[:, 0], atol=1e-6)
    np.testing.assert_allclose(moves[2:], (shift[1:] < 0.5) * (1 - 2 * STEP) / 5, atol=1e-6)


@pytest.mark.slow
def test_second_derivatives_of_a_shrunken_vector():
    def value(y):
        return mp.minimize(lambda x: (x - y) @ (x - y) / 2 + linalg.norm(x), np.zeros(3)).value

    y = np.array([1.0, 2.0, 2.0])  # The value is |y| - 1/2.
    expected = (np.eye(3) - np.outer(y, y) / 9) / 3
    np.testing.assert_allclose(jax.hessian(value)(y), expected, atol=1e-4)


@quiet
@pytest.mark.slow
def test_warm_starts_chunks_and_history_are_in_the_users_terms():
    zero, near = np.zeros(3), np.full(3, 1e-4)
    call = deviations(*settings(zero))[0]
    reports = []
    first = solve(deviations, zero, max_steps=4, history=True, progress=reports.append)
    assert reports[-1].done and reports[-1].steps == 4
    assert first.status == mp.Status.MAX_STEPS and first.x_last.shape == (6,)
    assert first.value == pytest.approx(float(call["fun"](first.x)), rel=1e-12)
    assert first.violation == pytest.approx(max(float(np.abs(first.x).max()) - 0.2, 0), abs=1e-12)
    assert first.history.value[0] == pytest.approx(float(call["fun"](np.ones(6) / 6)), rel=1e-12)
    rest = solve(deviations, zero, resume=first.state)
    assert rest.converged and rest.value == pytest.approx(reference(deviations, zero)[0], rel=1e-7)
    warm = solve(deviations, near, warm_start=rest)
    assert warm.converged and warm.value == pytest.approx(reference(deviations, near)[0], rel=1e-7)
    assert warm.steps <= rest.steps + 4


@in_turn("case", cases=["objective", "row"])
def test_a_start_and_a_solution_at_the_tip_of_a_cone(case, dtype):
    row = mp.Constraint(lambda v: linalg.norm(v[1:]) - v[0], upper=0)
    if case == "row":
        found = mp.minimize(lambda v: v[0], np.zeros(3), constraints=row)
    else:
        found = mp.minimize(lambda v: linalg.norm(v) + v[0] / 2 + 1, np.zeros(3))
    assert found.converged and np.abs(found.x).max() < 1e-5


@pytest.mark.slow
def test_a_shortest_path_whose_points_may_slide_along_it(float32):
    """Stiff and soft directions then meet in each cone, which its elimination must not mix."""
    stops, ends = np.random.default_rng(0).normal(0, 5, (6, 2)), np.array([[-9.0, 0], [9, 1]])
    found = mp.minimize(
        lambda X: linalg.norm(jnp.diff(jnp.r_[ends[:1], X, ends[1:]], axis=0), axis=1).sum(),
        np.zeros((30, 2)),
        constraints=mp.Constraint(lambda X: linalg.norm(X[2::5] - stops, axis=1), upper=1.0),
    )
    X = cp.Variable((6, 2))
    length = cp.sum(cp.norm(cp.diff(cp.vstack([ends[:1], X, ends[1:]])), axis=1))
    least = cp.Problem(cp.Minimize(length), [cp.norm(X - stops, axis=1) <= 1]).solve(cp.CLARABEL)
    assert found.converged and found.value == pytest.approx(least, rel=1e-5)


@quiet
@pytest.mark.slow
def test_conflicts_and_endless_descents_are_told_apart():
    def solved(side, slope):
        row = mp.Constraint(lambda x: jnp.abs(x[1:] - 1).sum() + jnp.abs(x[1:]).sum(), upper=side)
        return mp.minimize(lambda x: jnp.abs(x).sum() + slope * x[0], np.ones(3), constraints=row)

    assert solved(np.array(1.9), np.array(0.5)).status == mp.Status.INFEASIBLE
    assert not solved(np.array(3.0), np.array(1.01)).converged
    found = solved(np.array(3.0), np.array(0.5))
    assert found.converged and abs(found.value) < 1e-8


@pytest.mark.slow
def test_zeros_of_a_penalty_and_bounds_stay_exact():
    box = mp.Euclidean(constraint=mp.Box(-0.1, 0.1))
    found = mp.minimize(
        lambda x: jnp.abs(A @ x - B).sum(), np.zeros(6), mirror=box, penalty=mp.L1(3.0)
    )
    x = cp.Variable(6, bounds=[-0.1, 0.1])
    cp.Problem(cp.Minimize(cp.norm1(A @ x - B) + 3 * cp.norm1(x))).solve(cp.HIGHS)
    assert found.status == mp.Status.SUCCESS
    for edge in (0, 0.1):
        assert np.any(np.abs(x.value) == edge)
        np.testing.assert_array_equal(np.abs(found.x) == edge, np.abs(x.value) == edge)
