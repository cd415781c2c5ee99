"""Inside ``jax.shard_map``, an array's type says over which mesh axes its value differs."""

from collections.abc import Hashable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")
Axes = frozenset[Hashable]


def in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> Axes:
    """The axes over which any leaf differs. Leaves may be arrays or descriptions of them."""
    if not in_shard_map():
        return frozenset()
    leaves = jax.tree.leaves(tree)
    types = (jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
    manual = (getattr(leaf_type, "manual_axis_type", None) for leaf_type in types)
    return frozenset(axis for kind in manual if kind is not None for axis in kind.varying)


def vary(tree: T, axes: Axes) -> T:
    """Marks each leaf as differing over ``axes``. Gradients in it then stay on their device."""

    def mark(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(leaf))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree) if axes else tree
