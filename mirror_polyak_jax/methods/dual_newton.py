"""The default for a user's own regulariser: semismooth Newton steps on the dual."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import conjugate_gradients, hessian_product
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, dot, largest_entry, like, select
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, unless_stalled
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.intercept import best_intercept_shift, intercept_solver
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.status import Status

_FORCING, _MOST_CG_ITERATIONS = 1e-3, 500
_SUFFICIENT_DECREASE, _MOST_BACKTRACKS = 1e-4, 40
# Steps in which neither the gap halves nor the dual clearly falls, before rounding is blamed.
_IDLE_STEPS = 8


class _Dual(NamedTuple):
    """The negated dual objective at ``y = grad datafit(v)``, and what goes with it."""

    v: Array
    u: Array
    x: Array
    intercept: Array | None
    mismatch: Array
    value: Array
    noise: Array


class DualState(NamedTuple):
    dual: _Dual
    fell: Array
    lowest_gap: Array
    idle_steps: Array


class DualNewton(Method):
    """Takes ``x = grad p*(-A'y)``, which lies in the penalty's domain and on its kinks.

    So it needs nothing of the regulariser but its conjugate, which is smooth.

    Reference: Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method
    for solving lasso problems", 2018, whose inner solver this is.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, LinearModel) and problem.is_smooth

    def init(
        self, problem: LinearModel, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        dual, count = (
            _evaluate(problem, first.points.v, jnp.ones((), bool)),
            jnp.zeros((), jnp.int32),
        )
        return first, DualState(dual, count > 0, first.score.gap, count)

    def ask(
        self, problem: LinearModel, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        old = state.dual
        dv = _direction(problem, old, active)

        def slope(at: _Dual) -> Array:
            return -dot(problem.datafit.hessian(at.v)(dv), at.mismatch)

        def attempt(carry: Any) -> Any:
            t, _, _, count = carry
            new = _evaluate(problem, old.v + t * dv, active)
            rise, noise = new.value - old.value, old.noise + new.noise
            lower = rise + noise <= _SUFFICIENT_DECREASE * t * slope(old)
            lower |= (rise <= noise) & (slope(new) <= -slope(old) / 2)
            shrink = jnp.clip(divide(-slope(old) * t / 2, rise - t * slope(old)), 0.1, 0.5)
            return (
                jnp.where(lower, t, jnp.where(shrink > 0, shrink, 0.1) * t),
                new,
                lower,
                count + 1,
            )

        start = jnp.ones_like(old.value), old, ~active, jnp.zeros((), jnp.int32)
        t, new, lower, _ = packed_while_loop(
            lambda c: ~c[2] & (c[3] < _MOST_BACKTRACKS), attempt, start
        )
        new = select(lower, new, old)
        state = state._replace(dual=new, fell=old.value - new.value > old.noise + new.noise)
        position = Position(problem.penalty.feasible(new.x), new.intercept, new.v)
        return Proposal(position, state, jnp.where(lower, t, 0), jnp.int32(Status.SUCCESS))

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, gap = proposal.state, new.score.gap
        halved = gap < state.lowest_gap / 2
        idle = jnp.where(halved | state.fell, 0, state.idle_steps + 1)
        state = state._replace(lowest_gap=jnp.where(halved, gap, state.lowest_gap), idle_steps=idle)
        return Outcome(
            new, state, proposal.stepsize, unless_stalled(proposal.status, idle > _IDLE_STEPS)
        )


def _intercept_of(problem: LinearModel, v: Array) -> Callable[[Array], Array]:
    """The constant nearest to an array, in the metric of the loss's curvature."""
    hessian = problem.datafit.hessian(v)
    solve = intercept_solver(problem.datafit, v, problem.datafit.gradient(v))
    return lambda array: solve(jnp.sum(hessian(array), axis=0))


def _evaluate(problem: LinearModel, v: Array, active: Array) -> _Dual:
    datafit, penalty, intercept = problem.datafit, problem.penalty, None
    if problem.has_intercept:
        v += like(best_intercept_shift(datafit, v, active)[0], v)
    y = datafit.gradient(v)
    u = -problem.operator.rmatvec(y)
    x = penalty.maximizer(u)
    z = problem.predictions(x, None)
    if problem.has_intercept:
        intercept = _intercept_of(problem, v)(v - z)
        z += like(intercept, z)
    (loss, noise), own = datafit.value_and_noise(v), penalty.conjugate(u)
    tilted = y * (v if problem.target is None else v + problem.target)
    noise += (
        rounding.SUM
        * rounding.epsilon(v)
        * (jnp.sum(jnp.abs(tilted)) + dot(jnp.abs(u), jnp.abs(x)) + jnp.abs(own))
    )
    return _Dual(v, u, x, intercept, z - v, jnp.sum(tilted) - loss + own, noise)


def _direction(problem: LinearModel, at: _Dual, active: Array) -> Array:
    """Solves ``(I + A J A' D) dv = z - v``, whose matrix is symmetric in the metric ``D``."""
    operator, hessian = problem.operator, problem.datafit.hessian(at.v)
    bend = hessian_product(problem.penalty.conjugate, at.u, largest_entry(at.u))
    constant = _intercept_of(problem, at.v) if problem.has_intercept else None

    def coupling(dv: Array) -> Array:
        image = operator.matvec(bend(operator.rmatvec(hessian(dv))))
        return image if constant is None else image - like(constant(image), image)

    limits = _FORCING, _MOST_CG_ITERATIONS
    dv = conjugate_gradients(lambda dv: dv + coupling(dv), at.mismatch, *limits, active, hessian)[0]
    # The metric does not see rows where the loss is linear.
    unseen = jnp.all(hessian(dv).reshape(len(dv), -1) == 0, axis=1).reshape(
        -1, *[1] * (dv.ndim - 1)
    )
    return jnp.where(unseen, at.mismatch - coupling(dv), dv)
