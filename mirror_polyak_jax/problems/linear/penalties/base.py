"""``Regularizer``, which users subclass, and ``Penalty``, which is what solvers need of one."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.core.subclasses import restore_defaults
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.sets.box import NonNegative


class Regularizer(PyTreeNode):
    """A regulariser ``r(x)``. Subclass it to define your own.

    Define ``value`` and ``conjugate``, which return scalars. The conjugate must be finite
    everywhere, as it is for a strongly convex ``r``; the method is fastest when ``r`` is
    1-strongly convex. Attributes are pytree leaves, unless named in ``static_fields``. A subclass
    of a built-in regulariser that replaces ``value`` must also replace ``conjugate``.

    >>> class Anchored(mp.regularizers.Regularizer):
    ...     def value(self, x):
    ...         return jnp.sum((x - 1) ** 2) / 2
    ...     def conjugate(self, w):
    ...         return jnp.sum(w**2 / 2 + w)
    >>> loss = mp.losses.Squared(jnp.arange(3.0))
    >>> bool(mp.solve(mp.fenchel(jnp.eye(3), loss, 1.0, regularizer=Anchored())).success)
    True
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        restore_defaults(cls, Regularizer, {"conjugate": ("value",)})

    def value(self, x: Array) -> Array:
        """``r(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define value.")

    def conjugate(self, w: Array) -> Array:
        """``sup_x <w, x> - r(x)``."""
        raise NotImplementedError(f"{type(self).__name__} must define conjugate.")


class Penalty(PyTreeNode, abc.ABC):
    """The whole term ``p(x)`` of a linear model, with its weights and its domain.

    Attributes:
        lam: The weight of its strongly convex part, in the dtype of the solve.
        nonnegative: Whether its domain is ``x >= 0``.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("nonnegative",)
    lam: Any
    nonnegative: bool

    @property
    def is_ridge(self) -> bool:
        """Whether it is ``sum(l2 x^2) / 2`` on all of space."""
        return False

    @property
    def is_elastic_net(self) -> bool:
        """Whether ``smooth_value`` is ``sum(l2 x^2) / 2``, beside an L1 term or a sign."""
        return False

    @property
    def geometry(self) -> Geometry:
        """A Euclidean map that keeps the domain, and any L1 term, exact."""
        return Euclidean(constraint=NonNegative() if self.nonnegative else None)

    @property
    def l2(self) -> Any:
        """The curvature of each entry: a number, or an array that broadcasts against ``x``."""
        return self.lam

    def threshold(self, x: Array) -> Array:
        """The weight of each entry in the L1 term that ``geometry`` keeps exact."""
        return jnp.zeros_like(x)

    def feasible(self, x: Array) -> Array:
        """``x``, or a point of the domain if it is outside."""
        return self.geometry.place(x).x

    @abc.abstractmethod
    def smooth_value(self, x: Array) -> Array:
        """``p(x)`` without the term that ``geometry`` keeps exact."""

    def value(self, x: Array) -> Array:
        return self.smooth_value(x) + self.geometry.penalty(x)

    @abc.abstractmethod
    def conjugate(self, u: Array) -> Array:
        """``sup_x <u, x> - p(x)``."""

    def maximizer(self, u: Array) -> Array:
        """The ``x`` that attains that supremum."""
        return jax.grad(self.conjugate)(u)

    def fenchel_young(self, x: Array, u: Array) -> tuple[Array, Array]:
        """``p(x) + p*(u) - <x, u>``, which is never negative, and its rounding error."""
        terms = jnp.stack([self.value(x), self.conjugate(u), -jnp.sum(x * u)])
        return jnp.sum(terms), epsilon(x) * jnp.sum(jnp.abs(terms))

    def shrunk(self, x: Array, u: Array) -> tuple[Array, Array] | None:
        """For an L1 term: the largest ``s <= 1`` with ``p*(s u) = 0``, and ``p(x) - s <x, u>``."""
        return None

    def with_lam(self, lam: Array) -> Self:
        """The penalty scaled so that it has this ``lam``."""
        return self._replace(lam=lam)

    def is_valid(self) -> Any:
        return checks.is_positive(self.lam) & self.geometry.is_valid()


class UserPenalty(Penalty):
    """``lam r(x)`` for a user's own ``r``, seen through its public methods alone."""

    def __init__(self, regularizer: Regularizer, lam: Any, nonnegative: bool) -> None:
        self.regularizer, self.lam, self.nonnegative = regularizer, lam, nonnegative

    def smooth_value(self, x: Array) -> Array:
        return self.lam * self.regularizer.value(x)

    def conjugate(self, u: Array) -> Array:
        # Autodiff makes NaN of a norm at exactly 0, where the conjugate itself is smooth.
        w = u / self.lam
        return self.lam * self.regularizer.conjugate(w + smallest_positive(w.dtype) ** 0.35)

    def feasible(self, x: Array) -> Array:
        x, center = super().feasible(x), self.maximizer(jnp.zeros_like(x))
        # Rounding may have put a point of the edge just outside.
        nearby = x + rounding.SUM * epsilon(x) * (center - x)
        inside = [jnp.isfinite(self.smooth_value(point)) for point in (x, nearby)]
        return jnp.where(inside[0], x, jnp.where(inside[1], nearby, center))
