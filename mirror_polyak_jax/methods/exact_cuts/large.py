"""Preconditioners for data so large that no square matrix fits."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import conjugate_gradients
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, like, mean_log
from mirror_polyak_jax.methods.exact_cuts import tuning
from mirror_polyak_jax.methods.exact_cuts.base import Preconditioner, Request
from mirror_polyak_jax.problems.linear.intercept import intercept_solver


class Units(Preconditioner):
    """For large wide data: a fixed scaling, so steps are those of nonlinear conjugate gradients.

    Most eigenvalues equal ``lam``, and scaling spreads them. That pays only where the diagonal
    explains the large ones, which it does not for columns that rise together, as word counts do.
    """

    is_fixed = True

    @property
    def is_newton(self) -> bool:
        return False

    def build_cost(self, *, first: bool = False, exact: bool = False) -> float:
        return 0.0

    def empty(self) -> Any:
        return jnp.zeros(self.d, self.dtype)

    def build(self, previous: Any, request: Request) -> Any:
        def inverse_diagonal(_: Array) -> Array:
            curvature = self.row_curvature(request.v)
            diagonal = self.operator.column_squares(curvature)
            squares = self.operator.typical_squares(self.dtype)
            scaled = squares > tuning.LARGE_UNITS * jnp.exp(mean_log(squares))
            scaled |= self._correlation(curvature, diagonal) < tuning.CORRELATED
            return 1 / (self.l2 + jnp.where(scaled, tuning.SHARE * diagonal, 0))

        return run_if(request.first, inverse_diagonal, previous)

    def _correlation(self, curvature: Array, diagonal: Array) -> Array:
        """The variance of the sum of the scaled columns, over what independent ones would give."""
        scale = divide(jnp.sqrt(diagonal), diagonal + self.l2)
        total = self.operator.matvec(scale)
        total -= divide(dot(curvature, total), jnp.sum(curvature))
        return divide(dot(curvature, total**2), dot(diagonal, scale**2))

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        return built.reshape((-1,) + (1,) * (g.ndim - 1)) * g


class Krylov(Units):
    """Conjugate gradients on products with the Hessian, which cost less than steps do."""

    is_fixed = False

    def empty(self) -> Any:
        return self.problem.zeros(self.n), super().empty()

    def build(self, previous: Any, request: Request) -> Any:
        if self.n <= self.d:
            return request.v, super().build(previous[1], request)
        diagonal = self.operator.column_squares(self.row_curvature(request.v))
        return request.v, 1 / (diagonal + self.l2)

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        datafit, v = self.problem.datafit, built[0]
        scale, hessian = jnp.sqrt(built[1]).reshape((-1,) + (1,) * (g.ndim - 1)), datafit.hessian(v)
        solve = intercept_solver(datafit, v, datafit.gradient(v))

        def product(y: Array) -> Array:
            image = self.operator.matvec(scale * y)
            if self.problem.has_intercept:
                image -= like(solve(jnp.sum(hessian(image), axis=0)), image)
            pulled = self.operator.rmatvec(hessian(image))
            return scale * (pulled + self.problem.penalty.l2 * scale * y)

        limits = forcing, tuning.MOST_CG_ITERATIONS, jnp.ones((), bool)
        return scale * conjugate_gradients(product, scale * g, *limits)[0]
