"""An L1 term that stays exact in the cut instead of being linearised."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, like, soft_threshold
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.spectral import identity_like, symmetrize
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.quadratic import Quadratic
from mirror_polyak_jax.geometry.sets.box import Box, within
from mirror_polyak_jax.geometry.sets.simplex import Simplex


class L1(PyTreeNode):
    """The term ``sum(weight * |x|)``, for ``minimize(..., penalty=)``. It gives exact zeros.

    Args:
        weight: A non-negative number, or an array that broadcasts against the leaf.

    >>> fun = lambda x: jnp.sum((x - jnp.array([3.0, 0.5])) ** 2) / 2
    >>> solution = mp.minimize(fun, jnp.ones(2), penalty=mp.L1(1.0), f_min=2.625)
    >>> float(solution.x[1])
    0.0
    """

    def __init__(self, weight: ArrayLike) -> None:
        self.weight = checks.positive("weight", weight, or_zero=True, scalar=False)


def with_l1(base: Geometry, weight: Any) -> Geometry:
    plain = isinstance(base, Euclidean) and not isinstance(base, Quadratic)
    if plain and isinstance(base.constraint, Box | None):
        return EuclideanWithL1(base, weight)
    return base._replace(l1=weight)


def prox_with_l1(geometry: Geometry, x: Array, stepsize: Array) -> Array:
    """``prox``, counting the L1 term. For matrices it is exact only inside the cone."""
    if geometry.l1 is None or geometry.keeps_l1:
        return geometry.prox(x, stepsize)
    weight, constraint = like(geometry.l1, x), geometry.constraint
    if geometry.is_separable and isinstance(constraint, Simplex):
        return constraint.nearest_with_l1(x, stepsize, weight)
    if geometry.is_cone:  # The diagonal is positive, so its part of the term is linear.
        diagonal = identity_like(x) > 0
        threshold = symmetrize(stepsize * weight)
        x = jnp.where(diagonal, x - threshold, soft_threshold(symmetrize(x), threshold))
        return geometry.prox(x, stepsize)
    return geometry.prox(soft_threshold(x, stepsize * weight), stepsize)


class EuclideanWithL1(Euclidean):
    """Steps are proximal steps, and their decrease counts the L1 term."""

    keeps_l1 = True

    def __init__(self, base: Geometry, weight: Any) -> None:
        self.scale, self.constraint, self.l1 = base.scale, base.constraint, weight

    def prox(self, x: Array, stepsize: Array) -> Array:
        return super().prox(soft_threshold(x, stepsize * like(self.l1, x)), stepsize)

    def reach(self, point: Point, g: Array, radius: Array | None = None) -> Array:
        x, weight = point.x, like(self.l1, point.x)
        lower, upper = within(x, radius, *self.bounds(x))
        end = jnp.where(g + weight < 0, upper, jnp.where(g - weight > 0, lower, 0))
        return self._gain(x, g, clamp(end, lower, upper) - x)

    def ray(self, point: Point, g: Array) -> Ray:
        x, weight = point.x, like(self.l1, point.x)
        lower, upper = self.bounds(x)
        right_slope, left_slope = g + weight, g - weight

        def change(a: Array) -> Array:
            right = (x > a * right_slope) | ((x == 0) & (right_slope < 0))
            left = (x < a * left_slope) | ((x == 0) & (left_slope > 0))
            free = jnp.where(right, -a * right_slope, jnp.where(left, -a * left_slope, -x))
            return clamp(free, lower - x, upper - x)

        return Ray(
            decrease=lambda a: self._gain(x, g, change(a)),
            land=lambda a: Point(clamp(x + change(a), lower, upper), None),
            reach=self.reach(point, g),
        )

    def _gain(self, x: Array, g: Array, change: Array) -> Array:
        weight = like(self.l1, x)
        side = jnp.sign(jnp.where(x + change != 0, x + change, jnp.where(x != 0, x, -g)))
        return jnp.sum(weight * (jnp.abs(x) - side * x) - (g + side * weight) * change)
