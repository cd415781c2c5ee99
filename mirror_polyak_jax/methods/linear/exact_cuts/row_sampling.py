"""A rough Gram matrix, in float32, from the rows that carry the curvature."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, dot, materialize, matmul
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.linear.model import LinearModel

# A sample has this many rows for each column, and at least this many entries.
_ROWS, _ENTRIES = 24, 2**18


def sample_size(n: int, d: int) -> int:
    return min(n, max(_ROWS * d, _ENTRIES // d))


class RowScores(NamedTuple):
    """Two stand-ins for each row's leverage, which would cost as much as the Hessian itself.

    Attributes:
        length: Its squared length, with columns of length 1.
        movement: The most that it has moved. Rows that a sample missed stand out in the next step.
    """

    length: Array
    movement: Array

    @classmethod
    def first(cls, problem: LinearModel) -> "RowScores":
        operator, zeros = problem.operator, problem.zeros(problem.operator.shape[0])
        length = operator.row_squares(divide(1, operator.column_squares(zeros + 1)))
        return cls(length, zeros)

    def after(self, image: Array, weights: Array) -> "RowScores":
        movement = jnp.maximum(self.movement, _shares(image**2, weights))
        return RowScores(self.length, movement)

    def gram(self, operator: Operator, weights: Array, centred: bool) -> Array:
        """``A' diag(weights) A``. Under vmap the lanes take turns, since each copies its rows."""
        sample = functools.partial(_sampled_gram, centred=centred)
        if jax.device_count() == 1:
            sample = jax.custom_batching.sequential_vmap(sample)
        scores = _shares(self.length, weights) + _shares(self.movement, weights)
        return sample(operator, weights, weights * scores)


def _shares(values: Array, weights: Array) -> Array:
    return divide(values, dot(weights, values))


def _sampled_gram(operator: Operator, weights: Array, scores: Array, centred: bool) -> Array:
    picks = jnp.arange(len(weights))
    if (count := sample_size(*operator.shape)) < len(weights):
        picks, factors = _systematic_sample(scores, count)
        weights = weights[picks] * factors
    rows = operator.take_rows(picks)
    if centred:
        rows -= matmul(divide(weights, jnp.sum(weights)), rows)[None, :]
    rows = (rows * materialize(jnp.sqrt(weights))[:, None]).astype(jnp.float32)
    return matmul(rows.T, rows)


def _systematic_sample(scores: Array, count: int) -> tuple[Array, Array]:
    """Rows with probabilities in proportion to ``scores``, and how many rows each stands for.

    The picks are evenly spaced along the running total, so no random key is needed.
    """
    n, factor = len(scores), divide(count - 1, jnp.sum(scores))
    for _ in range(2):  # Hands what the certain rows cannot use to the others.
        factor *= divide(count - 1, jnp.sum(jnp.minimum(factor * scores, 1)))
    probabilities = jnp.minimum(factor * scores, 1)
    taken = jnp.floor(jnp.cumsum(probabilities) + 0.5).astype(jnp.int32)
    slots = jnp.where(taken > jnp.pad(taken[:-1], (1, 0)), taken - 1, count)
    picks = jnp.full(count, n, jnp.int32).at[slots].set(jnp.arange(n, dtype=jnp.int32))
    return picks, jnp.where(picks < n, divide(1, probabilities[picks]), 0)
