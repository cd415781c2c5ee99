"""The Burg entropy, or log barrier, on positive arrays."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import clamp, divide
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Point, Ray
from mirror_polyak_jax.geometry.separable import SeparableMap
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex


def shrink_factor(rate: Array) -> Array:
    """``1 / (1 + rate)``, held finite at and past the pole."""
    return 1 / clamp(1 + rate, epsilon(rate), jnp.inf)


def log_barrier_gap(ratio: Array) -> Array:
    """``ratio - 1 - log(ratio)``."""
    return (ratio - 1) - jnp.log(ratio)


class Burg(SeparableMap):
    """``h(x) = -sum(log x)`` on ``x > 0``, relative to which Poisson likelihoods are smooth.

    Takes ``scale``, and a ``Simplex`` or a ``Box`` as ``constraint``.

    >>> print(mp.Burg().to_dual(jnp.array([2.0, 4.0])))
    [-0.5  -0.25]
    """

    _supports = (Box, Simplex)
    interval = (0.0, np.inf)
    domain = "x > 0"

    def h(self, x: Array) -> Array:
        return -jnp.sum(jnp.log(x))

    def h_conjugate(self, u: Array) -> Array:
        return -jnp.sum(jnp.log(-u) + 1)

    def to_dual(self, x: Array) -> Array:
        return -1 / x

    def to_primal(self, u: Array) -> Array:
        return -1 / u

    @property
    def keeps_dual(self) -> bool:
        return False  # -1 / x holds no more than x does.

    def _divergence(self, x: Array, y: Array) -> Array:
        return jnp.sum(log_barrier_gap(x / y))

    def _mover(self, point: Point, direction: Array) -> Callable[[Array], Array]:
        rate = -direction * point.x

        def move(a: Array) -> Array:
            # Past the pole, which only an upper bound makes reachable, the bound takes over.
            change = -point.x * (a * rate * shrink_factor(a * rate))
            return jnp.where(a * rate > -1, change, jnp.inf)

        return move

    def _advance(self, point: Point, direction: Array, a: Array) -> Point:
        rate = a * (-direction * point.x)
        upper = self.bounds(point.x)[1]
        past_pole = (rate <= -1) & (upper < jnp.inf)
        return self.place(jnp.where(past_pole, upper, point.x * shrink_factor(rate)))

    def place(self, x: Array, u: Array | None = None) -> Point:
        if isinstance(self.constraint, Simplex):
            x = self.constraint.normalize(_onto_simplex(self.constraint, 1 / self._inside(x))[0])
        return super().place(x)

    def ray(self, point: Point, g: Array) -> Ray:
        simplex, x = self.constraint, point.x
        if not isinstance(simplex, Simplex):
            unbounded = self.bounds(x)[1] == jnp.inf
            fastest = jnp.max(jnp.where(unbounded, -g * x, 0), initial=0)
            return super().ray(point, g)._replace(limit=divide(1, fastest, jnp.inf))
        # With these weights the multiplier of the constraint is of second order in the step.
        centered = simplex.center(g, (x / simplex.max(x)) ** 2)

        def decrease(a: Array) -> Array:
            new, shift = _onto_simplex(simplex, 1 / x + a * centered)
            rate = x * (a * centered + shift)
            return jnp.sum(centered * jnp.where(jnp.abs(x - new) < x / 2, new * rate, x - new))

        def land(a: Array) -> Point:
            new = _onto_simplex(simplex, 1 / x + a * centered)[0]
            return Point(self._inside(simplex.normalize(new)), None)

        return Ray(decrease, land, reach=simplex.reach(x, g))


def _onto_simplex(simplex: Simplex, inverse: Array) -> tuple[Array, Array]:
    """``1 / (inverse + shift)`` with the shift that puts it on the simplex, and that shift."""
    least = -simplex.max(-inverse)
    totals = simplex.totals(inverse)
    offsets = (inverse - least) * totals

    def newton(offsets: Array, t: Array) -> Array:
        # The reciprocal of the sum is concave in t, so Newton rises to the root from t = 1.
        x = 1 / (offsets + t)
        mass = simplex.sum(x)
        return t + mass * (mass - 1) / simplex.sum(x * x)

    def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = newton(lax.stop_gradient(offsets), carry[0])
        # Newton's next step would be the square of this one, which is rounding.
        return t, simplex.anywhere(t > carry[0] * (1 + epsilon(t) ** 0.5))

    t, _ = while_loop(lambda c: c[1], improve, (jnp.ones_like(least), jnp.ones((), bool)))
    t = newton(offsets, newton(offsets, t))  # These carry the first and second derivatives.
    return totals / (offsets + t), t / totals - least
