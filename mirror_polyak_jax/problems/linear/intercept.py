"""The unpenalised intercept, which is kept optimal so that the dual point has ``sum(y) = 0``."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.numerics import divide, dot, like
from mirror_polyak_jax.core.rounding import SIGNIFICANT, epsilon
from mirror_polyak_jax.core.small_newton import Local, damped_newton
from mirror_polyak_jax.problems.linear.datafit import Datafit

# Far from the optimum of an exponential loss, Newton's method moves by about 1 a round.
_MOST_ROUNDS = 50


def intercept_solver(
    datafit: Datafit, v: Array, extra: Array | None = None
) -> Callable[[Array], Array]:
    """Divides by the Hessian of the loss in the intercept, at predictions ``v``.

    ``extra`` is added to the curvature of each prediction.
    """
    eps, y = epsilon(v), datafit.gradient(v)
    # Where the loss is linear, as Huber's is far out, this gives a long but finite step.
    floor = eps**0.5 * divide(jnp.sum(jnp.abs(y), axis=0), jnp.max(jnp.abs(v), axis=0, initial=1))
    if not datafit.couples_outputs:
        curvature = jnp.sum(
            datafit.hessian(v)(jnp.ones_like(v)) + (0 if extra is None else extra), axis=0
        )
        return lambda rhs: divide(rhs, jnp.maximum(curvature, floor))

    matrix, center = datafit.summed_hessian(v), datafit.without_shift
    if extra is not None:
        matrix += center(center(jnp.diag(jnp.sum(extra, axis=0))).T)
    # A ridge damps every step that the intercept has to follow. Only autodiff needs a large one.
    share = SIGNIFICANT * eps if datafit.loss.traits.ignores_shifts else eps**0.5
    ridge = share * jnp.diagonal(matrix) + floor
    factor = cholesky(matrix + jnp.diag(jnp.where(ridge > 0, ridge, 1)))

    def solve(rhs: Array) -> Array:
        return center(solve_triangular(factor, solve_triangular(factor, rhs), transpose=True))

    return solve


def is_balanced(datafit: Datafit, v: Array, shift: Array, ulps: int = 1) -> Array:
    """Whether the dual point sums to zero, as nearly as ``v`` allows after a shift of this size."""
    y, size = datafit.gradient(v), 2 * jnp.abs(v) + like(shift, v)
    if datafit.couples_outputs:
        allowed = jnp.sum(jnp.abs(y) * (1 + jnp.max(size, axis=1, keepdims=True)))
    else:
        allowed = jnp.sum(jnp.abs(y) + datafit.hessian(v)(size), axis=0)
    return jnp.all(jnp.abs(jnp.sum(y, axis=0)) <= ulps * epsilon(v) * allowed)


def balanced_dual(datafit: Datafit, v: Array, z: Array) -> tuple[Array, Array]:
    """The dual point of ``v`` with its last imbalance removed, and what that adds to the gap.

    Large predictions round too coarsely for any shift of theirs to make ``sum(y)`` vanish, and
    the bound is false by that sum times the intercept's error. So Newton's step for the intercept
    is applied to ``y`` itself. ``z`` holds the predictions of the primal point.
    """
    y = datafit.gradient(v)
    shift = like(intercept_solver(datafit, v)(jnp.sum(y, axis=0)), v)
    change = datafit.hessian(v)(shift)
    return y - change, jnp.abs(dot(change, z - v + shift))


def best_intercept_shift(datafit: Datafit, v: Array, active: Array) -> tuple[Array, Local]:
    """The shift of ``v`` that minimises the loss, and the loss's model there."""

    def model(shift: Array) -> Local:
        shifted = v + like(shift, v)
        (value, noise), y = datafit.value_and_noise(shifted), datafit.gradient(shifted)
        imbalance = jnp.sum(y, axis=0)
        step = -intercept_solver(datafit, shifted)(imbalance)
        return Local(value, noise, imbalance, step, is_balanced(datafit, shifted, jnp.abs(shift)))

    zero = jnp.zeros_like(v, shape=v.shape[1:])
    return damped_newton(model, zero, active, reduction=0.0, rounds=_MOST_ROUNDS)
