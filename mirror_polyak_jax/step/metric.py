"""A map whose parts are weighted by the size of their gradients, as in Adam."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import divide, safe_sqrt
from mirror_polyak_jax.geometry.base import Geometry, Point, Ray, cancellation
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.quadratic import Quadratic
from mirror_polyak_jax.geometry.sets.simplex import Simplex
from mirror_polyak_jax.step.split_leaves import sum_over_leaves


def _simplex_of(m: Geometry) -> Simplex | None:
    """The simplex that the entries lie on. That of a matrix map is for its eigenvalues."""
    return m.constraint if isinstance(m.constraint, Simplex) and m.is_separable else None


def tangent_part(m: Geometry, x: Array, g: Array) -> Array:
    """``g`` without the constant that a simplex ignores, which is no part of its size."""
    simplex = _simplex_of(m)
    return g if simplex is None else simplex.center(g, jnp.abs(x))


def couples_entries(m: Geometry) -> bool:
    return not m.is_separable or (m.constraint is not None and m.constraint.couples_entries)


def is_mostly_curved(maps: Sequence[Geometry], leaves: Sequence[Array]) -> bool:
    """Whether most entries have another geometry than a Euclidean one, free or in a box."""
    balance = 0
    for m, x in zip(maps, leaves, strict=True):
        entries = x.size * (lax.axis_size(m.axis_name) if m.axis_name else 1)
        coupled = m.constraint is not None and m.constraint.couples_entries
        balance += -entries if isinstance(m, Euclidean) and not coupled else entries
    return balance > 0


def part_sizes(m: Geometry, x: Array, g: Array) -> Array:
    """The root mean square of ``g``, up to sign, over each part that must share a rate."""
    if simplex := _simplex_of(m):
        return safe_sqrt(divide(simplex.sum(jnp.abs(x) * g * g), simplex.sum(jnp.abs(x))))
    # A user's own metric already says how its entries compare.
    if couples_entries(m) or isinstance(m, Quadratic):
        mean = jnp.mean(g * g)
        return safe_sqrt(lax.pmean(mean, m.axis_name) if m.axis_name else mean)
    return g


def blend_rates(rates: Array, sizes: Array, weight: Array) -> Array:
    """Adds ``sizes`` to the running root mean square whose reciprocal is ``rates``.

    Kept as a reciprocal, it costs one root an update however often it is read.
    """
    # Only a first batch, of weight 1, reaches the floor. It keeps a zero entry's derivative finite.
    return rates * lax.rsqrt(jnp.maximum(1 - weight + weight * (rates * sizes) ** 2, 0.25))


def size_and_slope(
    metric: Sequence["Weighted"], points: Sequence[Point], dtype: Any
) -> tuple[Array, Array]:
    """The step size that moves the parameters by their own size, and the slope that rates imply.

    Each entry counts by the size of its gradients, so one that the loss ignores has no say.
    """
    sizes, speeds = [], []
    for m, (x, _) in zip(metric, points, strict=True):
        # A shared quotient, or a guard on the rates, would make XLA write out a copy of each leaf.
        sizes.append(jnp.sum(jnp.abs(x) / m.rates))
        speeds.append(jnp.sum(_speed(m.inner, x) / m.rates) / jnp.asarray(m.scale, x.dtype))
    slope = sum_over_leaves(metric, speeds, dtype)
    return divide(sum_over_leaves(metric, sizes, dtype), slope), slope


def _speed(m: Geometry, x: Array) -> Array | float:
    """About how far the entries move when their dual coordinates move by 1."""
    if type(m) is Euclidean:
        return 1.0
    if m.is_logarithmic:
        return jnp.abs(x)
    products = x * x, jnp.abs(x * m.to_dual(x))
    square, paired = (sum_over_leaves([m], [jnp.sum(p)], x.dtype) for p in products)
    return divide(square, paired, 1)


class Weighted(Geometry):
    """``sum_k h_k / rate_k`` over the independent parts ``h_k`` of ``inner``.

    A part is an entry, a slice of a simplex, or the whole leaf. Its rate is one over the root mean
    square of its gradients, so all parts move equally fast in their dual coordinates.
    """

    def __init__(self, inner: Geometry, rates: Array) -> None:
        self.inner, self.scale, self.axis_name = inner, inner.scale, inner.axis_name
        self.constraint, self.rates = inner.constraint, rates

    def slowdown(self, stepsize: Array, log_step: Array) -> Array:
        """The factor that keeps a typical step in logarithms within ``log_step``.

        Near a vertex such a map has almost no slope, so Polyak's step would grow without bound,
        and push entries too far down to come back.
        """
        if not self.inner.is_logarithmic:
            return jnp.ones_like(stepsize)
        return jnp.minimum(divide(log_step * jnp.asarray(self.scale, stepsize.dtype), stepsize), 1)

    def slowed(self, stepsize: Array, log_step: Array) -> "Weighted":
        factor = self.slowdown(stepsize, log_step).astype(self.rates.dtype)
        return Weighted(self.inner, factor * self.rates)

    def ray(self, point: Point, g: Array) -> Ray:
        ray = self.inner.ray(point, self.rates * g)
        if change := ray.change:
            return ray._replace(decrease=lambda a: -jnp.sum(g * change(a)))
        origin = ray.land(jnp.zeros((), g.dtype)).x
        return ray._replace(
            decrease=lambda a: jnp.sum(g * (origin - ray.land(a).x)),
            reach=self.inner.ray(point, g).reach,
            noise=cancellation(point.x, g),
        )

    def inner_products(self, point: Point, g: Array, slope: Array, a: Array) -> tuple[Array, Array]:
        """Those of ``g`` with itself and with ``slope``, where a step ``a`` on ``slope`` lands.

        The metric there is the step's response to its slope, so an entry that is held against a
        bound does not count.
        """
        scale = jnp.asarray(self.scale, g.dtype)
        if type(self.inner) is Euclidean and self.constraint is None:
            # With no product in common, XLA writes none out.
            return jnp.sum(g * (g * self.rates)) / scale, jnp.sum(slope * g * self.rates) / scale
        a = a.astype(g.dtype)
        response = jax.jvp(lambda s: self.ray(point, s).land(a / scale).x, (slope,), (g,))[1]
        return -jnp.sum(g * response) / a, -jnp.sum(slope * response) / a
