"""Mehrotra's predictor-corrector method for a linear model with a hinge or quantile loss.

Each row, and each column with an L1 term or a sign constraint, is a kink: its argument is the
difference of two positive parts, and its dual lies in an interval. Both kinds are stacked.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import conjugate_gradients, factorize, solve_factored
from mirror_polyak_jax.core.numerics import divide, dot, like, select
from mirror_polyak_jax.methods.barrier import tuning
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, unless_stalled
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.model import Position
from mirror_polyak_jax.status import Status

# A matrix is factorised if it has at most this many rows. Otherwise, conjugate gradients.
MOST_DENSE = 2500
_CG_FORCING, _MOST_CG_ITERATIONS = 1e-3, 2000
# A coefficient is 0 if its share of the value is this far below its dual's distance from a bound.
_SNAP = 1e-3
# Once the gap is this many times the complementarity, what is left of it is rounding.
_BEYOND = 30


class KinkState(NamedTuple):
    """``room`` and ``parts`` stack the side below each kink and the side above it.

    Attributes:
        dual: The slope at each kink.
        room: Its distances from its bounds.
        parts: The negative and the positive part of each kink's argument.
        infeasibility: The share of the start's that the steps have left.
    """

    x: Array
    intercept: Array | None
    dual: Array
    room: Array
    parts: Array
    infeasibility: Array
    lowest_gap: Array
    idle_steps: Array


class KinkBarrier(Method):
    """A step solves one system in ``A'D A``, or in ``A D A'`` for wide data."""

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, KinkedModel) and problem.penalty.is_elastic_net

    def prepare(self, problem: Any) -> AbstractProblem:
        n, d = problem.operator.shape
        if problem.prepared is not None or not (
            problem.penalty.is_ridge and n < d and n <= MOST_DENSE
        ):
            return problem
        # With an L2 term alone, the matrix of wide data changes only by the factor 1 / lam.
        fixed = jax.tree.map(jax.lax.stop_gradient, problem)
        weights = like(fixed.penalty.lam / fixed.penalty.l2, fixed.zeros(d))
        return problem._replace(prepared=fixed.operator.kernel(weights))

    def init(
        self, problem: KinkedModel, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        (x, intercept, _), (lower, upper), n = (
            first.points,
            _bounds(problem),
            problem.operator.shape[0],
        )
        present, argument = _present(problem), _argument(problem, x, intercept)
        # A sign constraint has one bound, which starts as far off as a column's slope may be.
        typical = jnp.sqrt(problem.operator.column_squares((upper - lower)[:n] ** 2))
        typical = jnp.pad(jnp.where(typical > 0, typical, 1), (n, 0))[: len(lower)]
        dual = jnp.where(lower > -jnp.inf, (lower + upper) / 2, upper - typical)
        room = jnp.where(present, jnp.stack([dual - lower, upper - dual]), 1)
        mu = divide(
            dot((upper - lower)[:n], jnp.abs(argument[:n])), jnp.sum(present[:, :n], dtype=x.dtype)
        )
        parts = jnp.where(present, jnp.maximum(jnp.stack([-argument, argument]), 0) + mu / room, 0)
        return first, KinkState(
            x,
            intercept,
            dual,
            room,
            parts,
            jnp.ones_like(mu),
            first.score.gap,
            jnp.zeros((), jnp.int32),
        )

    def ask(
        self, problem: KinkedModel, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        x, intercept, dual, room, parts = state[:5]
        present, argument = _present(problem), _argument(problem, x, intercept)
        stiffness = divide(1, jnp.sum(parts / room, axis=0))
        solve = _newton_solver(problem, x, dual, stiffness, active)

        def direction(target: Array) -> tuple[Any, Array]:
            pull = jnp.where(present, target / room, 0)
            dx, shift, change = solve(argument + pull[0] - pull[1])
            moves = jnp.where(present, jnp.stack([change, -change]), 0)
            grown = pull - parts - parts * moves / room
            rate = jnp.max(jnp.maximum(-moves / room, divide(-grown, parts)))
            return (dx, shift, change, moves, grown), tuning.TO_BOUNDARY / jnp.maximum(
                rate, tuning.TO_BOUNDARY
            )

        total, (step, t) = dot(room, parts), direction(jnp.zeros_like(room))
        centering = (dot(room + t * step[3], parts + t * step[4]) / total) ** 3
        step, t = direction(centering * total / jnp.sum(present, dtype=t.dtype) - step[3] * step[4])
        moved = jax.tree.map(lambda now, change: now + t * change, tuple(state[:5]), step)
        sound = jnp.isfinite(dot(moved[3], moved[4]) + jnp.sum(moved[0])) & (t > 0)
        state = select(
            sound, KinkState(*(*moved, (1 - t) * state.infeasibility, *state[6:])), state
        )
        position = Position(
            _snapped(problem, state, current.score.value),
            state.intercept,
            state.dual[: problem.operator.shape[0]],
        )
        return Proposal(
            position, state, jnp.where(sound, t, 0), unless_stalled(Status.SUCCESS, ~sound)
        )

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, gap = proposal.state, new.score.gap
        halved = gap < state.lowest_gap / 2
        beyond = gap > _BEYOND * dot(state.room, state.parts)
        beyond &= state.infeasibility < rounding.epsilon(gap)  # Else the gap may be the start's.
        idle = jnp.where(halved, 0, state.idle_steps + beyond.astype(jnp.int32))
        state = state._replace(lowest_gap=jnp.where(halved, gap, state.lowest_gap), idle_steps=idle)
        status = unless_stalled(proposal.status, idle >= tuning.IDLE_TRIALS // 2)
        return Outcome(new, state, proposal.stepsize, status)


def _bounds(problem: KinkedModel) -> tuple[Array, Array]:
    (lower, upper), penalty = problem.dual_bounds, problem.penalty
    if penalty.is_ridge:
        return lower, upper
    threshold = penalty.threshold(problem.zeros(problem.operator.shape[1]))
    below = like(-jnp.inf, threshold) if penalty.nonnegative else -threshold
    return jnp.concatenate([lower, below]), jnp.concatenate([upper, threshold])


def _present(problem: KinkedModel) -> Array:
    lower, upper = _bounds(problem)
    return jnp.stack([(lower < upper) & (lower > -jnp.inf), lower < upper])


def _argument(problem: KinkedModel, x: Array, intercept: Array | None) -> Array:
    lower, upper = problem.dual_bounds
    residuals = jnp.where(lower < upper, problem.predictions(x, intercept), 0)
    return residuals if problem.penalty.is_ridge else jnp.concatenate([residuals, x])


def _snapped(problem: KinkedModel, state: KinkState, value: Array) -> Array:
    if problem.penalty.is_ridge:
        return state.x
    n, x = problem.operator.shape[0], state.x
    room = jnp.where(_present(problem), state.room, jnp.inf)[:, n:]
    force = jnp.maximum(
        problem.penalty.threshold(x), jnp.where(problem.penalty.nonnegative, room[1], 0)
    )
    distance = jnp.min(room, axis=0)
    pressed = jnp.isfinite(distance) & (force * jnp.abs(x) * force < _SNAP * distance * value)
    if problem.penalty.nonnegative:
        pressed &= problem.penalty.l2 * x < distance
        x = jnp.maximum(x, 0)
    return jnp.where(pressed, 0, x)


def _newton_solver(
    problem: KinkedModel, x: Array, dual: Array, stiffness: Array, active: Array
) -> Callable[[Array], tuple[Array, Array | None, Array]]:
    """``e -> (dx, dc, change)``, with ``change = stiffness * (e + the argument's change)``."""
    operator, (n, d), eps = problem.operator, problem.operator.shape, rounding.epsilon(x)

    def split(stacked: Array) -> tuple[Array, Array]:
        return stacked[:n], jnp.zeros_like(x) if problem.penalty.is_ridge else stacked[n:]

    (y, u), (rows, columns) = split(dual), split(stiffness)
    diagonal, imbalance = problem.penalty.l2 + columns, jnp.sum(y)
    residual = problem.penalty.l2 * x + operator.rmatvec(y) + u

    if d <= min(n, MOST_DENSE):
        shares = rows / jnp.sum(rows)
        center = operator.rmatvec(shares) if problem.has_intercept else None
        factored = factorize(operator.gram(rows, center) + jnp.diag(diagonal), eps)

        def solve(e: Array, h: Array) -> tuple[Array, Array | None, Array]:
            shift = -dot(shares, e) - imbalance / jnp.sum(rows) if center is not None else 0
            dx = -solve_factored(factored, h + operator.rmatvec(rows * (e + shift)))
            image = operator.matvec(dx)
            if center is None:
                return dx, None, rows * (e + image)
            mean = dot(shares, image)
            return dx, shift - mean, rows * ((e + shift) + (image - mean))
    else:
        invert, counted = _kernel_solver(problem, rows, 1 / diagonal, active), rows > 0
        ones = invert(counted.astype(x.dtype)) if problem.has_intercept else None

        def solve(e: Array, h: Array) -> tuple[Array, Array | None, Array]:
            dy, shift = invert(jnp.where(counted, e - operator.matvec(h / diagonal), 0)), None
            if ones is not None:
                shift = -(imbalance + jnp.sum(dy)) / jnp.sum(ones)
                dy += shift * ones
            return -(h + operator.rmatvec(dy)) / diagonal, shift, dy

    def stacked(e: Array) -> tuple[Array, Array | None, Array]:
        of_rows, of_columns = split(e)
        dx, shift, dy = solve(of_rows, residual + columns * of_columns)
        if problem.penalty.is_ridge:
            return dx, shift, dy
        return dx, shift, jnp.concatenate([dy, columns * (of_columns + dx)])

    return stacked


def _kernel_solver(
    problem: KinkedModel, rows: Array, weights: Array, active: Array
) -> Callable[[Array], Array]:
    """Divides by ``diag(1 / rows) + A diag(weights) A'``, on the rows that count."""
    operator, counted, own = problem.operator, rows > 0, divide(1, rows, 1)
    if len(rows) <= MOST_DENSE:
        known = problem.prepared
        kernel = operator.kernel(weights) if known is None else known / problem.penalty.lam
        kernel = jnp.where(counted[:, None] & counted[None, :], kernel, 0)
        factored = factorize(kernel + jnp.diag(own), rounding.epsilon(rows))
        return lambda rhs: solve_factored(factored, rhs)
    scale = jnp.where(counted, (own + operator.row_squares(weights)) ** -0.5, 0)

    def scaled(v: Array) -> Array:
        return scale * (own * scale * v + operator.matvec(weights * operator.rmatvec(scale * v)))

    limits = _CG_FORCING, _MOST_CG_ITERATIONS
    return lambda rhs: scale * conjugate_gradients(scaled, scale * rhs, *limits, active)[0]
