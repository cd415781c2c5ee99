"""``quadratic_program`` against HiGHS and Clarabel, and warm starts."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from constrained_cases import CASES, MEAN, SIMPLEX, UNIFORM, C, G
from helpers import in_turn
from scipy.optimize import Bounds, LinearConstraint, milp
from sklearn.svm import SVC

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint

INF = np.inf


def random_programme(seed, rank, n=8, m=6):
    """Small integers make degenerate, infeasible and unbounded ones common."""
    rng = np.random.default_rng(seed)
    F, A = (rng.integers(-2, 3, shape).astype(float) for shape in ((rank, n), (m, n)))
    middle = A @ rng.integers(0, 3, n) + rng.integers(-3, 4, m) * (seed % 2)
    lower, upper = (middle + sign * rng.choice([0, 0, 1, INF], m) for sign in (-1, 1))
    least, most = rng.choice([0, 0, 0, -INF], n), rng.choice([2, 5, INF], n)
    return F.T @ F, rng.integers(-3, 4, n).astype(float), A, lower, upper, least, most


def optimal_value(P, q, A, lower, upper, least, most):
    """Infinite if it is infeasible, and minus infinity if it is unbounded."""
    rules = {"constraints": LinearConstraint(A, lower, upper), "bounds": Bounds(least, most)}
    if not milp(0 * q, **rules).success:
        return INF
    if not P.any():
        return found.fun if (found := milp(q, **rules)).success else -INF
    x, matrix = cp.Variable(len(q)), np.r_[A, np.eye(len(q))]
    sides, rows = np.r_[upper, most, -lower, -least], np.r_[matrix, -matrix]
    objective = cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x)
    return cp.Problem(objective, [rows[sides < INF] @ x <= sides[sides < INF]]).solve(cp.CLARABEL)


@in_turn("rank", cases=[0, 0, 3, 3, 12])
def test_random_programmes(rank, dtype):
    programmes = [random_programme(seed, rank) for seed in range(300)]
    values = np.array([optimal_value(*programme) for programme in programmes])

    def solve(P, *rest):
        return mp.solve(mp.quadratic_program(P if rank else None, *rest[:4], bounds=rest[4:]))

    solutions = jax.jit(jax.vmap(solve))(*map(np.array, zip(*programmes, strict=True)))
    solvable, scale = np.isfinite(values), 1 + np.abs(np.nan_to_num(values, posinf=0, neginf=0))
    errors = (solutions.value - values) / scale
    assert solvable.sum() > 100 and np.sum(values == INF) > 10
    assert not np.any(solutions.converged & ~solvable)
    assert not np.any((solutions.status == mp.Status.INFEASIBLE) & (values < INF))
    assert np.all(np.abs(errors[solutions.converged]) < (1e-6 if dtype == "float64" else 1e-3))
    assert np.all(errors[solvable] <= (solutions.gap / scale)[solvable] + 1e-6)
    ended = solutions.converged | (solutions.status == mp.Status.PRECISION_LIMIT) * (
        dtype == "float32"
    )
    assert np.flatnonzero(solvable & ~ended).tolist() == []
    assert (
        np.flatnonzero((values == INF) & (solutions.status != mp.Status.INFEASIBLE)).tolist() == []
    )
    if rank == 12 and dtype == "float64":
        assert solutions.success[solvable].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "form", [np.asarray, scipy.sparse.csc_matrix, np.diagonal, np.ndarray.tolist]
)
def test_forms_of_p(form):
    P = np.diag(MEAN) if form is np.diagonal else C
    solution = mp.solve(mp.quadratic_program(form(P), MEAN, scipy.sparse.coo_array(G), 1, 1))
    expected = np.linalg.solve(np.block([[P, G.T], [G, np.zeros((3, 3))]]), np.r_[-MEAN, 1, 1, 1])
    assert solution.success
    np.testing.assert_allclose(np.r_[solution.x, solution.multipliers], expected, atol=1e-6)


def test_a_programme_with_no_rows():
    solution = mp.solve(mp.quadratic_program(C, MEAN))
    assert solution.success and solution.multipliers.shape == (0,)
    np.testing.assert_allclose(solution.x, -np.linalg.solve(C, MEAN), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((C, MEAN[:3]), {}, "P has shape"),
        ((C, C), {}, "q must be a vector"),
        ((C * np.nan, MEAN), {}, "P contains NaN"),
        ((np.triu(C), MEAN), {}, "only one triangle"),
        ((scipy.sparse.triu(C), MEAN), {}, "only one triangle"),
        ((C, MEAN, G), {}, "A needs lower or upper"),
        ((C, MEAN, G.T, 0), {}, "A has 3 columns"),
        ((C, MEAN, G, 1, 0), {}, "needs lower <= upper"),
        ((C, MEAN), {"bounds": 0}, "bounds must be a pair"),
        ((C, MEAN), {"bounds": (1, 0)}, "lower"),
    ],
)
def test_bad_programmes_are_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mp.quadratic_program(*arguments, **options)


@pytest.mark.slow
def test_warm_starts_halve_the_steps_of_a_control_loop():
    horizon, motion, push = 15, np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2])
    box = mp.Euclidean(constraint=mp.Box(np.array([-9, -0.8, -1]), np.array([9, 0.8, 1])))

    def plan(state, warm_start):
        def dynamics(z):
            return z[:, :2] - jnp.vstack([state, z[:-1, :2]]) @ motion.T - z[:, 2:] * push

        return mp.minimize(
            lambda z: jnp.sum(z**2 * np.array([1, 0.1, 0.05])),
            np.zeros((horizon, 3)),
            mirror=box,
            constraints=Constraint(dynamics, equal=0.0),
            warm_start=warm_start,
        )

    def step(carry, _):
        warm, cold = plan(*carry), plan(carry[0], None)
        return (warm.x[0, :2], warm), (warm, cold)

    start = jnp.array([4.0, 0.0])
    warm, cold = jax.lax.scan(step, (start, plan(start, None)), length=30)[1]
    assert warm.success.all() and cold.success.all() and 2 * warm.steps.sum() <= cold.steps.sum()
    assert np.all(np.abs(warm.value - cold.value) <= warm.gap + cold.gap)


def check_warm_starts(solve, values):
    cold = jax.lax.map(lambda t: solve(t, None), values)
    first, cold = (jax.tree.map(lambda a, k=k: a[k], cold) for k in (0, slice(1, None)))
    warm = jax.lax.scan(lambda last, t: (solve(t, last),) * 2, first, values[1:])[1]
    assert warm.success.all() and cold.success.all() and 2 * warm.steps.sum() <= cold.steps.sum()
    assert np.all(np.abs(warm.value - cold.value) <= warm.gap + cold.gap)


@in_turn("kind", cases=["programme", "simplex", "curved"])
def test_warm_starts_halve_the_steps_along_a_frontier(kind, dtype):
    def solve(t, warm_start):
        if kind == "programme":
            sides = jnp.array([1, 0.07 + 0.04 * t]), np.array([1, INF])
            problem = mp.quadratic_program(
                C, 0 * MEAN, np.stack([9 * UNIFORM, MEAN]), *sides, bounds=(0, 1)
            )
            return mp.solve(problem, warm_start=warm_start)
        fun, rule = (lambda x: x @ C @ x), Constraint(MEAN, lower=0.07 + 0.04 * t)
        if kind == "curved":
            fun, rule = (lambda x: -MEAN @ x), Constraint(fun, upper=0.02 + 0.03 * t)
        return mp.minimize(fun, UNIFORM, mirror=SIMPLEX, constraints=rule, warm_start=warm_start)

    check_warm_starts(solve, jnp.linspace(0, 1, 31))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["portfolio", "lasso in a box", "linear programme"])
def test_a_useless_warm_start_does_no_harm(name):
    case, rng = CASES[name], np.random.default_rng(0)
    starts = rng.dirichlet(np.full(9, 0.3), 40) * rng.choice([1, 1e3], (40, 1))
    solutions = jax.vmap(lambda x: case.solve(warm_start=x))(starts)
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.value, case.reference()[0], rtol=1e-7)


@pytest.mark.slow
def test_warm_starts_halve_the_steps_without_rows_too(float32):
    def solve(t, warm_start):
        return mp.minimize(
            lambda x: x @ C @ x - t * MEAN @ x, UNIFORM, mirror=SIMPLEX, warm_start=warm_start
        )

    check_warm_starts(solve, jnp.linspace(1, 3, 31))


@pytest.mark.slow
def test_a_gram_matrix_from_float32_is_solved_in_float64():
    X = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
    y = np.sign(X @ [1.0, 1.0])
    P, fit = (X @ X.T) * np.outer(y, y), SVC(kernel="linear", tol=1e-9).fit(X, y)
    assert np.linalg.eigvalsh(P)[0] < -1e-8
    found = mp.solve(mp.quadratic_program(P, -np.ones(40), y[None], 0, 0, bounds=(0, 1.0)))
    right = np.sum(fit.coef_**2) / 2 - np.abs(fit.dual_coef_).sum()
    assert found.converged and found.value == pytest.approx(right, rel=1e-6)
    concave = mp.quadratic_program(P - 1e-3 * np.eye(40), -np.ones(40), bounds=(0, 1.0))
    assert jax.jit(mp.solve)(concave).status == mp.Status.NOT_CONVEX


@pytest.mark.slow
def test_marginals_from_float32_are_met_in_float64():
    rng, A = np.random.default_rng(0), np.r_[np.repeat(np.eye(5), 5, 1), np.tile(np.eye(5), 5)]
    for _ in range(5):
        sides, cost = rng.dirichlet(np.ones(5), 2).astype(np.float32).astype(float), rng.random(25)
        exact = (sides / sides.sum(1, keepdims=True)).ravel()
        assert abs(np.diff(sides.sum(1))) > 1e-10
        rows = A, sides.ravel(), sides.ravel()
        found = mp.solve(mp.quadratic_program(None, cost, *rows, bounds=(0, None)))
        right = milp(cost, constraints=LinearConstraint(A, exact, exact)).fun
        assert found.converged and found.value == pytest.approx(right, abs=1e-6)


@pytest.mark.slow
def test_a_rolling_portfolio_with_a_cap_on_trading(dtype):
    """Each solve starts from the last holdings, which lie on many bounds at once."""
    rng, box = np.random.default_rng(0), mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    returns = 0.01 + 0.04 * rng.normal(size=(160, 1)) + 0.02 * rng.normal(size=(160, 10))
    maps = {"w": mp.Euclidean(constraint=mp.Simplex(upper=0.3)), "buy": box, "sell": box}

    def rebalance(held, mean, risk):
        return mp.minimize(
            lambda v: 5 * v["w"] @ risk @ v["w"] - mean @ v["w"],
            {"w": held, "buy": 0 * held, "sell": 0 * held},
            mirror=maps,
            constraints=[
                Constraint(lambda v: v["w"] - v["buy"] + v["sell"], equal=held),
                Constraint(lambda v: jnp.sum(v["buy"] + v["sell"]), upper=0.1),
            ],
        )

    held, w, solve = np.full(10, 0.1), cp.Variable(10), jax.jit(rebalance)
    for window in (returns[t : t + 60] for t in range(100)):
        mean, risk = window.mean(0), np.cov(window.T)
        rules = [w >= 0, w <= 0.3, cp.sum(w) == 1, cp.norm1(w - held) <= 0.1]
        objective = cp.Minimize(5 * cp.quad_form(w, risk) - mean @ w)
        right = cp.Problem(objective, rules).solve(cp.CLARABEL)
        found = solve(*(a.astype(dtype) for a in (held, mean, risk)))
        assert found.converged and found.value == pytest.approx(right, abs=1e-6)
        held = np.asarray(found.x["w"], float)
