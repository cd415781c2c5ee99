"""L2 and L1 terms."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import as_float, clamp, dot, like
from mirror_polyak_jax.core.subclasses import overridden
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.penalty import EuclideanWithL1
from mirror_polyak_jax.problems.linear.penalties.base import Penalty, Regularizer, UserPenalty


class ElasticNetPenalty(Penalty):
    """``lam |x|^2 / 2 + sum(l1 * |x|)``, where ``l1`` is a number, an array or None."""

    def __init__(self, lam: Any, l1: Any, nonnegative: bool) -> None:
        self.lam, self.l1, self.nonnegative = lam, l1, nonnegative

    @property
    def is_ridge(self) -> bool:
        return self.l1 is None and not self.nonnegative

    @property
    def is_piecewise_ridge(self) -> bool:
        return True

    @property
    def geometry(self) -> Geometry:
        return super().geometry if self.l1 is None else EuclideanWithL1(super().geometry, self.l1)

    def smooth_value(self, x: Array) -> Array:
        return dot(self.lam * x, x) / 2

    def conjugate(self, u: Array) -> Array:
        return self.smooth_value(self.maximizer(u))

    def maximizer(self, u: Array) -> Array:
        return (u - self._absorbed(u)) / self.lam

    def fenchel_young(self, x: Array, u: Array) -> tuple[Array, Array]:
        absorbed = self._absorbed(u)
        gradient = self.lam * x - (u - absorbed)
        total = dot(gradient, gradient / self.lam) / 2
        if not self.is_ridge:
            total += dot(jnp.abs(x), self._threshold(x) - jnp.sign(x) * absorbed)
        return total, jnp.zeros_like(total)

    def with_lam(self, lam: Array) -> Self:
        return self._replace(lam=lam, l1=None if self.l1 is None else self.l1 / self.lam * lam)

    def _threshold(self, x: Array) -> Array:
        return like(0.0 if self.l1 is None else self.l1, x)

    def _absorbed(self, u: Array) -> Array:
        """The part of ``u`` that is a subgradient of the L1 term and the constraint."""
        if self.is_ridge:
            return jnp.zeros_like(u)
        return clamp(u, -jnp.inf if self.nonnegative else -self._threshold(u), self._threshold(u))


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
        self.nonnegative = bool(nonnegative)


class ElasticNet(_BuiltIn):
    """``|x|^2 / 2 + l1_weight * |x|_1``, optionally on ``x >= 0``.

    Args:
        l1_weight: A non-negative number or array. ``lam`` multiplies it, as it does the L2 term.
        nonnegative: Whether to constrain ``x >= 0``.
    """

    def __init__(self, l1_weight: ArrayLike, *, nonnegative: bool = False) -> None:
        self.l1_weight = checks.positive("l1_weight", l1_weight, or_zero=True, scalar=False)
        self.nonnegative = bool(nonnegative)


def as_penalty(regularizer: Regularizer, lam: Any) -> Penalty:
    if not isinstance(regularizer, _BuiltIn):
        return UserPenalty(regularizer, lam, False)
    if overridden(type(regularizer)):
        return UserPenalty(regularizer, lam, regularizer.nonnegative)
    weight = regularizer.l1_weight
    return ElasticNetPenalty(lam, None if weight is None else lam * weight, regularizer.nonnegative)
