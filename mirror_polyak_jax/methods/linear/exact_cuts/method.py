"""Exact cuts: a deeper Bregman projection of the lifted problem, for an L2 penalty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.methods.linear.exact_cuts.preconditioners import choose_preconditioner
from mirror_polyak_jax.methods.linear.exact_cuts.schedule import (
    Schedule,
    record,
    renew,
    start_schedule,
)
from mirror_polyak_jax.methods.linear.exact_cuts.subspace import minimize_over_span
from mirror_polyak_jax.methods.linear.predictions import refreshed
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.status import RUNNING, Status


class CutsState(NamedTuple):
    """Beside the last step, what decides when to rebuild and to refresh.

    Attributes:
        last_step: None where the Newton direction is used alone, and so is its error.
        last_step_error: The rounding in the last step's image, over that of a fresh product.
        peak: The largest coefficient since the predictions were last computed afresh.
        curvature_ratio: ``p'H p / g'p`` for the Newton direction ``p``. The true Hessian gives 1.
    """

    last_step: Position | None
    last_step_error: Array | None
    peak: Array
    curvature_ratio: Array
    schedule: Schedule


class ExactCuts(Method):
    """The default of ``solve`` for a smooth loss with an L2 penalty. It goes beyond the paper.

    The solution satisfies ``lam x + A'y = 0``, so each direction gives a hyperplane through it.
    A step is the Bregman projection onto those of a Newton direction, of the last step and,
    whenever progress slows, of the gradient. That projection is the minimum of the objective over
    the span of the directions. For a few columns, the exact Newton direction is all it takes.
    ``history.stepsize`` is the step's component along the negative gradient, over the gradient's
    length.

    >>> problem = mp.logistic([[1.0], [2.0], [3.0]], [0, 1, 1], 0.1, intercept=True)
    >>> bool(mp.solve(problem, method=mp.ExactCuts()).success)
    True

    Reference: as a primal method this is sequential subspace optimisation (Narkiss and
    Zibulevsky, 2005).
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, LinearModel) and problem.is_smooth and problem.penalty.is_ridge

    def check(self, problem: AbstractProblem) -> None:
        if not self.supports(problem):
            raise ValueError(
                "method: ExactCuts needs a linear model with a smooth loss and a plain L2 penalty, "
                "such as mp.ridge or mp.logistic. Leave out method for anything else."
            )

    def formulate(self, problem: Any) -> AbstractProblem:
        # The solution has no shift that the loss ignores, and rounding would pile one up.
        start = jax.tree.map(problem.datafit.without_shift, problem.warm_start)
        return problem._replace(warm_start=start)

    def patience(self, state: Any) -> Any:
        return 12

    def init(self, problem: LinearModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        gap, nothing = first.score.excess, jax.tree.map(jnp.zeros_like, first.points)
        zero, peak = jnp.zeros_like(gap), largest_entry((first.points[:2], problem.warm_start))
        schedule = start_schedule(problem, gap)
        last, error = (None, None) if choose_preconditioner(problem).is_cheap else (nothing, zero)
        return first, CutsState(last, error, peak, zero, schedule)

    def ask(self, problem: LinearModel, current: Iterate, state: Any, context: Context) -> Proposal:
        position, gap, plan = current.points, current.score.excess, choose_preconditioner(problem)
        tolerance, active = context.tolerance, context.active
        gradient = problem.penalty.l2 * position.x + current.pulled
        schedule = renew(
            problem,
            state.schedule,
            position.v,
            state.last_step,
            shortfall=divide(tolerance, gap),
            gap=gap,
            stuck=context.idle_steps > tuning.STUCK_STEPS,
            active=active,
        )
        unit = _unit(problem.datafit.without_shift(gradient))

        # The gap goes with the square of the gradient.
        forcing = divide(tolerance, gap) ** 0.5 / 2
        if not problem.datafit.loss.traits.quadratic:
            forcing = jnp.maximum(forcing, divide(gap, jnp.abs(current.score.value), 1) ** 0.5)
        forcing = jnp.minimum(forcing, tuning.FORCING)

        def newton(_: Array) -> Array:
            suggested = plan.apply(schedule.built, unit, forcing)
            return problem.datafit.without_shift(jnp.where(jnp.isfinite(suggested), suggested, 0))

        leading = newton(unit) if plan.is_cheap else run_if(schedule.ready, newton, unit)
        directions = [Position(_unit(leading), None, problem.operator.matvec(_unit(leading)))]
        if not plan.is_cheap:
            # The gradient carries the worst-case rate. Its product is saved while the gap halves.
            slow = context.slow_steps >= tuning.GRACE_STEPS
            insure = active & schedule.ready & slow & (not plan.is_fixed)
            nothing = jnp.zeros_like(position.v)
            image = run_if(insure, lambda _: problem.operator.matvec(unit), nothing)
            directions += [Position(jnp.where(insure, unit, 0), None, image), state.last_step]
        step, t, curvature = minimize_over_span(problem, position, directions, active)
        moved, peak = refreshed(problem, jax.tree.map(jnp.add, position, step), state.peak, active)

        last, error = (None, None) if plan.is_cheap else _for_reuse(step, t, state.last_step_error)
        state = CutsState(
            last,
            error,
            peak,
            divide(curvature * largest_entry(leading), dot(unit, _unit(leading))),
            schedule._replace(built=None) if plan.is_cheap else schedule,
        )
        slope = dot(gradient, unit)
        status = jnp.where(jnp.isfinite(slope), RUNNING, Status.NON_FINITE)
        return Proposal(moved, state, divide(-dot(step.x, unit), slope), status)

    def tell(self, problem: LinearModel, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, gap = proposal.state, new.score.excess
        schedule, ratio = state.schedule, state.curvature_ratio
        fair = (ratio > tuning.FAIR_CURVATURE[0]) & (ratio < tuning.FAIR_CURVATURE[1])
        schedule = record(schedule, divide(gap, old.score.excess), ~fair)
        return Outcome(new, state._replace(schedule=schedule), proposal.stepsize, proposal.ending)


def _for_reuse(step: Position, t: Array, last_error: Array) -> tuple[Position, Array]:
    """The step as a direction, and its error, given its coefficients ``t``.

    Cancellation among the directions magnifies rounding. Left to grow, it would pass for a feature
    of the data, so such a step is not reused.
    """
    size = largest_entry(step.x)
    error = divide(jnp.abs(t[0]) + jnp.abs(t[1]) + jnp.abs(t[2]) * last_error, size)
    size = jnp.where(error < epsilon(t) ** -0.25, size, 0)
    return jax.tree.map(lambda part: divide(part, size), step), jnp.where(size > 0, error, 0)


def _unit(x: Array) -> Array:
    return divide(x, largest_entry(x))
