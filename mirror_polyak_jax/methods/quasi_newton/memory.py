"""What L-BFGS knows of the inverse Hessian: the last few steps, over a diagonal.

A step ``s`` is in dual coordinates, and ``y`` is the change in the gradient along it. Inner
products are weighted by the ``metric`` ``dx/du`` of the point in hand, so those of the pairs cannot
be kept. ``optax.scale_by_lbfgs`` keeps them, and has no diagonal.

References: Nocedal and Wright, "Numerical Optimization", 2006, algorithm 7.4; Gilbert and
Lemaréchal, "Some numerical experiments with variable-storage quasi-Newton algorithms", 1989.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, dot, entry, with_entry

# The weight of each new pair in the means. From 0.03 to 0.25 it makes little difference.
_WEIGHT = 0.1
# Where a step meets no curvature, the next is this many times as long.
_GROWTH = 4


class Memory(NamedTuple):
    """The pairs are in a ring, whose newest is at ``added - 1``.

    Attributes:
        diagonal: The first guess at the inverse Hessian, which is a step size for each entry.
        travel: The recent mean of ``s^2 / <s, y>``.
        curvature: That of ``y^2 / <s, y>``. The Hessian's diagonal is no less (Cauchy-Schwarz).
    """

    s: Array
    y: Array
    added: Array
    diagonal: Array
    travel: Array
    curvature: Array

    @staticmethod
    def empty(size: int, diagonal: Array) -> "Memory":
        zeros = jnp.zeros_like(diagonal)
        ring = jnp.broadcast_to(zeros, (size, zeros.size))
        return Memory(ring, ring, jnp.zeros((), jnp.int32), diagonal, zeros, zeros)

    def times(self, gradient: Array, metric: Array) -> Array:
        """The two-loop recursion. It skips a pair that has no curvature in this metric."""
        size = len(self.s)

        def pair(age: Array) -> tuple[Array, Array]:
            slot = lax.rem(self.added - 1 - age, jnp.int32(size))
            return entry(self.s, slot), entry(self.y, slot)

        def backward(age: Array, carry: Any) -> Any:
            (q, alphas, rhos), (s, y) = carry, pair(age)
            rho = divide(1, dot(metric * s, y))
            alpha = rho * dot(metric * s, q)
            return q - alpha * y, with_entry(alphas, age, alpha), with_entry(rhos, age, rho)

        def forward(k: Array, r: Array) -> Array:
            age = held - 1 - k
            s, y = pair(age)
            return r + (entry(alphas, age) - entry(rhos, age) * dot(metric * y, r)) * s

        held, zeros = jnp.minimum(self.added, size), jnp.zeros(size, gradient.dtype)
        q, alphas, rhos = fori_loop(held, backward, (gradient, zeros, zeros))
        return fori_loop(held, forward, self.diagonal * q)

    def with_means(self, s: Array, y: Array, bend: Array, counts: Array) -> "Memory":
        """``bend`` is ``<s, y>``. The pair ``counts`` for some entries only."""

        def mean(old: Array, new: Array) -> Array:
            return jnp.where(counts & (bend > 0), old + _WEIGHT * (new * (new / bend) - old), old)

        return self._replace(travel=mean(self.travel, s), curvature=mean(self.curvature, y))

    def with_pair(self, s: Array, y: Array, metric: Array, length: Array, keeps: Array) -> "Memory":
        """The diagonal tends to ``|s| / |y|`` in each entry, which has that entry's own units."""
        # A quarter of the way on a logarithmic scale, since the means are noisy.
        ratio = divide(jnp.sqrt(self.travel) / self.diagonal, jnp.sqrt(self.curvature), _GROWTH**4)
        is_known = self.travel > 0
        diagonal = self.diagonal * jnp.where(is_known, jnp.sqrt(jnp.sqrt(ratio)), 1)
        scale = divide(dot(metric * s, y), dot(metric * y, diagonal * y))
        # An entry that has never moved keeps pace with those that do.
        pace = divide(dot(metric, diagonal), dot(metric, self.diagonal), 1)
        diagonal *= jnp.where(is_known, scale, pace * scale)
        diagonal = jnp.where(scale > 0, diagonal, _GROWTH * length * self.diagonal)
        diagonal = jnp.where(keeps & (diagonal > 0) & (diagonal < jnp.inf), diagonal, self.diagonal)
        keeps, slot = keeps & (scale > 0), self.added % len(self.s)

        def put(ring: Array, new: Array) -> Array:
            return with_entry(ring, slot, jnp.where(keeps, new, entry(ring, slot)))

        added = self.added + keeps.astype(jnp.int32)
        return self._replace(s=put(self.s, s), y=put(self.y, y), added=added, diagonal=diagonal)
