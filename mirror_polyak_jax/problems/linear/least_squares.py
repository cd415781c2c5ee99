"""Least squares through its moments, so that a step takes no pass over the rows."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.linear.model import LinearModel


class Pair(NamedTuple):
    """A point, and one near it whose residual is the dual point."""

    x: Array
    witness: Array


class LeastSquares(LinearModel):
    """A model with all its ``moments``. Its points are a ``Pair``. The intercept follows."""

    @classmethod
    def of(cls, model: LinearModel) -> "LeastSquares":
        problem = object.__new__(cls)
        vars(problem).update(vars(model))
        return problem

    @property
    def centred_targets(self) -> tuple[Array, Array]:
        """The moments ``ab`` and ``bb``, with the mean target taken out by an intercept."""
        moments = self.moments
        mean = moments.b / moments.weight if self.has_intercept else 0
        return moments.ab - mean * moments.a, moments.bb - mean * moments.b

    def best_intercept(self, x: Array) -> Array | None:
        moments = self.moments
        return (moments.b - dot(moments.a, x)) / moments.weight if self.has_intercept else None

    def start(self) -> Any:
        return self.points(self.warm_start or Answer(self.zeros(self.operator.shape[1])))

    def points(self, answer: Answer) -> Any:
        x = self.penalty.feasible(jnp.asarray(answer.x))
        return Pair(x, x)

    def answer(self, points: Any) -> Answer:
        return Answer(points.x, None, self.best_intercept(points.x))
