"""Whole solves in each geometry: optima on the boundary, the L1 term, and users' own maps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from geometry_cases import Relativistic
from helpers import DATA, needs_data, quick_jit
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates import certificate_for
from mirror_polyak_jax.step.projection import project_onto_cut

minimize = quick_jit(mp.minimize, static_argnums=0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def linear(x, c):
    return jnp.sum(c * x)


@pytest.mark.parametrize("kind", [mp.Entropy, slow(mp.Burg), slow(mp.Euclidean)])
def test_linear_objective_on_the_simplex_reaches_the_vertex(kind, dtype):
    mirror, x0 = kind(constraint=mp.Simplex()), np.full(50, 1 / 50, dtype)
    for seed, (size, offset) in enumerate([(1, 0), (1, 5), (1e-12, -1), (1e12, 0), (1, None)]):
        c = np.random.default_rng(seed).standard_normal(50)
        c = (size * (c - c.min() if offset is None else c + offset)).astype(dtype)
        solution = minimize(linear, x0, (c,), mirror=mirror, f_min=c.min(), max_steps=20)
        x = np.asarray(solution.x)
        assert solution.success
        assert x.min() >= 0 and x.sum() == pytest.approx(1, abs=1e-6)
        assert x[c.argmin()] > 0.999
    solution = minimize(linear, x0, (c,), mirror=mirror, f_min=c.min() - 1, max_steps=20)
    assert solution.status == mp.Status.F_MIN_UNREACHABLE


@pytest.mark.slow
def test_linear_objective_on_density_matrices_finds_the_lowest_eigenvalue(dtype):
    C = np.random.default_rng(0).standard_normal((6, 6)).astype(dtype)
    C += C.T
    values, vectors = np.linalg.eigh(C.astype(float))
    mirror, x0 = mp.VonNeumann(constraint=mp.Simplex()), np.eye(6, dtype=dtype) / 6
    solution = minimize(linear, x0, (C,), mirror=mirror, f_min=values[0], max_steps=50)
    assert solution.success
    np.testing.assert_allclose(solution.x, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-3)


def squared_residual(x, A, b):
    return jnp.sum((A @ x - b) ** 2)


# The gradient vanishes at this optimum, where the barrier maps converge only sublinearly.
@pytest.mark.parametrize(
    ("mirror", "atol", "smallest_start"),
    [
        (mp.Entropy(), 1e-5, 1e-30),
        slow(mp.Burg(), 0.05, 0.1),
        slow(mp.Euclidean(constraint=mp.NonNegative()), 1e-8, 0.0),
    ],
    ids=["Entropy", "Burg", "Euclidean"],
)
def test_sparse_non_negative_signal_is_recovered(mirror, atol, smallest_start, dtype):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A, signal = rng.standard_normal((40, 50)).astype(dtype), np.zeros(50, dtype)
        signal[:4] = 1, 2, 3, 4
        x0 = np.ones(50, dtype)
        x0[0] = smallest_start if seed == 2 else 1
        options = {"mirror": mirror, "f_min": 0.0, "atol": atol, "max_steps": 50_000}
        solution = minimize(squared_residual, x0, (A, A @ signal), **options)
        assert solution.success and np.min(solution.x_last) >= 0
        np.testing.assert_allclose(solution.x, signal, atol=atol**0.5)


@pytest.mark.parametrize("positive", [False, slow(True)])
def test_l1_penalty_gives_the_lasso_with_its_exact_zeros(positive, dtype):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((60, 20))
    b = A[:, :4] @ [3.0, -2.0, 1.0, 2.0] + rng.standard_normal(60)
    weight = 50.0
    lasso = Lasso(weight / 120, fit_intercept=False, positive=positive, tol=1e-14).fit(A, b).coef_
    solution = minimize(
        squared_residual,
        np.ones(20, dtype),
        (A.astype(dtype), b.astype(dtype)),
        mirror=mp.Euclidean(constraint=mp.NonNegative() if positive else None),
        penalty=mp.L1(weight),
        f_min=np.sum((A @ lasso - b) ** 2) + weight * np.abs(lasso).sum(),
    )
    assert solution.success and 0 < np.count_nonzero(lasso) < 10
    np.testing.assert_array_equal(solution.x == 0, lasso == 0)
    np.testing.assert_allclose(solution.x, lasso, atol=1e-2 if dtype == "float32" else 1e-3)


class Hellinger(mp.MirrorMap):
    """A user's map on ``|x| <= 1``."""

    def h(self, x):
        return -jnp.sum(jnp.sqrt(1 - x**2))

    def h_conjugate(self, u):
        return jnp.sum(jnp.sqrt(1 + u**2))


@pytest.mark.parametrize(
    ("mirror", "target"),
    [(Relativistic(), [8.0, -3.0, 0.5]), slow(Hellinger(), [1.0, -1.0, 0.5])],
    ids=["bounded conjugate", "optimum on its boundary"],
)
def test_user_map_with_a_bounded_domain(mirror, target, dtype):
    args = np.tri(3, dtype=dtype), np.cumsum(target, dtype=dtype)
    x0 = np.zeros(3, dtype)
    solution = minimize(squared_residual, x0, args, mirror=mirror, f_min=0.0, atol=1e-6)
    assert solution.success
    np.testing.assert_allclose(solution.x, target, atol=3e-3)


@pytest.mark.slow
def test_pytree_of_geometries_under_vmap(dtype):
    mirror = {"p": mp.Entropy(constraint=mp.Simplex(axis=1)), "S": mp.LogDet(), "w": mp.Euclidean()}
    x0 = {"p": np.ones((2, 2)), "S": np.eye(2), "w": [np.zeros(2), np.zeros(())]}
    x0 = jax.tree.map(lambda x: x.astype(dtype), x0)

    def solve(t):
        p, S = jnp.array([[t, 1 - t], [0, 1]]), jnp.array([[2, t], [t, 1]])
        target = {"p": p, "S": S, "w": [jnp.full(2, -t), t]}

        def fun(x):
            errors = jax.tree.map(lambda a, b: jnp.sum((a - b) ** 2), x, target)
            return sum(jax.tree.leaves(errors))

        return mp.minimize(fun, x0, mirror=mirror, f_min=0.0, atol=1e-8), target

    solution, target = quick_jit(jax.vmap(solve))(np.array([0.1, 0.5, 0.9], dtype))
    assert np.all(solution.success)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-4), solution.x, target)


@needs_data
def test_root_finder_needs_at_most_five_evaluations_on_a1a():
    A, b = load_svmlight_file(str(DATA / "a1a"))

    @quick_jit
    def count(problem):
        def advance(points, _):
            _, score, grads, *_ = certificate_for(problem.lifted()).assess(points, True)
            step = project_onto_cut(problem.lifted().maps, points, grads, score.excess)
            return step.points, step.evaluations

        return jax.lax.scan(advance, problem.lifted().start(), length=400)[1]

    evaluations = count(mp.logistic(A.toarray(), b, 1.0))
    assert evaluations.min() >= 1 and evaluations.mean() <= 5
