"""The product geometry: one map for each leaf of a pytree."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import add_up, all_of, working_dtype
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.penalty import L1, with_l1
from mirror_polyak_jax.geometry.user_map import as_geometry


def _names(path: Sequence[Any]) -> tuple[str, ...]:
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _is_empty(node: Any) -> bool:
    return node is None or (isinstance(node, tuple | list | dict) and not node)


def broadcast(
    name: str, prefix: Any, params: Any, kind: type, optional: bool = False, rest: Any = None
) -> list[Any]:
    """An entry of ``prefix`` for each leaf of ``params``, or ``rest`` if given and it has none.

    Paths are matched by name, so a plain dict also addresses flax states and module attributes.
    """
    entries = {}
    flat, _ = jax.tree.flatten_with_path(
        prefix, lambda node: node is None or isinstance(node, kind)
    )
    for path, entry in flat:
        if entry is not None and not isinstance(entry, kind):
            hint = " (add parentheses to make one)" if isinstance(entry, type) else ""
            where = name + jax.tree_util.keystr(path)
            raise TypeError(f"{where} must be a {kind.__name__}, got {entry!r}{hint}.")
        entries[_names(path)] = entry

    unused, chosen = set(entries), []
    for path, leaf in jax.tree.flatten_with_path(params, _is_empty)[0]:
        names = _names(path)
        if _is_empty(leaf):  # Frozen or masked out, with whatever lies below it.
            unused -= {key for key in unused if key[: len(names)] == names[: len(key)]}
            continue
        key = next((names[:k] for k in range(len(names) + 1) if names[:k] in entries), None)
        if rest is None and (key is None or (entries[key] is None and not optional)):
            raise ValueError(
                f"{name} does not match the parameters: it has no entry for the leaf "
                f"{jax.tree_util.keystr(path) or 'at the root'}. It must be one "
                f"{kind.__name__} or a pytree prefix of the parameters."
            )
        unused -= {key}
        chosen.append(rest if key is None or entries[key] is None else entries[key])
    stray = sorted("/".join(key) for key in unused if key and entries[key] is not None)
    if stray and chosen:
        raise ValueError(f"{name} does not match the parameters: they have nothing at {stray}.")
    return chosen


def maps_for(
    mirror: Any, params: Any, penalty: Any = None, *, rest: MirrorMap | None = None
) -> list[Geometry]:
    """A map for each leaf of ``params``, in the order of ``jax.tree.leaves``.

    A leaf that ``mirror`` leaves out gets ``rest``, and without one it is an error.
    """
    mirror = Euclidean() if mirror is None else mirror
    maps = broadcast("mirror", mirror, params, MirrorMap, rest=rest)
    geometries = {id(mirror_map): as_geometry(mirror_map) for mirror_map in maps}
    maps = [geometries[id(mirror_map)] for mirror_map in maps]
    if penalty is not None:
        terms = broadcast("penalty", penalty, params, L1, optional=True)
        maps = [
            mirror_map if term is None else with_l1(mirror_map, term.weight)
            for mirror_map, term in zip(maps, terms, strict=True)
        ]
    for k, (path, leaf) in enumerate(jax.tree.leaves_with_path(params)):
        if np.size(leaf) == 0:  # Nothing to move, and an empty simplex has no point.
            maps[k] = Euclidean()
        try:
            maps[k].check_shape(np.shape(leaf))
        except ValueError as error:
            raise ValueError(f"mirror{jax.tree_util.keystr(path)}: {error}") from None
    return maps


def require_in_domain(name: str, maps: Sequence[Geometry], params: Any) -> None:
    for mirror_map, (path, leaf) in zip(maps, jax.tree.leaves_with_path(params), strict=True):
        if not checks.is_traced(leaf):
            wide = leaf if leaf.dtype.itemsize >= 4 else leaf.astype(np.float32)
            checks.require(
                mirror_map.contains(wide),
                f"{name}{jax.tree_util.keystr(path)} is outside the domain of "
                f"{mirror_map.label}, which needs {mirror_map.domain}.",
            )
            if mirror_map.constraint is not None:
                mirror_map.constraint.require_nonempty(wide)


def is_valid_start(maps: Sequence[Geometry], leaves: Sequence[Array]) -> Any:
    inside = all_of(m.is_valid() & m.contains(x) for m, x in zip(maps, leaves, strict=True))
    return inside & are_nonempty(maps, leaves)


def are_nonempty(maps: Sequence[Geometry], leaves: Sequence[Array]) -> Any:
    pairs = zip(maps, leaves, strict=True)
    return all_of(m.constraint.is_nonempty(x) for m, x in pairs if m.constraint is not None)


def divergence(mirror: Any, x: Any, y: Any) -> Array:
    """The Bregman divergence ``D(x, y)`` between two pytrees, summed over their leaves.

    >>> mirror = {"w": mp.Euclidean(), "p": mp.Entropy()}
    >>> x, y = {"w": jnp.ones(2), "p": jnp.ones(3)}, {"w": jnp.zeros(2), "p": jnp.ones(3)}
    >>> float(mp.divergence(mirror, x, y))
    1.0
    """
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    pairs = zip(maps_for(mirror, x), leaves, structure.flatten_up_to(y), strict=True)
    terms = [m.divergence(a, b) for m, a, b in pairs]
    return add_up(terms, working_dtype(*(term.dtype for term in terms)))
