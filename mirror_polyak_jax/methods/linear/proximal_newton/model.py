"""The Newton model of a linear model, on as few columns as will do."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.linalg import as_dense
from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.hessians import (
    ColumnHessian,
    DenseHessian,
    Hessian,
)
from mirror_polyak_jax.methods.linear.proximal_newton.orthant import (
    Subproblem,
    minimize_over_orthants,
    steepest,
)
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.normal_equations import NormalEquations


def uses_all_columns(problem: LinearModel) -> bool:
    operator, (n, d) = problem.operator, problem.operator.shape
    if problem.outputs:
        return d * math.prod(problem.outputs) <= tuning.ALL_UNKNOWNS_COUPLED
    if d <= tuning.FEW_COLUMNS:
        return True
    once = problem.datafit.loss.traits.quadratic or not has_fast_loops()
    cheap = operator.gram_cost <= (tuning.GRAM_ONCE if once else tuning.GRAM_EACH_STEP)
    return cheap and d <= min(n, tuning.GRAM_COLUMNS)


def exact_forcing(x: Array) -> float:
    """For a model that is the objective itself, and so worth solving nearly to rounding."""
    return epsilon(x) ** 0.6


def minimize_model(
    problem: LinearModel,
    normal: NormalEquations,
    x: Array,
    gradient: Array,
    forcing: Any,
    active: Array,
) -> tuple[Array, Array]:
    """The coefficients that minimise the model at ``x``, and ``A`` times their change."""
    penalty, operator = problem.penalty, problem.operator
    threshold, l2, image = penalty.threshold(x), like(penalty.l2, x), operator.matvec
    # The working set: the support, and the zeros that want to leave 0.
    allowed = (x != 0) | (steepest(x, gradient, threshold, penalty.nonnegative) != 0)

    def product(flat: Array) -> Array:
        return normal.multiply(flat.reshape(x.shape)).ravel()

    hessian: Hessian
    if uses_all_columns(problem):
        allowed = jnp.ones_like(allowed)
        forcing = exact_forcing(x) if problem.datafit.loss.traits.quadratic else forcing
        matrix = as_dense(product, x.ravel()) if problem.outputs else normal.gram() + jnp.diag(l2)
        hessian = DenseHessian(matrix)
    elif problem.notes is None:
        hessian = Hessian(product, (operator.column_squares(normal.curvatures) + l2).ravel())
    else:
        hessian = ColumnHessian(problem.notes, allowed, normal.weights, l2)
        image = hessian.image
        if problem.has_intercept:
            hessian.center()
    model = Subproblem(*(a.ravel() for a in (x, gradient, threshold, allowed)))
    new = minimize_over_orthants(hessian, model, penalty.nonnegative, forcing, active)
    return new.reshape(x.shape), image(new.reshape(x.shape) - x)
