"""The path ``a -> x(a) = grad h*(grad h(x) - a g)`` of mirror steps, over all leaves at once."""

import functools
from collections.abc import Sequence
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.step.split_leaves import sum_over_leaves


class MirrorPath:
    """Sums the ``Ray`` of each leaf. With ``sequential``, constraints apply only on landing."""

    def __init__(
        self,
        maps: Sequence[Geometry],
        points: Sequence[Point],
        grads: Sequence[Array],
        dtype: Any,
        *,
        sequential: bool = False,
    ) -> None:
        chex.assert_trees_all_equal_shapes([point.x for point in points], list(grads))
        for m in maps:
            if m.l1 is not None and not m.keeps_l1:
                raise ValueError(
                    "penalty: for this method, L1 needs a Euclidean map with no constraint or a "
                    f"Box, got {m!r}. Leave out f_min and method, or use Bundle or Barrier."
                )
        self.maps, self.points, self.grads = maps, points, grads
        self.dtype, self.sequential = dtype, sequential
        free = [m._replace(constraint=None) for m in maps] if sequential else maps
        self.rays = [m.ray(p, g) for m, p, g in zip(free, points, grads, strict=True)]
        self.is_linear = all(ray.linear for ray in self.rays)

    def decrease(self, a: Array, *, linear: bool) -> Array:
        """``<g, x - x(a)>``, over the leaves where it is linear in ``a`` or over the others."""
        return self._total(
            [
                ray.decrease(_own_stepsize(m, p, a)) if ray.linear == linear else None
                for m, p, ray in zip(self.maps, self.points, self.rays, strict=True)
            ]
        )

    def initial_slope(self, probe: Array) -> Array:
        """``probe`` times the slope of the decrease at 0."""

        def decrease(a: Array) -> Array:
            return self.decrease(a, linear=True) + self.decrease(a, linear=False)

        return jax.jvp(decrease, (jnp.zeros_like(probe),), (probe,))[1]

    @functools.cached_property
    def _sizes(self) -> list[Array]:
        return [jnp.sum(jnp.abs(g)) for g in lax.stop_gradient(list(self.grads))]

    @functools.cached_property
    def gradient_size(self) -> Array:
        return self._total(self._sizes)

    @functools.cached_property
    def reach(self) -> Array:
        """The supremum of the decrease: the Frank-Wolfe gap."""
        reaches = [
            jnp.where(size > 0, jnp.inf, 0) if ray.reach is None else ray.reach
            for ray, size in zip(self.rays, self._sizes, strict=True)
        ]
        return lax.stop_gradient(self._total(reaches))

    def cannot_reach(self, excess: Array, slack: Any) -> Array:
        """Whether no feasible point lowers the linear model by ``excess``, beyond rounding."""
        terms = [jnp.sum(jnp.abs(g * p.x)) for g, p in zip(self.grads, self.points, strict=True)]
        noise = rounding.SUM * rounding.epsilon(excess) * self._total(terms)
        return excess > self.reach + noise + slack

    @property
    def noise(self) -> Array:
        """The rounding error of the decrease."""
        return self._total([ray.noise for ray in self.rays])

    @property
    def first_pole(self) -> Array:
        """The step size at which some leaf leaves its domain."""
        first = jnp.asarray(jnp.inf, self.dtype)
        for m, ray in zip(self.maps, self.rays, strict=True):
            if ray.limit is not None:
                own = ray.limit.astype(self.dtype) * jnp.asarray(m.scale, self.dtype)
                own = lax.stop_gradient(own)
                first = jnp.minimum(first, lax.pmin(own, m.axis_name) if m.axis_name else own)
        return first

    def follow(self, stepsize: Array) -> tuple[list[Point], list[Array]]:
        """The points after a step of the given size, and by how much each moved."""
        landed, changes = [], []
        for m, point, ray in zip(self.maps, self.points, self.rays, strict=True):
            a = _own_stepsize(m, point, stepsize)
            new = ray.land(a)
            if self.sequential and m.constraint is not None:
                new = m.place(new.x, new.u)
            exact = ray.change is not None and m.constraint is None
            change = ray.change(a) if exact and ray.change else new.x - point.x
            # Selected, not multiplied by zero: the gradient may be NaN.
            landed.append(select(stepsize > 0, new, point))
            changes.append(jnp.where(stepsize > 0, change, 0))
        return landed, changes

    def _total(self, terms: Sequence[Any]) -> Array:
        return sum_over_leaves(self.maps, terms, self.dtype)


def _own_stepsize(geometry: Geometry, point: Point, a: Array) -> Array:
    return a.astype(point.x.dtype) / jnp.asarray(geometry.scale, point.x.dtype)
