"""The default for a smooth loss with an L1 term or a sign constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.linalg import factorize
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry, like
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import Dense
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, unless_stalled
from mirror_polyak_jax.methods.linear_steps import (
    Pace,
    has_descended,
    is_resolved,
    keep_pace,
    refreshed,
    start_pace,
)
from mirror_polyak_jax.methods.proximal_newton import tuning
from mirror_polyak_jax.methods.proximal_newton.working_set import NewtonModel, prepare
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.status import Status

# Each step solves its model to rounding or nearly, so few that gain nothing show rounding.
_IDLE_STEPS = 3


class NewtonState(NamedTuple):
    """``peak`` and ``resolved`` are as in exact cuts. ``damping`` is the share of the secant."""

    damping: Array
    peak: Array
    resolved: Array
    pace: Pace


class ProximalNewton(Method):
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

    def prepare(self, problem: Any) -> AbstractProblem:
        if problem.prepared is not None:
            return problem
        return problem._replace(prepared=prepare(jax.tree.map(lax.stop_gradient, problem)))

    def stand_in(self, problem: Any) -> AbstractProblem | None:
        (n, d), gram = problem.operator.shape, problem.prepared.gram
        if gram is None or n < tuning.TALL * d or problem.operator.stored < tuning.LARGE:
            return None
        # A square least-squares problem with the same Hessian and the same gradient at 0.
        problem = jax.tree.map(lax.stop_gradient, problem)
        upper, scale = factorize(gram, epsilon(gram))
        pulled = scale * problem.operator.rmatvec(problem.null_dual())
        target = -solve_triangular(upper.T, pulled, lower=True)
        datafit, operator = Datafit(problem.datafit.loss, None), Dense(upper / scale[None, :])
        square = LinearModel(operator, target, datafit, problem.penalty, None)
        return square._replace(prepared=problem.prepared)

    def init(
        self, problem: LinearModel, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        zero, peak = (
            jnp.zeros_like(first.score.gap),
            largest_entry((first.points[:2], problem.warm_start)),
        )
        return first, NewtonState(zero, peak, zero > 0, start_pace(first.score.gap))

    def ask(
        self, problem: LinearModel, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        position, penalty = current.points, problem.penalty
        gap = current.score.gap
        relative = jnp.minimum(divide(gap, jnp.abs(current.score.value), 1), 1)
        damping = jnp.maximum(state.damping, tuning.LEAST_DAMPING * relative)
        model = NewtonModel(
            problem, position, current.grads, damping * _secant(problem, position.v)
        )
        # Enough for quadratic convergence, but no more than the tolerance asks.
        forcing = jnp.maximum(relative, tuning.MARGIN * divide(tolerance, gap))
        x, image = model.minimize(jnp.minimum(forcing, tuning.FORCING), active)
        shift = None if model.shift is None else model.shift(image)
        step = Position(
            x - position.x, shift, image if shift is None else image + like(shift, image)
        )
        # By convexity, the penalty's slope along the step is at most this.
        own = dot(penalty.l2 * position.x, step.x) + dot(
            model.threshold, jnp.abs(x) - jnp.abs(position.x)
        )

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
        resolved = is_resolved(problem, position, step, current.grads, own)
        return Proposal(
            moved, NewtonState(damping, peak, resolved, state.pace), t, jnp.int32(Status.SUCCESS)
        )

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state = proposal.state
        pace = keep_pace(state.pace, new.score.gap, has_descended(old, new), state.resolved)
        status = unless_stalled(proposal.status, pace.idle_steps > _IDLE_STEPS)
        return Outcome(new, state._replace(pace=pace), proposal.stepsize, status)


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
    (value, noise), first = (
        datafit.value_and_noise(position.v),
        dot(datafit.gradient(position.v), step.v) + own,
    )

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, _, count = carry
        trial = position.v + t * step.v
        rise = datafit.value(trial) - value + t * (own + t * bend / 2)
        slope = dot(datafit.gradient(trial), step.v) + own + t * bend
        # Near the optimum the values differ by rounding only, and the slopes must decide.
        lower = (slope <= 0) | (rise + noise <= tuning.SUFFICIENT_DECREASE * t * first)
        lower |= (rise <= noise) & ((slope <= -first / 2) | (first >= 0))
        shrink = jnp.where(
            jnp.isfinite(slope), jnp.clip(divide(-first, slope - first), 0.1, 0.7), 0.01
        )
        return jnp.where(lower, t, shrink * t), lower, count + 1

    start = jnp.ones_like(value), ~active, jnp.zeros((), jnp.int32)
    t, found, _ = packed_while_loop(
        lambda c: ~c[1] & (c[2] < tuning.MOST_BACKTRACKS), attempt, start
    )
    return jnp.where(found, t, 0)
