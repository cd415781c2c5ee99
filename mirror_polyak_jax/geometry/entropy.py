"""The negative Shannon entropy on positive arrays."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy.special import xlogy

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import add_up, clamp, like
from mirror_polyak_jax.core.rounding import epsilon, smallest_positive
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray
from mirror_polyak_jax.geometry.separable import SeparableMap
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex, is_capped


@jax.custom_jvp
def exp_change(x: Array, u: Array, du: Array) -> Array:
    """``exp(u + du) - x`` for ``x = exp(u)``, right for small ``du`` and for underflowed ``x``."""
    return jnp.where(du < 1, x * jnp.expm1(jnp.minimum(du, 1)), jnp.exp(u + du) - x)


@functools.partial(exp_change.defjvp, symbolic_zeros=True)
def _exp_change_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, _, du), change = primals, exp_change(*primals)
    x_dot, u_dot, du_dot = (None if isinstance(t, SymbolicZero) else t for t in tangents)
    terms = [] if du_dot is None else [(x + change) * du_dot]
    if x_dot is not None:
        terms.append(jnp.where(du < 1, jnp.expm1(jnp.minimum(du, 1)), -1) * x_dot)
    if u_dot is not None:
        terms.append(jnp.where(du < 1, 0, x + change) * u_dot)
    return change, add_up(terms, change.dtype)


def deepest(u: Array) -> float:
    """The bound on a logarithm, from beyond which no step size is fine enough to bring it back."""
    return epsilon(u) ** -0.5


def relative_entropy(x: Array, y: Array) -> Array:
    """``x log(x / y) - x + y`` for each coordinate."""
    near = jnp.abs(x - y) < y / 2
    log_ratio = jnp.where(
        near,
        jnp.log1p(jnp.where(near, (x - y) / y, 0)),
        jnp.log(jnp.where(x > 0, x, 1)) - jnp.log(y),
    )
    return jnp.where(x == 0, y, x * log_ratio - (x - y))


class Entropy(SeparableMap):
    """``h(x) = sum(x log x - x)`` on ``x > 0``: multiplicative updates, and the KL divergence.

    Takes ``scale``, and a ``Simplex`` or a ``Box`` as ``constraint``.

    >>> print(mp.Entropy(constraint=mp.Simplex()).project(jnp.array([1.0, 3.0])).round(2))
    [0.25 0.75]
    """

    _supports = (Box, Simplex)
    _supports_caps = True
    interval = (0.0, np.inf)
    domain = "x > 0"
    is_logarithmic = True

    def h(self, x: Array) -> Array:
        return jnp.sum(xlogy(x, x) - x)

    def h_conjugate(self, u: Array) -> Array:
        return jnp.sum(jnp.exp(u))

    def to_dual(self, x: Array) -> Array:
        return jnp.log(x)

    def to_primal(self, u: Array) -> Array:
        return jnp.exp(u)

    def squared_dual_norm(self, g: Array) -> Array:
        if isinstance(self.constraint, Simplex):  # Pinsker's inequality, for each slice.
            return jnp.sum(self.constraint.totals(g) * self.constraint.max(g * g))
        if isinstance(self.constraint, Box):
            upper = self.constraint.upper
            if checks.is_traced(upper) or np.all(np.isfinite(upper)):
                return jnp.sum(like(upper, g) * g * g)
        return super().squared_dual_norm(g)

    def _divergence(self, x: Array, y: Array) -> Array:
        return jnp.sum(relative_entropy(x, y))

    def _mover(self, point: Point, direction: Array) -> Callable[[Array], Array]:
        x, u = point
        assert u is not None
        return lambda a: exp_change(x, u, a * direction)

    def place(self, x: Array, u: Array | None = None) -> Point:
        simplex = self.constraint if isinstance(self.constraint, Simplex) else None
        if u is None and simplex is None:
            return super().place(x)
        u = self.to_dual(self._inside(x)) if u is None else u
        if simplex is not None and is_capped(simplex):
            return self._onto_capped(simplex, u - simplex.max(u))
        if simplex is not None:
            u = u - simplex.max(u)
            u = u - _log_mass(simplex, u)
        return super().place(x, clamp(u, -deepest(u), jnp.inf))

    def _onto_capped(self, simplex: Simplex, u: Array) -> Point:
        lower, upper = map(self._inside, simplex.finite_bounds(u))
        least, most = jnp.log(lower), jnp.log(upper)

        def entries(t: Array) -> Array:
            return clamp(jnp.exp(clamp(u - t, -jnp.inf, most + 1)), lower, upper)

        x, t = simplex.balance(entries, -simplex.max(most - u), simplex.max(u - least))
        # An entry that has underflowed keeps its logarithm, so that it can come back.
        underflowed = x <= 2 * smallest_positive(x.dtype)
        return Point(x, jnp.where(underflowed, clamp(u - t, -deepest(u), least), jnp.log(x)))

    def ray(self, point: Point, g: Array) -> Ray:
        simplex, (x, u) = self.constraint, point
        if not isinstance(simplex, Simplex):
            return super().ray(point, g)
        assert u is not None
        centered = simplex.center(g, x)
        if is_capped(simplex):
            return Geometry.ray(self, point, centered)._replace(reach=simplex.reach(x, g))

        def decrease(a: Array) -> Array:
            # As <centered, x> = 0, normalising only divides the decrease of the free step, whose
            # terms all have one sign. Everything is in units of exp(top), against overflow.
            du = -a * centered
            top = simplex.max(u + du)
            old = x * jnp.exp(-top)
            change = exp_change(old, u - top, du)
            return -jnp.sum(centered * change * (simplex.totals(x) / simplex.sum(old + change)))

        return Ray(decrease, lambda a: self.place(x, u - a * centered), reach=simplex.reach(x, g))


def _log_mass(simplex: Simplex, u: Array) -> Array:
    return jnp.log(simplex.sum(jnp.exp(u)) / simplex.totals(u))
