"""The Newton model of a linear model, on as few columns as will do."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.linalg import as_dense
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, like
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.columns import Columns
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.hessians import (
    ColumnHessian,
    DenseHessian,
    Hessian,
    ImplicitHessian,
    column_squares,
)
from mirror_polyak_jax.methods.linear.proximal_newton.orthant import (
    Subproblem,
    minimize_over_orthants,
    steepest,
)
from mirror_polyak_jax.problems.linear.model import LinearModel, Position
from mirror_polyak_jax.problems.linear.moments import GRAM_COLUMNS
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


class Prepared(NamedTuple):
    """What depends on the data alone."""

    squares: Array | None = None
    columns: Columns | None = None


def uses_all_columns(problem: LinearModel) -> bool:
    operator, (n, d) = problem.operator, problem.operator.shape
    if problem.outputs:
        return d * math.prod(problem.outputs) <= tuning.ALL_UNKNOWNS_COUPLED
    if d <= tuning.FEW_COLUMNS:
        return True
    once = problem.datafit.loss.traits.quadratic or not has_fast_loops()
    cheap = operator.gram_cost <= (tuning.GRAM_ONCE if once else tuning.GRAM_EACH_STEP)
    return cheap and d <= min(n, GRAM_COLUMNS)


def exact_forcing(x: Array) -> float:
    """For a model that is the objective itself, and so worth solving nearly to rounding."""
    return epsilon(x) ** 0.6


def prepare(problem: LinearModel) -> Prepared:
    operator = problem.operator
    weights = problem.datafit.weigh(jnp.ones_like(problem.penalty.lam, shape=operator.shape[0]))
    if uses_all_columns(problem):
        return Prepared()
    if problem.outputs or not (operator.has_entries and has_fast_loops()):
        return Prepared(squares=operator.column_squares(weights))
    columns = operator.by_columns()
    return Prepared(column_squares(columns, weights, operator.shape[1]), columns)


class NewtonModel:
    """The quadratic model at a position. ``secant`` is added to each row's curvature."""

    def __init__(
        self, problem: LinearModel, position: Position, pulled: Array, secant: Array
    ) -> None:
        self.problem, self.penalty, self.x = problem, problem.penalty, position.x
        self.normal = NormalEquations.at(problem, position.v, secant)
        self.gradient, self.l2 = pulled + self.penalty.l2 * self.x, like(self.penalty.l2, self.x)
        self.threshold = self.penalty.threshold(self.x)
        self.v = position.v

    def minimize(self, forcing: Any, active: Array) -> tuple[Array, Array]:
        """The coefficients, and ``A`` times their change."""
        problem, allowed = self.problem, jnp.ones_like(self.x, bool)
        if uses_all_columns(problem):
            hessian = self._whole_hessian()
            forcing = exact_forcing(self.x) if problem.datafit.loss.traits.quadratic else forcing
        else:
            allowed = self._working_set()
            hessian = self._partial_hessian(allowed)
        model = Subproblem(*(a.ravel() for a in (self.x, self.gradient, self.threshold, allowed)))
        x = minimize_over_orthants(hessian, model, self.penalty.nonnegative, forcing, active)
        x = x.reshape(self.x.shape)
        image = hessian.image if isinstance(hessian, ColumnHessian) else problem.operator.matvec
        return x, image(x - self.x)

    def _product(self, flat: Array) -> Array:
        return self.normal.multiply(flat.reshape(self.x.shape)).ravel()

    def _whole_hessian(self) -> Hessian:
        if self.problem.outputs:
            return DenseHessian(as_dense(self._product, self.x.ravel()))
        return DenseHessian(self.normal.gram() + jnp.diag(self.l2))

    def _partial_hessian(self, allowed: Array) -> Hessian:
        problem, datafit = self.problem, self.problem.datafit
        if (columns := problem.notes.columns) is not None:
            all_ones = datafit.loss.traits.quadratic and datafit.weights is None
            weights = self.normal.weights
            hessian = ColumnHessian(columns, allowed, weights, self.l2, all_ones=all_ones)
            if problem.has_intercept:
                hessian.center()
            return hessian
        diagonal = self.problem.operator.column_squares(self.normal.curvatures)
        return ImplicitHessian(self._product, (diagonal + self.l2).ravel())

    def _working_set(self) -> Array:
        """The support, and the zeros that most want to leave 0."""
        support, n = self.x != 0, self.v.size
        slope = steepest(self.x, self.gradient, self.threshold, self.penalty.nonnegative)
        lengths = jnp.sqrt(self.problem.notes.squares).reshape(-1, *[1] * (self.x.ndim - 1))
        score = jnp.where(support, 0, divide(jnp.abs(slope), lengths, jnp.abs(slope)))
        size = jnp.sum(support, dtype=jnp.int32)
        # With no L2 term, more columns than rows are singular.
        room = jnp.where(self.penalty.lam > 0, size, jnp.minimum(size, (n - size) // 2))
        wanted = jnp.maximum(room, tuning.FEWEST_NEW)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            many = jnp.sum(score > middle, dtype=jnp.int32) > wanted
            return jnp.where(many, middle, ends[0]), jnp.where(many, ends[1], middle)

        top = jnp.max(score)
        return support | (
            score > fori_loop(tuning.BISECTIONS, halve, (jnp.zeros_like(top), top))[0]
        )
