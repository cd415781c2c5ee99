"""The Hessian of a linear model with one output, which is one Gram matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.problems.base import Curvature

# In wide data, only columns with this many times the mean curvature are scaled.
_OUTLIER = 4


def gram_curvature(model: Any) -> Curvature:
    """For ``w = (x, intercept)``, and a penalty whose smooth part is ``sum(l2 x^2) / 2``."""
    operator, datafit, lam = model.operator, model.datafit, model.penalty.l2
    n, d = operator.shape

    def predictions(w: Array) -> Array:
        return model.predictions(w[:d], w[d] if model.has_intercept else None)

    def row_curvatures(w: Array) -> Array:
        return datafit.hessian(predictions(w))(jnp.ones_like(w, shape=n))

    def pull_back(y: Array, w: Array) -> Array:
        pulled = operator.rmatvec(y) + lam * w[:d]
        return jnp.append(pulled, jnp.sum(y)) if model.has_intercept else pulled

    def linearize(w: Array) -> tuple[Array, Callable[[Array], Array]]:
        weights = row_curvatures(w)

        def product(dw: Array) -> Array:
            dz = operator.matvec(dw[:d])
            return pull_back(weights * (dz + dw[d] if model.has_intercept else dz), dw)

        return pull_back(datafit.gradient(predictions(w)), w), product

    def matrix(w: Array) -> Array:
        weights = row_curvatures(w)
        gram = operator.gram(weights, None) + jnp.diag(like(lam, w[:d]))
        if not model.has_intercept:
            return gram
        border = pull_back(weights, jnp.zeros_like(w))
        return jnp.block([[gram, border[:-1, None]], [border[None, :]]])

    def diagonal(w: Array) -> Array:
        weights = row_curvatures(w)
        diagonal = operator.column_squares(weights) + lam
        if model.penalty.is_ridge and 2 * n < d:
            # Most eigenvalues equal lam, a cluster that scaling would spread.
            diagonal = jnp.maximum(diagonal, _OUTLIER * jnp.mean(diagonal))
        return jnp.append(diagonal, jnp.sum(weights)) if model.has_intercept else diagonal

    return Curvature(linearize, matrix, diagonal)
