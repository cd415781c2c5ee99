"""A linear model whose loss has a kink, so that its dual point is no gradient."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block
from mirror_polyak_jax.problems.linear.datafit import Datafit
from mirror_polyak_jax.problems.linear.losses.kinked import HeldKinks
from mirror_polyak_jax.problems.linear.model import LinearModel


class KinkedModel(LinearModel):
    """The ``v`` of its ``Position`` is the dual point itself."""

    @property
    def dual_bounds(self) -> tuple[Array, Array]:
        lower, upper = self.datafit.loss.dual_bounds(self.zeros(self.operator.shape[0]))
        return self.datafit.weigh(lower), self.datafit.weigh(upper)

    def start(self) -> Any:
        start = super().start()
        return start._replace(v=jnp.zeros_like(start.v))

    def points(self, answer: Answer) -> Any:
        return super().points(answer)._replace(v=answer.dual)

    def answer(self, points: Any) -> Answer:
        return Answer(points.x, points.v, points.intercept)

    def check_lifting(self) -> None:
        raise ValueError(
            "method: a hinge or quantile loss is not smooth, so the paper's lifting has no "
            "geometry for its dual. Leave out method."
        )

    def blocks(self, answer: Answer) -> list[Block]:
        return self._held(answer).blocks(answer)

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        return self._held(near).answer_from_blocks(variables, near)

    def _held(self, answer: Answer) -> AbstractProblem:
        lower, upper = self.dual_bounds
        image = self.operator.matvec(answer.x)
        residuals, y = lax.stop_gradient((self.shift(image, answer.intercept), answer.dual))
        typical = jnp.median(jnp.abs(residuals)) + jnp.std(image)
        unit = lax.stop_gradient(divide(jnp.mean(upper - lower), typical, 1))
        held = unit * jnp.abs(residuals) < jnp.minimum(y - lower, upper - y)
        slopes = jnp.where(held, y, jnp.where(y - lower < upper - y, lower, upper))
        # This balances the error of a spring's give against that of rounding.
        loss = HeldKinks(slopes, residuals, jnp.where(held, unit / epsilon(image) ** 0.4, 0))
        return LinearModel(
            self.operator, self.target, Datafit(loss, None), self.penalty, self.origin
        )

    def null_dual(self) -> Array:
        (lower, upper), residuals = self.dual_bounds, -self.target
        tie = jnp.zeros_like(residuals)
        if self.has_intercept:
            order = jnp.argsort(self.target)
            slopes = jnp.sum(lower) + jnp.cumsum((upper - lower)[order])
            residuals += self.target[order[jnp.argmax(slopes >= 0)]]
            # The rows on the kink share what it takes to balance the others.
            room = jnp.where(residuals == 0, upper - lower, 0)
            least = jnp.sum(jnp.where(residuals > 0, upper, lower))
            tie = lower + room * divide(-least, jnp.sum(room))
        return jnp.where(residuals > 0, upper, jnp.where(residuals < 0, lower, tie))
