"""Cold starts: well inside every cone, and on the central path.

A start that is too near the boundary, or whose multipliers are too small, allows only short steps.
So with rows, a Newton step may be spent on sizing it (Gertz and Wright, "Object-oriented software
for quadratic programming", 2003, section 5.3).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.certificates.tangents import tangent_gap
from mirror_polyak_jax.core.numerics import clamp, divide, dot
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.interior.step import Direction, degree
from mirror_polyak_jax.methods.barrier.active_set import forces_after
from mirror_polyak_jax.methods.barrier.leaves import Leaves, Variables
from mirror_polyak_jax.methods.barrier.newton import RELAXATION, Damping, NewtonModel
from mirror_polyak_jax.methods.barrier.rows import row_cone
from mirror_polyak_jax.newton.system import Guess
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import root_mean_square
from mirror_polyak_jax.problems.probed import Probed

# A start moves this share of the way to the middle of the set, and again this share of that each
# time the objective is not finite there.
PUSH = 0.1


class Start(NamedTuple):
    """A cold start that the next step is to make from ``x``, unless ``push`` is 0.

    Attributes:
        push: How far to move inside: ``PUSH`` at first, and less near a good point.
        margins: With rows, how far inside its bounds that leaves each variable, and each row.
        mu: With rows, the complementarity to start with. Otherwise the gap there decides.
    """

    push: Array
    margins: Any = None
    mu: Any = None


def first_mu(problem: Constrained) -> Array:
    """By how much the objective changes over the unit of a typical variable."""
    prepared = problem.prepared
    bends = jnp.abs(prepared.hessian.diagonal) * prepared.units
    mu = root_mean_square(
        (jnp.abs(prepared.gradient) + problem.l1_weights() + bends) * prepared.units
    )
    return jnp.where(mu > 0, mu, 1)


def first_start(problem: Probed) -> Start:
    push = jnp.asarray(PUSH, problem.dtype)
    if not isinstance(problem, Constrained):
        return Start(push)
    return Start(push, (problem.prepared.units, problem.prepared.row_units), problem.notes)


def near(problem: Constrained, at: Iterate) -> Start:
    """At a feasible point, with the sizes found there. Those of a far start would lead away."""
    x, scale = at.tangent.x, at.score.scale
    margin = problem.plain_sizes(x) / 10
    mu = jnp.where(scale > 0, scale / x.size, problem.notes)
    return Start(
        jnp.full_like(mu, PUSH), (margin, problem.row_sizes(problem.jacobian(x), margin)), mu
    )


def sized(model: NewtonModel, direction: Direction) -> Start:
    """As far inside as Newton's whole step ends outside, with multipliers as large as its own."""
    problem, rows, (dx, dy, *_) = model.rows.problem, model.rows, direction.solution
    x, units, row_units = model.at.x + dx, problem.prepared.units, problem.prepared.row_units
    misses = problem.misses(rows.values + rows.jacobian.matvec(dx))
    beyond = divide(x - clamp(x, *problem.flat_bounds(x)), units), divide(misses, row_units)
    factor = 1 + jnp.sqrt(sum(dot(part, part) for part in beyond) / (dx.size + dy.size))
    forces = model.leaves.gather(forces_after(model, direction)) * units
    multipliers = jnp.where(rows.cone.fixed, 0, model.y + dy) * row_units
    squares = dot(forces, forces) + dot(multipliers, multipliers)
    mu = jnp.sqrt(divide(squares, degree(model.all_cones, x.dtype))) + problem.notes
    # Only a programme's model can be trusted so far from here.
    margins = factor * units * problem.is_programme, factor * row_units
    return Start(jnp.full_like(mu, PUSH), margins, factor * mu)


def centered(
    leaves: Leaves, start: Start, x: Array, free: Any
) -> tuple[Variables, Damping | None, Guess | None]:
    """The point of the central path at ``x``, and what the first step from there assumes."""
    problem, zeros = leaves.problem, jnp.zeros_like(x)
    damping = Damping(zeros, zeros[0] + jnp.inf, leaves.open_sides(x)[1], zeros[0] + 0.5)
    if isinstance(problem, Constrained):
        rows, values, margin = row_cone(problem), problem.values(x), start.margins[1]
        inside = _between(values, rows.lower, rows.upper, margin)
        inside = problem.rows.cones.raised(inside, values, margin)
        pairs = [*leaves.centered(x, start.mu), rows.centered(inside, start.mu)]
        return Variables(x, pairs, free), None if problem.is_programme else damping, None
    value, gradient = jax.value_and_grad(problem.flat_smooth_value)(x)
    sizes = jnp.maximum(jnp.abs(x), 1)
    gap = tangent_gap(problem, leaves.probe(x), gradient, None)
    gap = jnp.where(gap < jnp.inf, gap, dot(jnp.abs(gradient), sizes) + problem.flat_penalty(sizes))
    gap = jnp.maximum(gap, float(jnp.finfo(x.dtype).tiny) ** 0.45)  # Its square must not underflow.
    depth = RELAXATION * gap + jnp.abs(value)
    diagonal = zeros + dot(gradient, gradient / depth) / x.size
    guess = Guess(diagonal, jnp.zeros((), jnp.int32), jnp.zeros((), bool))
    pairs = leaves.centered(x, divide(gap, degree(leaves.cones, x.dtype)))
    return Variables(x, pairs, None), damping._replace(depth=depth), guess


def inside(leaves: Leaves, start: Start, x: Array) -> Array:
    """Rows give the variables of a box their units. Any other set has a middle."""
    if start.margins is None:
        return leaves.map(lambda region, x: region.inside(x, start.push), leaves.regions, x)
    share = start.push / PUSH

    def of_leaf(region: ConvexSet, x: Array, margin: Array) -> Array:
        if isinstance(region, Box):
            return x + share * (_between(x, *region.bounds(x), margin) - x)
        return region.inside(x, share / 2 * jnp.any(margin > 0))

    return leaves.map(of_leaf, leaves.regions, x, start.margins[0])


def _between(x: Array, lower: Array, upper: Array, margin: Array) -> Array:
    margin = jnp.minimum(margin, (upper - lower) / 2)
    return clamp(x, lower + margin, upper - margin)
