"""``MirrorMap``, which users subclass, and ``Geometry``, which is what solvers need of one."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import as_float, clamp, like
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.core.subclasses import restore_defaults
from mirror_polyak_jax.geometry.public_projection import (
    has_own_set,
    project_publicly,
    replaces_formulas,
    require_known_projection,
)
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box, WholeSpace
from mirror_polyak_jax.geometry.sets.simplex import is_capped
from mirror_polyak_jax.interior.cone import Cone
from mirror_polyak_jax.interior.orthant import Kinks


class Point(NamedTuple):
    """A leaf ``x`` and, where ``x`` can underflow or saturate, ``u = grad h(x)`` without scale."""

    x: Array
    u: Array | None


class Ray(NamedTuple):
    """The path ``a -> x(a)`` of mirror steps along one gradient ``g``, for the map without scale.

    Attributes:
        decrease: ``a -> <g, x - x(a)>``.
        land: ``a -> x(a)``.
        change: ``a -> x(a) - x``, if the map can do better than subtracting.
        linear: Whether ``decrease`` is linear, so that the step size has a closed form.
        reach: The supremum of ``decrease``, if it can be finite.
        limit: The ``a`` at which the path leaves the domain, if there can be one.
        noise: The absolute rounding error of ``decrease``, if it cancels.
    """

    decrease: Callable[[Array], Array]
    land: Callable[[Array], Point]
    change: Callable[[Array], Array] | None = None
    linear: bool = False
    reach: Array | None = None
    limit: Array | None = None
    noise: Array | None = None


class MirrorMap(PyTreeNode):
    """A geometry ``scale * h`` for one array. Subclass it to define your own.

    Define ``h`` and ``h_conjugate``; both return a scalar, and NaN or infinity outside their
    domain. The gradients ``to_dual`` and ``to_primal`` then come from autodiff. None of the four
    includes ``scale``. Attributes are pytree leaves, unless named in the class's
    ``static_fields`` tuple. A subclass of a built-in map that replaces ``h`` inherits none of
    its parent's formulas.

    Args:
        scale: A positive factor on ``h``. A block with a larger scale moves less.
        constraint: A set that iterates stay in, where the map supports it.

    >>> class Hyperbolic(mp.MirrorMap):
    ...     def h(self, x):
    ...         return jnp.sum(x * jnp.arcsinh(x) - jnp.sqrt(1 + x**2))
    ...     def h_conjugate(self, u):
    ...         return jnp.sum(jnp.cosh(u))
    >>> fun = lambda x: jnp.sum((x - 3.0) ** 2)
    >>> bool(mp.minimize(fun, jnp.zeros(2), mirror=Hyperbolic(), f_min=0.0).success)
    True
    """

    _supports: ClassVar[tuple[type[ConvexSet], ...]] = ()
    _supports_caps: ClassVar[bool] = False

    scale: Any = 1.0
    constraint: ConvexSet | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        derived_from = {
            "h_conjugate": ("h",),
            "to_dual": ("h",),
            "to_primal": ("h", "h_conjugate"),
            "_divergence": ("h", "to_dual"),
            "squared_dual_norm": ("h",),
        }
        restore_defaults(cls, MirrorMap, derived_from)

    def __init__(self, *, scale: ArrayLike = 1.0, constraint: ConvexSet | None = None) -> None:
        self.scale = checks.positive("scale", scale)
        if constraint is not None and not isinstance(constraint, ConvexSet):
            raise TypeError(f"constraint must be a set such as mp.Simplex(), got {constraint!r}.")
        if constraint is not None and not isinstance(constraint, self._supports):
            supported = ", ".join(kind.__name__ for kind in self._supports) or "no constraint"
            raise ValueError(
                f"constraint: {type(self).__name__} has no tractable Bregman projection onto "
                f"{type(constraint).__name__}. It supports {supported}; Euclidean supports all."
            )
        if is_capped(constraint) and not self._supports_caps:
            raise ValueError(
                f"constraint: {type(self).__name__} takes a Simplex without lower and upper. "
                "Euclidean and Entropy take them."
            )
        self.constraint = constraint

    def h(self, x: Array) -> Array:
        """The reference function."""
        raise NotImplementedError(f"{type(self).__name__} must define h.")

    def h_conjugate(self, u: Array) -> Array:
        """The convex conjugate of ``h``."""
        raise NotImplementedError(f"{type(self).__name__} must define h_conjugate.")

    def to_dual(self, x: Array) -> Array:
        """The gradient of ``h``."""
        return jax.grad(self.h)(x)

    def to_primal(self, u: Array) -> Array:
        """The gradient of ``h_conjugate``, which inverts ``to_dual``."""
        value, x = jax.value_and_grad(self.h_conjugate)(u)
        # Outside the domain the gradient's formula may still give a number.
        return jnp.where(jnp.isfinite(value), x, jnp.nan)

    def divergence(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The Bregman divergence ``D(x, y)`` of ``scale * h``, infinite outside the domain."""
        x, y = as_float(x), as_float(y)
        if x.shape != y.shape:
            raise ValueError(f"x and y must have the same shape, got {x.shape} and {y.shape}.")
        self.check_shape(x.shape)
        value = jnp.asarray(self.scale, x.dtype) * jnp.maximum(self._divergence(x, y), 0)
        outside = jnp.isnan(value) | jnp.isnan(self.h(x)) | jnp.isnan(self.h(y))
        return jnp.where(outside, jnp.inf, value)

    def project(self, x: ArrayLike) -> Array:
        """The Bregman projection of ``x`` onto the constraint."""
        x = as_float(x)
        self.check_shape(x.shape)
        if self.constraint is not None:
            self.constraint.require_nonempty(x)
        return self._onto_constraint(x)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raises if the map does not fit a leaf of this shape."""
        if self.constraint is not None:
            self.constraint.check_shape(shape)

    def squared_dual_norm(self, g: Array) -> Array:
        """``|g|_*^2 / sigma``, where ``h`` is ``sigma``-strongly convex in the norm ``|.|``.

        Only ``NormPolyak`` uses it.
        """
        raise ValueError(
            f"mirror: {type(self).__name__} is not strongly convex in any norm on its domain, so "
            "the norm-based Polyak step is not defined. Use MirrorPolyak, which needs no norm."
        )

    def _divergence(self, x: Array, y: Array) -> Array:
        return self.h(x) - self.h(y) - jnp.sum(self.to_dual(y) * (x - y))

    def _onto_constraint(self, x: Array) -> Array:
        require_known_projection(self)
        return project_publicly(self, x, self.to_dual(x))


class Geometry(MirrorMap):
    """What solvers need of a map. The defaults use only the four public functions.

    Built-in maps override them with forms that are faster or do not cancel. ``as_geometry``
    makes one of a user's map.

    Attributes:
        domain: The domain in words, for error messages.
        interval: The open interval that each entry lies in.
        is_cone: Whether the domain is the positive definite matrices.
        is_logarithmic: Whether the dual coordinates are logarithms, and so have no units.
        l1: The weights of an L1 term that is added to the objective, or None.
        keeps_l1: Whether steps keep that term exact. Otherwise a method has to handle it.
        axis_name: The mesh axes over which the leaf is split inside shard_map.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("axis_name",)
    domain: ClassVar[str] = "points where h and its gradient are finite"
    interval: ClassVar[tuple[float, float]] = (-jnp.inf, jnp.inf)
    is_cone: ClassVar[bool] = False
    is_logarithmic: ClassVar[bool] = False
    keeps_l1: ClassVar[bool] = False
    l1: Any = None
    axis_name: Any = None

    @property
    def label(self) -> str:
        """The name that the user knows it by."""
        return type(self).__name__

    @property
    def keeps_dual(self) -> bool:
        """Whether a ``Point`` has dual coordinates."""
        return True

    @property
    def is_separable(self) -> bool:
        """Whether ``h`` is a sum over the entries."""
        return False

    @property
    def is_closed(self) -> bool:
        """Whether iterates may lie on the edge of the feasible set."""
        return False

    @property
    def is_unconstrained(self) -> bool:
        """Whether a minimiser has a zero gradient: no bound or kink can be active."""
        whole_space = self.interval == Geometry.interval and not self.is_cone
        return whole_space and self.constraint is None and self.l1 is None

    @property
    def moves_straight(self) -> bool:
        """Whether a step is ``x + a * direction``, with no domain that rounding could leave."""
        return self.is_closed and self.is_unconstrained

    def contains(self, x: Array) -> Any:
        """Whether ``x`` is in the interior of the domain."""
        return jnp.isfinite(self.h(x)) & jnp.all(jnp.isfinite(self.to_dual(x)))

    def is_valid(self) -> Any:
        """The constructor's checks again, for traced numbers."""
        valid = checks.is_positive(self.scale)
        valid &= self.l1 is None or checks.is_positive(self.l1, or_zero=True)
        return valid if self.constraint is None else valid & self.constraint.is_valid()

    def _onto_constraint(self, x: Array) -> Array:
        if replaces_formulas(self) or has_own_set(self):
            return super()._onto_constraint(x)
        return self.place(x).x

    def check_shape(self, shape: tuple[int, ...]) -> None:
        super().check_shape(shape)
        if self.l1 is not None:
            checks.require_broadcast("L1 weight", self.l1, shape)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """The closed interval that each entry lies in."""
        least, most = self.interval
        if self.constraint is None or self.is_cone:
            return like(least, x), like(most, x)
        lower, upper = self.constraint.bounds(x)
        if self.interval == Geometry.interval:
            return lower, upper
        lower = clamp(lower, least, most)
        return lower, clamp(upper, lower, most)

    def region(self, x: Array) -> ConvexSet:
        """The feasible set: the constraint, within the closure of the domain."""
        if self.constraint is None and self.interval == Geometry.interval:
            return WholeSpace()
        if self.constraint is None or isinstance(self.constraint, Box):
            return Box.unchecked(*self.bounds(x))
        return self.constraint

    def cones(self, x: Array) -> list[Cone]:
        """The inequalities of the feasible set, and last the L1 term."""
        weight = None if self.l1 is None else like(self.l1, x)
        return self.region(x).cones(x) + ([] if weight is None else [Kinks(-weight, weight)])

    def admits(self, x: Array) -> Any:
        """Whether ``x`` may be an answer."""
        return self.contains(x) if self.is_unconstrained else self.region(x).admits(x)

    def is_bounded(self, x: Array) -> Any:
        """Whether the feasible set is."""
        if self.constraint is None:  # XLA would take seconds to fold a large array of constants.
            return math.isfinite(sum(self.interval))
        return self.region(x).is_bounded(x)

    def reach(self, point: Point, g: Array, radius: Array | None = None) -> Array:
        """The largest ``<g, x - y>`` over feasible ``y``, with what ``keeps_l1`` gains.

        Given a ``radius`` for each entry, it may leave out the ``y`` that are further from ``x``.
        """
        return self.region(point.x).reach(point.x, g, radius)

    def place(self, x: Array, u: Array | None = None) -> Point:
        """The projection onto the constraint of ``x``, or of its dual coordinates if given."""
        return Point(x, self.to_dual(x)) if u is None else Point(self.to_primal(u), u)

    def ray(self, point: Point, g: Array) -> Ray:
        """The mirror steps from ``point`` against the gradient ``g``."""
        x, u = point
        assert u is not None
        origin = self.place(x, u).x
        return Ray(
            decrease=lambda a: jnp.sum(g * (origin - self.place(x, u - a * g).x)),
            land=lambda a: self.place(x, u - a * g),
            noise=cancellation(x, g),
        )

    def update_to(self, x: Array, target: Array) -> Array:
        """An update in the dtype of ``x`` whose rounded sum with ``x`` is in the domain."""
        return (target - x.astype(target.dtype)).astype(x.dtype)

    def prox(self, x: Array, stepsize: Array) -> Array:
        """The Euclidean proximal step onto the closed feasible set, with a size for each entry.

        It counts the L1 term only if ``keeps_l1``. Unless ``is_separable`` and the constraint is a
        box or a simplex, the sizes must be equal.
        """
        return x if self.constraint is None else self.constraint.nearest(x)

    def penalty(self, x: Array) -> Any:
        """The value of the L1 term."""
        # sign(x) * x has derivative 0 at 0, as the optimality conditions expect.
        return 0.0 if self.l1 is None else jnp.sum(like(self.l1, x) * jnp.sign(x) * x)


def cancellation(x: Array, g: Array) -> Array:
    """The rounding error of ``<g, x - y>`` for ``y`` near ``x``."""
    return rounding.OPERATION * rounding.epsilon(x) * jnp.sum(jnp.abs(g * x))
