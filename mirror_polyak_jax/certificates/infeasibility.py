"""Evidence against the constraints themselves: that they conflict, or curve the wrong way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.certificates.feasibility import RowCheck
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import conjugate_gradients, fixed_probe, hessian_product
from mirror_polyak_jax.core.loops import run_if, while_loop
from mirror_polyak_jax.core.numerics import add_up, clamp, divide, dot
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import row_sizes

# Multipliers are corrected if no slope is off by more than this share. Each correction cancels the
# slopes that have pointed to infinity so far, and may turn others that way.
_NEAR, _CORRECTIONS, _MOST_ITERATIONS = 0.01, 4, 200


class Conflict(NamedTuple):
    """``is_sharp`` says that rows with room to spare have next to no weight in the proof."""

    is_proved: Array
    is_sharp: Array
    multipliers: Array


def farkas(
    problem: Constrained,
    contract: Contract,
    jacobian: Operator,
    x: Array,
    y: Array,
    excess: Array,
    rows: RowCheck,
    is_coarse: Array,
) -> Conflict:
    """Whether the large multipliers prove that no point is feasible.

    ``<y, c(x) - side>`` is convex, and at most 0 at a feasible point. So none exists if its tangent
    stays above 0 on the whole set (Farkas' lemma). Where a variable can go to infinity, its slope
    must cancel. A method's multipliers come only near that, so they are corrected first.

    Args:
        problem: The problem.
        contract: It says when a slope has cancelled.
        jacobian: That of the rows at ``x``.
        x: Where the tangent is taken.
        y: The multipliers.
        excess: ``c(x) - side``, for the side that each multiplier goes with.
        rows: How they stand at ``x``.
        is_coarse: Whether to try with fewer rows.
    """
    pooled, eps = problem.rows.cones.pooled, rounding.epsilon(y)
    # Beside multipliers that grow without bound, those that stay are at most about their root.
    weights = pooled(jnp.abs(y)) * rows.terms
    y = jnp.where(weights > jnp.where(is_coarse, eps**0.25, eps**0.5) * jnp.max(weights), y, 0)
    y = divide(y, jnp.max(jnp.abs(y)))
    terms = jnp.sqrt(jacobian.column_squares(y**2))

    if not problem.has_affine_rows:
        terms += _bends(problem, x, y, jacobian.rmatvec(y))

    def attempt(carry: Any) -> Any:
        trips, _, _, y, cancels = carry
        y = run_if(trips > 0, lambda y: _corrected(jacobian, y, cancels * divide(1, terms)), y)
        y = problem.admitted(y)[0] if problem.rows.cones else y
        slope = jacobian.rmatvec(y)
        is_open = problem.is_open(x, slope)
        closed = problem.unflatten(jnp.where(is_open, 0, slope))
        leaves = zip(problem.maps, problem.unflatten(x), closed, strict=True)
        falls = add_up((m.region(x).reach(x, g) for m, x, g in leaves), y.dtype)
        would_prove = dot(y, excess) - falls > dot(jnp.abs(y), rows.allowed)
        is_proved = would_prove & jnp.all(~is_open | contract.is_cancelled(slope, terms))
        is_near = would_prove & jnp.all(~is_open | (jnp.abs(slope) <= _NEAR * terms))
        goes_on = is_near & ~is_proved & (trips < _CORRECTIONS)
        return trips + 1, goes_on, is_proved, y, jnp.where(is_open, 1, cancels)

    start = jnp.zeros((), jnp.int32), jnp.ones((), bool), jnp.zeros((), bool), y, 0 * x
    _, _, is_proved, y, _ = while_loop(lambda carry: carry[1], attempt, start)
    total, idle = dot(jnp.abs(y), rows.terms), jnp.sum(jnp.maximum(pooled(-y * excess), 0))
    # The same share as that below which the coarse try drops a row.
    return Conflict(is_proved, is_coarse & (idle <= eps**0.25 * total), y)


def _corrected(jacobian: Operator, y: Array, weights: Array) -> Array:
    """``y (1 + w)`` for a small ``w`` that makes ``weights * slope`` least. Signs are kept."""
    eps = rounding.epsilon(y)

    def normal(w: Array) -> Array:
        return y * jacobian.matvec(weights * (weights * jacobian.rmatvec(y * w)))

    # Without the damping, the least is always at w = -1.
    damping, most = rounding.SIGNIFICANT * eps, min(2 * y.size, _MOST_ITERATIONS)
    found = conjugate_gradients(
        lambda w: normal(w) + damping * w, normal(jnp.ones_like(y)), eps, most
    )
    return y - y * jnp.clip(found.solution, -1, 1)


def _bends(problem: Constrained, x: Array, y: Array, slope: Array) -> Array:
    """How much each slope of curved rows changes when ``x`` changes by its own size.

    Slopes round with that. But the Hessian may hold only nearby, as at the tip of a smoothed cone.
    So a change counts only as far as the slopes on both sides of ``x`` bear it out.
    """

    def weighted(x: Array) -> Array:
        return dot(y, problem.values(x))

    (lower, upper), probe = problem.flat_bounds(x), fixed_probe(x)
    move = (jnp.abs(x) + problem.least_sizes) * (jnp.sign(probe) + probe / 2)
    ends = jnp.stack([clamp(x + a, (x + lower) / 2, (x + upper) / 2) for a in (move, -move)])
    changes = jnp.abs(lax.map(jax.grad(weighted), ends) - slope[None])
    seen = jnp.nan_to_num(jnp.fmin(*changes), nan=0)
    return jnp.minimum(jnp.abs(hessian_product(weighted, x)(move)), seen)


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
