"""The face of the feasible set that a step stays on, and the way along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp, divide, like
from mirror_polyak_jax.core.rounding import smallest_positive
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex, is_capped
from mirror_polyak_jax.problems.probed import Probed

# An entry moves no nearer to the edge of its domain once all that is left to gain there is this
# share of its part in the ``gain`` that is still expected. The way back would be long.
_NEGLIGIBLE = 1e-8


class Face(NamedTuple):
    """Of one leaf, or of all in flat vectors.

    Attributes:
        slope: The gradient with that of the L1 term, less a simplex's multiplier.
        lower: With ``upper``, the interval that each entry keeps to. An L1 term is linear on it.
        metric: ``dx/du``, and 0 for an entry that a gradient step takes to the end of its interval.
    """

    slope: Array
    lower: Array
    upper: Array
    metric: Array


def has_faces(m: Geometry) -> bool:
    """Whether it acts on each entry alone, within bounds, and perhaps with a total."""
    has_signs = is_capped(m.constraint) and m.l1 is not None
    return m.is_separable and isinstance(m.constraint, Box | Simplex | None) and not has_signs


def metric_of(m: Geometry, x: Array) -> Array:
    """``dx/du``, where ``u`` is ``x`` itself, its logarithm, or in the unit interval its logit.

    So ``Burg`` has the entropy's coordinates. Its own, ``-1 / x``, would bring an entry to 0 only
    as one over the number of steps.
    """
    return jnp.ones_like(x) if m.is_closed else x * (1 - x / m.interval[1])


def face_at(problem: Probed, x: Array, gradient: Array, diagonal: Array) -> Face:
    """``diagonal`` is the size of a gradient step in each entry.

    References: Bertsekas, "Projected Newton methods for optimization problems with simple
    constraints", 1982; Andrew and Gao, "Scalable training of L1-regularized log-linear models",
    2007.
    """
    faces = map(_face, problem.maps, *map(problem.unflatten, (x, gradient, diagonal)))
    return Face(*map(problem.flatten, zip(*faces, strict=True)))


def _face(m: Geometry, x: Array, slope: Array, diagonal: Array) -> Face:
    (lower, upper), metric = m.bounds(x), metric_of(m, x)
    if m.l1 is not None:
        weight = like(m.l1, x)
        is_up = (x > 0) | ((x == 0) & (upper > 0) & ((slope < 0) | (lower >= 0)))
        slope += jnp.where(is_up, weight, -weight)
        lower = jnp.where(is_up & (weight > 0), jnp.maximum(lower, 0), lower)
        upper = jnp.where(~is_up & (weight > 0), jnp.minimum(upper, 0), upper)
    rates = diagonal * metric
    slope = _centered(m, slope, jnp.where((lower < x) & (x < upper), rates, 0))
    if m.constraint is not None or m.l1 is not None:
        target, (least, most) = x - rates * slope, m.interval
        # No step reaches the edge of the map's own domain.
        is_held = ((target <= lower) & (lower > least)) | ((target >= upper) & (upper < most))
        metric = jnp.where(is_held, 0, metric)
    return Face(_centered(m, slope, diagonal * metric), lower, upper, metric)


def centered(problem: Probed, slope: Array, rates: Array) -> Array:
    """Less each simplex's multiplier, so that a step with these rates keeps the total."""
    parts = map(problem.unflatten, (slope, rates))
    return problem.flatten(list(map(_centered, problem.maps, *parts)))


def _centered(m: Geometry, slope: Array, rates: Array) -> Array:
    return m.constraint.center(slope, rates) if isinstance(m.constraint, Simplex) else slope


def landing(
    problem: Probed, x: Array, face: Face, step: Array, diagonal: Array, gain: Array
) -> list[Array]:
    """Where a dual step ends in each leaf, after the Bregman projection onto the face."""
    least = _NEGLIGIBLE * gain / x.size

    def of_leaf(m: Geometry, x: Array, step: Array, diagonal: Array, *parts: Array) -> Array:
        face, simplex = Face(*parts), m.constraint if isinstance(m.constraint, Simplex) else None
        if m.is_closed and simplex:
            return simplex.nearest(x + step, diagonal)
        if m.is_closed:
            return clamp(x + step, face.lower, face.upper)
        if simplex:
            surplus = divide(simplex.sum(face.metric * step), simplex.sum(face.metric * diagonal))
            step -= surplus * diagonal
        is_outwards = (step < 0) == (x < m.interval[1] / 2)
        is_negligible = metric_of(m, x) * jnp.abs(face.slope) < least
        # This is expm1(step) to first order. Nothing else would keep that in check where x is tiny.
        change = jnp.where(is_outwards & is_negligible, 0, step / jnp.maximum(1 - step, 1))
        moved = x + metric_of(m, x) * change / (1 + change * x / m.interval[1])
        if simplex is None or is_capped(simplex):
            return m.place(moved).x
        # The entropy's projection, without the digits that logarithms would lose.
        return jnp.maximum(simplex.normalize(moved), smallest_positive(x.dtype))

    return list(map(of_leaf, problem.maps, *map(problem.unflatten, (x, step, diagonal, *face))))
