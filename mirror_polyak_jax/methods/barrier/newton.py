"""The Newton direction: from products with the Hessian, or from the Hessian where it is small."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import as_dense, factorize, solve_factored
from mirror_polyak_jax.core.loops import packed_while_loop, run_if
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry
from mirror_polyak_jax.core.rounding import FORMULA, epsilon
from mirror_polyak_jax.methods.barrier import tuning

Linear = Callable[[Array], Array]


def hessian_product(function: Callable[[Array], Array], x: Array, size: Array) -> Linear:
    """By autodiff, or by differences of gradients if JAX can differentiate only once."""
    gradient = jax.grad(function)
    pull_back: Any
    try:
        pull_back = jax.vjp(gradient, x)[1]  # Unlike forward mode, this allows a custom_vjp.
        jax.eval_shape(pull_back, x)
    except (TypeError, ValueError, NotImplementedError):
        here = gradient(x)

        @jax.custom_batching.sequential_vmap  # Such a function may not have a rule for vmap.
        def pull_back(v: Array) -> Any:
            step = divide(epsilon(x) ** 0.5 * size, largest_entry(v), 1)
            return ((gradient(x + step * v) - here) / step,)

    def product(v: Array) -> Array:
        image = pull_back(v)[0]
        return jnp.where(jnp.isfinite(image), image, 0)

    return product


def solve_newton(matrix: Linear, rhs: Array, slow: Array, active: Array) -> tuple[Array, Array]:
    """The solution, and whether conjugate gradients have proved slow, now or before."""
    size, unit = rhs.size, largest_entry(rhs)
    rhs = divide(rhs, unit)  # Keeps squares within range.

    def dense(_: Array) -> Array:
        return solve_factored(factorize(as_dense(matrix, rhs).T, FORMULA * epsilon(rhs)), rhs)

    if size <= tuning.ALWAYS_DENSE:
        return unit * dense(rhs), slow
    if size > tuning.MOST_DENSE:
        y, count = _conjugate_gradients(matrix, rhs, tuning.MOST_ITERATIONS, active)
        return unit * y, slow | (count > tuning.SLOW_ITERATIONS)
    most = int(tuning.DENSE_COST * size)
    y, count = _conjugate_gradients(matrix, rhs, most, active & ~slow)
    slow |= count >= most
    return unit * run_if(active & slow, dense, y), slow


def _conjugate_gradients(
    matrix: Linear, rhs: Array, most: int, active: Array
) -> tuple[Array, Array]:
    """Each iterate is a direction of descent. Where the curvature ends, so does the iteration."""
    goal = tuning.FORCING**2 * dot(rhs, rhs)

    def step(carry: Any) -> Any:
        y, residual, direction, square, count = carry
        image = matrix(direction)
        curvature = dot(direction, image)
        length = divide(square, curvature, (count == 0).astype(rhs.dtype))
        residual -= length * image
        new = jnp.where(curvature > 0, dot(residual, residual), 0)
        return y + length * direction, residual, residual + new / square * direction, new, count + 1

    start = (
        jnp.zeros_like(rhs),
        rhs,
        rhs,
        jnp.where(active, dot(rhs, rhs), 0),
        jnp.zeros((), jnp.int32),
    )
    end = packed_while_loop(lambda carry: (carry[3] > goal) & (carry[4] < most), step, start)
    return end[0], end[4]
