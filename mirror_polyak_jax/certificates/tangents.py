"""Cuts, and what they prove.

A cut lies below the objective everywhere, and so does a convex combination of cuts. Its minimum
over the feasible set is therefore below ``f*``. For the tangent at ``x``, the gap is that of Frank
and Wolfe, ``max <g, x - y>``. It is finite on a bounded set, on any set if a modulus of strong
convexity bends the cut, and on an open side if the slope points inwards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import fixed_probe, hessian_product
from mirror_polyak_jax.core.numerics import add_up, all_of, divide, dot, like, matmul
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.problems.probed import Probe, Probed


class Cut(NamedTuple):
    """``constant + <slope, y> + modulus |y|^2 / 2``, which is below the objective everywhere.

    It leaves out the L1 terms that the maps keep exact. ``slope`` is flat. Leading axes stack cuts.
    With constraints it is below the Lagrangian of its ``multipliers``.
    """

    constant: Array
    slope: Array
    multipliers: Any = None


class Tangent(NamedTuple):
    """What one evaluation says of the probed point ``x``, in flat vectors.

    Attributes:
        x: The point.
        value: The objective without its L1 terms.
        gradient: The gradient of that.
        gap: What the tangent alone proves of ``x``.
        is_finite: Whether ``x`` is feasible, and the value and the gradient are finite.
    """

    x: Array
    value: Array
    gradient: Array
    gap: Array
    is_finite: Array


def combine(cuts: Cut, weights: Array, size: Array) -> Cut:
    """The combination with any weights, lowered by its rounding error near ``size``."""
    shares = divide(jnp.maximum(weights, 0), jnp.sum(jnp.maximum(weights, 0)), jnp.nan)
    constants = jnp.where(shares == 0, 0, cuts.constant)
    terms = dot(shares, jnp.abs(constants) + matmul(jnp.abs(cuts.slope), size))
    rest = jax.tree.map(lambda stack: matmul(shares, stack), cuts[1:])
    return Cut(dot(shares, constants) - rounding.epsilon(terms) * terms, *rest)


def cut_at(problem: Probed, probe: Probe, value: Array, gradient: Array, noise: Array) -> Cut:
    """The tangent, lowered by its rounding error."""
    x, modulus = problem.flatten(probe.points), problem.strong_convexity
    constant = value - dot(gradient - modulus * x / 2, x) - noise
    return Cut(constant, slope_of(problem, probe, gradient) - modulus * x)


def cut_gap(
    problem: Probed, cut: Cut, points: list[Point], value: Array, terms: Array, radius: Array | None
) -> Array:
    """``value``, which the objective has at ``points``, less the minimum of a cut.

    ``terms`` is the size of what each entry of the slope was summed from, and minus infinity
    if it is exact. With a ``radius``, the minimum is over the points that near,
    which proves nothing.
    """
    x, modulus = problem.flatten(points), problem.strong_convexity
    above = (value - cut.constant) - dot(cut.slope + modulus * x / 2, x)
    above -= problem.flat_penalty(x, problem.cutting_maps)
    gap = above + _descent(problem, points, cut.slope + modulus * x, terms, radius)
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def tangent_gap(
    problem: Probed, probe: Probe, gradient: Array, radius: Array | None, terms: Array | None = None
) -> Array:
    """The same for the tangent. The value does not enter, so a constant costs it no digits."""
    x, slope = problem.flatten(probe.points), slope_of(problem, probe, gradient)
    gap = _descent(
        problem, probe.points, slope, jnp.abs(gradient) if terms is None else terms, radius
    )
    if (weights := problem.cut_l1_weights()) is not None:
        gap += dot(weights * jnp.sign(x) - (slope - gradient), x)
    return jnp.where(jnp.isnan(gap), jnp.inf, jnp.abs(gap))


def curvatures(
    problem: Probed, function: Callable[[Array], Array], x: Array
) -> tuple[Array, Array]:
    """How much each slope changes if ``x`` changes by its own size, and by its ``plain_sizes``.

    Each is about ``|H| size``. Terms of ``H`` may cancel, so two directions are tried.
    """
    probe, product = fixed_probe(x), hessian_product(function, x)
    signs = jnp.stack([jnp.where(x < 0, -1, jnp.ones_like(x)), jnp.sign(probe) + probe / 2])
    moves = jnp.concatenate([signs * a[None] for a in (jnp.abs(x), problem.plain_sizes(x))])
    own, plain = jnp.max(jnp.abs(jax.vmap(product)(moves)).reshape(2, 2, -1), axis=1)
    return own, plain


def lost_to_rounding(problem: Probed, x: Array, slope: Array, terms: Array) -> Array:
    """The part of the tangent's gap that comes from slopes within the rounding of their ``terms``.

    A gap is linear in those, so it stops far above the error in the value. In a box, one entry's
    rounding excuses no other's slope. A side that is far beyond the size of ``x`` excuses nothing.
    """
    noise = rounding.SUM * rounding.epsilon(x) * (terms + problem.l1_weights())
    slope += problem.l1_weights() * jnp.sign(x)
    far = rounding.SIGNIFICANT * (jnp.abs(x) + problem.least_sizes)

    def of_leaf(m: Geometry, x: Array, slope: Array, noise: Array, far: Array) -> Array:
        if isinstance(region := m.region(x), Box):
            lower, upper = region.bounds(x)
            radius = jnp.where(upper - lower < jnp.inf, far, jnp.minimum(far, 1))
            return region.reach(x, jnp.clip(slope, -noise, noise), radius)
        shaken = region.symmetrized(noise * jnp.sign(fixed_probe(x).reshape(x.shape)))
        width = sum(region.reach(x, g) for g in (shaken, -shaken, noise))
        return jnp.fmin(width, dot(noise, far))

    lost = add_up(
        map(of_leaf, problem.maps, *map(problem.unflatten, (x, slope, noise, far))), x.dtype
    )
    return jnp.where(jnp.isfinite(lost), lost, 0)


def at_origin(problem: Probed, x: Array, slopes: Array) -> Array:
    """There no term has a size to round with, so each variable counts with its ``least_sizes``."""
    units, eps = problem.least_sizes, rounding.epsilon(x)
    lost = rounding.SUM * eps * dot(slopes + problem.l1_weights(), units)
    return jnp.where(
        jnp.all(jnp.abs(x) <= rounding.SIGNIFICANT * eps * units) & (lost < jnp.inf), lost, 0
    )


def slope_of(problem: Probed, probe: Probe, gradient: Array) -> Array:
    """That of the tangent. Any slope within an L1 term's weights gives a line below the term."""
    weights = problem.cut_l1_weights()
    return (
        gradient if weights is None else gradient + jnp.clip(probe.subgradient, -weights, weights)
    )


