"""What a constraint set provides.

The tests compare these with ``optax.projections``, which cannot stand in for them. Its simplex and
L1 ball sort, its box halves the derivative on a bound, and its L2 ball squares the radius and the
entries, which leaves the range of float32. None of them works along an axis or across devices.
"""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import as_float, divide, like
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.interior.cone import Cone


class ConvexSet(PyTreeNode, abc.ABC):
    """A closed convex set for one leaf. Only ``project`` is public.

    It answers three kinds of question: the step asks for the ``nearest`` point, a certificate what
    it ``admits`` and how far a cut can ``reach``, and the interior-point method for its ``cones``.
    The defaults are those of a bounded set with no equality.

    Attributes:
        couples_entries: Whether the projection of one entry depends on the others.
        takes_rates: Whether ``nearest`` also takes a diagonal metric.
    """

    couples_entries: ClassVar[bool] = True
    takes_rates: ClassVar[bool] = False
    static_fields = ("axis", "axis_name")
    axis: int | None = None
    axis_name: Any = None  # Set when the leaf is split over devices inside shard_map.

    def project(self, x: ArrayLike) -> Array:
        """The Euclidean projection of ``x``."""
        x = as_float(x)
        self.check_shape(x.shape)
        return self.nearest(x)

    @abc.abstractmethod
    def nearest(self, x: Array) -> Array:
        """``project``, without its checks."""

    @abc.abstractmethod
    def admits(self, x: Array) -> Any:
        """Whether ``x`` is in the set, up to rounding."""

    @abc.abstractmethod
    def reach(self, x: Array, g: Array, radius: Array | None = None) -> Array:
        """The largest ``<g, x - y>`` over the set, for an ``x`` in it.

        Given a ``radius`` for each entry, it may leave out the ``y`` that are further from ``x``.
        """

    @abc.abstractmethod
    def cones(self, x: Array) -> list[Cone]:
        """Its inequalities, for arrays like ``x``."""

    @abc.abstractmethod
    def inside(self, x: Array, push: Array) -> Array:
        """The feasible ``x``, moved about a share ``push`` of the way to the middle of the set."""

    @abc.abstractmethod
    def is_valid(self) -> Any:
        """The constructor's check again, for traced numbers."""

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raises if the set does not fit a leaf of this shape."""

    def is_nonempty(self, x: Array) -> Any:
        """Whether the set has a point shaped like ``x``, where that depends on the shape."""
        return True

    def require_nonempty(self, x: Array) -> None:
        message = "its total must lie between the sums of lower and upper."
        checks.require(self.is_nonempty(x), f"{type(self).__name__} is empty: {message}")

    def bounds(self, x: Array) -> tuple[Array, Array]:
        """The bounds that the set puts on each entry alone."""
        return like(-jnp.inf, x), like(jnp.inf, x)

    def is_bounded(self, x: Array) -> Any:
        return True

    def confines(self, g: Array, weight: Array, margin: Array) -> Any:
        """Whether ``<g, y> + <weight, |y|>`` has a minimum, even if ``g`` is off by ``margin``."""
        return True

    def open_sides(self, x: Array) -> tuple[Array, Array]:
        """The sign of each entry's one way to infinity, or 0, and its distance from its bound."""
        return jnp.zeros_like(x), jnp.zeros_like(x)

    def normal(self, x: Array) -> Array | None:
        """If the set has equalities, they fix ``self.sum(normal * x)``."""
        return None

    def symmetrized(self, x: Array) -> Array:
        """The part of a move that a set of symmetric matrices allows."""
        return x

    def restore(self, x: Array, free: Array) -> Array:
        """A nearly feasible ``x`` made feasible, as far as possible by its ``free`` entries."""
        return self.nearest(x)

    def off_edge(self, x: Array) -> Array:
        """``x``, moved just inside where it lies on an edge."""
        lower, upper = self.bounds(x)
        # So far from 0 that its square does not underflow.
        tiny, eps = float(jnp.finfo(x.dtype).tiny) ** 0.45, rounding.epsilon(x)
        step = jnp.where(lower < upper, jnp.maximum(eps * jnp.abs(x), tiny), 0)
        return jnp.where(x == lower, x + step, jnp.where(x == upper, x - step, x))

    @property
    def is_split(self) -> bool:
        """Whether one sum runs over several devices."""
        return bool(self.axis_name) and self.axis is None

    def sum(self, x: Array) -> Array:
        """The sum over the entries that the set couples, shaped to broadcast."""
        local = jnp.sum(x, self.axis, keepdims=True)
        return lax.psum(local, self.axis_name) if self.is_split else local

    def max(self, x: Array) -> Array:
        """Likewise their maximum, with no derivative."""
        local = jnp.max(lax.stop_gradient(x), self.axis, keepdims=True, initial=-jnp.inf)
        return lax.pmax(local, self.axis_name) if self.is_split else local

    def anywhere(self, flags: Array) -> Array:
        """Whether any flag is set on any device, so that all run a loop equally long."""
        count = jnp.sum(flags.astype(jnp.int32))
        return (lax.psum(count, self.axis_name) if self.axis_name else count) > 0

    def threshold(self, x: Array, floor: Array, total: Any, rates: Array | None = None) -> Array:
        """The ``t`` at which ``max(x - t * rates, floor)`` sums to ``total``. Rates default to 1.

        Michelot's method takes a few sums, and no sort, which is slow on the CPU.
        """

        def level(free: Array, x: Array, floor: Array, total: Any) -> Array:
            count = self.sum(free.astype(x.dtype) if rates is None else jnp.where(free, rates, 0))
            return divide(self.sum(jnp.where(free, x, floor)) - total, count)

        fixed = lax.stop_gradient((x, floor, total))
        room = fixed[0] - fixed[1] if rates is None else (fixed[0] - fixed[1]) / rates
        highest = room >= self.max(room)

        def drop(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            free = carry[0] & ((room >= level(carry[0], *fixed)) | highest)
            return free, self.anywhere(free != carry[0])

        free, _ = while_loop(lambda c: c[1], drop, (highest | ~highest, jnp.ones((), bool)))
        return level(free, x, floor, total)
