"""The Fermi-Dirac entropy on the unit interval."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from mirror_polyak_jax.core.numerics import clamp
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.geometry.entropy import deepest, relative_entropy
from mirror_polyak_jax.geometry.separable import SeparableMap


def sigmoid_mover(u: Array, direction: Array) -> Callable[[Array], Array]:
    """``a -> sigmoid(u + a * direction) - sigmoid(u)``, as a product of accurate factors."""
    side = jnp.where(direction < 0, -jnp.ones_like(u), 1)
    room, speed = side * jax.nn.sigmoid(-side * u), side * direction
    return lambda a: -room * jax.nn.sigmoid(side * u + a * speed) * jnp.expm1(-a * speed)


class BinaryEntropy(SeparableMap):
    """``h(x) = sum(x log x + (1 - x) log(1 - x))`` on ``0 < x < 1``: steps on the logits.

    Takes ``scale``, and a ``Box`` as ``constraint``.

    >>> print(mp.BinaryEntropy().to_primal(jnp.zeros(1)))
    [0.5]
    """

    interval = (0.0, 1.0)
    domain = "0 < x < 1"
    is_logarithmic = True

    def h(self, x: Array) -> Array:
        return jnp.sum(xlogy(x, x) + xlog1py(1 - x, -x))

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(jax.nn.softplus(u))

    def to_dual(self, x: Array) -> Array:
        return jnp.log(x) - jnp.log1p(-x)

    def to_primal(self, u: Array) -> Array:
        return jax.nn.sigmoid(u)

    def squared_dual_norm(self, g: Array) -> Array:
        return jnp.sum(g * g) / 4

    def _divergence(self, x: Array, y: Array) -> Array:
        return jnp.sum(relative_entropy(x, y) + relative_entropy(1 - x, 1 - y))

    def place(self, x: Array, u: Array | None = None) -> Point:
        return super().place(x, None if u is None else clamp(u, -deepest(u), deepest(u)))

    def _mover(self, point: Point, direction: Array) -> Callable[[Array], Array]:
        assert point.u is not None
        return sigmoid_mover(point.u, direction)
