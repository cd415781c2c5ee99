"""Checks on the point that a solve starts from."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.geometry.product import maps_for, require_in_domain


def as_start(name: str, start: Any, dtype: Any = None) -> Any:
    """A pytree of arrays of one floating dtype. A list of numbers is one array."""

    def is_number_list(node: Any) -> bool:
        leaves = jax.tree.leaves(node) if isinstance(node, list) else []
        return bool(leaves) and all(isinstance(leaf, int | float | np.number) for leaf in leaves)

    def convert(leaf: Any) -> Any:
        if callable(leaf):
            raise TypeError(
                f"{name} has the leaf {leaf!r}, which is no array. Partition it, as with `params, "
                "rest = equinox.partition(model, equinox.is_inexact_array)`, pass params, and call "
                "equinox.combine(params, rest) in your function."
            )
        checks.require_unmasked(name, leaf)
        array = leaf if isinstance(leaf, jax.Array) else np.asarray(checks.fetch_each(leaf))
        if not (jnp.issubdtype(array.dtype, jnp.floating) or array.dtype.kind in "biu"):
            raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
        return array

    start = jax.tree.map(convert, start, is_leaf=is_number_list)
    if not jax.tree.leaves(start):
        raise ValueError(f"{name} holds no arrays.")
    if dtype is None:
        floats = [x.dtype for x in jax.tree.leaves(start) if jnp.issubdtype(x.dtype, jnp.floating)]
        dtype = jax.dtypes.canonicalize_dtype(working_dtype(*(floats or [np.float64])))
    return jax.tree.map(lambda leaf: leaf.astype(dtype), start)


def as_warm_start(start: Any, like: Any, mirror: Any = None) -> Any:
    """``start`` with the structure, shapes and dtype of ``like``, checked against the domain."""
    start = as_start("warm_start", start, jax.tree.leaves(like)[0].dtype)
    shapes, expected = jax.tree.map(np.shape, start), jax.tree.map(np.shape, like)
    if shapes != expected:
        raise ValueError(f"warm_start has shape {shapes}, but the problem needs {expected}.")
    require_in_domain("warm_start", maps_for(mirror, start), start)
    return start
