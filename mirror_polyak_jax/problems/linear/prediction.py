"""A fitted linear model's mean on new rows."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.data.arrays import as_offset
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
    matrix, dtype = as_matrix(A), jnp.result_type(solution.x)
    if matrix.shape[1] != shape[0]:
        raise ValueError(f"A has {matrix.shape[1]} columns, but the model has {shape[0]}.")
    operator = as_operator(matrix, dtype).operator
    if offset is not None:
        offset = jnp.asarray(as_offset(offset, matrix.shape[0], model.outputs), dtype)

    def mean(x: Array, intercept: Array | None) -> Array:
        z = operator.matvec(x)
        z += sum(like(term, z) for term in (intercept, offset) if term is not None)
        return model.datafit.loss.mean(z)

    function: Any = mean
    for _ in found[: -len(shape)]:  # The leading axes of a path or a sweep.
        function = jax.vmap(function)
    return function(jnp.asarray(solution.x), solution.intercept)
