"""Bounds on each entry."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, like
from mirror_polyak_jax.geometry.sets.base import Constraint


def interval_reach(x: Array, g: Array, lower: Any, upper: Any) -> Array:
    end = jnp.where(g > 0, lower, jnp.where(g < 0, upper, x))
    return jnp.sum(g * (x - end))


class Box(Constraint):
    """``lower <= x <= upper``. The bounds broadcast against the leaf and may be infinite.

    >>> print(mp.Box(0.0, 1.0).project(jnp.array([-1.0, 0.5, 2.0])))
    [0.  0.5 1. ]
    """

    couples_entries = False

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.lower = checks.as_numbers("lower", lower)
        self.upper = checks.as_numbers("upper", upper)
        shapes = np.shape(self.lower), np.shape(self.upper)
        if any(1 != a != b != 1 for a, b in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"Box lower and upper have shapes {shapes}, which do not broadcast.")
        checks.require(self.is_valid(), "Box is empty: it needs lower <= upper, and no NaN.")

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return like(self.lower, x), like(self.upper, x)

    def nearest(self, x: Array) -> Array:
        return clamp(x, *self.bounds(x))

    def reach(self, x: Array, g: Array) -> Array:
        return interval_reach(x, g, *self.bounds(x))

    def is_valid(self) -> Any:
        xp = checks.namespace(self.lower, self.upper)
        lower, upper = xp.broadcast_arrays(
            xp.asarray(self.lower, float), xp.asarray(self.upper, float)
        )
        return xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        checks.require_broadcast("Box lower", self.lower, shape)
        checks.require_broadcast("Box upper", self.upper, shape)


class NonNegative(Box):
    """``x >= 0``."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)
