"""The default for the largest games: mirror Polyak on cuts taken a little way ahead."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.numerics import divide, largest_entry, select
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.methods.base import (
    Assess,
    Context,
    Method,
    Outcome,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.game import MatrixGame
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import project_onto_cut

# The iterate restarts from the average once that has cut the gap to this share.
_RESTART = 0.4
# The first look ahead, over the largest payoff in a best response.
_FIRST_LOOKAHEAD = 0.1


class LookaheadState(NamedTuple):
    points: list[Point]
    total_weight: Array
    restart_gap: Array
    lookahead: Array


class LookaheadCuts(Method[MatrixGame]):
    """Any pair of mixed strategies gives a cut through the equilibrium, not only best responses.

    This takes the pair one mirror step ahead, twice as far as the last step went, which settles
    at one over the game's local norm. The answer is the average of those pairs, weighted by the
    step sizes, and the iterate restarts from it whenever its gap has fallen enough.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, MatrixGame)

    def init(self, problem: MatrixGame, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        lookahead = divide(_FIRST_LOOKAHEAD, largest_entry(first.gradients), 1)
        return first, LookaheadState(first.points, 0 * lookahead, first.score.gap, lookahead)

    def ask(self, problem: MatrixGame, current: Iterate, state: Any, context: Context) -> Proposal:
        maps, points, lookahead = problem.maps, state.points, state.lookahead
        path = MirrorPath(maps, points, problem.field([p.x for p in points]), lookahead.dtype)
        ahead = [point.x for point in path.follow(lookahead)[0]]
        # The field is skew, so this is also the height of the new cut at the iterate.
        excess = path.decrease(lookahead, linear=False)
        step = project_onto_cut(maps, points, problem.field(ahead), excess, slack=jnp.inf)

        stalled = ~has_moved(points, step.points)
        total_weight = state.total_weight + step.stepsize
        share = jnp.where(stalled, 1, divide(step.stepsize, total_weight))
        mixed = [
            old.x + share * (new - old.x) for old, new in zip(current.points, ahead, strict=True)
        ]
        average = [m.place(x / jnp.sum(x)) for m, x in zip(maps, mixed, strict=True)]
        lookahead = jnp.clip(2 * step.stepsize, lookahead / 4, 2 * lookahead)
        state = LookaheadState(step.points, total_weight, state.restart_gap, lookahead)
        spent = stalled | (current.score.excess <= current.score.excess_noise)
        return Proposal(average, state, step.stepsize, ending_after(step.status, ~spent))

    def tell(self, problem: MatrixGame, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state = proposal.state
        restarted = LookaheadState(new.points, 0 * state.lookahead, new.score.gap, state.lookahead)
        state = select(new.score.gap <= _RESTART * state.restart_gap, restarted, state)
        return Outcome(new, state, proposal.stepsize, proposal.ending)
