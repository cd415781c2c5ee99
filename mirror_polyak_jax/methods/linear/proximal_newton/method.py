"""The default for a smooth loss with an L1 term or a sign constraint."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.line_search import backtrack, judge
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry, like
from mirror_polyak_jax.data.columns import Columns
from mirror_polyak_jax.methods.base import Assess, Context, Method, Proposal
from mirror_polyak_jax.methods.linear.predictions import refreshed
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.model import minimize_model, uses_all_columns
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


class NewtonState(NamedTuple):
    """What one step leaves to the next.

    Attributes:
        damping: The share of the loss's secant that is added to its curvature.
        peak: For ``refreshed``.
        value: The objective before the step.
    """

    damping: Array
    peak: Array
    value: Array


class ProximalNewton(Method[LinearModel]):
    """Minimises the loss's Newton model, with the L1 term exact, on a working set of columns.

    Reference: Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite
    functions", 2014.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return (
            isinstance(problem, LinearModel)
            and problem.is_smooth
            and problem.penalty.is_elastic_net
        )

    def notes(self, problem: LinearModel) -> Columns | None:
        can_sweep = problem.operator.has_entries and has_fast_loops() and not problem.outputs
        return (
            problem.operator.by_columns() if can_sweep and not uses_all_columns(problem) else None
        )

    def init(self, problem: LinearModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        peak = largest_entry((first.points[:2], problem.warm_start))
        return first, NewtonState(jnp.zeros_like(peak), peak, peak + jnp.inf)

    def patience(self, state: Any) -> Any:
        return tuning.PATIENCE

    def ask(self, problem: LinearModel, current: Iterate, state: Any, context: Context) -> Proposal:
        position, penalty = current.points, problem.penalty
        gap, tolerance, active = current.score.gap, context.tolerance, context.active
        value = current.score.value
        # The gap of an L1 term can stay large near the optimum, where damping would only crawl.
        sizes = jnp.stack([gap, jnp.minimum(gap, jnp.abs(state.value - value))])
        relative, far = jnp.minimum(divide(sizes, jnp.abs(value), 1), 1)
        damping = jnp.maximum(state.damping, tuning.LEAST_DAMPING * far)
        normal = NormalEquations.at(problem, position.v, damping * _secant(problem, position.v))
        gradient = current.pulled + penalty.l2 * position.x
        # Enough for quadratic convergence, but no more than the tolerance asks.
        forcing = jnp.maximum(relative, tuning.MARGIN * divide(tolerance, gap))
        forcing = jnp.minimum(forcing, tuning.FORCING)
        x, image = minimize_model(problem, normal, position.x, gradient, forcing, active)
        step = Position(*normal.completed(x - position.x, image))
        # By convexity, the penalty's slope along the step is at most this.
        own = dot(penalty.l2 * position.x, step.x)
        own += dot(penalty.threshold(x), jnp.abs(x) - jnp.abs(position.x))

        t = jnp.ones_like(own)
        if not problem.datafit.loss.traits.quadratic:
            t = _line_search(problem, position, step, own, active)
        moved = jax.tree.map(
            lambda now, change: now + jnp.where(t > 0, t * change, 0), position, step
        )
        moved = moved._replace(x=jnp.where(t == 1, x, moved.x))
        moved, peak = refreshed(problem, moved, state.peak, active)
        raised = jnp.clip(tuning.DAMPING_GROWTH * damping, tuning.LEAST_DAMPING, 1)
        damping = jnp.where(
            t == 1, state.damping / tuning.DAMPING_GROWTH, jnp.where(t < 0.3, raised, state.damping)
        )
        return Proposal(moved, NewtonState(damping, peak, value), t)


def _secant(problem: LinearModel, v: Array) -> Array:
    """A curvature for rows where the loss is linear, as Huber's is far out."""
    datafit = problem.datafit
    if datafit.loss.traits.quadratic:
        return jnp.zeros_like(v)
    most = datafit.weigh(like(datafit.loss.traits.smoothness or 1.0, v))
    return jnp.minimum(divide(jnp.abs(datafit.gradient(v)), jnp.abs(v), jnp.inf), most)


def _line_search(
    problem: LinearModel, position: Position, step: Position, own: Array, active: Array
) -> Array:
    datafit, bend = problem.datafit, 2 * problem.penalty.smooth_value(step.x)
    value, noise = datafit.value_and_noise(position.v)
    first = dot(datafit.gradient(position.v), step.v) + own

    def attempt(t: Array) -> tuple[Array, Array, None]:
        trial = position.v + t * step.v
        rise = datafit.value(trial) - value + t * (own + t * bend / 2)
        slope = dot(datafit.gradient(trial), step.v) + own + t * bend
        accepted, shorter = judge(t, first, rise, slope, noise)
        # A step that is only rounding need not descend, and may still balance the dual point.
        return accepted | ((first >= 0) & (rise <= noise)), shorter, None

    return backtrack(attempt, None, active, value.dtype)[0]
