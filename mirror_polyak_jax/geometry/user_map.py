"""A user's own map, or subclass of a built-in one, seen through its public methods alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp, divide, largest_entry
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.core.subclasses import overridden
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap, Point, Ray
from mirror_polyak_jax.geometry.separable import SeparableMap
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex

# No shortcut stands in for these, so replacing them costs a subclass nothing.
_CALLED_DIRECTLY = {"divergence", "squared_dual_norm"}


def as_geometry(mirror_map: MirrorMap, own_projection: bool = True) -> Geometry:
    """Without ``own_projection``, a replaced ``project`` is ignored, as ``super()`` expects."""
    replaced = overridden(type(mirror_map)) - _CALLED_DIRECTLY
    projects = own_projection and "project" in replaced
    constraint = mirror_map.constraint
    own_set = constraint is not None and "project" in overridden(type(constraint))
    if isinstance(mirror_map, Geometry) and not (replaced - {"project"} or projects or own_set):
        return mirror_map
    return UserMap(mirror_map, projects, own_set)


class UserMap(Geometry):
    """Forwards to ``inner``. A step is the free mirror step, then the projection that applies."""

    static_fields = ("projects", "own_set")

    def __init__(self, inner: MirrorMap, projects: bool, own_set: bool) -> None:
        self.inner, self.projects, self.own_set = inner, projects, own_set
        self.scale, self.constraint = inner.scale, inner.constraint
        separable = isinstance(self.constraint, Box | Simplex) and isinstance(inner, SeparableMap)
        if not (self.constraint is None or separable or self.has_own_projection):
            raise ValueError(
                f"constraint: {self.label} replaces methods of its parent, so its projection onto "
                f"{type(self.constraint).__name__} is not known. Define `project` as well."
            )

    @property
    def has_own_projection(self) -> bool:
        return self.projects or self.own_set

    @property
    def label(self) -> str:
        return type(self.inner).__name__

    @property
    def keeps_dual(self) -> bool:
        # As the parent does, so that a stored optimizer state keeps its layout.
        return not isinstance(self.inner, Geometry) or self.inner.keeps_dual

    @property
    def is_free(self) -> bool:
        return self.constraint is None and not self.projects and self.l1 is None

    def h(self, x: Array) -> Array:
        return self.inner.h(x)

    def h_conjugate(self, u: Array) -> Array:
        return self.inner.h_conjugate(u)

    def to_dual(self, x: Array) -> Array:
        return self.inner.to_dual(x)

    def to_primal(self, u: Array) -> Array:
        return self.inner.to_primal(u)

    def divergence(self, x: Any, y: Any) -> Array:
        return self.inner.divergence(x, y)

    def squared_dual_norm(self, g: Array) -> Array:
        return self.inner.squared_dual_norm(g)

    def prox(self, x: Array, stepsize: Array) -> Array:
        if self.projects:
            return self.inner.project(x)
        return x if self.constraint is None else self.constraint.project(x)

    def place(self, x: Array, u: Array | None = None) -> Point:
        x, u = super().place(x, u)
        assert u is not None
        constrained = self.constraint is not None or self.projects
        if isinstance(self.constraint, Simplex) and not self.has_own_projection:
            x = self._onto_simplex(self.constraint, u)
        elif constrained:
            x = self.prox(x, jnp.ones_like(x))
        return Point(x, (self.to_dual(x) if constrained else u) if self.keeps_dual else None)

    def ray(self, point: Point, g: Array) -> Ray:
        ray = super().ray(point if self.keeps_dual else Point(point.x, self.to_dual(point.x)), g)
        if self.constraint is None or self.has_own_projection:
            return ray
        return ray._replace(reach=self.constraint.reach(point.x, g))

    def is_bounded(self, x: Array) -> Any:
        return not self.has_own_projection and super().is_bounded(x)

    def reach(self, point: Point, g: Array, radius: Array) -> Array:
        # The edge of the set is not known, so a long mirror step has to find it.
        by_step = self.ray(point, g).decrease(divide(radius, largest_entry(g)))
        by_bounds = super().reach(point, g, radius)
        shorter = ~jnp.asarray(self.is_bounded(point.x)) & (by_step < by_bounds)
        return jnp.where(shorter, jnp.abs(by_step), by_bounds)

    def _onto_simplex(self, simplex: Simplex, u: Array) -> Array:
        lower, upper = simplex.finite_bounds(u)

        def entries(t: Array) -> Array:
            free = self.to_primal(u - t)
            return clamp(jnp.where(jnp.isnan(free), upper, free), lower, upper)

        # At one end every entry is at its cap, and at the other nearly at its floor.
        floor = lower + epsilon(u) * (upper - lower)
        ends = -simplex.max(self.to_dual(upper) - u), simplex.max(u - self.to_dual(floor))
        return simplex.balance(entries, *ends)[0]
