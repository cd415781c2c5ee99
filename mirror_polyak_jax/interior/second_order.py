"""The second-order cone ``|r[1:]| <= r[0]``, and the Euclidean ball as a slice of it.

Reference: Vandenberghe, "The CVXOPT linear and quadratic cone program solvers", 2010, section 4.2.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, safe_sqrt
from mirror_polyak_jax.core.rounding import OPERATION, epsilon
from mirror_polyak_jax.interior.cone import CurvedCone, Eigenbasis, Pair, share_below


class SecondOrder(CurvedCone):
    """One cone along the last axis. Leading axes are a batch of them.

    With the scaling of Nesterov and Todd, ``dz = mu / s - z - factor (2 w w' - J) ds``, where ``J``
    negates all entries but the first. In the scaled variables ``W^-1 s = W z``, the complementarity
    is the cone's Jordan product.
    """

    axes = (-1,)

    def __init__(self, x: Array) -> None:
        self.degree = jnp.asarray(x.size // x.shape[-1], x.dtype)

    @staticmethod
    def map_eigenvalues(function: Callable[[Array], Array], x: Array) -> Array:
        length = safe_sqrt(_dot(x[..., 1:], x[..., 1:]))
        low, high = function(x[..., :1] - length), function(x[..., :1] + length)
        return _joined((high + low) / 2, divide((high - low) / 2, length) * x[..., 1:])

    def centered(self, argument: Array, mu: Array) -> Pair:
        return Pair(argument, mu * _inverse(argument))

    def linearize(self) -> None:
        sizes = [jnp.sqrt(_determinant(part)) for part in self.pair]
        s, z = self.pair.slack / sizes[0], self.pair.dual / sizes[1]
        self.factor, self.w = sizes[1] / sizes[0], (_reflect(s) + z) / jnp.sqrt(2 + 2 * _dot(s, z))

    def eigenvectors(self) -> Eigenbasis:
        along, into, back = _frame(self.w[..., 1:])
        ratio = (self.w[..., :1] + jnp.abs(along)) ** (2 * jnp.sign(along))
        values = self.factor * _joined(ratio, 1 / ratio, jnp.ones_like(self.w[..., 2:]))
        return Eigenbasis(values, into, back)

    @staticmethod
    def outward_shares(x: Array) -> Eigenbasis:
        along, into, back = _frame(x[..., 1:])
        a, b = x[..., :1] + along, x[..., :1] - along
        others = jnp.broadcast_to(share_below(a, b), x[..., 2:].shape)
        return Eigenbasis(_joined(share_below(a, a), share_below(b, b), others), into, back)

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        bent = self.factor * (2 * _dot(self.w, change) * self.w - _reflect(change))
        s, z = self._scaled(predictor.slack), _reflect(self._scaled(_reflect(predictor.dual)))
        product = _joined(_dot(s, z), s[..., :1] * z[..., 1:] + z[..., :1] * s[..., 1:])
        second_order = self._scaled(_quotient(product / self.factor, self._scaled(self.pair.slack)))
        return Pair(change, mu * _inverse(self.pair.slack) - self.pair.dual - bent - second_order)

    def _scaled(self, u: Array) -> Array:
        """``W^-1 u``."""
        along = _dot(self.w, u)
        rest = u[..., 1:] + self.w[..., 1:] * ((along + u[..., :1]) / (1 + self.w[..., :1]))
        return jnp.sqrt(self.factor) * _joined(along, rest)

    def off_edge(self, pair: Pair) -> Pair:
        def raised(u: Array) -> Array:
            least = (1 + OPERATION * epsilon(u)) * jnp.sqrt(_dot(u[..., 1:], u[..., 1:]))
            return _joined(jnp.maximum(u[..., :1], least), u[..., 1:])

        return Pair(*map(raised, pair))

    def rates(self, move: Pair) -> Array:
        def rate(now: Array, change: Array) -> Array:
            mean = _dot(_inverse(now), change)
            return jnp.max(safe_sqrt(mean**2 - _determinant(change) / _determinant(now)) - mean)

        return jnp.stack(list(map(rate, self.pair, move)))


class EuclideanBall(SecondOrder):
    """The cone of ``(radius, r)``, whose argument is ``r`` alone."""

    def __init__(self, radius: Array, shape: tuple[int, ...]) -> None:
        self.radius, self.shape, self.degree = radius, shape, jnp.ones_like(radius)

    def centered(self, argument: Array, mu: Array) -> Pair:
        return super().centered(jnp.append(self.radius, argument), mu)

    def argument(self, slack: Array) -> Array:
        return slack[1:].reshape(self.shape)

    def linearize(self) -> None:
        super().linearize()
        self.spike = jnp.sqrt(2 * self.factor[0]) * self.argument(self.w)
        self.diagonal = jnp.zeros_like(self.spike) + self.factor[0]

    def move(self, change: Array, mu: Array, predictor: Pair) -> Pair:
        return super().move(jnp.pad(change.ravel(), (1, 0)), mu, predictor)


def _frame(tail: Array) -> tuple[Array, Callable[[Array], Array], Callable[[Array], Array]]:
    """A basis that begins with ``(1, u)`` and ``(1, -u)``, where ``tail = along * u``.

    It returns ``along``, and the maps into the basis and back.
    """
    length, first = jnp.sqrt(_dot(tail, tail)), jnp.zeros_like(tail).at[..., 0].set(1)
    along = jnp.where(tail[..., :1] > 0, -length, length)
    normal = first - jnp.sign(along) * divide(tail, length)  # Householder's: it swaps first and u.
    normal *= jnp.sqrt(2 / _dot(normal, normal))

    def reflect(v: Array) -> Array:
        return _joined(v[..., :1], v[..., 1:] - normal * _dot(normal, v[..., 1:]))

    def mix(v: Array) -> Array:
        head, second = v[..., :1] / 2**0.5, v[..., 1:2] / 2**0.5
        return _joined(head + second, head - second, v[..., 2:])

    return along, lambda v: mix(reflect(v)), lambda v: reflect(mix(v))


def _dot(u: Array, v: Array) -> Array:
    # In float32, jaxlib 0.10.2 miscompiles a large sum of products that is then broadcast.
    return jnp.einsum("...i,...i", u, v)[..., None]


def _joined(*parts: Array) -> Array:
    return jnp.concatenate(parts, axis=-1)


def _reflect(u: Array) -> Array:
    return _joined(u[..., :1], -u[..., 1:])


def _determinant(u: Array) -> Array:
    length = jnp.sqrt(_dot(u[..., 1:], u[..., 1:]))
    return (u[..., :1] - length) * (u[..., :1] + length)


def _inverse(u: Array) -> Array:
    return _reflect(u) / _determinant(u)


def _quotient(v: Array, u: Array) -> Array:
    """The vector whose Jordan product with ``u`` is ``v``."""
    first = _dot(_inverse(u), v)
    return _joined(first, (v[..., 1:] - first * u[..., 1:]) / u[..., :1])
