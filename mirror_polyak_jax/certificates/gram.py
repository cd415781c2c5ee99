"""The duality gap of tall least squares from its Gram matrix, for many ``x`` and one ``A``.

The dual point is the exact residual ``y`` of ``x``, so ``A'y = G x + A'y0`` takes no pass over the
rows. But it then rounds with the size of the targets, not of the residuals. The gap allows for
that, and where the allowance is too large, the caller must turn to ``FenchelGap``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import dot, matmul
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations
from mirror_polyak_jax.problems.linear.penalties.base import Penalty


class Proof(NamedTuple):
    """``floor`` is the allowance for rounding in the gap. The rounding may add as much again."""

    answer: Answer
    value: Array
    gap: Array
    floor: Array


class GramGap:
    """``loss``, ``pulled`` and ``intercept`` are those of the best fit with ``x = 0``."""

    def __init__(self, model: LinearModel, gram: Array) -> None:
        self.model, self.gram, n = model, gram, model.operator.shape[0]
        z = model.shift(model.zeros(n), None)
        normal, squares = NormalEquations.at(model, z), jnp.diagonal(gram)
        _, self.intercept, residual = normal.completed(model.zeros(len(gram)), z)
        self.loss = model.datafit.value(residual)
        self.center, self.pulled = normal.center, model.operator.rmatvec(normal.bend(residual))
        if self.center is not None:  # Columns round with their length before centring.
            squares += jnp.sum(normal.weights) * self.center**2
        self.lengths, self.target_length = jnp.sqrt(squares), jnp.sqrt(dot(z, normal.bend(z)))
        self.relative_error = rounding.SUM * n**0.5 * rounding.epsilon(gram)

    def certify(self, x: Array, penalty: Penalty) -> Proof:
        intercept = self.intercept
        if intercept is not None and self.center is not None:
            intercept -= dot(self.center, x)
        u = -(matmul(self.gram, x) + self.pulled)
        loss = jnp.maximum(self.loss + dot(self.pulled - u, x) / 2, 0)
        size = dot(self.lengths, jnp.abs(x)) + self.target_length  # Of the predictions' terms.
        error = self.relative_error * size
        outwards = 1 if penalty.nonnegative else jnp.where(u < 0, -1, 1)
        factor, gap = _gap(penalty, x, u + outwards * error * self.lengths, loss)
        gap += 3 * error * size  # Twice for <x, u>, and once for the loss.
        y = factor * self.model.datafit.gradient(self.model.predictions(x, intercept))
        floor = gap - _gap(penalty, x, u, loss)[1]
        return Proof(Answer(x, y, intercept), loss + penalty.value(x), gap, floor)


def _gap(penalty: Penalty, x: Array, u: Array, loss: Array) -> tuple[Array, Array]:
    """The better factor for ``y``, of 1 and the one at which ``p*`` is 0, and the gap with it."""
    whole, shrunk = penalty.fenchel_young(x, u)[0], penalty.shrunk(x, u)
    if shrunk is None:
        return jnp.ones_like(whole), whole
    other = (1 - shrunk[0]) ** 2 * loss + shrunk[1]
    return jnp.where(whole <= other, 1, shrunk[0]), jnp.where(whole <= other, whole, other)
