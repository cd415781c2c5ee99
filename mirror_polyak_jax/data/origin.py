"""The part of a column that an intercept makes irrelevant, and that would only cost it digits."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import checks

# Rows that are enough to see whether a column is far from zero.
_SAMPLE = 64


def origin_of(low: Any, high: Any, dtype: Any) -> Any:
    """The end of ``[low, high]`` nearer to 0 where the interval is farther from 0 than it is long.

    Subtracting it is exact, and makes no number in the interval larger.
    """
    xp, low, high = checks.read(low, high)
    low, high = (xp.asarray(end, float if xp is np else None) for end in (low, high))
    with np.errstate(over="ignore", invalid="ignore"):
        nearer = xp.minimum(xp.maximum(low, 0), high)
        origin = xp.where(xp.abs(nearer) > high - low, nearer, 0).astype(dtype)
    origin = xp.where(xp.isfinite(origin), origin, 0)
    return origin if xp is np else lax.stop_gradient(origin)


def column_origins(array: Any, weights: Any, dtype: Any) -> Any:
    """The origin of each column, from rows that count, as far as ``weights`` can be read."""
    if checks.is_distributed(array):  # A sample would gather rows from every device.
        return origin_of(array.min(0), array.max(0), dtype)
    rows: Any = range(len(array))
    if weights is not None and checks.namespace(weights) is np:
        rows = np.flatnonzero(checks.fetch(weights))
    sample = checks.read(array)[1][np.asarray(rows[:: -(-len(rows) // _SAMPLE)])]
    return origin_of(sample.min(0), sample.max(0), dtype)


def full_column_origins(values: Array, rows: Array, columns: Array, shape: Any) -> Array:
    """For traced sparse entries: the origins of the columns that store each row exactly once."""
    (n, d), most = shape, len(values) // shape[0]
    stored = values != 0
    full = jnp.zeros(d, jnp.int32).at[columns].add(stored.astype(jnp.int32)) == n
    if most == 0:
        return jnp.zeros(d, values.dtype)
    slots = jnp.where(full, jnp.cumsum(full, dtype=jnp.int32) - 1, most)
    # A row that is stored twice leaves another at 0, which rules the column out.
    table = jnp.zeros((n, most), values.dtype).at[rows, slots[columns]].add(values, mode="drop")
    origins = origin_of(table.min(0), table.max(0), values.dtype)
    return origins.at[slots].get(mode="fill", fill_value=0)
