"""Maps that act on each coordinate alone. For all of them, a box is a clip."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import clamp
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex


def update_within(x: Array, target: Array, lower: Array, upper: Array) -> Array:
    """The update from ``x`` towards ``target`` whose rounded sum with ``x`` is within bounds."""
    wide = target.dtype
    update = (clamp(target, lower.astype(wide), upper.astype(wide)) - x.astype(wide)).astype(
        x.dtype
    )
    landed = x + update
    # Rounding errs by half an ulp of the update, so moving it by two ulps is enough.
    nudge = rounding.OPERATION * epsilon(x) * jnp.abs(update)
    return update + jnp.where(landed < lower, nudge, jnp.where(landed > upper, -nudge, 0))


class SeparableMap(Geometry, abc.ABC):
    """``h(x)`` is a sum of one function of each coordinate, on the open interval ``interval``."""

    _supports: ClassVar[tuple[type[ConvexSet], ...]] = (Box,)
    domain = "finite values"

    def __init__(self, *, scale: ArrayLike = 1.0, constraint: ConvexSet | None = None) -> None:
        super().__init__(scale=scale, constraint=constraint)
        checks.require(
            self._box_meets_domain(),
            f"constraint: the Box has no point in the domain of {type(self).__name__} "
            f"({self.domain}), or the bounds of the Simplex reach beyond it.",
        )

    @abc.abstractmethod
    def _mover(self, point: Point, direction: Array) -> Callable[[Array], Array]:
        """``a -> to_primal(u + a * direction) - x`` for ``a >= 0``, without cancellation."""

    def _advance(self, point: Point, direction: Array, a: Array) -> Point:
        assert point.u is not None
        return self.place(point.x, point.u + a * direction)

    @property
    def is_separable(self) -> bool:
        return True

    def _inner_interval(self, x: Array) -> tuple[float, float]:
        lower, upper = self.interval
        return (smallest_positive(x.dtype) if lower == 0 else lower), upper * (1 - epsilon(x))

    def _inside(self, x: Array) -> Array:
        return x if self.interval[0] == -np.inf else clamp(x, *self._inner_interval(x))

    def contains(self, x: Array) -> Any:
        xp, x = checks.read(x)
        return xp.all((x > self.interval[0]) & (x < self.interval[1]))

    def admits(self, x: Array) -> Any:
        return self.contains(x) & self.region(x).admits(x)

    def _box_meets_domain(self) -> Any:
        box = getattr(self.constraint, "box", self.constraint)
        if not isinstance(box, Box):
            return True
        xp, lower, upper = checks.read(box.lower, box.upper)
        meets = xp.all(lower < self.interval[1]) & xp.all(upper > self.interval[0])
        # A simplex is bounded by its own bounds, so they must not reach beyond the domain.
        return meets & (box is self.constraint or xp.all(lower >= self.interval[0]))

    def is_valid(self) -> Any:
        return super().is_valid() & self._box_meets_domain()

    def place(self, x: Array, u: Array | None = None) -> Point:
        if u is not None:
            x = self.to_primal(u)
        elif self.keeps_dual:
            u = self.to_dual(self._inside(x))
        if not isinstance(self.constraint, Box):
            return Point(self._inside(x), u)
        clipped = self.constraint.nearest(x)
        inside = self._inside(clipped)
        return Point(
            inside, None if u is None else jnp.where(clipped == x, u, self.to_dual(inside))
        )

    def ray(self, point: Point, g: Array) -> Ray:
        x, move = point.x, self._mover(point, -g)
        lower, upper = self.bounds(x)

        def decrease(a: Array) -> Array:
            change = move(a) if self.constraint is None else clamp(move(a), lower - x, upper - x)
            return -jnp.sum(g * change)

        return Ray(
            decrease,
            lambda a: self._advance(point, -g, a),
            reach=self.region(x).reach(x, g),
        )

    def update_to(self, x: Array, target: Array) -> Array:
        lower, upper = self.bounds(x)
        return update_within(x, target, self._inside(lower), self._inside(upper))

    def prox(self, x: Array, stepsize: Array) -> Array:
        if isinstance(self.constraint, Simplex):
            return self.constraint.nearest(x, stepsize)
        if self.constraint is None or isinstance(self.constraint, Box):
            return clamp(x, *self.bounds(x))
        return self.constraint.nearest(x)
