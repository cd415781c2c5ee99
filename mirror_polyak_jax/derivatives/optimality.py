"""The optimality conditions of a block of variables, on one flat vector.

A block is optimal when ``w = P(w - eta G(w))``, where ``G`` is the gradient and ``P`` the proximal
map of the closed feasible set in the metric ``1 / eta``. That holds for any ``eta > 0``, on
constraints, on the edge of a mirror map's domain and at the zeros of an L1 term alike. With one
over the curvature for ``eta``, the units of the variables do not matter.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from mirror_polyak_jax.core.linalg import as_dense, estimate_diagonal
from mirror_polyak_jax.core.numerics import add_up, all_of, divide
from mirror_polyak_jax.derivatives.linear_solve import Linear, System
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.penalty import prox_with_l1
from mirror_polyak_jax.problems.base import Block

# Up to this many unknowns the Hessian is formed and inverted, whatever its conditioning.
_DENSE_SIZE = 512
# The share of the old point that a step keeps, so as not to land on the edge of an open domain.
_KEPT = 1e-4
# Without curvature, a step is this many times the size of the point.
_FAR = 100


class Conditions:
    """A block's objective, gradient, curvature and proximal map."""

    def __init__(self, block: Block) -> None:
        self.block = block
        self.point, self.unravel = ravel_pytree(block.variables)
        self.is_minimum = block.field is None
        self.is_unconstrained_minimum = self.is_minimum and all(
            m.is_unconstrained for m in block.maps
        )
        self.is_dense = self.point.size <= _DENSE_SIZE or not self.is_minimum
        self.curvature = block.curvature

    def _each(self, function: Callable[..., Any], *vectors: Array) -> list[Any]:
        leaves = (jax.tree.leaves(self.unravel(vector)) for vector in vectors)
        return [function(*entry) for entry in zip(self.block.maps, *leaves, strict=True)]

    def _map(self, function: Callable[..., Array], *vectors: Array) -> Array:
        return ravel_pytree(self._each(function, *vectors))[0]

    def penalty(self, w: Array) -> Array:
        return add_up(self._each(lambda m, x: m.penalty(x), w), w.dtype)

    def value(self, w: Array) -> Array:
        return self.block.objective(self.unravel(self._map(_off_zero, w))) + self.penalty(w)

    def field(self, w: Array) -> Array:
        if self.curvature is not None:
            return self.curvature.linearize(w)[0]
        field = self.block.field or jax.grad(self.block.objective)
        return ravel_pytree(field(self.unravel(self._map(_off_zero, w))))[0]

    def linearize(self, w: Array) -> tuple[Array, Linear]:
        """The field and the product with its Jacobian."""
        if self.curvature is not None:
            return self.curvature.linearize(w)
        if not self.is_minimum:
            return jax.linearize(self.field, w)
        g, pull_back = jax.vjp(self.field, w)  # Unlike forward mode, this allows a custom_vjp.
        return g, lambda dw: pull_back(dw)[0]

    def prox(self, argument: Array, eta: Array) -> Array:
        return argument if self.is_unconstrained_minimum else self._map(prox_with_l1, argument, eta)

    def system(self, hessian: Linear, argument: Array, eta: Array) -> System:
        """The Jacobian of the conditions, for ``w`` in units of ``sqrt(eta)``."""
        unit = jnp.sqrt(eta)
        if self.is_unconstrained_minimum:
            return System(None, lambda x: unit * hessian(unit * x))
        prox = jax.linearize(lambda u: self.prox(u, eta), argument)[1]
        return System(lambda x: prox(unit * x) / unit, lambda x: unit * hessian(unit * x))

    def matrix(self, w: Array, hessian: Linear) -> Array:
        if self.curvature is not None:
            return self.curvature.matrix(w)
        return as_dense(hessian, w)

    def diagonal(self, w: Array, hessian: Linear) -> Array:
        """An estimate of the curvature: the scaling that gives each row about unit length."""
        if self.curvature is not None:
            return self.curvature.diagonal(w)
        return estimate_diagonal(hessian, w)

    def stepsizes(self, w: Array, g: Array, diagonal: Array) -> Array:
        return self._map(_stepsizes, w, g, diagonal)

    def approach(self, w: Array, target: Array) -> Array:
        """``target``, or just short of it where it may be outside a mirror map's domain."""

        def approach(m: Geometry, x: Array, target: Array) -> Array:
            closed = m.is_closed or m.is_unconstrained
            return target if closed else target + _KEPT * (x - target)

        return self._map(approach, w, target)

    def allows(self, w: Array) -> Any:
        """False outside a domain of which the proximal map knows nothing."""
        return all_of(self._each(lambda m, x: not m.is_unconstrained or m.contains(x), w))

    def inside(self, w: Array) -> Array:
        """``w``, moved back into the open domains if rounding took it out."""
        return self._map(lambda m, x: x if m.is_closed else m.place(x).x, w)


def _off_zero(m: Geometry, x: Array) -> Array:
    """Lifts coordinates so tiny that autodiff would overflow in the curvature of ``x log x``."""
    if m.interval[0] != 0:
        return x
    return x + lax.stop_gradient(jnp.maximum(float(jnp.finfo(x.dtype).tiny) ** 0.45 - x, 0))


def _stepsizes(m: Geometry, x: Array, g: Array, curvature: Array) -> Array:
    """One over the curvature. Without any, long enough to carry a point past its bound."""
    size = jnp.max(jnp.abs(x), initial=0)
    far = _FAR * jnp.where(size > 0, size, 1)
    if m.is_unconstrained or (
        m.is_separable and not (m.constraint and m.constraint.couples_entries)
    ):
        return divide(1, curvature, divide(far, jnp.abs(g), 1))
    # A projection that couples coordinates would lose the digits of x to a longer step.
    longest = divide(far, jnp.max(jnp.abs(g)), jnp.inf)
    if m.is_separable and m.constraint and m.constraint.takes_rates:
        eta = divide(1, curvature)
        eta = jnp.where(eta > 0, eta, jnp.where(jnp.max(eta) > 0, jnp.max(eta), jnp.inf))
    else:
        # A power of 4 has an exact root, so scaling by it adds no rounding to the weak directions.
        top = jnp.max(curvature)
        power = jnp.ldexp(jnp.ones_like(top), -2 * (jnp.frexp(top)[1] // 2))
        eta = jnp.full_like(x, jnp.where(top > 0, power, jnp.inf))
    eta = jnp.minimum(eta, longest) if m.constraint else jnp.where(eta < jnp.inf, eta, longest)
    return jnp.where(eta < jnp.inf, eta, 1)
