"""The feasible set of one leaf, seen from inside."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import clamp, divide, dot, like
from mirror_polyak_jax.core.spectral import identity_like, symmetrize, trace
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.balls import L1Ball, L2Ball
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex
from mirror_polyak_jax.methods.barrier import tuning
from mirror_polyak_jax.methods.barrier.terms import (
    Absolute,
    Bounds,
    Cone,
    Model,
    Sphere,
    Term,
    rotate,
)

Linear = Callable[[Array], Array]


class Scaling(NamedTuple):
    """A change of variables ``dx = root(y)`` in which the barrier's Hessian is at most about 1.

    Attributes:
        root: It maps onto the moves that keep the equalities.
        transpose: Its transpose.
        ignored: The part of ``y`` that ``root`` ignores.
        hessian: The product with the barrier's Hessian.
        stiff: The part of ``y`` on which that outweighs the objective's by far.
    """

    root: Linear
    transpose: Linear
    ignored: Linear
    hessian: Linear
    stiff: Linear


class Region:
    """``x`` gives the shape and dtype."""

    def __init__(self, geometry: Geometry, x: Array) -> None:
        self.geometry, self.constraint = geometry, geometry.constraint
        self.simplex = self.constraint if isinstance(self.constraint, Simplex) else None
        self.lower, self.upper = geometry.bounds(x)
        self.has_bounds = not geometry.is_cone and (
            isinstance(self.constraint, Box | Simplex) or geometry.interval != Geometry.interval
        )
        if self.simplex is not None and not geometry.is_cone:
            # Bounds that use up the total leave no interior: they fix the entries.
            lower, upper = self.simplex.finite_bounds(x)
            self.share = divide(
                self.simplex.totals(x) - self.simplex.sum(lower), self.simplex.sum(upper - lower)
            )
            noise = (
                rounding.SIGNIFICANT
                * rounding.epsilon(x)
                * self.simplex.sum(jnp.abs(lower) + jnp.abs(self.simplex.totals(x)) / x.size)
            )
            room = self.simplex.sum(upper - lower)
            self.upper = jnp.where(self.share * room <= noise, lower, self.upper)
            self.lower = jnp.where((1 - self.share) * room <= noise, upper, lower)

    def inside(self, x: Array, push: Array, size: Array) -> Array:
        """The feasible ``x``, moved a share ``push`` of the way towards the middle of the set."""
        if self.geometry.is_cone:
            return x + push * (trace(x) / x.shape[-1] * identity_like(x) - x)
        if self.simplex is not None:
            lower, upper = self.simplex.finite_bounds(x)
            return clamp(
                x + push * (lower + self.share * (upper - lower) - x), self.lower, self.upper
            )
        if isinstance(self.constraint, L1Ball | L2Ball):
            return (1 - push) * x
        width = self.upper - self.lower
        margin = push * jnp.where(width < jnp.inf, width / 2, size)
        return clamp(x, self.lower + margin, self.upper - margin)

    def terms(self, x: Array, push: Array, size: Array) -> list[Term]:
        """For an ``x`` from ``inside``. The multipliers are still to be set."""
        terms: list[Term] = [Cone(x)] if self.geometry.is_cone else []
        if self.has_bounds:
            terms.append(Bounds(x, self.lower, self.upper))
        weight = like(0 if self.geometry.l1 is None else self.geometry.l1, x)
        if isinstance(self.constraint, L1Ball):
            radius = jnp.asarray(self.constraint.radius, x.dtype)
            terms.append(Absolute(x, (radius - jnp.sum(jnp.abs(x))) / (x.size + 1), weight, radius))
        elif self.geometry.l1 is not None:
            terms.append(Absolute(x, tuning.PUSH * size, weight, None))
        if isinstance(self.constraint, L2Ball):
            terms.append(Sphere(x, jnp.asarray(self.constraint.radius, x.dtype)))
        return terms

    def drift(self, x: Array) -> Array:
        """The directions in which a barrier alone would push a point to infinity."""
        if self.geometry.is_cone:
            return identity_like(x) if self.constraint is None else jnp.zeros_like(x)
        if self.constraint is not None and self.constraint.couples_entries:
            return jnp.zeros_like(x)
        return jnp.isfinite(self.lower).astype(x.dtype) - jnp.isfinite(self.upper).astype(x.dtype)

    def scaling(self, models: list[Model], curvature: Array) -> Scaling:
        """``curvature`` stands in for the diagonal of the objective's Hessian."""

        def hessian(dx: Array) -> Array:
            total = jnp.zeros_like(dx)
            for model in models:
                total += rotate(model.diagonal * rotate(dx, model.basis), model.basis, back=True)
                total += 0 if model.spike is None else dot(model.spike, dx) * model.spike
            return total

        # An L1 term and a cone have no common basis. It is the L1 term that is usually active.
        basis = models[0].basis if len(models) == 1 else None
        if self.geometry.is_cone and basis is not None:
            curvature = like(jnp.mean(curvature), curvature)
        diagonal = curvature + sum(m.diagonal for m in models if m.basis is basis)
        scale = divide(1, jnp.sqrt(jnp.where(self.lower < self.upper, diagonal, 0)))
        spike = next((model.spike for model in models if model.spike is not None), None)
        normal: Array | None = None
        if self.geometry.is_cone:
            scale = symmetrize(scale)
            normal = None if self.simplex is None else scale * identity_like(scale)
        elif self.simplex is not None:
            normal = scale

        def total(array: Array) -> Array:
            if self.geometry.is_cone:
                return jnp.sum(array, axis=(-2, -1), keepdims=True)
            return jnp.sum(array) if self.simplex is None else self.simplex.sum(array)

        def project(y: Array) -> Array:
            y = symmetrize(y) if self.geometry.is_cone else jnp.where(scale > 0, y, 0)
            return y if normal is None else y - normal * divide(total(normal * y), total(normal**2))

        def shrink(y: Array) -> Array:
            if spike is None:
                return project(y)
            axis = scale * spike
            stretch = jnp.sqrt(1 + dot(axis, axis))
            return y - axis * (dot(axis, y) / (stretch * (1 + stretch)))

        return Scaling(
            root=lambda y: rotate(scale * shrink(y), basis, back=True),
            transpose=lambda g: shrink(scale * rotate(g, basis)),
            ignored=lambda y: y - project(y),
            hessian=hessian,
            stiff=lambda y: project(jnp.where(diagonal > tuning.STIFF * curvature, y, 0)),
        )

    def feasible(self, x: Array, terms: list[Term]) -> Array:
        """``x`` without the rounding errors that have piled up against its slacks and its total."""
        if self.geometry.is_cone:
            x = symmetrize(x)
            return x if self.simplex is None else x * (self.simplex.totals(x) / trace(x))
        if not self.has_bounds:
            return x if self.constraint is None else self.constraint.nearest(x)
        return self._with_total(clamp(x, self.lower, self.upper), self.lower < self.upper)

    def _with_total(self, x: Array, free: Array) -> Array:
        if self.simplex is None:
            return x
        room = jnp.where(free, jnp.minimum(x - self.lower, self.upper - x), 0)
        share = divide(
            self.simplex.totals(x) - self.simplex.sum(x), self.simplex.sum(room), jnp.nan
        )
        return jnp.where(
            jnp.abs(share) <= 1, x + share * room, jnp.where(self._has_total(x), x, jnp.nan)
        )

    def _has_total(self, x: Array) -> Array:
        assert self.simplex is not None
        error = jnp.abs(self.simplex.totals(x) - self.simplex.sum(x))
        return error <= rounding.SIGNIFICANT * rounding.epsilon(x) * self.simplex.sum(jnp.abs(x))

    def snapped(self, x: Array, terms: list[Term], size: Array, force: Array) -> Array:
        """``x`` exactly on the bounds and zeros that it is pressed against.

        There a slack, against ``size``, is far smaller than its multiplier against ``force``.
        """
        if not self.geometry.is_closed and self.geometry.l1 is None:
            return x
        snapped, free = x, self.lower < self.upper
        for term in (term for term in terms if isinstance(term, Bounds | Absolute)):
            tight = term.present & (term.slack * force < tuning.SNAP * term.dual * size)
            if isinstance(term, Bounds) and self.geometry.is_closed:
                snapped = jnp.where(tight[0], self.lower, jnp.where(tight[1], self.upper, snapped))
                free &= ~(tight[0] | tight[1])
            elif isinstance(term, Absolute):
                plus, minus, on_ball = term.parts(tight)
                zero = plus & minus & (self.lower <= 0) & (self.upper >= 0) & self._may_be_zero(x)
                snapped, free = jnp.where(zero, 0, snapped), free & ~zero
                if isinstance(self.constraint, L1Ball):
                    filled = snapped * divide(
                        like(self.constraint.radius, x), jnp.sum(abs(snapped))
                    )
                    snapped = jnp.where(on_ball, filled, snapped)
        if self.geometry.is_cone:
            definite = len(terms) == 1 or jnp.all(jnp.isfinite(jnp.linalg.cholesky(snapped)))
            return jnp.where(definite & jnp.all(snapped == snapped.mT), snapped, x)
        snapped = jnp.where(jnp.all(snapped == x), x, self._with_total(snapped, free))
        return jnp.where(jnp.all(jnp.isfinite(snapped)), snapped, x)

    def _may_be_zero(self, x: Array) -> Any:
        return identity_like(x) == 0 if self.geometry.is_cone else self.geometry.interval[0] < 0

    def subgradient(self, x: Array, terms: list[Term]) -> Array:
        absolute = [term for term in terms if isinstance(term, Absolute)]
        return absolute[0].subgradient if absolute else jnp.zeros_like(x)
