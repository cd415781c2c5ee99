"""Entries that have a given sum, between bounds."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import clamp, divide, like, select, soft_threshold
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.interior.cone import Cone
from mirror_polyak_jax.interior.orthant import Bounds

# Enough to bisect from the largest float32 down to rounding.
_MOST_ITERATIONS = 200


class Simplex(ConvexSet):
    """Entries that sum to ``total``, over the whole leaf or along ``axis``, and are at least 0.

    With ``VonNeumann`` it constrains the eigenvalues, so ``Simplex()`` is unit trace.

    Args:
        total: A positive number or, with ``axis``, one for each slice.
        axis: ``axis=1`` makes a matrix row-stochastic.
        lower: A finite bound on each entry in place of 0, which may be negative.
        upper: A cap on each entry. Both broadcast against the leaf, and work with ``Euclidean``
            and ``Entropy``.

    >>> print(mp.Simplex(axis=1).project(jnp.array([[2.0, 0.0], [1.0, 1.0]])))
    [[1.  0. ]
     [0.5 0.5]]
    >>> print(mp.Simplex(upper=0.5).project(jnp.array([2.0, 0.0, 0.0])))
    [0.5  0.25 0.25]
    """

    takes_rates = True
    box: Box | None = None

    def __init__(
        self,
        total: ArrayLike = 1.0,
        *,
        axis: int | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        if axis is not None and not isinstance(axis, int | np.integer):
            raise TypeError(f"axis must be an integer or None, got {axis!r}.")
        self.total = checks.positive("total", total, scalar=axis is None)
        self.axis = axis
        if lower is not None or upper is not None:
            self.box = Box(0.0 if lower is None else lower, np.inf if upper is None else upper)
            checks.require(self.is_valid(), "Simplex lower must be finite.")

    def project(self, x: ArrayLike) -> Array:
        projected = super().project(x)
        self.require_nonempty(projected)
        return projected

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return (like(0, x), like(jnp.inf, x)) if self.box is None else self.box.bounds(x)

    def nearest(self, x: Array, rates: Array | None = None) -> Array:
        """With ``rates``, the nearest point in the metric ``1 / rates``."""
        if self.box is not None:
            return self.nearest_with_l1(x, jnp.ones_like(x) if rates is None else rates, None)
        if rates is not None:
            level = self.threshold(x, jnp.zeros_like(x), self.totals(x), rates)
            return clamp(x - level * rates, 0, jnp.inf)
        shifted = x - self.max(x)
        level = self.threshold(shifted, jnp.zeros_like(x), self.totals(x))
        return clamp(shifted - level, 0, jnp.inf)

    def nearest_with_l1(self, x: Array, rates: Array, weight: Array | None) -> Array:
        """The same with ``sum(weight * |y|)`` added to half the squared distance."""
        lower, upper = self.finite_bounds(x)

        def entries(t: Array) -> Array:
            moved = x - t * rates
            moved = moved if weight is None else soft_threshold(moved, rates * weight)
            return clamp(moved, lower, upper)

        margin = 0 if weight is None else weight
        low, high = -self.max((upper - x) / rates + margin), self.max((x - lower) / rates + margin)
        return self.balance(entries, low, high)[0]

    def balance(
        self, entries: Callable[[Array], Array], low: Array, high: Array
    ) -> tuple[Array, Array]:
        """``entries(t)`` with the right total, and ``t``. They fall from ``low`` to ``high``."""

        def newton(t: Array) -> tuple[Array, Array, Array]:
            x, slopes = jax.jvp(entries, (t,), (-jnp.ones_like(t),))
            surplus = self.sum(x) - self.totals(x)
            met = jnp.abs(surplus) <= rounding.FORMULA * rounding.epsilon(x) * self.sum(jnp.abs(x))
            return surplus, divide(surplus, self.sum(slopes)), met

        def improve(carry: Any) -> Any:
            t, low, high, last_move, _, count = carry
            surplus, move, met = lax.stop_gradient(newton(t))
            low, high = select(surplus > 0, (t, high), (low, t))
            middle = low / 2 + high / 2
            trusted = (low < t + move) & (t + move < high) & (jnp.abs(move) < last_move / 2)
            done = met | (middle <= low) | (middle >= high)
            t = jnp.where(done, t, jnp.where(trusted, t + move, middle))
            last_move = jnp.where(trusted, jnp.abs(move), jnp.inf)
            return t, low, high, last_move, self.anywhere(~done), count + 1

        low, high = lax.stop_gradient((low, high))
        start = low / 2 + high / 2, low, high, like(jnp.inf, low), jnp.ones((), bool), jnp.int32(0)
        t, low, high, *_ = while_loop(lambda c: c[4] & (c[5] < _MOST_ITERATIONS), improve, start)
        _, move, met = newton(t)  # This step carries the derivative.
        # Where t has too few digits to meet the total, the answer lies between two neighbours.
        most, least = entries(low), entries(high)
        share = divide(self.totals(most) - self.sum(least), self.sum(most - least))
        between = least + jnp.clip(share, 0, 1) * (most - least)
        t += move - lax.stop_gradient(move)
        return jnp.where(met, entries(t), clamp(between, least, most)), t

    def finite_bounds(self, x: Array) -> tuple[Array, Array]:
        """``bounds``, with a cap that can never be met in place of an infinite one."""
        lower, upper = self.bounds(x)
        most = lower + 2 * jnp.abs(self.totals(x) - self.sum(lower))
        return lower, jnp.where(upper < jnp.inf, upper, lax.stop_gradient(most))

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

    def admits(self, x: Array) -> Any:
        # A map that works with logarithms misses the total by as many roundings as they are large.
        noise = rounding.FORMULA * rounding.SIGNIFICANT * rounding.epsilon(x) * self.sum(jnp.abs(x))
        balanced = jnp.all(jnp.abs(self.sum(x) - self.totals(x)) <= noise)
        return balanced & jnp.all(clamp(x, *self.bounds(x)) == x)

    def cones(self, x: Array) -> list[Cone]:
        if self.box is None:
            return [Bounds(*self.bounds(x))]
        # Bounds that use up the total leave no interior, and fix the entries.
        (lower, upper), middle = self.bounds(x), self.inside(x, jnp.ones((), x.dtype))
        noise = rounding.SIGNIFICANT * rounding.epsilon(x) * self.sum(jnp.abs(middle))
        fixed = jnp.minimum(self.sum(middle - lower), self.sum(upper - middle)) <= noise
        return [Bounds(lower, jnp.where(fixed, lower, upper))]

    def inside(self, x: Array, push: Array) -> Array:
        lower, upper = self.finite_bounds(x)
        share = divide(self.totals(x) - self.sum(lower), self.sum(upper - lower))
        return clamp(x + push * (lower + share * (upper - lower) - x), lower, upper)

    def normal(self, x: Array) -> Array:
        return jnp.ones_like(x)

    def restore(self, x: Array, free: Array) -> Array:
        lower, upper = self.bounds(x)
        x = clamp(x, lower, upper)
        room = jnp.where(free, jnp.minimum(x - lower, upper - x), 0)
        return clamp(x + room * divide(self.totals(x) - self.sum(x), self.sum(room)), lower, upper)

    def reach(self, x: Array, g: Array, radius: Array | None = None) -> Array:
        if self.box is None:
            return jnp.sum(x * (g + self.max(-g)))
        # By duality any multiplier gives a bound, and the one that meets the total is exact.
        lower, upper = self.finite_bounds(x)
        surplus = g - self._multiplier(*lax.stop_gradient((g, lower, upper, self.totals(x))))
        return jnp.sum(surplus * (x - jnp.where(surplus > 0, lower, upper)))

    def _multiplier(self, g: Array, lower: Array, upper: Array, total: Array) -> Array:
        """The cost at which filling the cheapest entries first uses up the total (quickselect)."""

        def narrow(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            level, open_, _ = carry
            mean = divide(self.sum(jnp.where(open_, g, 0)), self.sum(open_.astype(g.dtype)))
            least, most = (s * self.max(jnp.where(open_, s * g, -jnp.inf)) for s in (-1, 1))
            level = jnp.where(least <= most, jnp.clip(mean, least, most), level)
            too_high = self.sum(jnp.where(g < level, upper, lower)) > total
            too_low = self.sum(jnp.where(g <= level, upper, lower)) < total
            open_ &= (too_high & (g < level)) | (too_low & (g > level))
            return level, open_, self.anywhere(open_)

        return while_loop(lambda c: c[2], narrow, (self.max(g), g == g, jnp.ones((), bool)))[0]

    def is_valid(self) -> Any:
        valid = checks.is_positive(self.total)
        if self.box is None:
            return valid
        xp, lower = checks.read(self.box.lower)
        return valid & self.box.is_valid() & xp.all(xp.isfinite(lower))

    def is_nonempty(self, x: Array) -> Any:
        if self.box is None:
            return True
        lower, upper = self.finite_bounds(x)
        noise = rounding.SUM * rounding.epsilon(x) * self.sum(jnp.abs(lower) + jnp.abs(upper))
        total = self.totals(x)
        return ~self.anywhere((self.sum(lower) > total + noise) | (self.sum(upper) < total - noise))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if self.box is not None:
            checks.require_broadcast("Simplex lower", self.box.lower, shape)
            checks.require_broadcast("Simplex upper", self.box.upper, shape)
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


def is_capped(constraint: ConvexSet | None) -> bool:
    """Whether it is a simplex with bounds of its own."""
    return isinstance(constraint, Simplex) and constraint.box is not None
