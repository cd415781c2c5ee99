"""Approximate inverse Hessians for ``ExactCuts``, chosen from the shape and cost of the problem.

They only suggest a direction, so a stale or poor one costs steps and never accuracy.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.loops import fori_loop, run_if
from mirror_polyak_jax.core.numerics import divide, dot, like, materialize, matmul, mean_log
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import GEMM_SPEEDUP, weighted_gram
from mirror_polyak_jax.methods.linear.exact_cuts import tuning
from mirror_polyak_jax.methods.linear.exact_cuts.base import Preconditioner, Request
from mirror_polyak_jax.methods.linear.exact_cuts.large import Krylov
from mirror_polyak_jax.methods.linear.exact_cuts.row_sampling import RowSample, score_rows
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations

_FLOAT32_EPSILON = float(np.finfo(np.float32).eps)


def _no_factor(size: int, dtype: Any) -> tuple[Array, Array]:
    return jnp.zeros((size, size), dtype), jnp.zeros(size, dtype)


def _cholesky_cost(size: int) -> float:
    return size**3 / (3 * GEMM_SPEEDUP) + tuning.CHOLESKY_OVERHEAD * size**2


class Hessian(Preconditioner):
    """``A' D A + lam I``, shared by all outputs: the Newton direction, for tall data.

    Where that is costly, a rough version comes first: in float32, and from a sample of the rows.
    """

    rows_per_column = tuning.SAMPLED_ROWS

    def __init__(self, problem: LinearModel) -> None:
        super().__init__(problem)
        wanted = int(max(self.rows_per_column * self.d, self.step_cost / (self.blocks * self.d**2)))
        self.rows = min(
            self.n if self.n <= tuning.WORTH_SAMPLING * wanted else wanted, self.operator.most_rows
        )
        worth_it = (
            tuning.ROUGH_QUADRATIC if problem.datafit.loss.traits.quadratic else 1
        ) * self.step_cost
        self.has_rough_version = (
            self.rows >= min(self.n, tuning.FEWEST_SAMPLED_ROWS * self.d)
            and self.build_cost(exact=True) > worth_it
            and problem.moments is None
            and (self.rows < self.n or self.dtype != jnp.float32)
        )

    @property
    def is_cheap(self) -> bool:
        return self.is_newton and self.build_cost(exact=True) <= self.step_cost

    @property
    def blocks(self) -> int:
        return 1

    @property
    def size(self) -> int:
        return self.d

    def build_cost(self, *, first: bool = False, exact: bool = False) -> float:
        gram = self.operator.gram_cost() if self.problem.moments is None else 0
        if self.has_rough_version and not exact:
            gram = (
                self.rows
                * self.d
                * (self.d / GEMM_SPEEDUP / tuning.FLOAT32_SPEEDUP + tuning.GATHER_COST)
            )
        return self.blocks * gram + _cholesky_cost(self.size)

    def empty(self) -> Any:
        samples = self.has_rough_version and self.rows < self.n
        memory = (jnp.zeros(self.n, self.dtype),) * 2 if samples else None
        return _no_factor(self.size, self.dtype), memory

    def build(self, previous: Any, request: Request) -> Any:
        v, normal = request.v, NormalEquations.at(self.problem, request.v)
        curvature = normal.weights
        scores, memory = None, previous[1]
        if not self.has_rough_version:
            return factorize(self.matrix(v, None), epsilon(v)), None
        if memory is not None:
            scores, memory = score_rows(
                self.operator,
                self.l2,
                memory,
                curvature,
                request.last_image,
                request.first,
            )
        matrix = run_if(
            ~request.exact,
            lambda _: self.matrix(v, RowSample(scores, self.rows)),
            previous[0][0],
        )
        matrix = run_if(request.exact, lambda _: self.matrix(v, None), matrix)
        return factorize(matrix, jnp.where(request.exact, epsilon(v), _FLOAT32_EPSILON)), memory

    def sampled_rows(self, sample: RowSample, curvature: Array) -> Array:
        """With an intercept, less their own mean, which takes no pass over all of A."""
        rows, weights = sample.rows(self.operator), sample.weights(curvature)
        mean = matmul(divide(weights, jnp.sum(weights)), rows)
        return rows - mean[None, :] if self.problem.has_intercept else rows

    def matrix(self, v: Array, sample: RowSample | None) -> Array:
        normal = NormalEquations.at(self.problem, v)
        curvature = normal.weights
        if sample is None:
            gram = normal.gram()
        else:
            roots = materialize(jnp.sqrt(sample.weights(curvature)))
            rows = (self.sampled_rows(sample, curvature) * roots[:, None]).astype(jnp.float32)
            gram = matmul(rows.T, rows).astype(self.dtype)
        return gram + jnp.diag(self.l2)

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        return solve_factored(built[0], g)


class CoupledHessian(Hessian):
    """The whole Hessian of a loss that couples its outputs, with a block for each pair of them."""

    rows_per_column = tuning.SAMPLED_ROWS_COUPLED

    @property
    def blocks(self) -> int:
        return self.outputs * (self.outputs + 1) // 2

    @property
    def is_newton(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return self.d + self.problem.has_intercept

    @property
    def size(self) -> int:
        return self.width * self.outputs

    def matrix(self, v: Array, sample: RowSample | None) -> Array:
        """The upper triangle, which is all that the factorisation reads."""
        normal = NormalEquations.at(self.problem, v)
        hessian, curvature, center = normal.bend, normal.weights, None if sample else normal.center
        if sample is not None:
            rows = self.sampled_rows(sample, curvature).astype(jnp.float32)
            rows = jnp.pad(rows, ((0, 0), (0, self.width - self.d)), constant_values=1)

        def block_for(weights: Array) -> Array:
            if sample is not None:
                return weighted_gram(rows, weights.astype(rows.dtype), None).astype(self.dtype)
            block = self.operator.gram(weights, center)
            if center is None:
                return block
            total = jnp.sum(weights)
            border = (self.operator.rmatvec(weights) - center * total)[:, None]
            return jnp.block([[block, border], [border.T, total.reshape(1, 1)]])

        def fill_column(column: Array, matrix: Array) -> Array:
            weights = hessian(like(jax.nn.one_hot(column, self.outputs), v)).T
            weights = weights if sample is None else sample.weights(weights)

            def fill(row: Array, matrix: Array) -> Array:
                corner = row * self.width, column * self.width
                return lax.dynamic_update_slice(matrix, block_for(weights[row]), corner)

            return fori_loop(column + 1, fill, matrix)

        matrix = fori_loop(self.outputs, fill_column, _no_factor(self.size, self.dtype)[0])
        penalised = np.tile(np.arange(self.width) < self.d, self.outputs)
        # Shifting all intercepts alike may change nothing, so they get a little ridge too.
        free = epsilon(v) ** 0.5 * jnp.diagonal(matrix)
        return matrix + jnp.diag(
            jnp.where(
                penalised, jnp.tile(jnp.pad(self.l2, (0, self.width - self.d)), self.outputs), free
            )
        )

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        padded = jnp.pad(g, ((0, self.width - self.d), (0, 0)))
        return solve_factored(built[0], padded.T.reshape(-1)).reshape(self.outputs, -1).T[: self.d]


class _KernelMatrix(NamedTuple):
    matrix: Array
    inverse_penalty: Array


class Kernel(Preconditioner):
    """The Newton direction through the ``n x n`` matrix ``A A'`` (Woodbury), for wide data."""

    def build_cost(self, *, first: bool = False, exact: bool = False) -> float:
        return first * self.operator.gram_cost(transposed=True) + _cholesky_cost(self.n)

    def empty(self) -> Any:
        factor, vector = _no_factor(self.n, self.dtype)
        kernel = _KernelMatrix(factor, jnp.zeros(self.d, self.dtype))
        return kernel, vector, jnp.ones((), self.dtype), vector, (factor.ravel(), vector)

    def build(self, previous: Any, request: Request) -> Any:
        normal, eps = NormalEquations.at(self.problem, request.v), epsilon(request.v)
        curvature = normal.weights

        def form(_: _KernelMatrix) -> _KernelMatrix:
            # Woodbury's subtraction keeps no digits where lam is lost against the curvature. So a
            # column that towers over the typical one is given a larger penalty than the rest.
            floors = rounding.SIGNIFICANT * eps * self.operator.column_squares(curvature)
            typical = jnp.exp(mean_log(floors))
            common = jnp.maximum(jnp.min(self.l2), self.d * typical)
            inverse_penalty = common / jnp.maximum(jnp.maximum(common, self.l2), floors)
            return _KernelMatrix(self.operator.kernel(inverse_penalty), inverse_penalty)

        kernel = run_if(request.first, form, previous[0])
        trace = dot(curvature, jnp.diagonal(kernel.matrix))
        ridge = jnp.maximum(jnp.min(self.l2), rounding.SUM * eps * trace)
        upper, scale = factor = normal.factor_rows(kernel.matrix / ridge)
        ones = solve_factored(factor, jnp.sqrt(curvature))
        # Kept as a matrix, XLA would change its layout at every step, used or not.
        return kernel, curvature, ridge, ones, (upper.ravel(), scale)

    def apply(self, built: Any, g: Array, forcing: Array) -> Array:
        kernel, curvature, ridge, ones, (upper, scale) = built
        ridge = (ridge / kernel.inverse_penalty).reshape((-1,) + (1,) * (g.ndim - 1))
        normal = NormalEquations.weighted(
            self.operator, curvature, ridge, self.problem.has_intercept
        )
        invert = normal.row_solver((upper.reshape(self.n, self.n), scale))
        return -normal.in_rows(invert, ones, g, 0, 0).x


def choose_preconditioner(problem: LinearModel) -> Preconditioner:
    (n, d), operator = problem.operator.shape, problem.operator
    largest = math.isqrt(max(operator.stored, tuning.FREE_ENTRIES))
    if problem.datafit.couples_outputs and (d + 1) * math.prod(problem.outputs) <= largest:
        return CoupledHessian(problem)
    # A A' pairs every row with every other, which would gather a sharded A.
    if d > max(n, tuning.FEWEST_KERNEL_COLUMNS) and n <= largest and not operator.is_distributed:
        return Kernel(problem)
    if d <= largest:
        return Hessian(problem)
    return Krylov(problem)
