"""Losses that are linear on either side of a kink."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.data.arrays import as_targets
from mirror_polyak_jax.problems.linear.losses.base import AbstractLoss, TargetLoss, Traits
from mirror_polyak_jax.problems.linear.losses.classification import MarginLoss


class KinkedLoss(TargetLoss):
    """``max(lower * r, upper * r)`` for ``r = z - b``, where ``lower <= 0 <= upper``.

    The dual point lies between those two slopes. ``value`` takes the residual ``r``.
    """

    traits = Traits(nonnegative=True, kinked=True)

    def value(self, z: Array) -> Array:
        lower, upper = self.dual_bounds(z)
        return jnp.maximum(lower * z, upper * z)

    def as_residual(self) -> tuple[Any, AbstractLoss]:
        return self.b, self


class Hinge(KinkedLoss, MarginLoss):
    """``max(0, 1 - s z)``, with ``s = +1`` for the larger of two labels and -1 for the other."""

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return self._signed_bounds(0.0, 1.0)


class Quantile(KinkedLoss):
    """``level * (b - z)`` below the target, and ``(1 - level) * (z - b)`` above it."""

    def __init__(self, b: Any, level: ArrayLike) -> None:
        self.b, self.row_index = as_targets("b", b), checks.labels_of(b)
        level = checks.finite_scalar("level", level)
        number = checks.read(level)[1]
        inside = (number > 0) & (number < 1)
        checks.require(inside, f"level must lie strictly between 0 and 1, got {number}.")
        self.level = jnp.where(inside, level, jnp.nan) if checks.is_traced(level) else level

    def as_residual(self) -> tuple[Any, AbstractLoss]:
        return self.b, self._replace(b=None)

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return like(-self.level, y), like(1 - self.level, y)


class HeldKinks(AbstractLoss):
    """A kinked loss near a solution, with a stiff spring holding each row that is on its kink.

    The solution stays optimal, and as the springs stiffen its derivatives tend to the true ones.
    """

    def __init__(self, slopes: Array, residuals: Array, stiffness: Array) -> None:
        self.slopes, self.residuals, self.stiffness = slopes, residuals, stiffness

    def value(self, z: Array) -> Array:
        return self.slopes * z + self.stiffness * (z - self.residuals) ** 2 / 2

    def gradient(self, z: Array) -> Array:
        return self.slopes + self.stiffness * (z - self.residuals)

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        return lambda dz: self.stiffness * dz
