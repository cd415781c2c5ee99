"""Entries that are non-negative and have a given sum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import clamp, divide
from mirror_polyak_jax.geometry.sets.base import Constraint


class Simplex(Constraint):
    """Non-negative entries that sum to ``total``, over the whole leaf or along ``axis``.

    With ``VonNeumann`` it constrains the eigenvalues, so ``Simplex()`` is unit trace.

    Args:
        total: A positive number or, with ``axis``, one for each slice.
        axis: ``axis=1`` makes a matrix row-stochastic.

    >>> print(mp.Simplex(axis=1).project(jnp.array([[2.0, 0.0], [1.0, 1.0]])))
    [[1.  0. ]
     [0.5 0.5]]
    """

    takes_rates = True

    def __init__(self, total: ArrayLike = 1.0, *, axis: int | None = None) -> None:
        if axis is not None and not isinstance(axis, int | np.integer):
            raise TypeError(f"axis must be an integer or None, got {axis!r}.")
        self.total = checks.positive("total", total, scalar=axis is None)
        self.axis = axis

    def nearest(self, x: Array, rates: Array | None = None) -> Array:
        """With ``rates``, the nearest point in the metric ``1 / rates``."""
        if rates is not None:
            level = self.threshold(x, jnp.zeros_like(x), self.totals(x), rates)
            return clamp(x - level * rates, 0, jnp.inf)
        shifted = x - self.max(x)
        level = self.threshold(shifted, jnp.zeros_like(x), self.totals(x))
        return clamp(shifted - level, 0, jnp.inf)

    def totals(self, x: Array) -> Array:
        total = jnp.asarray(self.total, x.dtype)
        if self.axis is not None and 0 < total.ndim < x.ndim:
            return jnp.expand_dims(total, self.axis)
        return total

    def normalize(self, x: Array) -> Array:
        return x * (self.totals(x) / self.sum(x))

    def center(self, g: Array, weights: Array) -> Array:
        """Removes the part of ``g`` that the simplex ignores, which would only add rounding."""
        return g - divide(self.sum(weights * g), self.sum(weights))

    def reach(self, x: Array, g: Array) -> Array:
        return jnp.sum(x * (g + self.max(-g)))

    def is_valid(self) -> Any:
        return checks.is_positive(self.total)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.axis is None:
            return
        if not -len(shape) <= self.axis < len(shape):
            raise ValueError(f"Simplex axis={self.axis} is out of range for shape {shape}.")
        slices = list(shape)
        slices[self.axis] = 1
        flat = tuple(np.delete(shape, self.axis).tolist())
        if np.shape(self.total) not in ((), tuple(slices), flat):
            raise ValueError(
                f"Simplex total has shape {np.shape(self.total)}; expected a scalar or {flat}."
            )
