"""Small array helpers that hold under strict dtype and rank promotion."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

# XLA makes one kernel of a sum of up to this many terms, together with what computes them.
_SHORT = 32


def matmul(a: Any, b: Any) -> Array:
    """``a @ b`` with all its bits. Accelerators drop some by default, which would void a gap."""
    if {a.ndim, b.ndim} == {1, 2} and max(*a.shape, *b.shape) <= _SHORT:
        return jnp.sum(a[:, None] * b, 0) if a.ndim == 1 else jnp.sum(a * b[None, :], 1)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def as_float(x: Any) -> Array:
    """An array in whose dtype a scale or a bound is not truncated."""
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def like(value: Any, x: Array) -> Array:
    """``value`` with the dtype, shape and sharding of ``x``."""
    if isinstance(value, int | float):
        return lax.full_like(x, value)
    return jnp.zeros_like(x) + jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)


def add_up(terms: Iterable[Any], dtype: Any) -> Array:
    cast = [jnp.asarray(term, dtype) for term in terms]
    return functools.reduce(operator.add, cast) if cast else jnp.zeros((), dtype)


def all_of(conditions: Iterable[Any]) -> Any:
    return functools.reduce(operator.and_, conditions, True)


def underflow(x: Any) -> float:
    """The largest number that a CPU flushes to 0. A GPU keeps it, and overflows dividing by it."""
    dtype = jnp.result_type(x)
    info = jnp.finfo(working_dtype(dtype))
    return float(info.tiny) * (1 - float(info.eps)) if jnp.issubdtype(dtype, jnp.floating) else 0


def divide(numerator: Any, denominator: Array, otherwise: Any = 0) -> Array:
    """The quotient where the denominator is positive, with no NaN in it or its derivative."""
    usable = denominator > underflow(denominator)
    return jnp.where(usable, numerator / jnp.where(usable, denominator, 1), otherwise)


def safe_sqrt(x: Array) -> Array:
    return jnp.where(x > 0, jnp.sqrt(jnp.where(x > 0, x, 1)), 0)


def largest_entry(tree: Any) -> Array:
    sizes = (jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(tree))
    return functools.reduce(jnp.maximum, sizes)


def mean_log(x: Array) -> Array:
    """The mean logarithm of the positive entries."""
    return divide(jnp.sum(jnp.log(jnp.where(x > 0, x, 1))), jnp.sum(x > 0, dtype=x.dtype))


def soft_threshold(x: Array, threshold: Array) -> Array:
    """The proximal map of ``threshold * |x|``."""
    return jnp.where(x >= threshold, x - threshold, jnp.where(x <= -threshold, x + threshold, 0))


def clamp(x: Array, lower: Any, upper: Any) -> Array:
    """Like ``jnp.clip``, but a point on a bound keeps its whole derivative."""
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


def working_dtype(*dtypes: Any) -> Any:
    """The widest of the given dtypes, and at least float32."""
    return jnp.dtype("float64" if any(dtype == jnp.float64 for dtype in dtypes) else "float32")


def select(condition: Array, chosen: T, other: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def dot(a: Array, b: Array) -> Array:
    """``sum(a * b)`` as one kernel, where XLA makes two or three of a sum."""
    return matmul(a.reshape(-1), b.reshape(-1))


def entry(array: Array, k: Array) -> Array:
    """``array[k]`` for a ``k`` that is in range."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, k: Array, value: Array) -> Array:
    """``array.at[k].set(value)``, as a slice and not a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, k, 0, allow_negative_indices=False)


def materialize(x: Array) -> Array:
    """``x``, computed once. XLA would recompute it for each entry that gathers or broadcasts it.

    A scatter stops that fusion; ``lax.optimization_barrier`` does not in every JAX release.
    """
    return x.at[jnp.zeros(1, jnp.int32)].add(x[:1] * 0)
