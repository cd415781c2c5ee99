"""Maps on symmetric positive definite matrices. Leading axes are a batch of matrices."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.factorizations import cholesky, eigvalsh, inverse, solve_triangular
from mirror_polyak_jax.core.numerics import clamp, divide, matmul
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.core.spectral import apply_to_spectrum, identity_like, symmetrize, trace
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray, cancellation
from mirror_polyak_jax.geometry.burg import log_barrier_gap, shrink_factor
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.semidefinite import PositiveSemidefinite
from mirror_polyak_jax.geometry.sets.simplex import Simplex


def _top(values: Array) -> Array:
    return lax.stop_gradient(jnp.max(values, axis=-1, keepdims=True))


def _resolvable(values: Array) -> Array:
    """Lifts eigenvalues that the rounding of the matrix's entries could make negative."""
    floor = rounding.FORMULA * math.sqrt(values.shape[-1]) * epsilon(values) * _top(values)
    return clamp(values, jnp.maximum(floor, smallest_positive(values.dtype)), jnp.inf)


class _MatrixMap(Geometry):
    domain = "symmetric positive definite matrices"
    is_cone = True

    def region(self, x: Array) -> ConvexSet:
        return PositiveSemidefinite(
            self.constraint if isinstance(self.constraint, Simplex) else None
        )

    def check_shape(self, shape: tuple[int, ...]) -> None:
        checks.require_broadcast("L1 weight", 0 if self.l1 is None else self.l1, shape)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise ValueError(f"{type(self).__name__} needs square matrices, got shape {shape}.")

    def contains(self, x: Array) -> Any:
        # A computed inverse is symmetric only to its condition number times eps.
        symmetric = jnp.max(jnp.abs(x - x.mT)) <= epsilon(x) ** 0.5 * jnp.max(jnp.abs(x))
        return symmetric & jnp.all(eigvalsh(x) > 0)

    def update_to(self, x: Array, target: Array) -> Array:
        old = x.astype(target.dtype)
        # Rounding the update and the sum moves each eigenvalue by less than this.
        size = jnp.max(jnp.abs(old) + jnp.abs(target), axis=(-2, -1), keepdims=True)
        norm = size * jnp.linalg.norm(
            divide(jnp.abs(old) + jnp.abs(target), size), axis=(-2, -1), keepdims=True
        )
        lowest = eigvalsh(target)[..., :1, None]
        lift = lax.stop_gradient(jnp.maximum(rounding.OPERATION * epsilon(x) * norm - lowest, 0))
        return super().update_to(x, target + lift * identity_like(target))

    def prox(self, x: Array, stepsize: Array) -> Array:
        return self.region(x).nearest(x)


class LogDet(_MatrixMap):
    """``h(X) = -log det X`` on symmetric positive definite matrices: the matrix Burg entropy.

    Takes ``scale``. A step costs a few factorisations, however many trials its size takes.

    >>> print(mp.LogDet().to_dual(2 * jnp.eye(1)))
    [[-0.5]]
    """

    def h(self, x: Array) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.diagonal(cholesky(symmetrize(x)), axis1=-2, axis2=-1)))

    def h_conjugate(self, u: Array) -> Array:
        return LogDet.h(self, -u) - math.prod(u.shape[:-1])

    def to_dual(self, x: Array) -> Array:
        return -symmetrize(inverse(x))

    def to_primal(self, u: Array) -> Array:
        return LogDet.to_dual(self, u)

    @property
    def keeps_dual(self) -> bool:
        return False

    def _divergence(self, x: Array, y: Array) -> Array:
        factor = cholesky(symmetrize(y))
        ratio = solve_triangular(factor, solve_triangular(factor, x).mT)
        return jnp.sum(log_barrier_gap(eigvalsh(ratio)))

    def place(self, x: Array, u: Array | None = None) -> Point:
        # Only a matrix at the edge of the cone is rebuilt: that rounds its small entries away.
        x = symmetrize(x)
        fixed = lax.stop_gradient(x)
        margin = rounding.FORMULA * x.shape[-1] * epsilon(x) * fixed * identity_like(x)
        factor = cholesky(fixed - margin)
        definite = jnp.all(jnp.isfinite(factor), axis=(-2, -1), keepdims=True)
        return Point(jnp.where(definite, x, apply_to_spectrum(_resolvable, x)), None)

    def ray(self, point: Point, g: Array) -> Ray:
        # With X = L L', the step is Burg's on the eigenvalues of L' G L.
        factor = cholesky(symmetrize(point.x))
        whitened = symmetrize(matmul(factor.mT, matmul(symmetrize(g), factor)))
        rates = eigvalsh(whitened)

        def land(a: Array) -> Point:
            shrunk = apply_to_spectrum(shrink_factor, a * whitened)
            return self.place(matmul(factor, matmul(shrunk, factor.mT)))

        return Ray(
            decrease=lambda a: jnp.sum(rates * (a * rates * shrink_factor(a * rates))),
            land=land,
            reach=jnp.where(jnp.all(rates >= 0), jnp.sum(rates), jnp.inf),
            limit=divide(1, jnp.max(-rates), jnp.inf),
        )


