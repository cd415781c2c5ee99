"""The Newton direction for data so large that no square matrix fits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, mean_log
from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.methods.linear.exact_cuts.base import Preconditioner, Request
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


class _Built(NamedTuple):
    v: Array
    scaling: Array
    steps: Array


class Krylov(Preconditioner):
    """Conjugate gradients on products with the Hessian, which cost less than steps do.

    Wide data with one output first gets a fixed scaling alone. Its steps are then those of
    nonlinear conjugate gradients, which win unless the curvature goes on changing.
    """

    def __init__(self, problem: LinearModel) -> None:
        super().__init__(problem)
        self.is_fixed = self.n <= self.d and not problem.outputs

    @property
    def is_newton(self) -> bool:
        return False

    def build_cost(self, *, first: bool = False, exact: bool = False) -> float:
        return 0.0

    def empty(self) -> Any:
        scaling = jnp.zeros(self.d, self.dtype)
        return _Built(self.problem.zeros(self.n), scaling, jnp.zeros((), jnp.int32))

    def build(self, previous: Any, request: Request) -> Any:
        curvature = NormalEquations.at(self.problem, request.v).weights
        if self.n > self.d:
            scaling = 1 / (self.operator.column_squares(curvature) + self.l2)
        else:
            scaling = run_if(request.first, lambda _: self._for_wide(curvature), previous.scaling)
        return _Built(request.v, scaling, previous.steps + 1)

    def _for_wide(self, curvature: Array) -> Array:
        """Most eigenvalues equal ``lam``, and scaling spreads them.

        That pays only where the diagonal explains the large ones. It does for a column in far
        larger units, and does not for columns that rise together, as word counts do.
        """
        squares = self.operator.typical_squares(self.dtype)
        diagonal = self.operator.column_squares(curvature)
        scaled = squares > tuning.LARGE_UNITS * jnp.exp(mean_log(squares))
        scaled |= self._correlation(curvature, diagonal) < tuning.CORRELATED
        return 1 / (self.l2 + jnp.where(scaled, tuning.SHARE * diagonal, 0))

    def _correlation(self, curvature: Array, diagonal: Array) -> Array:
        """The variance of the sum of the scaled columns, over what independent ones would give."""
        scale = divide(jnp.sqrt(diagonal), diagonal + self.l2)
        total = self.operator.matvec(scale)
        total -= divide(dot(curvature, total), jnp.sum(curvature))
        return divide(dot(curvature, total**2), dot(diagonal, scale**2))

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        if not self.is_fixed:
            return self._solve(built, g, forcing)
        late = built.steps > tuning.PLAIN_STEPS
        return run_if(late, lambda _: self._solve(built, g, forcing), built.scaling * g)

    def _solve(self, built: _Built, g: Array, forcing: Array) -> Array:
        normal = NormalEquations.at(self.problem, built.v)
        return normal.solve_by_products(g, built.scaling, forcing, tuning.MOST_CG_ITERATIONS)
