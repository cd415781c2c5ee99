"""The paper's geometry for the dual variables: the conjugate of the loss."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp, divide
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.separable import update_within
from mirror_polyak_jax.problems.linear.datafit import Datafit


class LossConjugate(Geometry):
    """``h = scale * phi*``. The dual coordinates of ``y`` are predictions, ``y = grad phi(v)``.

    A solver that keeps ``v`` never evaluates ``phi*``.
    """

    domain = "the domain of the loss's conjugate"

    def __init__(self, datafit: Datafit, scale: Any) -> None:
        self.datafit, self.scale = datafit, scale

    def h(self, x: Array) -> Array:
        return jnp.sum(self.datafit.weigh(self.datafit.loss.conjugate(self._unweigh(x))))

    def h_conjugate(self, u: Array) -> Array:
        return self.datafit.value(u)

    def to_dual(self, x: Array) -> Array:
        inside = self._unweigh(clamp(x, *self._bounds(x)))
        return jax.grad(lambda y: jnp.sum(self.datafit.loss.conjugate(y)))(inside)

    def to_primal(self, u: Array) -> Array:
        return self.datafit.gradient(u)

    def squared_dual_norm(self, g: Array) -> Array:
        smoothness = self.datafit.loss.traits.smoothness
        if smoothness is None:
            raise ValueError(
                "method: this loss has no known smoothness constant, so its dual geometry is not "
                "strongly convex and the norm-based Polyak step is not defined. Use MirrorPolyak."
            )
        return smoothness * jnp.sum(self.datafit.weigh(g * g))

    @property
    def is_separable(self) -> bool:
        return not self.datafit.couples_outputs

    def contains(self, x: Array) -> Any:
        return jnp.all(jnp.isfinite(x))

    def ray(self, point: Point, g: Array) -> Ray:
        assert point.u is not None
        loss, weigh = self.datafit.loss, self.datafit.weigh
        ray, move = super().ray(point, g), loss.gradient_mover(point.u, -g)
        if move is None:
            return ray
        return Ray(lambda a: -jnp.sum(g * weigh(move(a))), ray.land, linear=loss.traits.quadratic)

    def update_to(self, x: Array, target: Array) -> Array:
        return update_within(x, target, *self._bounds(x))

    def _bounds(self, y: Array) -> tuple[Array, Array]:
        lower, upper = self.datafit.loss.dual_bounds(y)
        return self.datafit.weigh(lower), self.datafit.weigh(upper)

    def _unweigh(self, y: Array) -> Array:
        if self.datafit.weights is None:
            return y
        return divide(y, self.datafit.row_weights(y), self.datafit.loss.gradient(jnp.zeros_like(y)))
