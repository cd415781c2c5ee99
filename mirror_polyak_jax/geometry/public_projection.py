"""The Bregman projection of a user's map, from its public methods alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.core.subclasses import overridden
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex


def replaces_formulas(mirror_map: Any) -> bool:
    """Whether a subclass replaces a method for which its built-in parent has shortcuts."""
    return bool(overridden(type(mirror_map)) - {"divergence", "squared_dual_norm", "project"})


def has_own_set(mirror_map: Any) -> bool:
    constraint = mirror_map.constraint
    return constraint is not None and "project" in overridden(type(constraint))


def require_known_projection(mirror_map: Any) -> None:
    constraint, separable = mirror_map.constraint, getattr(mirror_map, "is_separable", False)
    if constraint is None or has_own_set(mirror_map):
        return
    if not (separable and isinstance(constraint, Box | Simplex)):
        raise ValueError(
            f"constraint: {type(mirror_map).__name__} replaces methods of its parent, so its "
            f"projection onto {type(constraint).__name__} is not known. Define `project` as well."
        )


def project_publicly(mirror_map: Any, x: Array, u: Array) -> Array:
    """The projection onto the map's constraint of ``x``, whose dual coordinates are ``u``."""
    simplex = mirror_map.constraint
    if not isinstance(simplex, Simplex) or has_own_set(mirror_map):
        return x if mirror_map.constraint is None else mirror_map.constraint.project(x)
    lower, upper = simplex.finite_bounds(u)

    def entries(t: Array) -> Array:
        free = mirror_map.to_primal(u - t)
        return clamp(jnp.where(jnp.isnan(free), upper, free), lower, upper)

    # At one end every entry is at its cap, and at the other nearly at its floor.
    top, floor = map(mirror_map.to_dual, (upper, lower + epsilon(u) * (upper - lower)))
    return simplex.balance(entries, -simplex.max(top - u), simplex.max(u - floor))[0]