class VonNeumann(_MatrixMap):
    """``h(X) = tr(X log X - X)`` on symmetric positive definite matrices: the matrix entropy.

    Takes ``scale``, and ``constraint=Simplex()`` for unit trace (``Simplex(t)`` for trace ``t``).
    Each trial of the step size costs an eigendecomposition.

    >>> print(mp.VonNeumann(constraint=mp.Simplex()).project(jnp.eye(2)).round(2))
    [[0.5 0. ]
     [0.  0.5]]
    """

    _supports = (Simplex,)
    is_logarithmic = True

    def h(self, x: Array) -> Array:
        values = eigvalsh(x)
        # A singular matrix is in the domain, whichever way its zero eigenvalues round.
        values = jnp.where(values < -(epsilon(x) ** 0.5) * _top(values), values, abs(values))
        return jnp.sum(xlogy(values, values) - values)

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(jnp.exp(eigvalsh(u)))

    def to_dual(self, x: Array) -> Array:
        return apply_to_spectrum(lambda values: jnp.log(_resolvable(values)), x)

    def to_primal(self, u: Array) -> Array:
        return apply_to_spectrum(lambda values: _resolvable(jnp.exp(values)), u)

    def squared_dual_norm(self, g: Array) -> Array:
        if not isinstance(self.constraint, Simplex):
            return super().squared_dual_norm(g)
        return self.constraint.totals(g) * jnp.sum(_top(eigvalsh(g) ** 2))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        super().check_shape(shape)
        if self.constraint is not None and self.constraint.axis is not None:
            raise ValueError(
                "constraint: with VonNeumann, Simplex fixes the trace and has no axis."
            )

    def _primal_on_constraint(self, u: Array) -> Array:
        if not isinstance(self.constraint, Simplex):
            return self.to_primal(u)
        x = apply_to_spectrum(lambda values: _resolvable(jnp.exp(values - _top(values))), u)
        return x * (self.constraint.totals(x) / trace(x))

    def place(self, x: Array, u: Array | None = None) -> Point:
        u = self.to_dual(x) if u is None else u
        x = self._primal_on_constraint(u)
        # An eigenvalue far below the rest would cost them their digits.
        depth = 2 * math.log(epsilon(u))
        if isinstance(self.constraint, Simplex):
            u = apply_to_spectrum(lambda v: clamp(v - _top(v), depth, jnp.inf), u)
            mass = jnp.sum(jnp.exp(eigvalsh(u)), axis=-1)[..., None, None]
            return Point(x, u - jnp.log(mass / self.constraint.totals(u)) * identity_like(u))
        return Point(x, apply_to_spectrum(lambda v: clamp(v, _top(v) + depth, jnp.inf), u))

    def ray(self, point: Point, g: Array) -> Ray:
        x, u = point
        assert u is not None
        g = symmetrize(g)
        if self.constraint is not None:
            g = g - trace(matmul(g, x)) / trace(x) * identity_like(g)
        return Ray(
            decrease=lambda a: jnp.sum(g * (x - self._primal_on_constraint(u - a * g))),
            land=lambda a: self.place(x, u - a * g),
            reach=self.reach(point, g),
            noise=rounding.SUM * cancellation(x, g),
        )
