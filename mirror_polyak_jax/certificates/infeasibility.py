"""Evidence against the constraints themselves: that they conflict, or curve the wrong way."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import hessian_product
from mirror_polyak_jax.core.numerics import add_up, divide, dot
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import row_sizes


class Conflict(NamedTuple):
    """``is_sharp`` says that rows with room to spare have next to no weight in the proof."""

    is_proved: Array
    is_sharp: Array
    multipliers: Array


def farkas(
    problem: Constrained,
    jacobian: Operator,
    x: Array,
    y: Array,
    excess: Array,
    sizes: Array,
    tolerance: Array,
    is_coarse: Array,
) -> Conflict:
    """Whether the large multipliers prove that no point is feasible.

    ``<y, c(x) - side>`` is convex, and at most 0 at a feasible point. So none exists if its tangent
    stays above 0 on the whole set (Farkas' lemma). Where a variable can go to infinity, its slope
    must cancel. It counts as cancelled once it is down to the rounding of its terms.

    Args:
        problem: The problem.
        jacobian: That of the rows at ``x``.
        x: Where the tangent is taken.
        y: The multipliers.
        excess: ``c(x) - side``, for the side that each multiplier goes with.
        sizes: The size of each row.
        tolerance: The violation that is allowed, relative to those sizes.
        is_coarse: Whether to try with fewer rows.
    """
    weights, eps = jnp.abs(y) * sizes, rounding.epsilon(y)
    y = jnp.where(weights > jnp.where(is_coarse, eps**0.25, eps**0.5) * jnp.max(weights), y, 0)
    y = divide(y, jnp.max(jnp.abs(y)))
    slope, terms = jacobian.rmatvec(y), jnp.sqrt(jacobian.column_squares(y**2))
    if not problem.has_affine_rows:
        bend = hessian_product(lambda x: dot(y, problem.values(x)), x)
        terms += jnp.abs(bend(jnp.abs(x) + problem.prepared.units))
    lower, upper = problem.flat_bounds(x)
    is_open = jnp.where(slope > 0, lower == -jnp.inf, upper == jnp.inf)
    slope = jnp.where(is_open & (jnp.abs(slope) <= rounding.reproducibility(y) * terms), 0, slope)
    leaves = zip(problem.maps, problem.unflatten(x), problem.unflatten(slope), strict=True)
    least = dot(y, excess) - add_up((m.region(x).reach(x, g) for m, x, g in leaves), y.dtype)
    total, idle = dot(jnp.abs(y), sizes), jnp.sum(jnp.maximum(-y * excess, 0))
    return Conflict(least > tolerance * total, is_coarse & (idle <= eps**0.25 * total), y)


def wrongly_curved(
    problem: Constrained, jacobian: Operator, new: tuple[Array, Array], old: tuple[Array, Array]
) -> Array:
    """1 for a row with an upper side that is not convex, and -1 for its like with a lower side.

    ``new`` and ``old`` hold a point and the rows' values there. ``jacobian`` is that at ``new``.
    """
    above_tangent = old[1] - new[1] - jacobian.matvec(old[0] - new[0])
    sizes = row_sizes(jacobian, jnp.abs(old[0]) + jnp.abs(new[0]) + problem.prepared.units)
    noise = rounding.reproducibility(sizes) * (sizes + jnp.abs(old[1]) + jnp.abs(new[1]))
    concave = (above_tangent < -noise) & (problem.prepared.upper < jnp.inf)
    convex = (above_tangent > noise) & (problem.prepared.lower > -jnp.inf)
    return concave.astype(sizes.dtype) - convex.astype(sizes.dtype)
