"""Exact cuts: a deeper Bregman projection of the lifted problem, for an L2 penalty."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry
from mirror_polyak_jax.core.small_newton import Local, damped_newton
from mirror_polyak_jax.methods.base import Assess, Context, Method, Proposal
from mirror_polyak_jax.methods.linear.exact_cuts.newton import newton_direction, samples_rows
from mirror_polyak_jax.methods.linear.exact_cuts.row_sampling import RowScores
from mirror_polyak_jax.methods.linear.predictions import refreshed
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations
from mirror_polyak_jax.status import RUNNING, Status

# The most of the residual that conjugate gradients leave.
_FORCING = 0.3
# The line search ends after so many Newton iterations, or once its decrement has fallen this far.
_SEARCH_ROUNDS, _SEARCH_REDUCTION = 4, 1e-2


class ExactCuts(Method[LinearModel]):
    """The default of ``solve`` for a smooth loss with an L2 penalty. It goes beyond the paper.

    The solution satisfies ``lam x + A'y = 0``, so each direction gives a hyperplane through it.
    A step is the Bregman projection onto that of a Newton direction, which is the minimum of the
    objective along it. ``history.stepsize`` is the step's component along the negative gradient,
    over the gradient's length.

    >>> problem = mp.logistic([[1.0], [2.0], [3.0]], [0, 1, 1], 0.1, intercept=True)
    >>> bool(mp.solve(problem, method=mp.ExactCuts()).success)
    True

    Reference: as a primal method this is truncated Newton with an exact line search (Nocedal and
    Wright, "Numerical Optimization", 2006, section 7.1).
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, LinearModel) and problem.is_smooth and problem.penalty.is_ridge

    def check(self, problem: AbstractProblem) -> None:
        if not self.supports(problem):
            raise ValueError(
                "method: ExactCuts needs a linear model with a smooth loss and a plain L2 penalty, "
                "such as mp.ridge or mp.logistic. Leave out method for anything else."
            )

    def notes(self, problem: LinearModel) -> RowScores | None:
        return RowScores.first(problem) if samples_rows(problem) else None

    def formulate(self, problem: LinearModel) -> AbstractProblem:
        # The solution has no shift that the loss ignores, and rounding would pile one up.
        start = jax.tree.map(problem.datafit.without_shift, problem.warm_start)
        return problem._replace(warm_start=start)

    def patience(self, state: Any) -> Any:
        return 12

    def init(self, problem: LinearModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        """The state is the peak that ``refreshed`` keeps, any ``RowScores``, and the steps."""
        peak = largest_entry((first.points[:2], problem.warm_start))
        return first, (peak, problem.notes, jnp.zeros((), jnp.int32))

    def ask(self, problem: LinearModel, current: Iterate, state: Any, context: Context) -> Proposal:
        position, gap, datafit = current.points, current.score.excess, problem.datafit
        gradient = problem.penalty.l2 * position.x + current.pulled
        unit = _unit(datafit.without_shift(gradient))
        # The gap goes with the square of the gradient.
        forcing = divide(context.tolerance, gap) ** 0.5 / 2
        if not datafit.loss.traits.quadratic:
            forcing = jnp.maximum(forcing, divide(gap, jnp.abs(current.score.value), 1) ** 0.5)
        forcing = jnp.where(context.active, jnp.minimum(forcing, _FORCING), 1)

        (peak, scores, steps), normal = state, NormalEquations.at(problem, position.v)
        dx = newton_direction(problem, normal, unit, forcing, scores, steps, context.idle_steps)
        dx = _unit(datafit.without_shift(jnp.where(jnp.isfinite(dx), dx, 0)))
        direction = Position(*normal.completed(dx, problem.operator.matvec(dx)))
        t = _line_minimum(problem, position, direction, context.active)
        moved = jax.tree.map(lambda now, change: now + t * change, position, direction)
        moved, peak = refreshed(problem, moved, peak, context.active)
        scores = scores and scores.after(direction.v, normal.weights)

        slope = dot(gradient, unit)
        status = jnp.where(jnp.isfinite(slope), RUNNING, Status.NON_FINITE)
        stepsize = divide(-t * dot(dx, unit), slope)
        return Proposal(moved, (peak, scores, steps + 1), stepsize, status)


def _line_minimum(
    problem: LinearModel, position: Position, direction: Position, active: Array
) -> Array:
    """The best length along a direction. It takes no product with ``A``."""
    datafit, bent = problem.datafit, problem.penalty.l2 * direction.x
    penalty_slope, penalty_curvature = dot(bent, position.x), dot(bent, direction.x)

    def model(t: Array) -> Local:
        v = position.v + t * direction.v
        loss, noise = datafit.value_and_noise(v)
        value = loss + t * (penalty_slope + t * penalty_curvature / 2)
        slope = dot(datafit.gradient(v), direction.v) + penalty_slope + t * penalty_curvature
        curvature = dot(datafit.hessian(v)(direction.v), direction.v) + penalty_curvature
        return Local(value, noise, slope, divide(-slope, curvature), jnp.zeros((), bool))

    zero = jnp.zeros((), problem.dtype)
    if datafit.loss.traits.quadratic:
        return model(zero).step
    return damped_newton(model, zero, active, reduction=_SEARCH_REDUCTION, rounds=_SEARCH_ROUNDS)[0]


def _unit(x: Array) -> Array:
    return divide(x, largest_entry(x))
