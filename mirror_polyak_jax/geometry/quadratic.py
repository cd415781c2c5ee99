"""A quadratic geometry with a metric of the user's choice."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.numerics import like, matmul
from mirror_polyak_jax.core.spectral import symmetrize
from mirror_polyak_jax.geometry.base import Point, Ray
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box

# A metric that was computed in float32 is symmetric to about this.
_ASYMMETRY = 1e-5


class Quadratic(Euclidean):
    """``h(x) = x' M x / 2``: the Polyak step, preconditioned by ``M``.

    Args:
        metric: A vector is the diagonal of ``M``, and broadcasts against the leaf. A matrix is
            a symmetric positive definite ``M``, which acts on the leaf's first axis.
        scale: A positive factor on ``h``.
        constraint: A ``Box``, with a diagonal metric only.

    >>> float(mp.Quadratic(jnp.array([2.0, 8.0])).divergence(jnp.ones(2), jnp.zeros(2)))
    5.0
    """

    _supports = (Box,)

    def __init__(
        self, metric: ArrayLike, *, scale: ArrayLike = 1.0, constraint: ConvexSet | None = None
    ) -> None:
        super().__init__(scale=scale, constraint=constraint)
        metric = checks.as_numbers("metric", metric)
        self.diagonal: Any = None
        self.factor: Any = None
        if np.ndim(metric) < 2:
            self.diagonal = checks.positive("metric", metric, scalar=False)
            return
        if np.ndim(metric) > 2 or np.shape(metric)[0] != np.shape(metric)[1]:
            raise ValueError(f"metric must be a vector or a square matrix, got {np.shape(metric)}.")
        if constraint is not None:
            raise ValueError("constraint: a full metric has no tractable projection onto a Box.")
        matrix = jnp.asarray(metric, float)
        symmetric = jnp.max(jnp.abs(matrix - matrix.T)) <= _ASYMMETRY * jnp.max(jnp.abs(matrix))
        self.factor = jnp.where(symmetric, cholesky(symmetrize(matrix)), jnp.nan)
        checks.require(self.is_valid(), "metric must be symmetric and positive definite.")

    def h(self, x: Array) -> Array:
        return jnp.sum(x * self._multiply(x)) / 2

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(u * self._solve(u)) / 2

    def to_dual(self, x: Array) -> Array:
        return self._multiply(x)

    def to_primal(self, u: Array) -> Array:
        return self._solve(u)

    def _multiply(self, x: Array) -> Array:
        if self.factor is None:
            return like(self.diagonal, x) * x
        factor = self.factor.astype(x.dtype)
        return matmul(factor, matmul(factor.T, x.reshape(len(factor), -1))).reshape(x.shape)

    def _solve(self, u: Array) -> Array:
        if self.factor is None:
            return u / like(self.diagonal, u)
        factor = self.factor.astype(u.dtype)
        halfway = solve_triangular(factor, u.reshape(len(factor), -1))
        return solve_triangular(factor, halfway, transpose=True).reshape(u.shape)

    def squared_dual_norm(self, g: Array) -> Array:
        return jnp.sum(g * self._solve(g))

    @property
    def is_separable(self) -> bool:
        return self.factor is None

    def is_valid(self) -> Any:
        diagonal = self.diagonal if self.factor is None else jnp.diagonal(self.factor)
        return super().is_valid() & checks.is_positive(diagonal)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        super().check_shape(shape)
        if self.factor is None:
            checks.require_broadcast("metric", self.diagonal, shape)
        elif shape[:1] != self.factor.shape[:1]:
            raise ValueError(f"metric has shape {self.factor.shape}, but the leaf has {shape}.")

    def ray(self, point: Point, g: Array) -> Ray:
        return self._ray_along(point.x, g, self.to_primal(g))
