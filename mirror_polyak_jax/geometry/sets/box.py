"""Bounds on each entry."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, like
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.interior.cone import Cone
from mirror_polyak_jax.interior.orthant import Bounds


def within(x: Array, radius: Array | None, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The part of an interval that is no further than ``radius`` from ``x``."""
    if radius is None:
        return lower, upper
    return jnp.maximum(lower, x - radius), jnp.minimum(upper, x + radius)


class Box(ConvexSet):
    """``lower <= x <= upper``. The bounds broadcast against the leaf and may be infinite.

    >>> print(mp.Box(0.0, 1.0).project(jnp.array([-1.0, 0.5, 2.0])))
    [0.  0.5 1. ]
    """

    couples_entries = False
    _unflattened_fields = ("labels",)
    labels: Any = None  # Those of pandas bounds.

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        labels = [checks.labels_of(end) for end in (lower, upper)]
        checks.require_one_order({"the lower bounds": labels[0], "the upper bounds": labels[1]})
        self.labels = labels[1] if labels[0] is None else labels[0]
        self.lower = checks.as_numbers("lower", lower)
        self.upper = checks.as_numbers("upper", upper)
        shapes = np.shape(self.lower), np.shape(self.upper)
        if any(1 != a != b != 1 for a, b in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"Box lower and upper have shapes {shapes}, which do not broadcast.")
        checks.require(self.is_valid(), "Box is empty: it needs lower <= upper, and no NaN.")

    @staticmethod
    def unchecked(lower: Array, upper: Array) -> "Box":
        return object.__new__(Box)._replace(lower=lower, upper=upper)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return like(self.lower, x), like(self.upper, x)

    def nearest(self, x: Array) -> Array:
        return clamp(x, *self.bounds(x))

    def admits(self, x: Array) -> Any:
        return jnp.all(self.nearest(x) == x)

    def reach(self, x: Array, g: Array, radius: Array | None = None) -> Array:
        lower, upper = self.bounds(x)
        room = jnp.where(g > 0, x - lower, jnp.where(g == 0, 0, upper - x))
        return jnp.sum(jnp.abs(g) * (room if radius is None else jnp.minimum(room, radius)))

    def is_bounded(self, x: Array) -> Any:
        return jnp.all(jnp.isfinite(jnp.stack(self.bounds(x))))

    def confines(self, g: Array, weight: Array, margin: Array) -> Any:
        lower, upper = self.bounds(g)
        upwards, downwards = weight + g > margin, weight - g > margin
        return jnp.all((upwards | (upper < jnp.inf)) & (downwards | (lower > -jnp.inf)))

    def open_sides(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self.bounds(x)
        sides = jnp.isfinite(lower).astype(x.dtype) - jnp.isfinite(upper).astype(x.dtype)
        return sides, jnp.where(sides == 0, 0, jnp.minimum(x - lower, upper - x))

    def cones(self, x: Array) -> list[Cone]:
        return [Bounds(*self.bounds(x))]

    def inside(self, x: Array, push: Array) -> Array:
        lower, upper = self.bounds(x)
        # A start that is too far inside costs a step for each factor of 100. Too near costs more.
        length = jnp.where(upper - lower < jnp.inf, (upper - lower) / 2, jnp.maximum(jnp.abs(x), 1))
        return clamp(x, lower + push * length, upper - push * length)

    def is_valid(self) -> Any:
        xp, *ends = checks.read(self.lower, self.upper)
        lower, upper = xp.broadcast_arrays(*(xp.asarray(end, float) for end in ends))
        return xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        checks.require_broadcast("Box lower", self.lower, shape)
        checks.require_broadcast("Box upper", self.upper, shape)


class NonNegative(Box):
    """``x >= 0``."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)


class WholeSpace(Box):
    """The feasible set of a leaf with no constraint."""

    def __init__(self) -> None:
        self.lower, self.upper = -np.inf, np.inf

    def cones(self, x: Array) -> list[Cone]:
        return []
