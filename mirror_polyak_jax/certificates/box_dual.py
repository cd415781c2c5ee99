"""The duality gap of a linear model whose loss has a kink.

Any ``y`` between the loss's two slopes is a dual point, provided that with an intercept it sums to
zero. With residuals ``r``, the loss's part of the gap is ``sum (upper - y) r+ + (y - lower) r-``.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate, Score
from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.fenchel import FenchelGap
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, dot, mean_log
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel


class BoxDualGap(FenchelGap):
    """The witness is ``y``, which is made feasible here, whatever a method proposes."""

    model: KinkedModel

    def __init__(self, problem: KinkedModel, contract: Contract) -> None:
        super().__init__(problem, contract)
        lower, upper = problem.dual_bounds
        losses = (upper - lower) * jnp.abs(problem.target)
        self.typical_value = len(losses) * jnp.exp(mean_log(losses))

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        return Iterate(points, self._assess(*points)[1], None)

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        y, score = self._assess(primal[0], primal[1], witness)
        return Answer(primal[0], y, primal[1]), score

    def scale(self, iterate: Iterate) -> Array:
        (x, _, y), model = iterate.points, self.model
        image, weights = model.operator.matvec(x), jnp.abs(y)
        if model.has_intercept:
            image -= divide(dot(weights, image), jnp.sum(weights))
        return dot(weights, jnp.abs(image)) + model.penalty.value(x)

    def _assess(self, x: Array, intercept: Array | None, y: Array) -> tuple[Array, Score]:
        model, penalty = self.model, self.model.penalty
        (lower, upper), r = model.dual_bounds, model.predictions(x, intercept)
        y = jnp.clip(y, lower, upper)
        y = y if intercept is None else _balanced(y, lower, upper)

        def rows(y: Array) -> Array:
            return jnp.sum(jnp.where(upper > lower, jnp.where(r > 0, upper - y, lower - y) * r, 0))

        pulled = model.operator.rmatvec(y)
        mismatch, mismatch_noise = penalty.fenchel_young(x, -pulled)
        gap = rows(y) + jnp.abs(mismatch) + rounding.SUM * mismatch_noise
        if (shrunk := penalty.shrunk(x, -pulled)) is not None:
            other = rows(shrunk[0] * y) + shrunk[1]
            y, gap = jnp.where(other < gap, shrunk[0] * y, y), jnp.minimum(gap, other)
        loss, noise = model.datafit.value_and_noise(r)
        value, zero = loss + penalty.value(x), jnp.zeros_like(loss)
        noise += rounding.SUM * rounding.epsilon(r) * (value - loss)
        # An infinity in A shows only here, and NaN is how the driver hears of bad data.
        gap = jnp.where(jnp.all(jnp.isfinite(pulled)), gap, jnp.nan)
        return y, Score(value, gap, noise, gap, zero, zero)


def _balanced(y: Array, lower: Array, upper: Array) -> Array:
    """A point of the box that sums to zero.

    Rows on their kink have room on both sides, and move at no cost. An outlier's has none, and
    would cost its whole residual. Only what they cannot take is removed by shrinking towards 0.
    """
    room = jnp.minimum(y - lower, upper - y)
    enough = jnp.abs(jnp.sum(y)) <= jnp.sum(room)
    room = jnp.where(enough, room, jnp.maximum(jnp.sign(jnp.sum(y)) * y, 0))
    return y - room * divide(jnp.sum(y), jnp.sum(room))
