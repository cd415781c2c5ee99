"""Losses for real targets and counts."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import clamp, like
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.data.arrays import as_targets
from mirror_polyak_jax.geometry.entropy import exp_change
from mirror_polyak_jax.problems.linear.losses.base import AbstractLoss, TargetLoss, Traits, row_sums


class _ResidualLoss(TargetLoss):
    def _residual(self, z: Array) -> Array:
        return z if self.b is None else z - self.b

    def _tilt(self, y: Array) -> Any:
        return 0 if self.b is None else y * self.b

    def as_residual(self) -> tuple[Any, AbstractLoss]:
        return self.b, self._replace(b=None)


class Squared(_ResidualLoss):
    """``(z - b)^2 / 2``. ``b`` has shape ``(n,)``, or ``(n, targets)``."""

    traits = Traits(quadratic=True, separable=True, nonnegative=True, smoothness=1.0)

    def __init__(self, b: Any) -> None:
        self.b, self.row_index = as_targets("b", b, many=True), checks.labels_of(b)
        self.num_outputs = self.b.shape[1] if self.b.ndim == 2 else None

    def value(self, z: Array) -> Array:
        return row_sums(self._residual(z) ** 2) / 2

    def gradient(self, z: Array) -> Array:
        return self._residual(z)

    def conjugate(self, y: Array) -> Array:
        return row_sums(y * y / 2 + self._tilt(y))

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        return lambda dz: dz

    def gradient_mover(self, z: Array, direction: Array) -> Callable[[Array], Array]:
        return lambda a: a * direction

    def divergence(self, z: Array, v: Array) -> tuple[Array, Array]:
        exact = row_sums((z - v) ** 2) / 2
        return exact, exact


class Huber(_ResidualLoss):
    """``r^2 / 2`` for ``|r| <= delta`` and ``delta (|r| - delta / 2)`` beyond; ``r = z - b``."""

    traits = Traits(nonnegative=True, smoothness=1.0)

    def __init__(self, b: Any, *, delta: ArrayLike = 1.0) -> None:
        self.b, self.row_index = as_targets("b", b), checks.labels_of(b)
        delta = checks.positive("delta", delta)
        self.delta = jnp.where(delta > 0, delta, jnp.nan) if checks.is_traced(delta) else delta

    def value(self, z: Array) -> Array:
        slope = Huber.gradient(self, z)
        return slope * (self._residual(z) - slope / 2) + 0 * self.delta

    def gradient(self, z: Array) -> Array:
        return clamp(self._residual(z), -self.delta, self.delta)

    def conjugate(self, y: Array) -> Array:
        inside = jnp.abs(y) <= self.delta * (1 + rounding.FORMULA * epsilon(y))
        return jnp.where(inside, y * y / 2 + self._tilt(y), jnp.inf)

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        return like(-self.delta, y), like(self.delta, y)


class Poisson(TargetLoss):
    """``exp(z) - b z``: the Poisson likelihood with a log link, less its constant. ``b >= 0``."""

    def __init__(self, b: Any) -> None:
        b, self.row_index = as_targets("b", b), checks.labels_of(b)
        xp, counts = checks.read(b)
        checks.require(xp.all(counts >= 0), "b must be non-negative for a Poisson loss.")
        self.b = jnp.where(b >= 0, b, jnp.nan) if checks.is_traced(b) else b

    def value(self, z: Array) -> Array:
        return jnp.exp(z) - self.b * z

    def gradient(self, z: Array) -> Array:
        return jnp.exp(z) - self.b

    def mean(self, z: Array) -> Array:
        return jnp.exp(z)

    def conjugate(self, y: Array) -> Array:
        mean = y + self.b
        return xlogy(mean, mean) - mean

    def gradient_mover(self, z: Array, direction: Array) -> Callable[[Array], Array]:
        mean = jnp.exp(z)
        return lambda a: exp_change(mean, z, a * direction)

    def dual_bounds(self, y: Array) -> tuple[Array, Array]:
        lower = smallest_positive(y.dtype) - self.b * (1 - rounding.FORMULA * epsilon(y))
        return like(lower, y), like(jnp.inf, y)

    def has_best_intercept(self, weights: Any) -> Any:
        xp, b, weights = checks.read(self.b, weights)
        return xp.any(b * weights > 0)
