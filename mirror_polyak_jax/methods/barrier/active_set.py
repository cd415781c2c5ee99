"""Steps on the active set, which make a warm start and polish the answer.

Near a solution, interior-point steps are blocked by every inequality that has to be taken up or
let go, and they stay off each active one by ``mu / z``. So these are whole Newton steps instead,
each followed by a return to the nearest point of the central path for a tiny ``mu``. There each
inequality is either tight or has no force. That is a primal-dual active-set method, which ends in
a few steps if the set was nearly right.

References: Hintermüller, Ito and Kunisch, "The primal-dual active set strategy as a semismooth
Newton method", 2002; Stellato and others, "OSQP: an operator splitting solver for quadratic
programs", 2020, section 4.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.numerics import clamp, divide, like
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.base import ConvexSet
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.step import Direction
from mirror_polyak_jax.methods.barrier.leaves import Leaves, Variables
from mirror_polyak_jax.methods.barrier.newton import NewtonModel
from mirror_polyak_jax.methods.barrier.rows import row_cone
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.probed import Scales

# Such steps may go round in a cycle. After this many, a warm start gives way to a cold one.
MOST_STEPS = 8
# A force counts as a distance this many times shorter than its cost suggests, so that a small one
# does not pin an entry that is well inside.
_CAUTION = 100


class Polish(NamedTuple):
    """Where the next step of a polish would start, and how many more may be taken."""

    at: Variables
    steps: Array


def warm_start(leaves: Leaves, first: Iterate, least_mu: Array) -> Variables:
    """With the force of each cone that would hold ``x`` against the Lagrangian's gradient."""
    problem, x, y = leaves.problem, first.tangent.x, first.points.multipliers
    slope = gradient = first.tangent.gradient
    jacobian = values = curvature = None
    if isinstance(problem, Constrained):
        jacobian, values = problem.jacobian(x), problem.values(x)
        curvature = jnp.abs(problem.prepared.hessian.diagonal)
        slope += jacobian.rmatvec(y)
    scales = problem.scales(x, y, gradient, curvature, jacobian)
    # A row that had a force stays active for the first step, even if its side has moved away.
    scales = scales._replace(rows=_CAUTION * scales.rows)

    def of_leaf(m: Geometry, region: ConvexSet, x: Array, g: Array) -> list[Array]:
        weight, (lower, upper) = like(0 if m.l1 is None else m.l1, x), m.bounds(x)
        if region.normal(x) is not None:  # The entries that are inside set a simplex's multiplier.
            room = jnp.minimum(x - lower, upper - x)
            g -= divide(region.sum(room * (g + weight * jnp.sign(x))), region.sum(room))
        l1 = jnp.where(x == 0, jnp.clip(-g, -weight, weight), weight * jnp.sign(x))
        return [-g - l1] * len(region.cones(x)) + [l1] * (m.l1 is not None)

    forces = map(of_leaf, leaves.maps, leaves.regions, *map(problem.unflatten, (x, slope)))
    return _through(leaves, x, list(itertools.chain(*forces)), values, y, scales, least_mu)


def forces_after(model: NewtonModel, direction: Direction) -> list[Array]:
    """The force of each of the set's cones after a whole step."""
    parts = zip(model.cones, direction.moves, strict=False)
    return [cone.force(cone.pair.dual + move.dual) for cone, move in parts]


def after_whole_step(model: NewtonModel, direction: Direction, least_mu: Array) -> Variables:
    (dx, dy, *_), values, y = direction.solution, None, None
    if model.rows:
        cone, y = model.rows.cone, model.y + dy
        values = cone.argument(cone.pair.slack + direction.moves[-1].slack)
    forces = forces_after(model, direction)
    return _through(model.leaves, model.at.x + dx, forces, values, y, model.scales, least_mu)


def polish_after(model: NewtonModel, direction: Direction, steps: Array, is_on: Array) -> Polish:
    """From the end of a whole step, which was one of the polish's own if it ``is_on``."""
    dx, new = direction.solution.dx, after_whole_step(model, direction, 0 * model.mu)
    # A slack that is taken up or let go changes by the many orders of magnitude of mu.
    ratios = [(a.slack / b.slack).ravel() for a, b in zip(model.at.pairs, new.pairs, strict=True)]
    has_changed = jnp.any(jnp.abs(jnp.log(jnp.concatenate(ratios))) > jnp.log(4))
    # A step leaves about its own square, or sqrt(eps) of itself through the proximal terms.
    is_exact = ~has_changed & jnp.all(jnp.abs(dx) <= epsilon(dx) ** 0.5 * model.scales.variables)
    steps = jnp.where(is_on, jnp.where(is_exact, 0, steps - 1), MOST_STEPS)
    return Polish(new, jnp.where(new.is_finite, steps, 0).astype(jnp.int32))


def heading(
    model: NewtonModel, at: Variables, moves: list[Pair]
) -> tuple[Array, list[Pair], list[Pair]]:
    """For ``snapped``. Each slack and multiplier falls by its unit, so the smaller ends at 0."""
    parts = zip(model.cones, _falls(model.leaves, model.scales), moves, strict=True)
    falls = [fall if cone.has_active_set else move for cone, fall, move in parts]
    return at.x, at.pairs[: len(falls)], falls


def _falls(leaves: Leaves, scales: Scales) -> list[Pair]:
    sizes = [jnp.stack([size] * 2) for size in leaves.spread(scales.variables)]
    return [Pair(-size, -divide(scales.cost, size)) for size in sizes]


def _through(
    leaves: Leaves, x: Array, forces: list[Array], values: Any, y: Any, scales: Scales, mu: Array
) -> Variables:
    """The point of the central path that is nearest to any ``x``, forces, rows and multipliers."""
    problem, cost = leaves.problem, _CAUTION * scales.cost
    # With rows, a polish follows. Otherwise this is as small as a proof can use.
    mu = jnp.maximum(mu, epsilon(x) ** (1 + problem.has_rows) * scales.cost)
    units = leaves.spread(scales.variables**2 / cost)
    parts = zip(leaves.cones, leaves.spread(x), forces, units, strict=True)
    pairs = [cone.through(part, force, unit, mu) for cone, part, force, unit in parts]
    # A tight entry goes onto its bound. Any distance left would meet a stiffness of 1 / mu, and
    # its rounding would then spoil the next multipliers.
    x = clamp(x, *problem.flat_bounds(x))
    x = leaves.feasible(leaves.snapped(x, pairs, _falls(leaves, scales), reaches_edges=True))
    if not isinstance(problem, Constrained):
        return Variables(x, pairs, None)
    rows = row_cone(problem)
    pairs.append(rows.through(values, y, scales.rows**2 / cost, mu))
    return Variables(x, pairs, jnp.where(rows.fixed, y, 0))
