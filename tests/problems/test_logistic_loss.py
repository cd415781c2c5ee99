"""The logistic loss and its derivatives, against mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np

import mirror_polyak_jax as mp

PREDICTIONS = np.repeat([-60.0, -17.0, -1.5, -0.0, 0.0, 0.25, 17.0, 60.0], 2)
SIGNS = np.tile([-1, 1], 8)


def exact(order):
    def at(z, sign):
        return mpmath.diff(lambda t: mpmath.log1p(mpmath.exp(-sign * t)), z, order)

    with mpmath.workdps(60):
        return [float(at(*pair)) for pair in zip(PREDICTIONS, SIGNS.tolist(), strict=True)]


def derivative(elementwise):
    return jax.grad(lambda z: jnp.sum(elementwise(z)))


def test_every_route_to_a_derivative_keeps_its_digits_at_zero_and_in_the_tails(dtype):
    loss, z = mp.losses.Logistic(SIGNS), jnp.asarray(PREDICTIONS, dtype)

    def curvature(z):
        return loss.hessian(z)(jnp.ones_like(z))

    routes = [
        [loss.value],
        [loss.gradient, derivative(loss.value)],
        [curvature, derivative(loss.gradient), derivative(derivative(loss.value))],
        [derivative(curvature), derivative(derivative(loss.gradient))],
    ]
    for order, functions in enumerate(routes):
        for function in functions:
            found = jax.jit(function)(z)
            np.testing.assert_allclose(found, exact(order), 32 * np.finfo(dtype).eps, 1e-50)
