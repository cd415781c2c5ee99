"""A kink that is not lifted gives NaN. A function that only might have one keeps its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import quick_jit, unliftable_abs

import mirror_polyak_jax as mp


def derivative(fun, size, **options):
    """Of the solution and the value, as the first argument moves along ``direction``."""

    def solve(*args):
        solution = mp.minimize(fun, jnp.zeros(size), args, strong_convexity=1.0, **options)
        return solution.x, solution.value

    def along(direction, first, *rest):
        return jax.jvp(lambda first: solve(first, *rest), (first,), (direction,))[1]

    return quick_jit(along)


@pytest.mark.slow
@pytest.mark.parametrize(("curved", "constraint"), [(0.0, None), (1.0, mp.Box(-2e3, 2e3))])
def test_a_kink_is_found_however_small_or_far_from_zero(curved, constraint, dtype):
    def fun(x, held, target, cost):
        smooth = (x - target) ** 2 / 2 + curved * jnp.logaddexp(x - target, target - x)
        return jnp.sum(smooth) + cost * unliftable_abs(x[0] - held)

    along = derivative(fun, 3, mirror=mp.Euclidean(constraint=constraint))
    for level, cost in (0.0, 1.0), (0.0, 1e-3), (1000.0, 1.0), (1000.0, 0.01):
        target = level + jnp.array([1.0, 2, 3])
        for place in 0.2, 0.0, -0.3:  # The soft threshold holds x[0] at the kink.
            of_x, of_value = along(1.0, target[0] + place * cost, target, cost)
            assert np.isnan(of_x).all() and np.isnan(of_value), (level, cost, place)
        of_x, of_value = along(1.0, target[0] + 5, target, cost)
        np.testing.assert_allclose(of_x, 0, atol=1e-6)
        assert of_value == pytest.approx(cost)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 100.0])
def test_rounding_and_changes_of_curvature_are_no_kinks(offset, dtype):
    def fun(x, b, A):
        return jnp.sum(optax.huber_loss(A @ x + offset - b)) + x @ x / 2

    along, rng = derivative(fun, 5), np.random.default_rng(0)
    for size in 0, 1, 100:
        A, (noise, direction) = rng.normal(size=(200, 5)), rng.normal(size=(2, 200))
        b = A @ rng.normal(scale=size, size=5) + noise
        x = np.linalg.lstsq(A, b)[0]
        for _ in range(200):  # Reweighted least squares.
            weighted = A.T / np.maximum(np.abs(A @ x - b), 1)
            x = np.linalg.solve(weighted @ A + np.eye(5), weighted @ b)
        inside = A.T * (np.abs(A @ x - b) < 1)
        of_x, _ = along(*map(jnp.asarray, (direction, b + offset, A)))
        right = np.linalg.solve(inside @ A + np.eye(5), inside @ direction)
        np.testing.assert_allclose(of_x, right, atol=1e-4)
