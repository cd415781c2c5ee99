"""Mehrotra's predictor-corrector step, for any cones and any Newton system.

The predictor is Newton's step towards ``s z = 0``. If it could lower the mean complementarity from
``mu`` to ``mu_aff``, the corrector aims at ``sigma mu`` with ``sigma = (mu_aff / mu)^3``, less the
predictor's second-order term. Both solve the same system. The start need not satisfy any linear
equation: a step of length ``t`` removes that share of every residual.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, algorithm 14.3.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import add_up, divide
from mirror_polyak_jax.interior.cone import Cone, Pair

# A step goes this share of the way to the edge of a cone, less the second if it is blocked at once.
_TO_BOUNDARY, _CAUTION = 0.995, 0.1

# ``(each cone's pull, mu, the last solution) -> (the solution, the change in each argument)``.
NewtonSystem = Callable[[list[Array], Array, Any], tuple[Any, list[Array]]]


class Direction(NamedTuple):
    """A step from the cones' points.

    Attributes:
        solution: Whatever the Newton system returned, such as the change in ``x``.
        moves: The change in each cone's slacks and multipliers.
        lengths: How much of the step the slacks, and the multipliers, may take: at most 1.
    """

    solution: Any
    moves: list[Pair]
    lengths: Array


def no_direction(solution: Any, pairs: Sequence[Pair], dtype: Any) -> Direction:
    solution, moves = jax.tree.map(jnp.zeros_like, (solution, list(pairs)))
    return Direction(solution, moves, jnp.zeros(2, dtype))


def degree(cones: Sequence[Cone], dtype: Any) -> Array:
    return add_up((cone.degree for cone in cones), dtype)


def complementarity(pairs: Sequence[Pair], dtype: Any) -> Array:
    """``<s, z>``, which is the duality gap once all residuals are 0."""
    return add_up((jnp.sum(pair.slack * pair.dual) for pair in pairs), dtype)


def advance(pairs: Sequence[Pair], moves: Sequence[Pair], lengths: Array) -> list[Pair]:
    return [
        Pair(pair.slack + lengths[0] * move.slack, pair.dual + lengths[1] * move.dual)
        for pair, move in zip(pairs, moves, strict=True)
    ]


def predictor_corrector(
    cones: Sequence[Cone], system: NewtonSystem, like: Any, least_mu: Array, predicts: Any = True
) -> Direction:
    """The step from linearised ``cones``. ``like`` has the shapes of the system's solution.

    Unless it ``predicts``, which costs a second solve, it aims straight at ``least_mu``.
    """
    dtype, pairs = least_mu.dtype, [cone.pair for cone in cones]
    total = complementarity(pairs, dtype)

    def solve(trip: Array, last: Direction) -> Direction:
        sigma = divide(complementarity(advance(pairs, last.moves, last.lengths), dtype), total) ** 3
        mu = jnp.maximum(jnp.minimum(sigma, 1) * divide(total, degree(cones, dtype)), least_mu)
        mu = jnp.where(predicts, jnp.where(trip == 0, 0, mu), least_mu)
        rows = list(zip(cones, last.moves, strict=True))
        pulls = [cone.pull(cone.move(cone.residual, mu, own).dual) for cone, own in rows]
        solution, changes = system(pulls, mu, last.solution)
        moves = [
            cone.move(cone.residual + change, mu, own)
            for (cone, own), change in zip(rows, changes, strict=True)
        ]
        rates = (cone.rates(move) for cone, move in zip(cones, moves, strict=True))
        longest = 1 / functools.reduce(jnp.maximum, rates, jnp.full(2, 0.5, dtype))
        # A step that is blocked early keeps further from the edge, which would block the next.
        share = _TO_BOUNDARY - _CAUTION * jnp.maximum(1 - jnp.min(longest), 0)
        lengths = jnp.minimum(share * longest, 1)
        # If the multipliers ran ahead, the point could only crawl along a curved boundary.
        if any(cone.is_curved for cone in cones):
            lengths = jnp.full_like(lengths, jnp.min(lengths))
        return Direction(solution, moves, lengths)

    # A loop, so that the system is compiled once. Without inequalities there is nothing to predict.
    return fori_loop(
        jnp.where(predicts, 2, 1) if cones else 1, solve, no_direction(like, pairs, dtype)
    )
