"""A user's own map, or subclass of a built-in one, seen through its public methods alone."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide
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
        if not (self.constraint is None or separable or self._has_own_projection):
            raise ValueError(
                f"constraint: {self.label} replaces methods of its parent, so its projection onto "
                f"{type(self.constraint).__name__} is not known. Define `project` as well."
            )

    @property
    def _has_own_projection(self) -> bool:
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
        return self.constraint is None and not self.projects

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
        if isinstance(self.constraint, Simplex) and not self._has_own_projection:
            x = self._onto_simplex(self.constraint, u)
        elif not self.is_free:
            x = self.prox(x, jnp.ones_like(x))
        return Point(x, (u if self.is_free else self.to_dual(x)) if self.keeps_dual else None)

    def ray(self, point: Point, g: Array) -> Ray:
        ray = super().ray(point if self.keeps_dual else Point(point.x, self.to_dual(point.x)), g)
        if self.constraint is None or self._has_own_projection:
            return ray
        return ray._replace(reach=self.constraint.reach(point.x, g))

    def _onto_simplex(self, simplex: Simplex, u: Array) -> Array:
        """``max(to_primal(u - t), 0)`` at the ``t`` that gives the total, found by bisection."""

        def entries(t: Array) -> Array:
            return jnp.maximum(self.to_primal(u - t), 0)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            within = simplex.sum(lax.stop_gradient(entries(middle))) <= total
            return jnp.where(within, ends[0], middle), jnp.where(within, middle, ends[1])

        # At one end some entry has the whole total, and at the other none has more than its share.
        total, ones = simplex.totals(u), jnp.ones_like(u)
        ends = [simplex.max(u - self.to_dual(ones * total / n)) for n in (1, simplex.sum(ones))]
        t = fori_loop(2 * jnp.finfo(u.dtype).nmant, halve, (ends[0], ends[1]))[1]
        # A Newton step, which also carries the derivative.
        x, slopes = jax.jvp(entries, (t,), (-jnp.ones_like(t),))
        return simplex.normalize(entries(t + divide(simplex.sum(x) - total, simplex.sum(slopes))))
