"""The default for a large model with a kinked loss and an L2 penalty."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import dot, entry, like, mean_log, select
from mirror_polyak_jax.methods.barrier.kinked import MOST_DENSE
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, unless_stalled
from mirror_polyak_jax.methods.proximal_newton import tuning
from mirror_polyak_jax.methods.proximal_newton.hessians import ColumnHessian
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.model import Position
from mirror_polyak_jax.status import Status

# The weight on the square of sum(y), as a share of a typical row's curvature.
_TIE = 0.3
# Steps in which neither the gap halves nor the dual clearly falls, before rounding is blamed.
_IDLE_STEPS = 30


class CoordinateState(NamedTuple):
    """``x`` goes with the dual point ``y``. The intercept is the multiplier of ``sum(y) = 0``."""

    position: Position
    fall: Array
    lowest_gap: Array
    idle_steps: Array


class DualCoordinates(Method):
    """Sweeps over the rows of the dual, a quadratic on a box, then takes a Newton step on its face.

    Reference: Hsieh and others, "A dual coordinate descent method for large-scale linear SVM",
    2008.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        if not (isinstance(problem, KinkedModel) and problem.penalty.is_ridge and has_fast_loops()):
            return False
        return problem.operator.has_entries and min(problem.operator.shape) > MOST_DENSE

    def prepare(self, problem: Any) -> AbstractProblem:
        operator = jax.tree.map(lax.stop_gradient, problem.operator)
        return problem._replace(prepared=problem.prepared or operator.by_rows())

    def init(
        self, problem: KinkedModel, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        y, gap = jnp.clip(first.points.v, *problem.dual_bounds), first.score.gap
        position = Position(
            -problem.operator.rmatvec(y) / problem.penalty.l2, first.points.intercept, y
        )
        return first, CoordinateState(position, jnp.zeros_like(gap), gap, jnp.zeros((), jnp.int32))

    def ask(
        self, problem: KinkedModel, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        (x, intercept, y), (lower, upper) = state.position, problem.dual_bounds
        residuals = problem.predictions(x, intercept)
        allowed = (
            ((y > lower) | (residuals > 0)) & ((y < upper) | (residuals < 0)) & (lower < upper)
        )
        weights = like(1 / problem.penalty.l2, x)
        hessian = ColumnHessian(problem.prepared, allowed, weights, jnp.zeros_like(y))
        typical = jnp.exp(mean_log(hessian.diagonal))
        tie = (_TIE if problem.has_intercept else 0) * typical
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

        def attempt(carry: Any) -> Any:
            moved = jnp.clip(swept + carry[0] * direction, lower, upper)
            rise = dot(gradient + hessian.multiply(moved - swept) / 2, moved - swept)
            return carry[0] / 3, moved, rise

        start = jnp.ones_like(tie), swept, jnp.where(active, jnp.inf, 0).astype(y.dtype)
        t, moved, rise = packed_while_loop(
            lambda c: ~(c[2] <= 0) & (c[0] > tuning.SHORT_STEP**2), attempt, start
        )
        moved, rise = select(rise <= 0, (moved, rise), (swept, 0 * tie))
        fall = -dot(first + gradient, swept - y) / 2 - rise
        intercept = None if intercept is None else intercept - tie * jnp.sum(moved)
        position = Position(x - weights * hessian.image(moved - y), intercept, moved)
        state = state._replace(position=position, fall=fall)
        return Proposal(position, state, 3 * t, jnp.int32(Status.SUCCESS))

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, gap = proposal.state, new.score.gap
        halved = gap < state.lowest_gap / 2
        idle = jnp.where(halved | (state.fall > new.score.noise), 0, state.idle_steps + 1)
        state = state._replace(lowest_gap=jnp.where(halved, gap, state.lowest_gap), idle_steps=idle)
        status = unless_stalled(proposal.status, idle > _IDLE_STEPS)
        return Outcome(new, state, proposal.stepsize, status)
