"""The multipliers of a projection onto several cuts, by interior-point steps on its dual.

The dual is a concave function of weights ``y >= 0``, and its gradient is the cuts' violations at
the point that they lead to. The weights need not be accurate: any give a valid cut.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.line_search import MOST_TRIALS
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.orthant import Bounds
from mirror_polyak_jax.interior.step import advance, predictor_corrector

# The violation, and the weighted slack, that are left, in units of the level's depth.
_ACCURACY = 0.3
# The weights grow by at most this factor in a step, since the dual may be linear.
_GROWTH = 10


class _Search(NamedTuple):
    """The last accepted ``pair``, and the line search from it.

    Attributes:
        force: The cone's force after a full step, which the violations should come to balance.
        slope: Of the dual along the move, less that force's part, at the start.
    """

    pair: Pair
    move: Pair
    lengths: Array
    force: Array
    slope: Array
    raised: Array
    done: Array
    trials: Array


def weigh_cuts(
    violations: Callable[[Array], Array],
    raises_bound: Callable[[Array], Array],
    used: Array,
    newest: Array,
    unit: Array,
    active: Array,
) -> tuple[Array, Array]:
    """Weights at which no used cut is violated, and those that count are tight.

    The search ends early at weights for which ``raises_bound``, and also says whether it fell
    short of the level. ``unit`` is about the weight that the ``newest`` cut would need alone.
    """
    zeros, zero = jnp.zeros_like(newest), jnp.zeros_like(unit)
    positive = Bounds(zeros, jnp.where(used, jnp.inf, zeros))

    def scaled(weights: Array) -> tuple[Array, Array]:
        violation = jnp.where(used, violations(unit * weights), 0)
        return violation, violation

    def attempt(old: _Search) -> _Search:
        (pair,), first = advance([old.pair], [old.move], old.lengths), old.trials == 0
        y = jnp.where(used, pair.slack[0], 0)
        jacobian, violation = jax.jacfwd(scaled, has_aux=True)(y)
        finite, raised = jnp.isfinite(jnp.sum(violation + y)), raises_bound(y)
        uphill = dot(violation - old.force, old.move.slack[0]) < -old.slope / 2
        # Along a shorter step, the change in the slopes is too near its rounding to judge by.
        retreat = ~finite | (uphill & (old.lengths[0] > rounding.epsilon(y) ** (1 / 3)))

        pair = select(first, positive.centered(y, y * jnp.maximum(-violation, _ACCURACY)), pair)
        cone = positive.at(pair, y)
        matrix = jnp.where(used[:, None] & used[None, :], -jacobian, 0)
        matrix += jnp.diag(jnp.where(used, cone.diagonal, 1))
        factor = factorize(matrix, rounding.SUM * rounding.epsilon(y))

        def system(pulls: list[Array], mu: Array, last: Any) -> tuple[Any, list[Array]]:
            force = cone.force(pair.dual) + pulls[0]
            dy = solve_factored(factor, violation - force)
            return force, [dy]

        step = predictor_corrector([cone], system, y, zero)
        dy, force = step.moves[0].slack[0], step.solution
        lengths = step.lengths.at[0].min(divide(_GROWTH * jnp.sum(y), jnp.sum(dy), 1))
        met = (jnp.max(violation) < _ACCURACY) & (-dot(y, violation) < _ACCURACY * jnp.sum(y))
        new = _Search(
            pair,
            step.moves[0],
            lengths,
            force,
            dot(violation - step.solution, dy),
            raised,
            met | raised,
            old.trials,
        )
        # A first point that overflows is moved towards 0, and does not count as a trial.
        smaller = old.pair._replace(
            slack=old.pair.slack / jnp.where(first, _GROWTH**2, 1).astype(y.dtype)
        )
        new = select(retreat & ~raised, old._replace(pair=smaller, lengths=old.lengths / 3), new)
        return new._replace(
            trials=old.trials + (finite | ~first | (jnp.sum(y) == 0)).astype(jnp.int32)
        )

    pair = positive.centered(newest / 2 + 1 / positive.degree, zero)
    still, count = jax.tree.map(jnp.zeros_like, pair), jnp.zeros((), jnp.int32)
    start = _Search(pair, still, jnp.zeros(2, unit.dtype), zeros, zero, zero > 0, ~active, count)
    found = packed_while_loop(lambda s: ~s.done & (s.trials < MOST_TRIALS), attempt, start)
    return unit * jnp.where(used, found.pair.slack[0], 0), found.raised | ~found.done
