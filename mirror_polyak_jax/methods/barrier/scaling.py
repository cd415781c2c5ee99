"""The change of variables in which one leaf's Newton system is solved."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.core.spectral import congruence
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.interior.cone import Cone


class Scaling:
    """``dx = root(y)``, where the cones' stiffness plus ``diag(curvature)`` is about the identity.

    ``root`` maps onto the moves that keep the set's equalities, so they need no multipliers. This
    is the null-space method of Nocedal and Wright, section 16.2, with a diagonal preconditioner.
    """

    def __init__(self, region: ConvexSet, cones: Sequence[Cone], curvature: Array) -> None:
        self.region, self.basis = region, None
        diagonal = curvature + sum(cone.diagonal for cone in cones)
        if len(cones) == 1:  # A matrix cone and an L1 term have no basis in common.
            self.basis, diagonal = cones[0].eigenbasis(curvature)
        self.scale = region.symmetrized(divide(1, jnp.sqrt(diagonal), 1))
        for cone in cones:
            self.scale = jnp.where(cone.fixed, 0, self.scale)
        self.softness = self.scale**2 * (curvature if self.basis is None else 1)
        normal, spikes = region.normal(curvature), [c.spike for c in cones if c.spike is not None]
        self.normal = None if normal is None else self._scaled(normal)
        self.axis = self._scaled(spikes[0]) if spikes else None

    def _scaled(self, g: Array) -> Array:
        return self.scale * (g if self.basis is None else congruence(self.basis, g))

    def _project(self, y: Array) -> Array:
        y, normal = jnp.where(self.scale > 0, self.region.symmetrized(y), 0), self.normal
        if normal is None:
            return y
        return y - normal * divide(self.region.sum(normal * y), self.region.sum(normal**2))

    def _shrink(self, y: Array) -> Array:
        """The inverse square root of ``I + axis axis'``, or else the projection."""
        if self.axis is None:
            return self._project(y)
        stretch = jnp.sqrt(1 + dot(self.axis, self.axis))
        return y - self.axis * (dot(self.axis, y) / (stretch * (1 + stretch)))

    def root(self, y: Array) -> Array:
        dx = self.scale * self._shrink(y)
        return dx if self.basis is None else congruence(self.basis.mT, dx)

    def transpose(self, g: Array) -> Array:
        return self._shrink(self._scaled(g))

    def ignored(self, y: Array) -> Array:
        """The part of ``y`` that ``root`` maps to 0."""
        return y - self._project(y)

    def soft(self, y: Array) -> Array:
        """The part of ``y`` on which the objective's curvature outweighs the cones' stiffness."""
        return self.softness * y
