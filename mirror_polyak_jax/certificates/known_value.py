"""The bound that the user gave as ``f_min``, or none."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.certificates.base import (
    Certificate,
    Iterate,
    Record,
    Score,
    polyak_distance,
    resolution,
)
from mirror_polyak_jax.core.linalg import fixed_probe
from mirror_polyak_jax.core.numerics import underflow
from mirror_polyak_jax.core.rounding import SIGNIFICANT, SUM, epsilon
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.objective import Objective

# Four second differences of noise, of which one is all but sure to be negative.
_SAMPLES = 6


class KnownValue(Certificate):
    """``gap = f(x) - f_min``."""

    problem: Objective
    is_on_trust = True

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        value, grads = self.problem.evaluate(points)
        return Iterate(points, self._score(value, resolution(points, grads, value.dtype)), grads)

    def _score(self, value: Array, resolution: Array) -> Score:
        eps, f_min = epsilon(value), self.problem.f_min
        f_min = jnp.asarray(-jnp.inf if f_min is None else f_min, value.dtype)
        return Score(
            value=value,
            gap=jnp.where(value - f_min <= underflow(value), 0, value - f_min),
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
        points = [Point(x, None) for x in best.variables]
        return self.problem.answer(points), best.score._replace(lost=self._jitter(best.variables))

    def rounding(self, score: Score, change: Array) -> Array:
        """Until ``conclude`` has measured it, the function is taken to cancel all of its change."""
        if score.lost is None and self.is_on_trust:
            score = score._replace(lost=SIGNIFICANT * epsilon(change) * change)
        return super().rounding(score, change)

    def _jitter(self, leaves: list[Array]) -> Array:
        """The rounding inside the function, as far as values close together show it.

        Only rounding can make a convex function's second differences negative.
        """
        # Far enough apart to round anew, and so near that curvature adds less than a rounding.
        problem, step = self.problem, epsilon(leaves[0]) ** 0.75
        center = jax.tree.unflatten(jax.tree.structure(problem.x0), leaves)

        def value(k: Array) -> Array:
            def moved(x: Array, x0: Array) -> Array:
                size = jnp.abs(x) + jnp.minimum(jnp.abs(x0), 1)
                size = jnp.where(x < 0, -size, size)
                return x + k * step * (1 + jnp.abs(fixed_probe(x))).reshape(x.shape) * size

            return problem.smooth_value(jax.tree.map(moved, center, problem.x0))

        values = lax.map(value, jnp.arange(_SAMPLES, dtype=leaves[0].dtype))
        bends = jnp.nan_to_num(jnp.diff(values, 2), nan=0, neginf=0)
        return SUM * jnp.max(-bends, initial=0)

    def rescored(self, best: Record, fresh: Score) -> Record:
        return Record(best.variables, fresh)

    def distance(self, iterate: Iterate) -> Array:
        return polyak_distance(self.problem.maps, iterate)

    def size(self, score: Score, change: Array) -> Array:
        """No gap is small beside an ``f_min`` of 0, so that is met as the side of a row is."""
        is_zero = self.problem.f_min is not None and self.problem.f_min == 0
        return jnp.where(is_zero, jnp.minimum(change, 1), jnp.abs(score.value))
