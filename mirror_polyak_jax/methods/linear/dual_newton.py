"""The default for a user's own regulariser: semismooth Newton steps on the dual."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import conjugate_gradients, hessian_product
from mirror_polyak_jax.core.line_search import backtrack, judge
from mirror_polyak_jax.core.numerics import dot, like
from mirror_polyak_jax.methods.base import Assess, Context, Method, Proposal
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.intercept import best_intercept_shift
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


class _Dual(NamedTuple):
    """The negated dual objective at ``y = grad datafit(v)``, and what goes with it."""

    v: Array
    u: Array
    x: Array
    intercept: Array | None
    mismatch: Array
    value: Array
    noise: Array


class DualNewton(Method[LinearModel]):
    """Takes ``x = grad p*(-A'y)``, which lies in the penalty's domain and on its kinks.

    So it needs nothing of the regulariser but its conjugate, which is smooth.

    Reference: Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method
    for solving lasso problems", 2018, whose inner solver this is.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, LinearModel) and problem.is_smooth

    def init(self, problem: LinearModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        return first, _evaluate(problem, first.points.v, jnp.ones((), bool))

    def patience(self, state: Any) -> Any:
        return 8

    def ask(self, problem: LinearModel, current: Iterate, state: Any, context: Context) -> Proposal:
        dv = _direction(problem, state, context.active)

        def slope(at: _Dual) -> Array:
            return -dot(problem.datafit.hessian(at.v)(dv), at.mismatch)

        def attempt(t: Array) -> tuple[Array, Array, _Dual]:
            new = _evaluate(problem, state.v + t * dv, context.active)
            rise, noise = new.value - state.value, state.noise + new.noise
            # The path is curved in y, so a slope alone does not show a descent.
            accepted, shorter = judge(t, slope(state), rise, slope(new), noise)
            return accepted & (rise <= noise), shorter, new

        t, new = backtrack(attempt, state, context.active, dv.dtype)
        return Proposal(Position(problem.penalty.feasible(new.x), new.intercept, new.v), new, t)


def _evaluate(problem: LinearModel, v: Array, active: Array) -> _Dual:
    datafit, penalty = problem.datafit, problem.penalty
    if problem.has_intercept:
        v += like(best_intercept_shift(datafit, v, active)[0], v)
    y = datafit.gradient(v)
    u = -problem.operator.rmatvec(y)
    x = penalty.maximizer(u)
    _, intercept, mismatch = NormalEquations.at(problem, v).completed(
        x, problem.predictions(x, None) - v
    )
    (loss, noise), own = datafit.value_and_noise(v), penalty.conjugate(u)
    tilted = y * (v if problem.target is None else v + problem.target)
    noise += (
        rounding.SUM
        * rounding.epsilon(v)
        * (jnp.sum(jnp.abs(tilted)) + dot(jnp.abs(u), jnp.abs(x)) + jnp.abs(own))
    )
    return _Dual(v, u, x, intercept, mismatch, jnp.sum(tilted) - loss + own, noise)


def _direction(problem: LinearModel, at: _Dual, active: Array) -> Array:
    """Solves ``(I + A J A' D) dv = z - v``, whose matrix is symmetric in the metric ``D``."""
    normal = NormalEquations.at(problem, at.v)
    operator, hessian = normal.operator, normal.bend
    bend = hessian_product(problem.penalty.conjugate, at.u)

    def coupling(dv: Array) -> Array:
        dx = bend(operator.rmatvec(hessian(dv)))
        return normal.completed(dx, operator.matvec(dx)).image

    dv = conjugate_gradients(
        lambda dv: dv + coupling(dv), at.mismatch, 1e-3, 500, active, metric=hessian
    ).solution
    # The metric does not see rows where the loss is linear.
    unseen = jnp.all(hessian(dv).reshape(len(dv), -1) == 0, axis=1).reshape(
        -1, *[1] * (dv.ndim - 1)
    )
    return jnp.where(unseen, at.mismatch - coupling(dv), dv)
