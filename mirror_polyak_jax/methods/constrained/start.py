"""Where the interior-point method starts: well inside every cone, or at an earlier solution.

A start that is too near the boundary, or whose multipliers are too small, allows only short steps.
So one Newton step is spent on sizing it (Gertz and Wright, "Object-oriented software for quadratic
programming", 2003, section 5.3).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.line_search import backtrack
from mirror_polyak_jax.core.numerics import clamp, divide, dot
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.interior.step import Direction, degree
from mirror_polyak_jax.methods.barrier import warm
from mirror_polyak_jax.methods.barrier.leaves import Leaves
from mirror_polyak_jax.methods.constrained.newton import NewtonModel, Variables, row_cone
from mirror_polyak_jax.problems.constrained.problem import Scales
from mirror_polyak_jax.problems.constrained.units import root_mean_square, row_sizes


class ColdStart(NamedTuple):
    at: Variables
    mu: Array


def _between(x: Array, lower: Array, upper: Array, margin: Array) -> Array:
    margin = jnp.minimum(margin, (upper - lower) / 2)
    return clamp(x, lower + margin, upper - margin)


def _inside(leaves: Leaves, x: Array, wanted: Array, margin: Array) -> Array:
    """Near ``wanted`` in a box. Any other set is bounded or a cone, and has a middle."""

    def of_leaf(region: ConvexSet, x: Array, wanted: Array, margin: Array) -> Array:
        if isinstance(region, Box):
            return _between(wanted, *region.bounds(x), margin)
        return region.inside(x, jnp.asarray(0.5, x.dtype))

    return leaves.map(of_leaf, leaves.regions, x, wanted, margin)


def _centered(leaves: Leaves, x: Array, values: Array, margin: Any, mu: Array) -> Variables:
    problem: Any = leaves.problem
    rows = row_cone(problem)
    inside = _between(values, rows.lower, rows.upper, margin * problem.prepared.row_units)
    return Variables(
        x, [*leaves.centered(x, mu), rows.centered(inside, mu)], jnp.zeros_like(values)
    )


def cold_start(leaves: Leaves) -> ColdStart:
    """One unit inside each bound, or as far as the objective stays finite."""
    problem: Any = leaves.problem
    prepared, x0 = problem.prepared, problem.flatten(problem.start().points)
    x = far = _inside(leaves, x0, x0, prepared.units)

    def attempt(t: Array) -> tuple[Array, Array, Array]:
        x = x0 + t * (far - x0)
        total = problem.flat_smooth_value(x) + jnp.sum(problem.values(x))
        return jnp.isfinite(total) & problem.admits(x), t / 10, x

    if not problem.is_programme:
        x = backtrack(attempt, far, jnp.ones((), bool), x.dtype)[1]
    curvature = jnp.abs(prepared.hessian.diagonal)
    slopes = jnp.abs(prepared.gradient) + problem.l1_weights() + curvature * prepared.units
    mu = root_mean_square(slopes * prepared.units)
    mu = jnp.where(mu > 0, mu, 1)
    return ColdStart(_centered(leaves, x, problem.values(x), 1, mu), mu)


def recentered(leaves: Leaves, at: Iterate) -> Variables:
    """At a feasible point, with the sizes found there. Those of a far start would lead away."""
    problem: Any = leaves.problem
    x, rows = at.tangent.x, row_cone(problem)
    values, sizes = problem.values(x), problem.plain_sizes(x)
    inside = _between(values, rows.lower, rows.upper, row_sizes(problem.jacobian(x), sizes) / 10)
    mu = at.score.scale / x.size + problem.notes.mu * (at.score.scale == 0)
    x = _inside(leaves, x, x, sizes / 10)
    return Variables(x, [*leaves.centered(x, mu), rows.centered(inside, mu)], 0 * values)


def resized(model: NewtonModel, direction: Direction) -> Variables:
    """As far inside as Newton's whole step ends outside, with multipliers as large as its own."""
    leaves, problem, at, rows = model.leaves, model.problem, model.at, model.rows
    (dx, dy), units, row_units = (
        direction.solution,
        problem.prepared.units,
        problem.prepared.row_units,
    )
    x, values = at.x + dx, model.values + model.jacobian.matvec(dx)
    beyond = [
        divide(x - clamp(x, *problem.flat_bounds(x)), units),
        divide(problem.misses(values), row_units),
    ]
    margin = 1 + jnp.sqrt(jnp.mean(jnp.concatenate(beyond) ** 2))
    forces = leaves.gather(warm.forces_after(leaves, at.pairs, direction.moves))
    prices = jnp.concatenate([forces * units, jnp.where(rows.fixed, 0, model.y + dy) * row_units])
    mu = jnp.sqrt(divide(dot(prices, prices), degree([*model.cones, rows], x.dtype)))
    mu += problem.notes.mu
    # Only a programme's model can be trusted so far from here.
    x = _inside(leaves, at.x, x, margin * units) if problem.is_programme else at.x
    values = model.values + model.jacobian.matvec(x - at.x)
    return _centered(leaves, x, values, margin, margin * mu)._replace(
        free=jnp.where(rows.fixed, at.free + dy, 0)
    )


def _through(
    leaves: Leaves,
    x: Array,
    forces: list[Array],
    values: Array,
    y: Array,
    scales: Scales,
    mu: Array,
) -> Variables:
    problem: Any = leaves.problem
    rows, row_units = row_cone(problem), warm.compliance(scales.rows, scales.price)
    units = warm.compliance(scales.variables, scales.price)
    x, pairs = warm.on_central_path(leaves, x, forces, units, mu)
    return Variables(
        x, [*pairs, rows.through(values, y, row_units, mu)], jnp.where(rows.fixed, y, 0)
    )


def warm_start(leaves: Leaves, first: Iterate, mu: Array) -> Variables:
    problem: Any = leaves.problem
    x, y, gradient = first.tangent.x, first.points.multipliers, first.tangent.gradient
    jacobian, curvature = problem.jacobian(x), jnp.abs(problem.prepared.hessian.diagonal)
    forces = warm.balancing_forces(leaves, x, gradient + jacobian.rmatvec(y))
    scales = problem.scales(x, y, gradient, curvature, jacobian)
    # A row that had a force stays active for the first step, even if its side has moved away.
    scales = scales._replace(rows=100 * scales.rows)
    return _through(leaves, x, forces, problem.values(x), y, scales, mu)


def after_whole_step(model: NewtonModel, direction: Direction, mu: Array) -> Variables:
    (dx, dy), moves = direction.solution, direction.moves
    forces = warm.forces_after(model.leaves, model.at.pairs, moves)
    values = model.rows.argument(model.rows.pair.slack + moves[-1].slack)
    return _through(model.leaves, model.at.x + dx, forces, values, model.y + dy, model.scales, mu)
