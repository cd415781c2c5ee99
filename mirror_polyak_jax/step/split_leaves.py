"""Which leaves are split over devices inside ``jax.shard_map``."""

from collections.abc import Hashable, Sequence
from typing import Any

from jax import Array, lax

from mirror_polyak_jax.core.numerics import add_up
from mirror_polyak_jax.core.varying import varying_axes
from mirror_polyak_jax.geometry.base import Geometry


def split_maps(
    axis_name: Hashable,
    maps: Sequence[Geometry],
    leaves: Sequence[Array],
    grads: Sequence[Array],
    value: Array,
) -> list[Geometry]:
    """Each map, told which of the named axes its leaf is split over, so replicas count once."""
    names = axis_name if isinstance(axis_name, tuple) else (axis_name,)
    if any(_varies(value, name) for name in names):
        raise ValueError(
            f"value differs between the devices of {axis_name!r}. Pass the whole loss, from "
            "jax.lax.psum or jax.lax.pmean."
        )
    # Without check_vma nothing is marked as varying, and every leaf is taken to be split.
    untracked = {name for name in names if not _varies(lax.axis_index(name), name)}
    told = []
    for mirror_map, x, g in zip(maps, leaves, grads, strict=True):
        split = tuple(name for name in names if name in untracked or _varies(x, name))
        if any(_varies(g, name) for name in names if name not in split):
            raise ValueError(
                f"grads of a replicated leaf differ between the devices of {axis_name!r}. "
                "Combine them with jax.lax.psum or jax.lax.pmean first."
            )
        told.append(_split_over(split, mirror_map) if split else mirror_map)
    return told


def sum_over_leaves(maps: Sequence[Geometry], terms: Sequence[Any], dtype: Any) -> Array:
    """Sums a scalar per leaf, with one collective for all leaves split over the same axes."""
    groups: dict[Any, list[Any]] = {}
    for m, term in zip(maps, terms, strict=True):
        if term is not None:
            groups.setdefault(m.axis_name, []).append(term)
    sums = {axes: add_up(group, dtype) for axes, group in groups.items()}
    return add_up((lax.psum(part, axes) if axes else part for axes, part in sums.items()), dtype)


def _varies(array: Array, name: Hashable) -> bool:
    return name in varying_axes(array)


def _split_over(names: tuple[Hashable, ...], mirror_map: Geometry) -> Geometry:
    if not mirror_map.is_separable:
        raise ValueError(
            f"axis_name: {mirror_map.label} couples the entries of a leaf, so that leaf "
            "cannot be split inside shard_map. Replicate it, or shard under jax.jit instead."
        )
    constraint = mirror_map.constraint and mirror_map.constraint._replace(axis_name=names)
    return mirror_map._replace(axis_name=names, constraint=constraint)
