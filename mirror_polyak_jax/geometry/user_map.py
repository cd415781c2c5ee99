"""A user's own map, or subclass of a built-in one, seen through its public methods alone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.numerics import divide, largest_entry
from mirror_polyak_jax.core.rounding import reproducibility
from mirror_polyak_jax.core.subclasses import overridden
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap, Point, Ray
from mirror_polyak_jax.geometry.public_projection import (
    has_own_set,
    project_publicly,
    replaces_formulas,
    require_known_projection,
)
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import WholeSpace


def as_geometry(mirror_map: MirrorMap) -> Geometry:
    projects, own_set = "project" in overridden(type(mirror_map)), has_own_set(mirror_map)
    if isinstance(mirror_map, Geometry) and not (
        replaces_formulas(mirror_map) or projects or own_set
    ):
        return mirror_map
    return UserMap(mirror_map, projects, own_set)


class UserMap(Geometry):
    """Forwards to ``inner``. A step is the free mirror step, then the projection that applies."""

    static_fields = ("projects", "own_set")

    def __init__(self, inner: MirrorMap, projects: bool, own_set: bool) -> None:
        self.inner, self.projects, self.own_set = inner, projects, own_set
        self.scale, self.constraint = inner.scale, inner.constraint
        if not projects:
            require_known_projection(inner)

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
    def is_unconstrained(self) -> bool:
        return self.constraint is None and not self.projects and self.l1 is None

    @full_precision()
    def h(self, x: Array) -> Array:
        return self.inner.h(x)

    @full_precision()
    def h_conjugate(self, u: Array) -> Array:
        return self.inner.h_conjugate(u)

    @full_precision()
    def to_dual(self, x: Array) -> Array:
        return self.inner.to_dual(x)

    @full_precision()
    def to_primal(self, u: Array) -> Array:
        return self.inner.to_primal(u)

    @full_precision()
    def divergence(self, x: Any, y: Any) -> Array:
        return self.inner.divergence(x, y)

    @full_precision()
    def squared_dual_norm(self, g: Array) -> Array:
        return self.inner.squared_dual_norm(g)

    @full_precision()
    def prox(self, x: Array, stepsize: Array) -> Array:
        if self.projects:
            return self.inner.project(x)
        return x if self.constraint is None else self.constraint.project(x)

    @full_precision()
    def place(self, x: Array, u: Array | None = None) -> Point:
        x, u = super().place(x, u)
        assert u is not None
        constrained = self.constraint is not None or self.projects
        if constrained:
            x = self.inner.project(x) if self.projects else project_publicly(self.inner, x, u)
        return Point(x, (self.to_dual(x) if constrained else u) if self.keeps_dual else None)

    def ray(self, point: Point, g: Array) -> Ray:
        ray = super().ray(point if self.keeps_dual else Point(point.x, self.to_dual(point.x)), g)
        if self.constraint is None or self.has_own_projection:
            return ray
        return ray._replace(reach=self.constraint.reach(point.x, g))

    def region(self, x: Array) -> ConvexSet:
        """All of space, if only the user's ``project`` knows the set."""
        return WholeSpace() if self.has_own_projection else super().region(x)

    def admits(self, x: Array) -> Any:
        if not self.has_own_projection:
            return super().admits(x)
        moved = largest_entry(self.prox(x, jnp.ones_like(x)) - x)
        return moved <= reproducibility(x) ** 0.5 * largest_entry(x)

    def reach(self, point: Point, g: Array, radius: Array | None = None) -> Array:
        by_bounds = super().reach(point, g, radius)
        if radius is None:
            return by_bounds
        # The edge of the set is not known, so a long mirror step has to find it.
        by_step = self.ray(point, g).decrease(divide(largest_entry(radius), largest_entry(g)))
        return jnp.where(by_step < by_bounds, jnp.abs(by_step), by_bounds)
