"""A masked lane adds nothing to a shared gradient, whatever went wrong in it."""

import jax
import jax.numpy as jnp
import pytest
from helpers import quick_jit as jit
from helpers import slow

import mirror_polyak_jax as mp


def overflow(c, start):
    def fun(x):
        return jnp.exp(x - c) - (x - c), jnp.exp(x) * c

    solution = mp.minimize(fun, 200 * start, f_min=1.0, has_aux=True)
    return solution.success, solution.x + solution.value + solution.aux


def nan_data(c, lane):
    t = jnp.where(lane > 0, jnp.nan, 1.0)
    solution = mp.minimize(lambda x: (x - c * t) ** 2, 0.0, f_min=0.0)
    return solution.success, solution.x + solution.value


def nan_matrix(c, lane):
    A = jnp.where(lane > 0, jnp.nan, jnp.array([[1.0], [-1.0]]))
    solution = mp.solve(mp.ridge(A, jnp.array([c, 0]), c, intercept=True))
    return solution.success, solution.x[0] + solution.intercept


@pytest.mark.parametrize(
    ("solve", "slope"), [(overflow, 1 + 2 * jnp.e), slow(nan_data, 1), (nan_matrix, 2 / 9 + 1 / 2)]
)
def test_the_gradient_is_that_of_the_sound_lane(solve, slope, float32):
    def total(c):
        success, outputs = jax.vmap(solve, (None, 0))(c, jnp.array([0.0, 1.0]))
        return jnp.sum(jnp.where(success, outputs, 0)), success

    gradient, success = jit(jax.grad(total, has_aux=True))(1.0)
    assert success.tolist() == [True, False] and gradient == pytest.approx(slope, rel=1e-4)


@jax.custom_vjp
def squared_norm(z):
    return jnp.sum(z**2)


squared_norm.defvjp(lambda z: (squared_norm(z), z), lambda z, g: (2 * g * z,))


@pytest.mark.parametrize("mirror", [mp.Entropy(), slow(mp.Euclidean(constraint=mp.NonNegative()))])
def test_a_custom_vjp_objective_in_any_geometry(mirror):
    def solve(c):
        solution = mp.minimize(lambda x: squared_norm(x - c) + c, 1.0, f_min=2.0, mirror=mirror)
        return solution.x, solution.value

    assert jit(jax.jacrev(solve))(2.0) == pytest.approx((1, 1))
