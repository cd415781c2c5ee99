"""The multipliers of a projection onto several cuts, by primal-dual Newton steps on its dual.

They need not be accurate: any weights give a valid cut.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, dot, select

_MOST_TRIALS = 60
# The violation, and the weighted slack, that are left, in units of the level's depth.
_ACCURACY = 0.3
# Each step aims at this share of the complementarity, and goes this share of the way to a bound.
_CENTERING, _TO_BOUNDARY = 0.1, 0.99
# The weights grow by at most this factor in a step, since the dual may be linear.
_GROWTH = 10
# A step is cut to a third, down to this length, while the slope at its end is steeply uphill.
_SHORTEST = 1e-5


class _Search(NamedTuple):
    weights: Array
    slacks: Array
    move: Array
    slack_move: Array
    length: Array
    mu: Array
    slope: Array
    raised: Array
    done: Array
    trials: Array


def _to_boundary(x: Array, move: Array) -> Array:
    return _TO_BOUNDARY / jnp.maximum(jnp.max(divide(-move, x)), _TO_BOUNDARY)


def weigh_cuts(
    violations: Callable[[Array], Array],
    raises_bound: Callable[[Array], Array],
    used: Array,
    newest: Array,
    unit: Array,
    active: Array,
) -> tuple[Array, Array]:
    """Weights at which no used cut is violated, and those that count are tight.

    ``violations`` is the gradient of the concave dual. The search ends early at weights for which
    ``raises_bound``, and also says whether it fell short of the level. ``unit`` is about the
    weight that the ``newest`` cut would need alone.
    """
    count = jnp.sum(used, dtype=unit.dtype)

    def scaled(weights: Array) -> tuple[Array, Array]:
        violation = jnp.where(used, violations(unit * weights), 0)
        return violation, violation

    def attempt(old: _Search) -> _Search:
        y, first = old.weights + old.length * old.move, old.trials == 0
        jacobian, violation = jax.jacfwd(scaled, has_aux=True)(y)
        finite = jnp.isfinite(jnp.sum(violation))
        uphill = dot(violation + divide(old.mu, y), old.move) < -old.slope / 2
        retreat = ~finite | (uphill & (old.length > _SHORTEST))

        slacks = jnp.where(first, jnp.maximum(-violation, _ACCURACY), old.slacks + old.slack_move)
        mu = _CENTERING * dot(y, slacks) / count
        pull = violation + divide(mu, y)
        matrix = -jnp.where(used[:, None] & used[None, :], jacobian, 0)
        diagonal = divide(slacks, y, 1) + rounding.SIGNIFICANT * rounding.epsilon(y) * jnp.diagonal(
            matrix
        )
        factor = lax.linalg.cholesky((matrix + jnp.diag(diagonal)).T, symmetrize_input=False)
        move = jax.scipy.linalg.cho_solve((factor, True), pull)
        move = jnp.where(used, jnp.where(jnp.isfinite(move), move, pull / diagonal), 0)
        slack_move = jnp.where(used, divide(mu - slacks * move, y) - slacks, 0)
        length = jnp.minimum(_to_boundary(y, move), divide(_GROWTH * jnp.sum(y), jnp.sum(move), 1))

        raised = raises_bound(y)
        met = (jnp.max(violation) < _ACCURACY) & (-dot(y, violation) < _ACCURACY * jnp.sum(y))
        slack_move *= _to_boundary(slacks, slack_move)
        new = _Search(
            y,
            slacks,
            move,
            slack_move,
            length,
            mu,
            dot(pull, move),
            raised,
            met | raised,
            old.trials,
        )
        shorter = old._replace(
            weights=jnp.where(first, old.weights / _GROWTH**2, old.weights), length=old.length / 3
        )
        new = select(retreat & ~raised, shorter, new)
        return new._replace(
            trials=old.trials + (finite | ~first | (jnp.sum(y) == 0)).astype(jnp.int32)
        )

    zeros, zero = jnp.zeros_like(newest), jnp.zeros_like(unit)
    weights = jnp.where(used, newest / 2 + 1 / count, 0)
    start = _Search(
        weights, zeros, zeros, zeros, zero, zero, zero, zero > 0, ~active, jnp.zeros((), jnp.int32)
    )
    found = packed_while_loop(lambda s: ~s.done & (s.trials < _MOST_TRIALS), attempt, start)
    return unit * found.weights, found.raised | ~found.done
