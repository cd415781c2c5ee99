"""The rows that carry the curvature, from which a rough Hessian is cheap to form."""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.data.operators import Operator


class RowSample:
    """At most ``count`` rows, with probabilities in proportion to ``scores``; without them, all.

    The picks are evenly spaced along the running total, so no random key is needed.
    """

    def __init__(self, scores: Array | None, count: int) -> None:
        self.count, self.slots = count, None
        if scores is None:
            return
        factor = divide(count - 1, jnp.sum(scores))
        for _ in range(2):  # Hands what the certain rows cannot use to the others.
            factor *= divide(count - 1, jnp.sum(jnp.minimum(factor * scores, 1)))
        self.probabilities = jnp.minimum(factor * scores, 1)
        taken = jnp.floor(jnp.cumsum(self.probabilities) + 0.5).astype(jnp.int32)
        chosen = taken > jnp.pad(taken[:-1], (1, 0))
        self.slots = jnp.where(chosen, jnp.minimum(taken - 1, count), count)
        rows = jnp.arange(len(scores), dtype=jnp.int32)
        self.picks = jnp.full(count, -1, jnp.int32).at[self.slots].set(rows, mode="drop")

    def rows(self, operator: Operator) -> Array:
        picks = None if self.slots is None else jnp.maximum(self.picks, 0)
        return operator.take_rows(picks, self.slots)

    def weights(self, weights: Array) -> Array:
        """The weights of the picked rows, scaled to stand for the rest. Rows are the last axis."""
        if self.slots is None:
            return weights
        share = jnp.where(self.picks >= 0, divide(1, self.probabilities[self.picks]), 0)
        return weights[..., self.picks] * jnp.broadcast_to(share, (*weights.shape[:-1], self.count))


def score_rows(
    operator: Operator,
    lam: Array,
    memory: tuple[Array, Array],
    curvature: Array,
    last_image: Array,
    first: Array,
) -> tuple[Array, tuple[Array, Array]]:
    """How much each row matters to the Hessian, and the memory to pass in next time."""

    def equilibrated_lengths(_: Array) -> Array:
        return operator.row_squares(1 / (operator.column_squares(jnp.ones_like(curvature)) + lam))

    # A stand-in for leverage, which would cost as much as the Hessian itself.
    length = run_if(first, equilibrated_lengths, memory[0])
    # Rows that a sample missed stand out in the step that it led to.
    moved = jnp.sum(last_image.reshape(len(curvature), -1) ** 2, axis=1)
    movement = jnp.maximum(memory[1], divide(moved, dot(curvature, moved)))
    shares = [divide(part, dot(curvature, part)) for part in (length, movement)]
    return curvature * (shares[0] + shares[1]), (length, movement)
