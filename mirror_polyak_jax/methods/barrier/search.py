"""The line search along an interior-point step, where Newton's model is not exact.

The merit function is the Lagrangian at the new multipliers, plus the cones' quadratic model. So
only a departure from Newton's model can cut the step. While a multiplier is too small, the
Lagrangian falls without end, so each row must also stay near its own tangent.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.line_search import judge, wolfe_search
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.interior.step import Direction
from mirror_polyak_jax.methods.barrier.newton import NewtonModel
from mirror_polyak_jax.methods.barrier.rows import RowModel
from mirror_polyak_jax.problems.constrained.units import row_sizes


def line_search(model: NewtonModel, direction: Direction, is_tiny: Any, active: Array) -> Array:
    """The share of the step to take, or 0. Along one that ``is_tiny``, all is noise."""
    problem, x, (dx, dy, decrement, bend, *_) = model.problem, model.at.x, direction.solution
    y = model.y + direction.lengths[1] * dy if model.rows else None
    evaluate = jax.value_and_grad(lambda x: problem.curved_terms(x, y, model.is_elastic))
    (value, gradient), eps = evaluate(x), rounding.SUM * rounding.epsilon(x)
    first = -jnp.abs(decrement)

    def attempt(share: Array) -> tuple[Array, Array, Array]:
        t = share * direction.lengths[0]
        trial = model.leaves.feasible(x + t * dx)
        new_value, new_gradient = evaluate(trial)
        rise = new_value - value + t * (first - dot(gradient, dx) + t * bend / 2)
        rise = jnp.where(problem.admits(trial), rise, jnp.inf)
        sizes = jnp.abs(gradient) + jnp.abs(new_gradient) + jnp.abs(model.gradient)
        slope = first + t * bend + dot(new_gradient - gradient, dx) - eps * dot(sizes, jnp.abs(dx))
        noise = eps * (jnp.abs(value) + dot(sizes, jnp.abs(x)))
        accepted, shorter = judge(t, first, rise, slope, noise)
        accepted |= is_tiny & jnp.isfinite(rise + slope)
        if not problem.has_affine_rows:
            ratio = _departure(model.rows, trial, t)
            cut = jnp.minimum(jnp.where(accepted, t, shorter), t * jnp.clip(1 / ratio, 0.1, 0.5))
            accepted, shorter = accepted & ~(ratio > 1), jnp.where(ratio > 1, cut, shorter)
        steepness = jnp.where(is_tiny, 0, divide(slope, -first))
        return accepted, divide(shorter, direction.lengths[0]), steepness

    return wolfe_search(attempt, active, x.dtype)


def _departure(rows: RowModel, trial: Array, t: Array) -> Array:
    """How far the rows leave their tangents on the way to ``trial``. Up to 1 is allowed.

    A row may use up its slack, half of what the step gains on its miss, and a quarter of the
    tangent's own terms. Those outlast the curvature near a solution, where whole steps must pass.
    """
    problem, jacobian, x, cone = rows.problem, rows.jacobian, rows.x, rows.cone
    departure = jnp.abs(problem.values(trial) - rows.values - jacobian.matvec(trial - x))
    room = jnp.minimum(*jnp.where(cone.present, cone.pair.slack, jnp.inf))
    room += t * jnp.abs(problem.misses(rows.values)) / 2 + row_sizes(jacobian, trial - x) / 4
    room += rounding.SUM * rounding.epsilon(x) * (jnp.abs(rows.values) + row_sizes(jacobian, x))
    return jnp.max(divide(departure, room))
