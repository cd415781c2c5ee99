"""The line search along an interior-point step, where Newton's model is not exact."""

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.line_search import backtrack, judge
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.interior.step import Direction
from mirror_polyak_jax.methods.constrained.newton import NewtonModel
from mirror_polyak_jax.problems.constrained.units import row_sizes

# A line search that keeps less than this share of a step raises the damping.
_DEEP_CUT = 0.25


def searched(
    model: NewtonModel, direction: Direction, lengths: Array, damping: Array, active: Array
) -> tuple[Array, Array]:
    """The lengths after a line search, and the damping of the next step.

    The merit function is the Lagrangian at the new multipliers, plus the cones' quadratic model. So
    only a departure from Newton's model can cut the step. While a multiplier is too small, the
    Lagrangian falls without end, so each row must also stay near its own tangent.
    """
    problem, x, (dx, dy) = model.problem, model.at.x, direction.solution
    y = model.y + lengths[1] * dy
    evaluate = jax.value_and_grad(lambda x: problem.curved_terms(x, y))
    (value, gradient), eps = evaluate(x), rounding.SUM * rounding.epsilon(x)
    stiffness = dot(dx, model.stiffen(dx))
    bend = stiffness + dot(dx, (model.proximal + model.damping) * dx)
    first = -(model.decrement(dx) + stiffness)

    def attempt(share: Array) -> tuple[Array, Array, None]:
        t = share * lengths[0]
        trial = model.leaves.off_edge(model.leaves.restore(x + t * dx, dx == dx))
        new_value, new_gradient = evaluate(trial)
        rise = new_value - value + t * (first - dot(gradient, dx) + t * bend / 2)
        sizes = jnp.abs(gradient) + jnp.abs(new_gradient) + jnp.abs(model.gradient)
        slope = first + t * bend + dot(new_gradient - gradient, dx) - eps * dot(sizes, jnp.abs(dx))
        noise = eps * (jnp.abs(value) + dot(sizes, jnp.abs(x)))
        accepted, shorter = judge(
            t, first, jnp.where(problem.admits(trial), rise, jnp.inf), slope, noise
        )
        if not problem.has_affine_rows:
            ratio = _departure(model, trial, t)
            cut = jnp.minimum(jnp.where(accepted, t, shorter), t * jnp.clip(1 / ratio, 0.1, 0.5))
            accepted, shorter = accepted & ~(ratio > 1), jnp.where(ratio > 1, cut, shorter)
        return accepted, divide(shorter, lengths[0]), None

    share = backtrack(attempt, None, active, x.dtype)[0]
    needed = jnp.maximum(divide(-first, share * dot(dx, model.stiffness_unit * dx)), damping)
    return lengths.at[0].multiply(share), jnp.where(
        active & (share < _DEEP_CUT), needed, damping / 10
    )


def _departure(model: NewtonModel, trial: Array, t: Array) -> Array:
    """How far the rows leave their tangents on the way to ``trial``. Up to 1 is allowed.

    A row may use up its slack, half of what the step gains on its miss, and a quarter of the
    tangent's own terms. Those outlast the curvature near a solution, where whole steps must pass.
    """
    problem, jacobian, x, rows = model.problem, model.jacobian, model.at.x, model.rows
    departure = jnp.abs(problem.values(trial) - model.values - jacobian.matvec(trial - x))
    room = jnp.min(jnp.where(rows.present, rows.pair.slack, jnp.inf), axis=0)
    room += t * jnp.abs(problem.misses(model.values)) / 2 + row_sizes(jacobian, trial - x) / 4
    room += rounding.SUM * rounding.epsilon(x) * (jnp.abs(model.values) + row_sizes(jacobian, x))
    return jnp.max(divide(departure, room))
