"""Maps on all of space that are built from a norm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import divide, safe_sqrt
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.base import ConvexSet


class PNorm(Geometry):
    """``h(x) = |x|_p^2 / 2`` over the whole leaf. A ``p`` near 1 favours sparse solutions.

    Args:
        p: Greater than 1.
        scale: A positive factor on ``h``.
        constraint: None is supported.
    """

    domain = "finite values"

    def __init__(
        self, p: ArrayLike, *, scale: ArrayLike = 1.0, constraint: ConvexSet | None = None
    ) -> None:
        super().__init__(scale=scale, constraint=constraint)
        self.p = checks.positive("p", p)
        checks.require(self.p > 1, f"p must be greater than 1, got {p}.")

    def h(self, x: Array) -> Array:
        return jnp.sum(x * PNorm.to_dual(self, x)) / 2

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(u * PNorm.to_primal(self, u)) / 2

    def to_dual(self, x: Array) -> Array:
        return _norm_gradient(x, jnp.asarray(self.p, x.dtype))

    def to_primal(self, u: Array) -> Array:
        p = jnp.asarray(self.p, u.dtype)
        return _norm_gradient(u, p / (p - 1))

    def squared_dual_norm(self, g: Array) -> Array:
        if not checks.is_traced(self.p) and self.p > 2:
            return super().squared_dual_norm(g)
        p = jnp.asarray(self.p, g.dtype)
        return jnp.where(p <= 2, 2 * self.h_conjugate(g) / (p - 1), jnp.inf)

    def is_valid(self) -> Any:
        return super().is_valid() & (self.p > 1)


def _norm_gradient(x: Array, p: Array) -> Array:
    """The gradient of ``|x|_p^2 / 2``, with the powers taken of numbers at most 1."""
    unit = lax.stop_gradient(jnp.max(jnp.abs(x), initial=0))
    size = jnp.where(x == 0, 1, divide(jnp.abs(x), unit, 1))
    powers = jnp.where(x == 0, 0, size ** (p - 1))
    total = jnp.where(unit > 0, jnp.sum(powers * size), 1)
    return unit * jnp.sign(x) * powers * total ** (2 / p - 1)


class Quartic(Geometry):
    """``h(x) = |x|^4 / 4 + |x|^2 / 2`` over the whole leaf, for objectives of quartic growth.

    Takes ``scale``.
    """

    domain = "finite values"

    def h(self, x: Array) -> Array:
        squared = jnp.sum(x * x)
        return squared**2 / 4 + squared / 2

    def h_conjugate(self, u: Array) -> Array:
        x = Quartic.to_primal(self, u)
        return jnp.sum(u * x) - Quartic.h(self, x)

    def to_dual(self, x: Array) -> Array:
        return (1 + jnp.sum(x * x)) * x

    def to_primal(self, u: Array) -> Array:
        unit = lax.stop_gradient(jnp.max(jnp.abs(u), initial=1))
        norm = unit * safe_sqrt(jnp.sum((u / unit) ** 2))
        # The real root of r^3 + r = |u|, in the form that does not cancel.
        root3 = float(np.sqrt(3))
        radius = 2 / root3 * jnp.sinh(jnp.arcsinh(1.5 * root3 * norm) / 3)
        return u / (1 + radius**2)

    def squared_dual_norm(self, g: Array) -> Array:
        return jnp.sum(g * g)

    def _divergence(self, x: Array, y: Array) -> Array:
        distance = jnp.sum((x - y) ** 2)
        return jnp.sum((x - y) * (x + y)) ** 2 / 4 + (1 + jnp.sum(y * y)) * distance / 2
