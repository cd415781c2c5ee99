"""The optimality conditions of a linear model, which its derivatives come from."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.problems.base import Answer, Block, Curvature

# In wide data, only columns with this many times the mean curvature are scaled.
_OUTLIER = 4
# The most unknowns for which derivatives go through a user's conjugate.
_MOST_DUAL_CONDITIONS = 2048

Variables = tuple[Array, Array | None]


def optimality_block(model: Any, answer: Answer) -> Block:
    if has_dual_conditions(model):
        return _dual_block(model, answer)

    def objective(variables: Variables) -> Array:
        value = model.smooth_value(variables)
        if variables[1] is not None and model.datafit.loss.traits.ignores_shifts:
            # Any shift of the intercepts is optimal. Solutions have them sum to zero.
            value += lax.stop_gradient(value) * jnp.sum(variables[1]) ** 2
        return value

    is_gram = not model.outputs and model.penalty.is_elastic_net
    curvature = _gram_curvature(model, answer.intercept is not None) if is_gram else None
    return Block((answer.x, answer.intercept), model.primal_maps, objective, curvature=curvature)


def has_dual_conditions(model: Any) -> bool:
    """A user's penalty may have kinks, but its conjugate has none. That system is dense."""
    size = model.operator.shape[1] * math.prod(model.outputs)
    return not model.penalty.is_elastic_net and size <= _MOST_DUAL_CONDITIONS


def _dual_block(model: Any, answer: Answer) -> Block:
    """``u + A'y = 0`` and ``sum(y) = 0``, where ``x = grad p*(u)``."""
    operator, datafit, penalty = model.operator, model.datafit, model.penalty

    def lagrangian(variables: Variables) -> Array:
        (u, intercept), x = variables, penalty.maximizer(variables[0])
        loss = datafit.value(model.predictions(x, intercept))
        return loss + jnp.sum(u * x) - penalty.conjugate(u)

    def field(variables: Variables) -> Variables:
        u, intercept = variables
        y = datafit.gradient(model.predictions(penalty.maximizer(u), intercept))
        if intercept is None:
            return u + operator.rmatvec(y), None
        gauge = jnp.sum(intercept) * datafit.loss.traits.ignores_shifts
        return u + operator.rmatvec(y), jnp.sum(y, axis=0) + gauge

    variables = -operator.rmatvec(answer.dual), answer.intercept
    return Block(variables, [Euclidean()] * len(model.primal_maps), lagrangian, field)


def _gram_curvature(model: Any, intercept: bool) -> Curvature:
    """For ``w = (x, intercept)``, and a penalty whose smooth part is ``sum(l2 x^2) / 2``."""
    operator, datafit, lam = model.operator, model.datafit, model.penalty.l2
    n, d = operator.shape

    def predictions(w: Array) -> Array:
        return model.predictions(w[:d], w[d] if intercept else None)

    def row_curvatures(w: Array) -> Array:
        return datafit.hessian(predictions(w))(jnp.ones_like(w, shape=n))

    def pull_back(y: Array, w: Array) -> Array:
        pulled = operator.rmatvec(y) + lam * w[:d]
        return jnp.append(pulled, jnp.sum(y)) if intercept else pulled

    def linearize(w: Array) -> tuple[Array, Callable[[Array], Array]]:
        weights = row_curvatures(w)

        def product(dw: Array) -> Array:
            dz = operator.matvec(dw[:d])
            return pull_back(weights * (dz + dw[d] if intercept else dz), dw)

        return pull_back(datafit.gradient(predictions(w)), w), product

    def matrix(w: Array) -> Array:
        weights = row_curvatures(w)
        gram = operator.gram(weights, None) + jnp.diag(like(lam, w[:d]))
        if not intercept:
            return gram
        border = pull_back(weights, jnp.zeros_like(w))
        return jnp.block([[gram, border[:-1, None]], [border[None, :]]])

    def diagonal(w: Array) -> Array:
        weights = row_curvatures(w)
        diagonal = operator.column_squares(weights) + lam
        if model.penalty.is_ridge and 2 * n < d:
            # Most eigenvalues equal lam, a cluster that scaling would spread.
            diagonal = jnp.maximum(diagonal, _OUTLIER * jnp.mean(diagonal))
        return jnp.append(diagonal, jnp.sum(weights)) if intercept else diagonal

    return Curvature(linearize, matrix, diagonal)
