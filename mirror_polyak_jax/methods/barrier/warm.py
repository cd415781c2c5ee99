"""Warm starts, which an interior-point method cannot make by its own steps.

Near an earlier solution those steps are blocked by every bound that has to be taken up or let go.
So a warm start takes whole Newton steps instead, and after each returns to the nearest point of the
central path for a tiny ``mu``. There each inequality is either tight or has no force. That is a
primal-dual active-set method, which ends in a few steps if the set was nearly right.

Reference: Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth
Newton method", 2002.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp, divide, like
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.methods.barrier.leaves import Leaves

# Such steps need not converge. After this many, the solve starts cold.
WARM_STEPS = 8


def can_start_warm(leaves: Leaves) -> bool:
    return leaves.problem.is_warm and all(cone.has_active_set for cone in leaves.cones)


def balancing_forces(leaves: Leaves, x: Array, gradient: Array) -> list[Array]:
    """The force of each cone that would hold ``x`` against this gradient."""

    def of_leaf(m: Geometry, region: ConvexSet, x: Array, g: Array) -> list[Array]:
        weight, (lower, upper) = like(0 if m.l1 is None else m.l1, x), m.bounds(x)
        if region.normal(x) is not None:  # The entries that are inside set a simplex's price.
            room = jnp.minimum(x - lower, upper - x)
            g -= divide(region.sum(room * (g + weight * jnp.sign(x))), region.sum(room))
        l1 = jnp.where(x == 0, jnp.clip(-g, -weight, weight), weight * jnp.sign(x))
        return [-g - l1] * len(region.cones(x)) + [l1] * (m.l1 is not None)

    parts = map(leaves.problem.unflatten, (x, gradient))
    return list(itertools.chain.from_iterable(map(of_leaf, leaves.maps, leaves.regions, *parts)))


def forces_after(leaves: Leaves, pairs: Sequence[Pair], moves: Sequence[Pair]) -> list[Array]:
    """The force of each cone after a whole step."""
    rows = zip(leaves.cones, pairs, moves, strict=False)
    return [cone.force(pair.dual + move.dual) for cone, pair, move in rows]


def compliance(sizes: Array, price: Array) -> Array:
    """The distance that a unit force counts as. A small one must not pin an entry well inside."""
    return sizes**2 / (100 * price)


def on_central_path(
    leaves: Leaves, x: Array, forces: list[Array], units: Array, mu: Array
) -> tuple[Array, list[Pair]]:
    """The point that is nearest to any ``x`` and any forces, given their ``compliance``."""
    parts = zip(leaves.cones, leaves.spread(x), forces, leaves.spread(units), strict=True)
    pairs = [cone.through(part, force, unit, mu) for cone, part, force, unit in parts]
    inside = leaves.map(lambda m, x: clamp(x, *m.bounds(x)), leaves.maps, x)
    return leaves.off_edge(leaves.restore(inside, x == x)), pairs
