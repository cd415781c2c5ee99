"""The data term of a linear model: a loss with a weight for each row."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import like
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.problems.linear.losses.base import AbstractLoss


class Datafit(PyTreeNode):
    """``sum_i weights[i] * loss_i(z)``. A row of weight 0 counts for nothing, even if infinite."""

    def __init__(self, loss: AbstractLoss, weights: Any) -> None:
        self.loss, self.weights = loss, weights

    @property
    def couples_outputs(self) -> bool:
        return self.loss.num_outputs is not None and not self.loss.traits.separable

    def row_weights(self, array: Array) -> Any:
        """The weights, shaped to broadcast against an array with a row for each sample."""
        if self.weights is None:
            return 1.0
        return jnp.reshape(self.weights, (-1,) + (1,) * (array.ndim - 1))

    def weigh(self, array: Array) -> Array:
        if self.weights is None:
            return array
        weights = self.row_weights(array)
        return weights * jnp.where((weights > 0) | jnp.isfinite(array), array, 0)

    def without_shift(self, array: Array) -> Array:
        """Less its mean over the outputs, if the loss ignores that."""
        ignored = self.loss.traits.ignores_shifts
        return array - jnp.mean(array, axis=-1, keepdims=True) if ignored else array

    def value(self, z: Array) -> Array:
        return self.value_and_noise(z)[0]

    def value_and_noise(self, z: Array) -> tuple[Array, Array]:
        values = self.weigh(self.loss.value(z))
        total = jnp.sum(values)
        size = total if self.loss.traits.nonnegative else jnp.sum(jnp.abs(values))
        return total, rounding.SUM * rounding.epsilon(z) * size

    def gradient(self, z: Array) -> Array:
        return self.weigh(self.loss.gradient(z))

    def hessian(self, z: Array) -> Callable[[Array], Array]:
        product = self.loss.hessian(z)
        return lambda dz: self.weigh(product(dz))

    def summed_hessian(self, z: Array) -> Array:
        """The sum of the rows' Hessians, for a loss that couples its outputs."""
        return self.loss.summed_hessian(z, self.weigh)

    def divergence(self, z: Array, v: Array) -> tuple[Array, Array]:
        """An estimate of the Bregman divergence ``D(z, v)``, and a bound above it."""
        estimate, bound = self.loss.divergence(z, v)
        return jnp.sum(self.weigh(estimate)), jnp.sum(self.weigh(bound))

    def is_valid(self) -> Any:
        if self.weights is None:
            return True
        return checks.is_positive(self.weights, or_zero=True) & jnp.any(self.weights > 0)

    def has_best_intercept(self, dtype: Any) -> Any:
        weights = np.ones((), dtype) if self.weights is None else self.weights
        return self.loss.has_best_intercept(weights)


def output_curvatures(bend: Callable[[Array], Array], v: Array) -> Array:
    """The diagonal of each row's Hessian."""
    if v.ndim == 1:
        return bend(jnp.ones_like(v))

    def column(k: Array) -> Array:
        return bend(like(jax.nn.one_hot(k, v.shape[1]), v))[:, k]

    return lax.map(column, jnp.arange(v.shape[1])).T
