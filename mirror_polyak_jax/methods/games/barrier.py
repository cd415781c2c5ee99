"""The interior-point method on the linear programme of a matrix game."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.factorizations import qr
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.numerics import dot, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import Dense
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.orthant import Bounds
from mirror_polyak_jax.interior.step import advance, complementarity, predictor_corrector
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal, ending_after
from mirror_polyak_jax.methods.linear.kinked import MOST_DENSE, with_complementarity
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.game import MatrixGame
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations
from mirror_polyak_jax.status import Status


class GameState(NamedTuple):
    """The value ``v``, and the slacks and multipliers of ``B x - v <= 0`` and of ``x >= 0``."""

    value: Array
    pairs: list[Pair]


class GameBarrier(Method[MatrixGame]):
    """Minimises ``v`` over the simplex of the player with fewer strategies, with ``B x <= v``.

    ``B`` holds that player's losses, with a row for each of the opponent's strategies. The rows'
    multipliers are the opponent's mixed strategy. This is a linear model whose intercept is ``-v``.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        if not isinstance(problem, MatrixGame) or problem.matrix is None:
            return False
        return min(problem.matrix.shape) <= MOST_DENSE

    def patience(self, state: Any) -> Any:
        return 4

    def init(self, problem: MatrixGame, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        operator, order = _smaller_player(problem)
        x, y = (0.9 * p.x + 0.1 / len(p.x) for p in first.points[::order])
        losses, costs = operator.matvec(x), operator.rmatvec(y)
        gap = jnp.max(losses) - jnp.min(costs) + first.score.gap
        value, (rows, columns) = jnp.max(losses) + gap, _cones(x, y)
        pairs = [
            rows.centered(losses - value, y * (value - losses)),
            columns.centered(x, x * (costs - jnp.min(costs) + gap)),
        ]
        return first, GameState(value, pairs)

    def ask(self, problem: MatrixGame, current: Iterate, state: Any, context: Context) -> Proposal:
        (operator, order), (value, pairs) = _smaller_player(problem), state
        (x, y), (rows, columns) = _strategies(state), _cones(*_strategies(state))
        rows, columns = rows.at(pairs[0], operator.matvec(x) - value), columns.at(pairs[1], x)
        # The simplex ignores a constant, which the weights would magnify the rounding of.
        gradient = operator.rmatvec(y) + columns.force(pairs[1].dual)
        gradient -= dot(x, gradient)
        normal = NormalEquations.weighted(operator, rows.diagonal, columns.diagonal, True)
        factor = _factorized(normal)
        ones = solve_factored(factor, jnp.ones_like(x))

        def on_simplex(rhs: Array) -> Array:
            dx = solve_factored(factor, rhs - dot(x, rhs))
            return dx - ones * (jnp.sum(dx) / jnp.sum(ones))

        def system(pulls: list[Array], mu: Array, last: Any) -> tuple[Any, list[Array]]:
            change = normal.in_columns(
                on_simplex, gradient + pulls[1], pulls[0], jnp.sum(y) - 1, mu > 0
            )
            return change.intercept, [change.image, change.x]

        step = predictor_corrector([rows, columns], system, value, jnp.zeros_like(value))
        moved = GameState(
            value - step.lengths[0] * step.solution, advance(pairs, step.moves, step.lengths)
        )
        t = jnp.min(step.lengths)
        sound = jnp.isfinite(complementarity(moved.pairs, t.dtype)) & (t > 0)
        state = select(sound, moved, state)
        points = [
            m.place(p / jnp.sum(p)) if m.keeps_dual else Point(p / jnp.sum(p), None)
            for m, p in zip(problem.maps, _strategies(state)[::order], strict=True)
        ]
        return Proposal(points, state, jnp.where(sound, t, 0), ending_after(Status.SUCCESS, sound))

    def tell(self, problem: MatrixGame, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        return with_complementarity(proposal, new)


def _smaller_player(problem: MatrixGame) -> tuple[Dense, int]:
    """Their losses ``B``, and the stride that puts them first among the players."""
    matrix = problem.matrix
    assert matrix is not None
    return (Dense(matrix.T), 1) if matrix.shape[0] < matrix.shape[1] else (Dense(-matrix), -1)


def _cones(x: Array, y: Array) -> tuple[Bounds, Bounds]:
    return Bounds(y - jnp.inf, jnp.zeros_like(y)), Bounds(jnp.zeros_like(x), x + jnp.inf)


def _strategies(state: GameState) -> tuple[Array, Array]:
    return state.pairs[1].slack[0], state.pairs[0].dual[1]


def _factorized(normal: Any) -> tuple[Array, Array]:
    """The matrix is nearly singular along ``x``. On the simplex, adding ones changes nothing."""
    if normal.ridge.dtype == jnp.float64:
        matrix = normal.gram() + jnp.diag(normal.ridge)
        return factorize(matrix + jnp.min(jnp.diagonal(matrix)), epsilon(matrix))
    # Forming it would square the condition number, which stalls float32 short of its tolerance.
    centered = jnp.sqrt(normal.weights)[:, None] * (normal.operator.matrix - normal.center[None, :])
    rows = jnp.concatenate([centered, jnp.diag(jnp.sqrt(normal.ridge))])
    lengths = jnp.linalg.norm(rows, axis=0)
    rows = jnp.concatenate([rows, jnp.min(lengths) * jnp.ones_like(rows[:1])])
    return qr(rows / lengths[None, :]), 1 / lengths
