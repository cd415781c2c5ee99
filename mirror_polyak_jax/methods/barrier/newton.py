"""The Newton direction: from products with the Hessian, or from the Hessian where it is small."""

from collections.abc import Callable

from jax import Array

from mirror_polyak_jax.core.linalg import as_dense, conjugate_gradients, factorize, solve_factored
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.rounding import FORMULA, epsilon
from mirror_polyak_jax.methods.barrier import tuning

Linear = Callable[[Array], Array]


def solve_newton(matrix: Linear, rhs: Array, slow: Array, active: Array) -> tuple[Array, Array]:
    """The solution, and whether conjugate gradients have proved slow, now or before."""
    size = rhs.size

    def dense(_: Array) -> Array:
        return solve_factored(factorize(as_dense(matrix, rhs).T, FORMULA * epsilon(rhs)), rhs)

    if size <= tuning.ALWAYS_DENSE:
        return dense(rhs), slow
    if size > tuning.MOST_DENSE:
        y, count = conjugate_gradients(matrix, rhs, tuning.FORCING, tuning.MOST_ITERATIONS, active)
        return y, slow | (count > tuning.SLOW_ITERATIONS)
    most = int(tuning.DENSE_COST * size)
    y, count = conjugate_gradients(matrix, rhs, tuning.FORCING, most, active & ~slow)
    slow |= count >= most
    return run_if(active & slow, dense, y), slow