def _descent(
    problem: Probed, points: list[Point], slope: Array, terms: Array, radius: Array | None
) -> Array:
    """How far a cut with this slope at ``points`` can fall from there."""
    leaves = list(zip(problem.cutting_maps, points, problem.unflatten(slope), strict=True))
    radii = [None] * len(points) if radius is None else problem.unflatten(radius)
    linear = add_up(
        (m.reach(point, g, r) for (m, point, g), r in zip(leaves, radii, strict=True)), slope.dtype
    )
    if radius is None:
        noise = rounding.FORMULA * rounding.epsilon(slope) * (terms + problem.l1_weights())
        confined = all_of(
            m.region(g).confines(g, like(0 if m.l1 is None else m.l1, g), margin)
            for (m, _, g), margin in zip(leaves, problem.unflatten(noise), strict=True)
        )
        linear = jnp.where(confined, linear, jnp.inf)
    if problem.modulus is None:
        return linear
    modulus, bent = problem.strong_convexity, []
    for m, (x, _), g in leaves:
        step = like(divide(1, modulus), x)
        y = m.prox(x - step * g, step)
        bent.append(m.penalty(x) - m.penalty(y) - jnp.sum((g + modulus * (y - x) / 2) * (y - x)))
        if m.is_cone or (m.constraint is not None and m.constraint.couples_entries):
            bent.append(rounding.FORMULA * rounding.epsilon(x) * jnp.sum(step * g * g))
    return jnp.where(modulus > 0, jnp.fmin(jnp.abs(add_up(bent, slope.dtype)), linear), linear)
