"""The bound that the user gave as ``f_min``, or none."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import (
    Certificate,
    Iterate,
    Record,
    Score,
    polyak_distance,
    resolution,
)
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.objective import Objective


class KnownValue(Certificate):
    """``gap = f(x) - f_min``."""

    problem: Objective
    is_on_trust = True

    @staticmethod
    def applies_to(problem: Any) -> bool:
        return isinstance(problem, Objective)

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        value, grads = self.problem.evaluate(points)
        return Iterate(points, self._score(value, resolution(points, grads, value.dtype)), grads)

    def _score(self, value: Array, resolution: Array) -> Score:
        eps, f_min = epsilon(value), self.problem.f_min
        f_min = jnp.asarray(-jnp.inf if f_min is None else f_min, value.dtype)
        return Score(
            value=value,
            gap=jnp.maximum(value - f_min, 0),
            noise=eps * jnp.abs(value),
            excess=value - f_min,
            excess_noise=eps * jnp.abs(value if self.problem.f_min is None else f_min),
            resolution=resolution,
        )

    def split(self, points: Any) -> tuple[Any, Any]:
        return [point.x for point in points], None

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        points = [Point(x, None) for x in primal]
        return self.problem.answer(points), self.assess(points, jnp.ones((), bool)).score

    def conclude(
        self, best: Record, bound: Record, first: Record, ledger: Any
    ) -> tuple[Answer, Score]:
        # Its score is already from the point alone, and another call of the function is not free.
        return self.problem.answer([Point(x, None) for x in best.variables]), best.score

    def rescored(self, best: Record, fresh: Score) -> Record:
        return Record(best.variables, fresh)

    def distance(self, iterate: Iterate) -> Array:
        return polyak_distance(self.problem.maps, iterate)

    def size(self, score: Score, scale: Array) -> Array:
        """No gap is small beside an ``f_min`` of 0, so that is met as the side of a row is."""
        is_zero = self.problem.f_min is not None and self.problem.f_min == 0
        return jnp.where(is_zero, jnp.minimum(scale, 1), jnp.abs(score.value))
