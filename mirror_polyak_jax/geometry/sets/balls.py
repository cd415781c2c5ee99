"""Balls of a norm."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import clamp, divide, safe_sqrt
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.interior.cone import Cone
from mirror_polyak_jax.interior.orthant import CrossPolytope
from mirror_polyak_jax.interior.second_order import EuclideanBall


class Ball(ConvexSet):
    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = checks.positive("radius", radius)

    def is_valid(self) -> Any:
        return checks.is_positive(self.radius)

    def admits(self, x: Array) -> Any:
        return self._fullness(x) <= 1 + rounding.SIGNIFICANT * rounding.epsilon(x)

    def inside(self, x: Array, push: Array) -> Array:
        return (1 - push) * x

    def off_edge(self, x: Array) -> Array:
        most = 1 - rounding.FORMULA * rounding.epsilon(x)
        return jnp.where(self._fullness(x) > most, most * x, x)

    @abc.abstractmethod
    def _fullness(self, x: Array) -> Array:
        """The norm of ``x``, over the radius."""

    def reach(self, x: Array, g: Array, radius: Array | None = None) -> Array:
        return jnp.sum(g * x) + jnp.asarray(self.radius, x.dtype) * self._share_of_dual_norm(g)

    def _share_of_dual_norm(self, g: Array) -> Array:
        shards = lax.axis_size(self.axis_name) if self.is_split else 1
        return jnp.sum(self._dual_norm(g)) / shards

    @abc.abstractmethod
    def _dual_norm(self, g: Array) -> Array: ...


class L1Ball(Ball):
    """``sum(|x|) <= radius`` over the whole leaf."""

    def nearest(self, x: Array) -> Array:
        size, radius = jnp.abs(x), jnp.asarray(self.radius, x.dtype)
        shifted = size - self.max(size)
        shrunk = shifted - self.threshold(shifted, jnp.zeros_like(x), radius)
        return jnp.where(self.sum(size) <= radius, x, jnp.sign(x) * clamp(shrunk, 0, jnp.inf))

    def cones(self, x: Array) -> list[Cone]:
        return [CrossPolytope(jnp.asarray(self.radius, x.dtype), x.shape)]

    def _fullness(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x)) / jnp.asarray(self.radius, x.dtype)

    def _dual_norm(self, g: Array) -> Array:
        return jnp.maximum(self.max(jnp.abs(g)), 0)


class L2Ball(Ball):
    """``sqrt(sum(x ** 2)) <= radius`` over the whole leaf."""

    def nearest(self, x: Array) -> Array:
        norm, radius = self._dual_norm(x), jnp.asarray(self.radius, x.dtype)
        return jnp.where(norm <= radius, x, x * divide(radius, norm))

    def cones(self, x: Array) -> list[Cone]:
        return [EuclideanBall(jnp.asarray(self.radius, x.dtype), x.shape)]

    def _fullness(self, x: Array) -> Array:
        return jnp.sqrt(jnp.sum((x / jnp.asarray(self.radius, x.dtype)) ** 2))

    def _dual_norm(self, g: Array) -> Array:
        unit = jnp.maximum(self.max(jnp.abs(g)), 0)
        return unit * safe_sqrt(self.sum(divide(g, unit) ** 2))
