"""Small leaves that share a map, joined into one vector for the root-finder.

XLA compiles and launches every operation for each leaf, and a step in most geometries has dozens.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.geometry.base import Geometry, Point, Ray

# The places of the leaves that each vector joins.
Groups = tuple[tuple[int, ...], ...]

# Copying pays for this many leaves or more, of up to this many entries.
_FEWEST_LEAVES, _MOST_ENTRIES = 4, 2**17
# The temporaries of a block stay in the cache.
_BLOCK = 2**14


def _treats_entries_alike(m: Geometry) -> bool:
    alone = m.is_separable and (m.constraint is None or not m.constraint.couples_entries)
    return alone and all(np.ndim(number) == 0 for number in jax.tree.leaves(m))


def group_leaves(maps: Sequence[Geometry], leaves: Sequence[Array]) -> Groups:
    """With several devices a leaf may be sharded unseen, and joining would gather it."""
    found: dict[object, list[int]] = {}
    for k, (m, x) in enumerate(zip(maps, leaves, strict=True)):
        joins = not m.moves_straight and _treats_entries_alike(m) and x.size <= _MOST_ENTRIES
        found.setdefault((id(m), x.dtype) if joins and jax.device_count() == 1 else k, []).append(k)
    joined = [tuple(group) for group in found.values() if len(group) >= _FEWEST_LEAVES]
    single = [(k,) for group in found.values() if len(group) < _FEWEST_LEAVES for k in group]
    return tuple(sorted(joined + single))


def join(arrays: Sequence[Array], *, pad_with_zeros: bool = False) -> Array:
    """Their entries as rows of one length. The last is filled up with the first entry, or zeros."""
    flat, size = [array.ravel() for array in arrays], sum(array.size for array in arrays)
    blocks = -(-size // _BLOCK)
    filler = jnp.zeros_like(flat[0][0]) if pad_with_zeros else flat[0][0]
    return jnp.concatenate([*flat, jnp.broadcast_to(filler, -size % blocks)]).reshape(blocks, -1)


class InBlocks(Geometry):
    """Sums the rays of ``inner`` over the rows of a vector. Each leaf then lands by itself."""

    def __init__(self, inner: Geometry) -> None:
        self.inner, self.scale, self.constraint = inner, inner.scale, inner.constraint

    def place(self, x: Array, u: Array | None = None) -> Point:
        return Point(x, u)

    def ray(self, point: Point, g: Array) -> Ray:
        inner = self.inner._replace(constraint=self.constraint)

        def of_each(read: Callable[[Ray], Any]) -> Any:
            return lax.map(lambda block: read(inner.ray(*block)), (point, g))

        reach, limit, noise = of_each(lambda ray: (ray.reach, ray.limit, ray.noise))
        return Ray(
            lambda a: jnp.sum(of_each(lambda ray: ray.decrease(a))),
            lambda a: point,
            reach=jax.tree.map(jnp.sum, reach),
            limit=jax.tree.map(jnp.min, limit),
            noise=jax.tree.map(jnp.sum, noise),
        )
