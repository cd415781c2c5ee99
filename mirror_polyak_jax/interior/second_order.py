"""The Euclidean ball, as the second-order cone of ``(radius, r)``.

Reference: Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010, section 4.2.
"""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot, safe_sqrt
from mirror_polyak_jax.interior.cone import Cone, Pair


class SecondOrder(Cone):
    """With the scaling of Nesterov and Todd, ``dz = mu / s - z - factor (2 w w' - J) ds``.

    ``J`` negates all entries but the first. In the scaled variables ``W^-1 s = W z``, the
    complementarity is the cone's Jordan product.
    """

    is_curved = True

    def __init__(self, radius: Array, shape: tuple[int, ...]) -> None:
        self.radius, self.shape, self.degree = radius, shape, jnp.ones_like(radius)

    def centered(self, argument: Array, mu: Array) -> Pair:
        slack = jnp.append(self.radius, argument)
        return Pair(slack, mu * _inverse(slack))

    def argument(self, slack: Array) -> Array:
        return slack[1:].reshape(self.shape)

    def pull(self, dual: Array) -> Array:
        return -self.argument(dual)

    def linearize(self) -> None:
        sizes = [jnp.sqrt(_determinant(part)) for part in self.pair]
        s, z = self.pair.slack / sizes[0], self.pair.dual / sizes[1]
        self.factor, self.w = sizes[1] / sizes[0], (_reflect(s) + z) / jnp.sqrt(2 + 2 * dot(s, z))
        self.spike = jnp.sqrt(2 * self.factor) * self.argument(self.w)
        self.diagonal = jnp.zeros_like(self.spike) + self.factor

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        ds = jnp.pad(change.ravel(), (1, 0))
        bent = self.factor * (2 * dot(self.w, ds) * self.w + ds)
        ahead = self._scaled(predictor.slack), _reflect(self._scaled(_reflect(predictor.dual)))
        product = jnp.append(dot(*ahead), ahead[0][0] * ahead[1][1:] + ahead[1][0] * ahead[0][1:])
        second_order = self._scaled(_quotient(product / self.factor, self._scaled(self.pair.slack)))
        return Pair(ds, mu * _inverse(self.pair.slack) - self.pair.dual - bent - second_order)

    def _scaled(self, u: Array) -> Array:
        """``W^-1 u``."""
        along = dot(self.w, u)
        rest = u[1:] + self.w[1:] * ((along + u[0]) / (1 + self.w[0]))
        return jnp.sqrt(self.factor) * jnp.append(along, rest)

    def rates(self, move: Pair) -> Array:
        def rate(now: Array, change: Array) -> Array:
            mean = dot(_inverse(now), change)
            return safe_sqrt(mean**2 - _determinant(change) / _determinant(now)) - mean

        return jnp.stack(list(map(rate, self.pair, move)))


def _reflect(u: Array) -> Array:
    return jnp.append(u[0], -u[1:])


def _determinant(u: Array) -> Array:
    length = jnp.sqrt(dot(u[1:], u[1:]))
    return (u[0] - length) * (u[0] + length)


def _inverse(u: Array) -> Array:
    return _reflect(u) / _determinant(u)


def _quotient(v: Array, u: Array) -> Array:
    """The vector whose Jordan product with ``u`` is ``v``."""
    first = dot(_inverse(u), v)
    return jnp.append(first, (v[1:] - first * u[1:]) / u[0])
