"""The feasible set of a map on matrices."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.factorizations import cholesky, eigvalsh
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.spectral import (
    apply_to_spectrum,
    diagonal_of,
    identity_like,
    outer,
    symmetrize,
    trace,
)
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.simplex import Simplex
from mirror_polyak_jax.interior.cone import Cone
from mirror_polyak_jax.interior.semidefinite import Semidefinite


class PositiveSemidefinite(ConvexSet):
    """Symmetric matrices with no negative eigenvalue. A ``simplex`` fixes their trace."""

    def __init__(self, simplex: Simplex | None) -> None:
        self.simplex = simplex

    def nearest(self, x: Array) -> Array:
        # Inside the cone the map is linear. Eigenvectors would cost small eigenvalues their digits,
        # and have no derivative where eigenvalues repeat.
        linear, n = symmetrize(x), x.shape[-1]
        if self.simplex is not None:
            linear -= (trace(x) - self.simplex.totals(x)) / n * identity_like(x)
        factor = cholesky(lax.stop_gradient(linear))
        inside = jnp.all(jnp.isfinite(factor), axis=(-2, -1), keepdims=True)
        harmless = jnp.broadcast_to(jnp.diag(jnp.arange(1, n + 1, dtype=x.dtype)), x.shape)
        x = symmetrize(jnp.where(inside, harmless, x))
        if self.simplex is not None:
            values, spectrum = eigvalsh(x), self.simplex._replace(axis=-1)
            level = spectrum.threshold(values, jnp.zeros_like(values), spectrum.totals(values))
            x = x - level[..., None] * identity_like(x)
        clipped = apply_to_spectrum(lambda values: jnp.where(values > 0, values, 0), x)
        return jnp.where(inside, linear, clipped)

    def admits(self, x: Array) -> Any:
        noise = rounding.SIGNIFICANT * rounding.epsilon(x) * outer(jnp.sqrt(diagonal_of(x)))
        valid = jnp.all(jnp.abs(x - x.mT) <= noise) & _is_definite(x + noise * identity_like(x))
        if self.simplex is None:
            return valid
        return valid & self.simplex._replace(axis=-1).admits(diagonal_of(x))

    def reach(self, x: Array, g: Array, radius: Array | None = None) -> Array:
        g = symmetrize(g)
        if self.simplex is not None:
            g = g - trace(matmul(g, x)) / trace(x) * identity_like(g)
            lowest = eigvalsh(lax.stop_gradient(g))[..., :1, None]
            return jnp.sum(g * x) - jnp.sum(lowest * trace(x))
        if radius is None:
            inwards = jnp.all(eigvalsh(lax.stop_gradient(g)) >= 0)
            return jnp.where(inwards, jnp.sum(g * x), jnp.inf)
        units = outer(jnp.sqrt(diagonal_of(jnp.maximum(radius, x))))
        return jnp.sum(g * x) - jnp.sum(jnp.minimum(eigvalsh(units * g), 0))

    def is_valid(self) -> Any:
        return True

    def is_bounded(self, x: Array) -> Any:
        return self.simplex is not None

    def confines(self, g: Array, weight: Array, margin: Array) -> Any:
        if self.simplex is not None:
            return True
        return _is_definite(symmetrize(g) - g.shape[-1] * margin * identity_like(g))

    def open_sides(self, x: Array) -> tuple[Array, Array]:
        sides = identity_like(x) if self.simplex is None else jnp.zeros_like(x)
        return sides, sides * x

    def cones(self, x: Array) -> list[Cone]:
        return [Semidefinite(x)]

    def inside(self, x: Array, push: Array) -> Array:
        middle = x if self.simplex is None else trace(x) / x.shape[-1]
        return x + push * (middle * identity_like(x) - x)

    def normal(self, x: Array) -> Array | None:
        return None if self.simplex is None else identity_like(x)

    def sum(self, x: Array) -> Array:
        return jnp.sum(x, axis=(-2, -1), keepdims=True)

    def symmetrized(self, x: Array) -> Array:
        return symmetrize(x)

    def restore(self, x: Array, free: Array) -> Array:
        x = symmetrize(x)
        return x if self.simplex is None else x * (self.simplex.totals(x) / trace(x))


def _is_definite(x: Array) -> Array:
    return jnp.all(jnp.isfinite(cholesky(x)))
