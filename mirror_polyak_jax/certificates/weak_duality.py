"""The bound from a user's own dual."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import (
    Certificate,
    Iterate,
    Score,
    polyak_distance,
    resolution,
)
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.problems.lifted import Lifted


class WeakDuality(Certificate):
    """``gap = f(x) + q(y)``, as ``-q(y) <= f*`` for every ``y``."""

    problem: Lifted
    is_on_trust = True

    def assess(self, points: Any, active: Array, ledger: Any = None) -> Iterate:
        count = len(self.problem.f.maps)
        f, f_grads = self.problem.f.evaluate(points[:count])
        q, q_grads = self.problem.q.evaluate(points[count:])
        excess, grads = f + q, f_grads + q_grads
        noise = rounding.epsilon(f) * (jnp.abs(f) + jnp.abs(q))
        # The sum cancels, so even a result of zero or less certifies no more than this floor.
        gap = jnp.abs(excess) + rounding.SUM * noise
        score = Score(f, gap, noise, excess, noise, resolution(points, grads, f.dtype))
        return Iterate(points, score, grads)

    def split(self, points: Any) -> tuple[Any, Any]:
        count, leaves = len(self.problem.f.maps), [point.x for point in points]
        return leaves[:count], leaves[count:]

    def certify(self, primal: Any, witness: Any) -> tuple[Answer, Score]:
        points = [Point(x, None) for x in primal + witness]
        return self.problem.answer(points), self.assess(points, jnp.ones((), bool)).score

    def distance(self, iterate: Iterate) -> Array:
        return polyak_distance(self.problem.maps, iterate)
