"""L2 and L1 terms."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import as_float, clamp, divide, dot, like
from mirror_polyak_jax.core.subclasses import overridden
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.penalty import EuclideanWithL1
from mirror_polyak_jax.problems.linear.penalties.base import Penalty, Regularizer, UserPenalty


class ElasticNetPenalty(Penalty):
    """``sum(weights * (lam x^2 / 2 + l1 |x|))``.

    Attributes:
        l1: A number or an array, or None for no such term.
        weights: One for each row of ``x``, shaped to broadcast against it, or None.
        l1_follows_lam: Whether a path along ``lam`` keeps ``l1 / lam``, and not ``l1``.
    """

    static_fields = ("l1_follows_lam",)

    def __init__(
        self,
        lam: Any,
        l1: Any,
        nonnegative: bool,
        weights: Any = None,
        l1_follows_lam: bool = False,
    ) -> None:
        self.lam, self.l1, self.nonnegative, self.weights = lam, l1, nonnegative, weights
        self.l1_follows_lam = l1_follows_lam and l1 is not None

    @property
    def is_ridge(self) -> bool:
        return self.l1 is None and not self.nonnegative

    @property
    def is_elastic_net(self) -> bool:
        return True

    @property
    def geometry(self) -> Geometry:
        if self.l1 is None:
            return super().geometry
        return EuclideanWithL1(super().geometry, self._weighted(self.l1))

    @property
    def l2(self) -> Any:
        return self._weighted(self.lam)

    def threshold(self, x: Array) -> Array:
        return like(0.0 if self.l1 is None else self._weighted(self.l1), x)

    def smooth_value(self, x: Array) -> Array:
        return dot(self.l2 * x, x) / 2

    def conjugate(self, u: Array) -> Array:
        return self.smooth_value(self.maximizer(u))

    def maximizer(self, u: Array) -> Array:
        return (u - self._absorbed(u)) / self.l2

    def fenchel_young(self, x: Array, u: Array) -> tuple[Array, Array]:
        absorbed = self._absorbed(u)
        gradient = self.l2 * x - (u - absorbed)
        if self.is_ridge:
            total = dot(gradient, gradient / self.l2) / 2
        else:
            total = jnp.sum(jnp.where(gradient == 0, 0, gradient * (gradient / self.l2))) / 2
            total += dot(jnp.abs(x), self.threshold(x) - jnp.sign(x) * absorbed)
        return total, jnp.zeros_like(total)

    def shrunk(self, x: Array, u: Array) -> tuple[Array, Array] | None:
        if self.l1 is None:
            return None
        pressure, threshold = u if self.nonnegative else jnp.abs(u), self.threshold(u)
        scale = jnp.min(jnp.where(pressure > threshold, divide(threshold, pressure), 1))
        slack = jnp.maximum(threshold - scale * jnp.sign(x) * u, 0)
        return scale, self.smooth_value(x) + dot(jnp.abs(x), slack)

    def with_lam(self, lam: Array) -> Self:
        return self._replace(
            lam=lam, l1=self.l1 / self.lam * lam if self.l1_follows_lam else self.l1
        )

    def is_valid(self) -> Any:
        valid = checks.is_positive(self.lam, or_zero=True) & self.geometry.is_valid()
        valid &= self.weights is None or checks.is_positive(self.weights)
        return valid & ((self.lam > 0) | (self.l1 is not None and checks.is_positive(self.l1)))

    def _weighted(self, strength: Any) -> Any:
        if self.weights is None:
            return strength
        return (
            jnp.reshape(
                strength, (1,) * (self.weights.ndim - jnp.ndim(strength)) + jnp.shape(strength)
            )
            * self.weights
        )

    def _absorbed(self, u: Array) -> Array:
        """The part of ``u`` that is a subgradient of the L1 term and the constraint."""
        if self.is_ridge:
            return jnp.zeros_like(u)
        return clamp(u, -jnp.inf if self.nonnegative else -self.threshold(u), self.threshold(u))


class _BuiltIn(Regularizer):
    static_fields = ("nonnegative",)
    l1_weight: Any = None
    nonnegative = False

    def value(self, x: Array) -> Array:
        return ElasticNetPenalty(1.0, self.l1_weight, self.nonnegative).value(as_float(x))

    def conjugate(self, w: Array) -> Array:
        return ElasticNetPenalty(1.0, self.l1_weight, self.nonnegative).conjugate(as_float(w))


class L2(_BuiltIn):
    """``|x|^2 / 2``, optionally on ``x >= 0``."""

    def __init__(self, *, nonnegative: bool = False) -> None:
        self.nonnegative = checks.flag("nonnegative", nonnegative)


class ElasticNet(_BuiltIn):
    """``|x|^2 / 2 + l1_weight * |x|_1``, optionally on ``x >= 0``.

    Args:
        l1_weight: A non-negative number or array. ``lam`` multiplies it, as it does the L2 term.
        nonnegative: Whether to constrain ``x >= 0``.
    """

    def __init__(self, l1_weight: ArrayLike, *, nonnegative: bool = False) -> None:
        self.l1_weight = checks.positive("l1_weight", l1_weight, or_zero=True, scalar=False)
        self.nonnegative = checks.flag("nonnegative", nonnegative)


def as_penalty(regularizer: Regularizer, lam: Any, l1: Any, weights: Any) -> Penalty:
    """``l1`` and ``weights`` may be None."""
    if not isinstance(regularizer, _BuiltIn) or overridden(type(regularizer)):
        if l1 is not None or weights is not None:
            raise ValueError(
                "l1 and penalty_weight do not combine with a regularizer of your own, whose "
                "conjugate they would change. Put them into its value and conjugate."
            )
        return UserPenalty(
            regularizer, lam, isinstance(regularizer, _BuiltIn) and regularizer.nonnegative
        )
    if regularizer.l1_weight is None:
        return ElasticNetPenalty(lam, l1, regularizer.nonnegative, weights)
    if l1 is not None:
        raise ValueError("l1 and the regularizer both give an L1 term. Pass only one.")
    return ElasticNetPenalty(
        lam, lam * regularizer.l1_weight, regularizer.nonnegative, weights, True
    )
