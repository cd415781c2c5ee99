"""A natural unit for each variable, so that a solve does not depend on the user's.

The Jacobian, with two more rows for the objective, is equilibrated. Geometric means undo any
scaling of its rows and columns in a few passes (Curtis and Reid, "On the automatic scaling of
matrices for Gaussian elimination", 1972). Passes on the squares then let the large entries decide
(Sinkhorn and Knopp, 1967).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, matmul, mean_log
from mirror_polyak_jax.data.bordered import Bordered
from mirror_polyak_jax.data.entries import Listed
from mirror_polyak_jax.data.operators import Operator

_GEOMETRIC_PASSES, _SQUARED_PASSES = 8, 3


def root_mean_square(x: Array) -> Array:
    """Of the entries that are not 0."""
    top = jnp.max(jnp.abs(x))
    return top * jnp.sqrt(divide(jnp.sum(divide(x, top) ** 2), jnp.sum(x != 0, dtype=x.dtype)))


def row_sizes(jacobian: Operator, sizes: Array) -> Array:
    """The Euclidean length of each row's terms, where the variables have these sizes."""
    return jnp.sqrt(jacobian.row_squares(sizes**2))


def proportions(jacobian: Operator, counts: Array, gradient: Array, curvature: Array) -> Array:
    """The units up to a common factor. Only the rows that ``counts`` marks have a say."""
    # Where the objective curves, its gradient tells of the start and not of the variable.
    own = jnp.stack([jnp.where(curvature > 0, 0, jnp.abs(gradient)), jnp.sqrt(curvature)])
    units = jnp.ones_like(gradient)
    if jacobian.array is not None:
        units = _geometric_of_array(jacobian.array, counts, own)
    elif isinstance(jacobian, Bordered):  # A local variable is as large as its rows' other terms.
        units = _geometric_of_array(jacobian.kept.array, counts, own[:, : jacobian.kept.shape[1]])
        squares = map(
            jacobian.layout.gather, (jacobian.kept.row_squares(units**2), jacobian.own**2)
        )
        local = jnp.sqrt(divide(*squares))
        # Balancing would make it larger than those by the root of the number of rows.
        return jnp.concatenate([units, jnp.where(local > 0, local, jnp.exp(mean_log(local)))])
    elif isinstance(jacobian, Listed):
        units = _geometric_of_list(jacobian, counts, own)

    def balance(_: Array, units: Array) -> Array:
        weights = divide(counts, jacobian.row_squares(units**2))
        squares = jacobian.column_squares(weights)
        squares += matmul(divide(1, matmul(own**2, units**2)), own**2)
        return divide(1, jnp.sqrt(squares), units)

    return fori_loop(_SQUARED_PASSES, balance, units)


def _geometric(entries: Array, gather: Callable[..., Array], spread: Callable[..., Array]) -> Array:
    """``gather`` reduces the entries along an axis, and ``spread`` broadcasts along one."""
    # An entry that is only rounding would pull a mean of logarithms far off.
    largest = jnp.minimum(*(spread(gather(jnp.max, entries, k), k) for k in (0, 1)))
    kept = entries > rounding.reproducibility(entries) * largest
    logs = jnp.log(jnp.where(kept, entries, 1))
    counts = [gather(jnp.sum, kept.astype(logs.dtype), k) for k in (0, 1)]

    def mean(others: Array, axis: int) -> Array:
        shifted = jnp.where(kept, logs - spread(others, 1 - axis), 0)
        return divide(gather(jnp.sum, shifted, axis), counts[axis])

    return jnp.exp(-fori_loop(_GEOMETRIC_PASSES, lambda _, e: mean(mean(e, 1), 0), 0 * counts[0]))


def _geometric_of_array(matrix: Array, counts: Array, own: Array) -> Array:
    entries = jnp.concatenate([jnp.abs(matrix) * counts[:, None], own])
    return _geometric(entries, lambda reduce, a, axis: reduce(a, axis), jnp.expand_dims)


def _geometric_of_list(jacobian: Listed, counts: Array, own: Array) -> Array:
    (m, n), (extra, every) = jacobian.shape, jnp.indices(own.shape, jnp.int32)
    places = jnp.append(jacobian.columns, every), jnp.append(jacobian.rows, m + extra)

    def gather(reduce: Any, entries: Array, axis: int) -> Array:
        segments = jax.ops.segment_max if reduce is jnp.max else jax.ops.segment_sum
        return segments(entries, places[axis], (n, m + len(own))[axis])

    entries = jnp.append(jnp.abs(jacobian.entries) * counts[jacobian.rows], own)
    return _geometric(entries, gather, lambda vector, axis: vector[places[axis]])


def common_factor(distances: Array, fallbacks: Array) -> Array:
    """How large ``x`` has to be, from lengths that are given in the ``proportions``.

    ``distances`` are those of the start from 0 and from the rows that it violates. If there are
    none, the ``fallbacks`` decide, some of which may be huge or infinite.
    """
    factor = root_mean_square(distances)
    return jnp.where(factor > 0, factor, jnp.exp(mean_log(jnp.nan_to_num(fallbacks, posinf=0))))
