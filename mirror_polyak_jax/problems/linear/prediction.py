"""A fitted linear model's mean on new rows."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import like, matmul
from mirror_polyak_jax.data.arrays import as_array, as_offset
from mirror_polyak_jax.data.frames import column_names, in_column_order
from mirror_polyak_jax.data.matrices import as_matrix, as_operator
from mirror_polyak_jax.solution import Solution


def predict(model: Any, solution: Solution, A: Any, offset: Any) -> Array:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must come from mp.solve, got {type(solution).__name__}.")
    shape, found = (model.operator.shape[1], *model.outputs), jnp.shape(solution.x)
    if found[-len(shape) :] != shape or (solution.intercept is not None) != model.has_intercept:
        raise ValueError(
            f"solution is of another problem: this one has x of shape {shape}, "
            f"{'an' if model.has_intercept else 'no'} intercept, and got x of shape {found}."
        )
    rows = A if hasattr(A, "shape") else as_array("A", A)
    is_row, dtype = len(rows.shape) == 1, jnp.result_type(solution.x)
    matrix = as_matrix(as_array("A", rows)[None] if is_row else rows)
    if matrix.shape[1] != shape[0]:
        raise ValueError(f"A has {matrix.shape[1]} columns, but the model has {shape[0]}.")
    matrix = in_column_order("A", matrix, column_names(A), model.columns)
    operator, origin = as_operator(matrix, dtype, centred=model.has_intercept)
    if offset is not None:
        offset = jnp.asarray(as_offset(offset, matrix.shape[0], model.outputs), dtype)
    elif model.has_offset:
        warnings.warn(
            "The model was fitted with an offset, and these predictions have none. Pass that of "
            "the new rows as offset=, or offset=0.",
            stacklevel=3,
        )

    def mean(x: Array, intercept: Array | None, centred: Array | None) -> Array:
        z = operator.matvec(x)
        if intercept is not None:
            z += like(matmul(origin - model.origin.row, x), z)
            z += like(_at_origin(model.origin, x, intercept, centred), z)
        means = model.datafit.loss.mean(z if offset is None else z + offset)
        return means[0] if is_row else means

    function: Any = mean
    for _ in found[: -len(shape)]:  # The leading axes of a path or a sweep.
        function = jax.vmap(function)
    intercept, centred = solution.intercept, solution.centred_intercept
    centred = centred if np.shape(centred) == np.shape(intercept) else None
    return function(jnp.asarray(solution.x), intercept, centred)


def _at_origin(origin: Any, x: Array, intercept: Array, centred: Array | None) -> Array:
    """The prediction for the row that the fit moved to 0. Its two terms may cancel."""
    rounded = intercept + matmul(origin.row, x)
    if centred is None:
        return rounded
    lost = lax.stop_gradient(centred + origin.target - rounded)
    # More than rounding means that the solution is of other data, or was edited.
    noise = rounding.SUM * rounding.epsilon(x) * matmul(jnp.abs(origin.row), jnp.abs(x))
    return rounded + jnp.where(jnp.abs(lost) <= noise, lost, 0)
