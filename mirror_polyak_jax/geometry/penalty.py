"""An L1 term that stays exact in the cut instead of being linearised."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, like, soft_threshold
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.quadratic import Quadratic
from mirror_polyak_jax.geometry.sets.box import Box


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


class EuclideanWithL1(Euclidean):
    """Steps are proximal steps, and their decrease counts the L1 term."""

    def __init__(self, base: Geometry, weight: Any) -> None:
        plain = isinstance(base, Euclidean) and not isinstance(base, Quadratic)
        if not plain or not isinstance(base.constraint, Box | None):
            raise ValueError(
                f"penalty: L1 needs a Euclidean map with no constraint or a Box, got {base!r}. "
                "On a positive domain the term is linear: add it to the objective."
            )
        self.scale, self.constraint, self.weight = base.scale, base.constraint, weight

    @property
    def is_free(self) -> bool:
        return False

    def penalty(self, x: Array) -> Array:
        # sign(x) * x has derivative 0 at 0, as the optimality conditions expect.
        return jnp.sum(like(self.weight, x) * jnp.sign(x) * x)

    def is_valid(self) -> Any:
        return super().is_valid() & checks.is_positive(self.weight, or_zero=True)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        super().check_shape(shape)
        checks.require_broadcast("L1 weight", self.weight, shape)

    def prox(self, x: Array, stepsize: Array) -> Array:
        return super().prox(soft_threshold(x, stepsize * like(self.weight, x)), stepsize)

    def ray(self, point: Point, g: Array) -> Ray:
        x, weight = point.x, like(self.weight, point.x)
        lower, upper = self._closed_bounds(x)
        right_slope, left_slope = g + weight, g - weight

        def change(a: Array) -> Array:
            right = (x > a * right_slope) | ((x == 0) & (right_slope < 0))
            left = (x < a * left_slope) | ((x == 0) & (left_slope > 0))
            free = jnp.where(right, -a * right_slope, jnp.where(left, -a * left_slope, -x))
            return clamp(free, lower - x, upper - x)

        def gain(change: Array) -> Array:
            side = jnp.sign(jnp.where(x + change != 0, x + change, jnp.where(x != 0, x, -g)))
            return jnp.sum(weight * (jnp.abs(x) - side * x) - (g + side * weight) * change)

        end = jnp.where(right_slope < 0, upper, jnp.where(left_slope > 0, lower, 0))
        return Ray(
            decrease=lambda a: gain(change(a)),
            land=lambda a: Point(clamp(x + change(a), lower, upper), None),
            reach=gain(clamp(end, lower, upper) - x),
        )
