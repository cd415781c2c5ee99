"""The default for a large model with a kinked loss and an L2 penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.line_search import backtrack
from mirror_polyak_jax.core.numerics import dot, entry, like, mean_log, select
from mirror_polyak_jax.methods.base import Assess, Context, Method, Proposal
from mirror_polyak_jax.methods.linear.kinked import MOST_DENSE
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.hessians import ColumnHessian
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.model import Position

# The weight on the square of sum(y), as a share of a typical row's curvature.
_TIE = 0.3


class DualCoordinates(Method[KinkedModel]):
    """Sweeps over the rows of the dual, a quadratic on a box, then takes a Newton step on its face.

    Its state is a ``Position`` whose ``x`` goes with the dual point. The intercept is the
    multiplier of ``sum(y) = 0``, which an augmented Lagrangian enforces.

    Reference: Hsieh and others, "A dual coordinate descent method for large-scale linear SVM",
    2008.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        if not (isinstance(problem, KinkedModel) and problem.penalty.is_ridge and has_fast_loops()):
            return False
        return problem.operator.has_entries and min(problem.operator.shape) > MOST_DENSE

    def notes(self, problem: KinkedModel) -> Any:
        return problem.operator.by_rows()

    def init(self, problem: KinkedModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        y = jnp.clip(first.points.v, *problem.dual_bounds)
        position = Position(
            -problem.operator.rmatvec(y) / problem.penalty.l2, first.points.intercept, y
        )
        return first, position

    def patience(self, state: Any) -> Any:
        return 100

    def ask(self, problem: KinkedModel, current: Iterate, state: Any, context: Context) -> Proposal:
        (x, intercept, y), (lower, upper) = state, problem.dual_bounds
        residuals = problem.predictions(x, intercept)
        allowed = (
            ((y > lower) | (residuals > 0)) & ((y < upper) | (residuals < 0)) & (lower < upper)
        )
        weights = like(1 / problem.penalty.l2, x)
        hessian = ColumnHessian(problem.notes, allowed, weights, jnp.zeros_like(y))
        typical = jnp.exp(mean_log(hessian.diagonal))
        # Under a large lam that would hardly move the intercept. A chance imbalance of the rows
        # must move it by a typical residual.
        least = jnp.sum(jnp.abs(residuals)) / (len(y) ** 0.5 * jnp.sum(upper - lower))
        tie = jnp.maximum(_TIE * typical, least) * int(problem.has_intercept)
        hessian.add_rank_one(jnp.where(allowed, jnp.sqrt(tie), 0), 1)
        # An empty row has no curvature, and goes straight to a bound.
        hessian.diagonal = jnp.maximum(hessian.diagonal, rounding.epsilon(y) * typical)
        first = jnp.where(allowed, tie * jnp.sum(y) - residuals, 0)

        def clipped(j: Array, target: Array, _: Array) -> Array:
            return jnp.clip(target, entry(lower, j), entry(upper, j))

        swept, gradient = hessian.sweep(y, first, clipped)
        free, before = ((lower < a) & (a < upper) for a in (swept, y))
        settled = jnp.sum(free != before, dtype=y.dtype) <= tuning.SETTLED * jnp.sum(
            free, dtype=y.dtype
        )
        limits = select(
            settled,
            (tuning.CG_FORCING**2, tuning.MOST_CG_ITERATIONS),
            (tuning.CG_FORCING, tuning.FEW_CG_ITERATIONS),
        )
        direction = -hessian.solve(free, gradient, jnp.zeros_like(tie), limits)

        def attempt(t: Array) -> tuple[Array, Array, Array]:
            moved = jnp.clip(swept + t * direction, lower, upper)
            rise = dot(gradient + hessian.multiply(moved - swept) / 2, moved - swept)
            return rise <= 0, jnp.where(t > tuning.SHORT_STEP**2, t / 3, 0), moved

        t, moved = backtrack(attempt, swept, context.active, y.dtype)
        intercept = None if intercept is None else intercept - tie * jnp.sum(moved)
        position = Position(x - weights * hessian.image(moved - y), intercept, moved)
        return Proposal(position, position, t)
