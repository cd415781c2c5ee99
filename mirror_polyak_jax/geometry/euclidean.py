"""The Euclidean geometry, with every constraint."""

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp
from mirror_polyak_jax.geometry.base import Point, Ray, cancellation
from mirror_polyak_jax.geometry.separable import SeparableMap
from mirror_polyak_jax.geometry.sets.balls import L1Ball, L2Ball
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex, is_capped


def straight_ray(x: Array, g: Array, ascent: Array) -> Ray:
    """The ray ``x - a * ascent`` of an unconstrained quadratic map."""
    # Only the scalar is negated: XLA would write out a negated array in a pass of its own.
    return Ray(
        decrease=lambda a: jnp.sum(g * (a * ascent)),
        land=lambda a: Point(x - a * ascent, None),
        change=lambda a: -a * ascent,
        linear=True,
    )


class Euclidean(SeparableMap):
    """``h(x) = |x|^2 / 2``, for which mirror Polyak is the classical Polyak step.

    Takes ``scale`` and any ``constraint``.

    >>> float(mp.Euclidean().divergence(jnp.array([3.0, 4.0]), jnp.zeros(2)))
    12.5
    """

    _supports: ClassVar[tuple[type[ConvexSet], ...]] = (Box, Simplex, L1Ball, L2Ball)
    _supports_caps = True

    def h(self, x: Array) -> Array:
        return jnp.sum(x * x) / 2

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(u * u) / 2

    def to_dual(self, x: Array) -> Array:
        return x

    def to_primal(self, u: Array) -> Array:
        return u

    def squared_dual_norm(self, g: Array) -> Array:
        return jnp.sum(g * g)

    @property
    def keeps_dual(self) -> bool:
        return False

    @property
    def is_closed(self) -> bool:
        return True

    def _divergence(self, x: Array, y: Array) -> Array:
        return jnp.sum((x - y) * self.to_dual(x - y)) / 2

    def _mover(self, point: Point, direction: Array) -> Callable[[Array], Array]:
        return lambda a: a * direction

    def place(self, x: Array, u: Array | None = None) -> Point:
        return Point(x if self.constraint is None else self.constraint.nearest(x), None)

    def ray(self, point: Point, g: Array) -> Ray:
        return self._ray_along(point.x, g, g)

    def _ray_along(self, x: Array, g: Array, ascent: Array) -> Ray:
        constraint = self.constraint
        if constraint is None:
            return straight_ray(x, g, ascent)
        if isinstance(constraint, Simplex) and not is_capped(constraint):
            return _simplex_ray(constraint, x, g)

        if isinstance(constraint, Simplex):
            g = ascent = constraint.center(g, jnp.ones_like(g))

        def land(a: Array) -> Point:
            return self.place(x - a * ascent)

        if isinstance(constraint, Box):
            lower, upper = self.bounds(x)
            return Ray(
                lambda a: -jnp.sum(g * clamp(-a * ascent, lower - x, upper - x)),
                land,
                reach=constraint.reach(x, g),
            )
        return Ray(
            lambda a: jnp.sum(g * (x - land(a).x)),
            land,
            reach=constraint.reach(x, g),
            noise=cancellation(x, g),
        )


def _simplex_ray(simplex: Simplex, x: Array, g: Array) -> Ray:
    centered = simplex.center(g, x)

    def change(a: Array) -> Array:
        # Projecting the change, not the point, keeps small steps accurate.
        free = -a * centered
        free -= simplex.max(free)
        return clamp(free - simplex.threshold(free, -x, 0.0), -x, jnp.inf)

    return Ray(
        decrease=lambda a: -jnp.sum(centered * change(a)),
        land=lambda a: Point(simplex.normalize(x + change(a)), None),
        reach=simplex.reach(x, g),
    )
