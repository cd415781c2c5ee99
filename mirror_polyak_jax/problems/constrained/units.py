"""A natural unit for each variable, so that a solve does not depend on the user's.

The Jacobian, with two more rows for the objective, is equilibrated. Geometric means undo any
scaling of its rows and columns in a few passes (Curtis and Reid, "On the automatic scaling of
matrices for Gaussian elimination", 1972). Passes on the squares then let the large entries decide
(Sinkhorn and Knopp, 1967).
"""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, matmul, mean_log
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
        units = _geometric(jnp.concatenate([jnp.abs(jacobian.array) * counts[:, None], own]))

    def balance(_: Array, units: Array) -> Array:
        weights = divide(counts, jacobian.row_squares(units**2))
        squares = jacobian.column_squares(weights)
        squares += matmul(divide(1, matmul(own**2, units**2)), own**2)
        return divide(1, jnp.sqrt(squares), units)

    return fori_loop(_SQUARED_PASSES, balance, units)


def _geometric(entries: Array) -> Array:
    # An entry that is only rounding would pull a mean of logarithms far off.
    largest = jnp.minimum(jnp.max(entries, 0, keepdims=True), jnp.max(entries, 1, keepdims=True))
    kept = entries > rounding.reproducibility(entries) * largest
    pattern, logs = kept.astype(entries.dtype), jnp.log(jnp.where(kept, entries, 1))
    (in_columns, in_rows), (columns, rows) = ((a.sum(0), a.sum(1)) for a in (pattern, logs))

    def balance(_: Array, exponents: Array) -> Array:
        means = divide(rows + matmul(pattern, exponents), in_rows)
        return divide(matmul(means, pattern) - columns, in_columns)

    return jnp.exp(fori_loop(_GEOMETRIC_PASSES, balance, jnp.zeros_like(columns)))


def common_factor(distances: Array, fallbacks: Array) -> Array:
    """How large ``x`` has to be, from lengths that are given in the ``proportions``.

    ``distances`` are those of the start from 0 and from the rows that it violates. If there are
    none, the ``fallbacks`` decide, some of which may be huge or infinite.
    """
    factor = root_mean_square(distances)
    return jnp.where(factor > 0, factor, jnp.exp(mean_log(jnp.nan_to_num(fallbacks, posinf=0))))
