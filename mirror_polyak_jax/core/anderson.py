"""Anderson's acceleration of a linear iteration ``x <- x + change(x)``, which is then GMRES.

Reference: Walker and Ni, "Anderson acceleration for fixed-point iterations", 2011.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, dot, matmul
from mirror_polyak_jax.core.rounding import epsilon

# Each slow direction needs a secant of its own.
_MEMORY = 6


class Secants(NamedTuple):
    """Moves of ``x + change``, and the orthonormal ``turns`` of the change that came with them."""

    moves: Array
    turns: Array
    target: Array
    change: Array


def no_secants(x: Array) -> Secants:
    stack, zeros = jnp.zeros_like(x, shape=(_MEMORY, x.size)), jnp.zeros_like(x)
    return Secants(stack, stack, zeros, zeros)


def accelerated(
    old: Secants, x: Array, change: Array, measure: Callable[[Array], Array], counts: Array
) -> tuple[Array, Secants]:
    """The step after which ``measure(change)`` should be least. The newest secant may not count."""
    move, turn = x + change - old.target, measure(change - old.change)
    overlaps = matmul(old.turns, turn)
    move, turn = move - matmul(overlaps, old.moves), turn - matmul(overlaps, old.turns)
    length, moved = (jnp.sqrt(dot(v, v)) for v in (turn, measure(move)))
    # Along a direction in which the system is singular, the turn is only rounding.
    scale = jnp.where(counts & (length > epsilon(x) ** 0.5 * moved), divide(1, length), 0)
    moves, turns = (
        jnp.concatenate([scale * new[None], stack[:-1]])
        for new, stack in ((move, old.moves), (turn, old.turns))
    )
    step = change - matmul(matmul(turns, measure(change)), moves)
    return step, Secants(moves, turns, x + change, change)
