"""The leaves of a training loop, and the dual coordinates that its state keeps for them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import select, working_dtype
from mirror_polyak_jax.geometry.base import Geometry, Point


class Leaf(NamedTuple):
    """``memory`` is its ``dual`` and ``expected``, if the map keeps them."""

    x: Array
    g: Array
    memory: tuple[Array, Array] | None


def first_memory(maps: list[Geometry], params: list[Array]) -> tuple[Any, Any]:
    """``dual`` and ``expected``, as copies, so that parameters and state can both be donated."""
    kept = [(m, x) for m, x in zip(maps, params, strict=True) if m.keeps_dual]
    dual = tuple(jnp.copy(_free_dual(m, x)) for m, x in kept)
    return dual, tuple(jnp.array(x, x.dtype, copy=True) for _, x in kept)


def split_memory(landed: Sequence[tuple[Array, Any]]) -> tuple[list[Array], Any, Any]:
    """The updates, ``dual`` and ``expected``, from what ``arrive`` gave for each leaf."""
    dual, expected = (tuple(memory[part] for _, memory in landed if memory) for part in (0, 1))
    return [update for update, _ in landed], dual, expected


def with_memory(
    maps: list[Geometry],
    params: list[Array],
    grads: list[Array],
    dual: Sequence[Array],
    expected: Sequence[Array],
) -> list[Leaf]:
    kept = [x.shape for m, x in zip(maps, params, strict=True) if m.keeps_dual]
    if kept != [u.shape for u in dual]:
        raise ValueError("state does not match mirror and params. Make it with this opt.init.")
    memory = iter(zip(dual, expected, strict=True))
    return [
        Leaf(x, g.astype(working_dtype(x.dtype)), next(memory) if m.keeps_dual else None)
        for m, x, g in zip(maps, params, grads, strict=True)
    ]


def current_point(m: Geometry, leaf: Leaf) -> Point:
    return _recall(m, leaf.x, *leaf.memory) if leaf.memory else m.place(widen(leaf.x))


def arrive(m: Geometry, leaf: Leaf, new: Point, change: Array, moves: Array) -> tuple[Array, Any]:
    """The leaf's update, and its new memory."""
    if m.moves_straight:
        return change.astype(leaf.x.dtype), None
    update = jnp.where(moves, m.update_to(leaf.x, new.x), 0)
    # What a skipped step worked out may rest on invalid input, so it is not kept.
    return update, leaf.memory and select(moves, (new.u, leaf.x + update), leaf.memory)


def widen(x: Array) -> Array:
    return x.astype(working_dtype(x.dtype))


def _free_dual(mirror_map: Geometry, x: Array) -> Array:
    u = mirror_map._replace(constraint=None).place(widen(x)).u
    assert u is not None
    return u


def _recall(mirror_map: Geometry, x: Array, dual: Array, expected: Array) -> Point:
    """The stored dual coordinates, except where someone else has changed the parameters."""
    untouched = x == expected
    if not mirror_map.is_separable:
        untouched = jnp.all(untouched)
    fresh = _free_dual(mirror_map, x)
    # An infinitesimal outside change counts too, or derivatives in params would be lost.
    stored = _add_tangent(dual, fresh - _free_dual(mirror_map, expected))
    return mirror_map.place(widen(x), jnp.where(untouched, stored, fresh))


@jax.custom_jvp
def _add_tangent(x: Array, zero: Array) -> Array:
    """``x + zero``, where ``zero`` is computed only for its derivatives."""
    return x


@_add_tangent.defjvp
def _add_tangent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return _add_tangent(*primals), tangents[0] + tangents[1]
