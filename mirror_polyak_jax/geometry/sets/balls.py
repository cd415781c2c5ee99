"""Balls of a norm."""

import abc
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, divide, safe_sqrt
from mirror_polyak_jax.geometry.sets.base import Constraint


class Ball(Constraint):
    def __init__(self, radius: ArrayLike = 1.0) -> None:
        self.radius = checks.positive("radius", radius)

    def is_valid(self) -> Any:
        return checks.is_positive(self.radius)

    def reach(self, x: Array, g: Array) -> Array:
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

    def _dual_norm(self, g: Array) -> Array:
        return jnp.maximum(self.max(jnp.abs(g)), 0)


class L2Ball(Ball):
    """``sqrt(sum(x ** 2)) <= radius`` over the whole leaf."""

    def nearest(self, x: Array) -> Array:
        norm, radius = self._dual_norm(x), jnp.asarray(self.radius, x.dtype)
        return jnp.where(norm <= radius, x, x * divide(radius, norm))

    def _dual_norm(self, g: Array) -> Array:
        unit = jnp.maximum(self.max(jnp.abs(g)), 0)
        return unit * safe_sqrt(self.sum(divide(g, unit) ** 2))
