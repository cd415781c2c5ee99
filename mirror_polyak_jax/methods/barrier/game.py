"""Mehrotra's predictor-corrector method on the linear programme of a matrix game."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.data.operators import Dense
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.methods.barrier import tuning
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, unless_stalled
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.game import MatrixGame
from mirror_polyak_jax.status import Status

# A step factorises a matrix as large as the smaller player has strategies.
_MOST_STRATEGIES = 2048


class GameState(NamedTuple):
    """Both players' strategies in one vector, and what each pure one loses against the best."""

    strategies: Array
    regrets: Array
    lowest_gap: Array
    idle_steps: Array


class GameBarrier(Method):
    """Follows the path on which every strategy's probability times its regret is the same."""

    def supports(self, problem: AbstractProblem) -> bool:
        if not isinstance(problem, MatrixGame) or problem.matrix is None:
            return False
        return min(problem.matrix.shape) <= _MOST_STRATEGIES

    def init(
        self, problem: MatrixGame, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        pair = [p.x + tuning.PUSH * (1 / len(p.x) - p.x) for p in first.points]
        regrets = [cost - jnp.min(cost) for cost in problem.field(pair)]
        strategies, regret = jnp.concatenate(pair), jnp.concatenate(regrets)
        regret += jnp.maximum(dot(strategies, regret), first.score.gap)
        return first, GameState(strategies, regret, first.score.gap, jnp.zeros((), jnp.int32))

    def ask(
        self, problem: MatrixGame, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        p, r, n = state.strategies, state.regrets, problem.operator.shape[0]
        solve = _newton_solver(problem, p, r)
        # Regrets equal costs up to a constant for each player, but for rounding that this removes.
        drift = r - jnp.concatenate(problem.field([p[:n], p[n:]]))

        def direction(target: Array) -> tuple[Array, Array, Array]:
            dp = solve((target - p * r) / p + drift)
            dr = (target - r * dp) / p - r
            rate = jnp.max(jnp.maximum(-dp / p, -dr / r))
            return dp, dr, tuning.TO_BOUNDARY / jnp.maximum(rate, tuning.TO_BOUNDARY)

        dp, dr, t = direction(jnp.zeros_like(p))
        mu = dot(p, r) / len(p)
        dp, dr, t = direction(mu * (dot(p + t * dp, r + t * dr) / dot(p, r)) ** 3 - dp * dr)
        pair = [part / jnp.sum(part) for part in jnp.split(p + t * dp, [n])]
        sound = jnp.all(jnp.isfinite(dp + dr)) & (t > 0)
        moved = state._replace(strategies=jnp.concatenate(pair), regrets=r + t * dr)
        points = [
            m.place(x) if m.keeps_dual else Point(x, None)
            for m, x in zip(problem.maps, pair, strict=True)
        ]
        points, state = select(sound, (points, moved), (current.points, state))
        return Proposal(
            points, state, jnp.where(sound, t, 0), unless_stalled(Status.SUCCESS, ~sound)
        )

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, gap = proposal.state, new.score.gap
        # In exact arithmetic the gap is at most this sum, so beyond it the gap is rounding.
        beyond = gap > 2 * dot(state.strategies, state.regrets)
        halved = gap < state.lowest_gap / 2
        idle = jnp.where(halved, 0, state.idle_steps + beyond.astype(jnp.int32))
        state = state._replace(lowest_gap=jnp.where(halved, gap, state.lowest_gap), idle_steps=idle)
        status = unless_stalled(proposal.status, idle >= tuning.IDLE_TRIALS // 2)
        return Outcome(new, state, proposal.stepsize, status)


def _newton_solver(problem: MatrixGame, p: Array, r: Array) -> Callable[[Array], Array]:
    """Solves ``(r / p) dp + field(dp) = rhs`` up to a constant for each player, whose sums stay."""
    matrix = problem.matrix
    assert matrix is not None
    n, flipped = len(matrix), matrix.shape[0] < matrix.shape[1]
    operator = Dense(-matrix.T if flipped else matrix)  # The larger player is eliminated.

    def ordered(vector: Array) -> list[Array]:
        return jnp.split(vector, [n])[:: -1 if flipped else 1]

    weights, other = ordered(p / r)
    shares = weights / jnp.sum(weights)
    factored = _factorized(operator, weights, other)
    ones = solve_factored(factored, jnp.ones_like(other))

    def eliminated(rhs: Array) -> Array:
        return weights * (rhs - dot(shares, rhs))

    def solve(rhs: Array) -> Array:
        first, second = ordered(rhs)
        # Constants go first: the weights would magnify what rounding leaves of them.
        first, second = (
            first - dot(shares, first),
            second - divide(dot(other, second), jnp.sum(other)),
        )
        dy = solve_factored(factored, second + operator.rmatvec(eliminated(first)))
        dy -= ones * (jnp.sum(dy) / jnp.sum(ones))
        return jnp.concatenate(
            [eliminated(first - operator.matvec(dy)), dy][:: -1 if flipped else 1]
        )

    def refined(rhs: Array) -> Array:
        dp = solve(rhs)
        change = jnp.concatenate(problem.field(jnp.split(dp, [n])))
        return dp + solve(rhs - r / p * dp - change)

    return solve if p.dtype == jnp.float64 else refined


def _factorized(operator: Dense, weights: Array, other: Array) -> tuple[Array, Array]:
    """The system of the player who is left. Ones, which the simplex ignores, keep it regular."""
    mean = operator.rmatvec(weights / jnp.sum(weights))
    if weights.dtype == jnp.float64:
        gram = operator.gram(weights, mean) + jnp.diag(1 / other)
        return factorize(gram + jnp.min(jnp.diagonal(gram)), rounding.epsilon(gram))
    # Forming it squares the condition number, which stalls float32 short of its tolerance.
    centered = jnp.sqrt(weights)[:, None] * (operator.matrix - mean[None, :])
    rows = jnp.concatenate([centered, jnp.diag(other**-0.5)])
    lengths = jnp.linalg.norm(rows, axis=0)
    rows = jnp.concatenate([rows, jnp.min(lengths) * jnp.ones_like(rows[:1])])
    return jnp.linalg.qr(rows / lengths[None, :], mode="r"), 1 / lengths
