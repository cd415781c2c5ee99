"""Derivatives on constraints and on the edges of domains, at default tolerances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from derivative_references import assert_close, differences
from helpers import quick_jit as jit
from scipy.optimize import brentq, linprog, lsq_linear, nnls
from scipy.special import logsumexp, softmax

import mirror_polyak_jax as mp

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
A, B = RNG.standard_normal((12, 5)), 2 * RNG.standard_normal(12)


def squares(x, b, A=A):
    return ((A @ x - b) ** 2).sum() / 2


def check(solve, reference, at, tolerance=1e-7, mode=jax.jacrev):
    """``reference(t)`` gives the minimiser and the minimum, and ``solve(t, f_min)`` a solution."""

    def outputs(t, f_min):
        solution = solve(t, f_min)
        return solution.x, solution.value

    found = jit(mode(outputs))(at, reference(at)[1])
    assert_close(found, differences(reference, at, 1e-4), tolerance)


def simplex_least_squares(b, total):
    """The support from a penalty, and then the exact solution on it."""
    used = nnls(np.r_[A, np.full((1, 5), 1e4)], np.append(b, 1e4 * total))[0] > 0
    assert 1 < used.sum() < 5
    system = np.block([[A[:, used].T @ A[:, used], np.ones((used.sum(), 1))], [used[used], 0]])
    x = np.zeros(5)
    x[used] = np.linalg.solve(system, np.append(A[:, used].T @ b, total))[:-1]
    return x, squares(x, b)


@pytest.mark.parametrize("geometry", [mp.Entropy, pytest.param(mp.Euclidean, marks=slow)])
def test_face_of_a_simplex(geometry, dtype):
    def solve(t, f_min):
        mirror = geometry(constraint=mp.Simplex(t[0]))
        return mp.minimize(squares, jnp.ones(5), (t[1:],), mirror=mirror, f_min=f_min)

    at, tolerance = np.append(1.5, B), 1e-7 if dtype == np.float64 else 1e-4
    check(solve, lambda t: simplex_least_squares(t[1:], t[0]), at, tolerance)


@pytest.mark.parametrize("geometry", [mp.Entropy, pytest.param(mp.BinaryEntropy, marks=slow)])
def test_edge_of_the_domain(geometry):
    def reference(b):
        bounds = 0, np.inf if geometry is mp.Entropy else 1
        x = lsq_linear(A, b, bounds, method="bvls").x
        assert (x == 0).any() and ((x > 0) & (x < 1)).any()
        return x, squares(x, b)

    def solve(b, f_min):
        return mp.minimize(squares, jnp.full(5, 0.5), (b,), mirror=geometry(), f_min=f_min)

    check(solve, reference, A @ [1.5, -0.5, 0.4, -0.2, 0.7], mode=jax.jacfwd)


@pytest.mark.slow
def test_healthy_problems_never_give_nan(dtype):
    def solve(b, A, f_min):
        solution = mp.minimize(squares, jnp.ones(10), (b, A), mirror=mp.Entropy(), f_min=f_min)
        return solution.x

    jacobian = jit(jax.jacrev(solve))
    for rng in map(np.random.default_rng, range(40)):
        data = rng.standard_normal((20, 10)) + rng.choice([0, 2]) * rng.standard_normal((20, 1))
        data, b = data * np.logspace(0, rng.choice([0, 1.5]), 10), 3 * rng.standard_normal(20)
        x, expected = nnls(data, b)[0], np.zeros((10, 20))
        expected[x > 0] = np.linalg.pinv(data[:, x > 0])
        found = jacobian(b, data, squares(x, b, data))
        assert_close(found, expected, 1e-10 if dtype == np.float64 else 1e-5)


@pytest.mark.slow
def test_tiny_coordinates_keep_their_relative_accuracy():
    def log_softmax(scores, f_min):
        def fun(x):
            return jnp.sum(x * (jnp.log(x) - scores))

        mirror = mp.Entropy(constraint=mp.Simplex(axis=1))
        return jnp.log(mp.minimize(fun, jnp.ones((2, 3)), mirror=mirror, f_min=f_min).x)

    jacobian = jit(jax.jacrev(log_softmax))
    scores = np.array([[0.0, 1.0, -25.0], [-12.0, 0.5, 0.0]])
    expected = differences(lambda s: np.log(softmax(s, 1)), scores, 1e-3)
    assert_close(jacobian(scores, -logsumexp(scores, 1).sum()), expected, 1e-6)
    scores[0, 2] = -600  # Its curvature overflows, which must not harm the others.
    assert_close(jacobian(scores, -logsumexp(scores, 1).sum())[:, :2], expected[:, :2], 1e-6)


def test_box_bounds_and_l1_weights():
    def reference(t):
        # x = plus - minus, in boxes on which the L1 term is linear.
        lower, upper, weights = t[0], t[1], t[2:]
        split = np.r_[np.c_[A, -A], 1e-3 * np.eye(10)]
        bounds = 0, np.repeat([upper, -lower], 5)
        parts = lsq_linear(split, np.r_[B, -1e3 * np.tile(weights, 2)], bounds, "bvls", 1e-14).x
        x = parts[:5] - parts[5:]
        free = (np.abs(x) > 1e-9) & (x > lower + 1e-9) & (x < upper - 1e-9)
        assert free.any() and (np.abs(x) < 1e-9).any() and (np.abs(x[~free]) > 0.1).any()
        rhs = A[:, free].T @ (B - A[:, ~free] @ x[~free]) - (weights * np.sign(x))[free]
        x[free] = np.linalg.solve(A[:, free].T @ A[:, free], rhs)
        return x, squares(x, B) + weights @ np.abs(x)

    def solve(t, f_min):
        mirror, penalty = mp.Euclidean(constraint=mp.Box(t[0], t[1])), mp.L1(t[2:])
        return mp.minimize(squares, jnp.zeros(5), (B,), mirror=mirror, penalty=penalty, f_min=f_min)

    check(solve, reference, np.array([-0.3, 0.4, 1.0, 0.5, 2.0, 1.0, 3.0]))


def ball_least_squares(radius):
    def ridge(lam):
        return np.linalg.solve(A.T @ A + lam * np.eye(5), A.T @ B)

    x = ridge(brentq(lambda lam: np.linalg.norm(ridge(lam)) - radius, 0, 1e3, xtol=1e-14))
    return x, squares(x, B)


def test_l2_ball_to_second_order():
    def outputs(radius):
        mirror, f_min = mp.Euclidean(constraint=mp.L2Ball(radius)), ball_least_squares(0.5)[1]
        solution = mp.minimize(squares, jnp.zeros(5), (B,), mirror=mirror, f_min=f_min)
        return solution.x, solution.value

    def slope(radius):
        return differences(ball_least_squares, radius, 1e-3)

    found = jit(lambda r: jax.jvp(jax.jacrev(outputs), (r,), (1.0,)))(0.5)
    assert_close(found, (slope(0.5), differences(slope, 0.5, 1e-3)), 1e-6)


@slow
def test_l1_ball():
    def reference(t):
        size = np.abs(t[1:])
        level = brentq(lambda level: np.maximum(size - level, 0).sum() - t[0], 0, 9, xtol=1e-15)
        x = np.sign(t[1:]) * np.maximum(size - level, 0)
        return x, np.sum((x - t[1:]) ** 2)

    def solve(t, f_min):
        mirror = mp.Euclidean(constraint=mp.L1Ball(t[0]))
        fun = lambda x: jnp.sum((x - t[1:]) ** 2)  # noqa: E731
        return mp.minimize(fun, jnp.zeros(4), mirror=mirror, f_min=f_min)

    check(solve, reference, np.array([1.5, 2.0, -1.5, 0.1, 1.2]))


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, pytest.param(jax.jacfwd, marks=slow)])
def test_many_unknowns_with_active_bounds_and_a_ball(mode):
    scales, target = np.logspace(-1, 1, 600), np.cos(np.arange(600.0))

    def fun(x, t):
        box = (scales * (x["box"] - t[0] * target) ** 2).sum()
        return box + squares(x["ball"], B)

    def reference(t):
        x = {"box": np.clip(t[0] * target, -0.5, t[1]), "ball": ball_least_squares(t[2])[0]}
        return x, fun(x, t)

    def solve(t, f_min):
        sets = {"box": mp.Box(-0.5, t[1]), "ball": mp.L2Ball(t[2])}
        mirror = {name: mp.Euclidean(constraint=sets[name]) for name in sets}
        start = {"box": jnp.zeros(600), "ball": jnp.zeros(5)}
        solution = mp.minimize(fun, start, (t,), mirror=mirror, f_min=f_min)
        return jnp.append(solution.x["ball"], target @ solution.x["box"]), solution.value

    def summary(t):
        x, value = reference(t)
        return np.append(x["ball"], target @ x["box"]), value

    at = np.array([1.0, 0.6, 0.5])
    assert_close(jit(mode(solve))(at, reference(at)[1]), differences(summary, at, 1e-6), 1e-6)


def game_solution(payoff):
    n, d = payoff.shape
    found = linprog(
        np.eye(n + 1)[n],
        np.c_[payoff.T, -np.ones(d)],
        np.zeros(d),
        [np.append(np.ones(n), 0)],
        [1],
        [(0, None)] * n + [(None, None)],
    )
    return found.x[:n], -found.ineqlin.marginals, found.fun


def test_matrix_game():
    def outputs(payoff):
        solution = mp.solve(mp.matrix_game(payoff))
        return solution.x, solution.dual, solution.value

    jacobian = jit(jax.jacrev(outputs))
    fair = np.array([[0.0, 1, -2], [-1, 0, 3], [2, -3, 0], [4, 4, 4]])
    for payoff in (A[:4, :3], 1e3 * A[4:8, :3], fair):
        step = 1e-4 * np.abs(payoff).max()
        assert_close(jacobian(payoff), differences(game_solution, payoff, step), 1e-6)


@slow
def test_log_det_to_second_order():
    def precision(t, covariance):
        shifted = covariance + t * jnp.eye(3)
        f_min = 3 + jnp.linalg.slogdet(shifted)[1]
        fun = lambda X: jnp.sum(shifted * X) - jnp.linalg.slogdet(X)[1]  # noqa: E731
        return mp.minimize(fun, jnp.eye(3), mirror=mp.LogDet(), f_min=f_min).x

    derivatives = jit(lambda C: jax.jvp(lambda t: jax.jacrev(precision)(t, C), (0.5,), (1.0,)))
    spread = np.array([1.0, 5.0, 100.0])[:, None] * A[:3]
    for covariance in (A[:3] @ A[:3].T, np.eye(3), spread @ spread.T):
        X = np.linalg.inv(covariance + 0.5 * np.eye(3))
        assert_close(derivatives(covariance), (-X @ X, 2 * X @ X @ X), 1e-7)


@slow
def test_density_matrix_of_low_rank():
    def target(t):
        return (A[:3] @ A[:3].T + t[1] * np.diag([1.0, 2.0, 3.0])) / 4

    def reference(t):
        values, vectors = np.linalg.eigh(target(t))
        level = brentq(lambda level: np.maximum(values - level, 0).sum() - t[0], -9, 9, xtol=1e-15)
        assert values[0] < level < values[1]
        X = vectors * np.maximum(values - level, 0) @ vectors.T
        return X, np.sum((X - target(t)) ** 2)

    def solve(t, f_min):
        mirror = mp.VonNeumann(constraint=mp.Simplex(t[0]))
        fun = lambda X: jnp.sum((X - target(t)) ** 2)  # noqa: E731
        return mp.minimize(fun, jnp.eye(3), mirror=mirror, f_min=f_min)

    values = np.linalg.eigvalsh(target([0, 0.5]))
    check(solve, reference, np.array([values[2] - values[0], 0.5]), 1e-6)
