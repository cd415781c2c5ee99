"""The rows' block of the Newton system.

An inequality has slacks in a cone, and an equality a free multiplier. Proximal terms ``rho`` on
``x`` and ``delta`` on the multipliers keep the system regular when rows are dependent, when the
feasible set has no interior, and when nothing curves. They are small against the sizes at the
current point, so no step depends on any units. A round of refinement removes most of their effect.

Reference: Schwan and others, "PIQP: A proximal interior-point quadratic programming solver", 2023.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.rounding import SIGNIFICANT, epsilon
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.orthant import Bounds
from mirror_polyak_jax.interior.product import Product
from mirror_polyak_jax.methods.barrier.leaves import Variables
from mirror_polyak_jax.newton.system import KKT, Factor, Solved
from mirror_polyak_jax.newton.turned import turned
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import row_sizes
from mirror_polyak_jax.problems.probed import Scales


class Relaxation(NamedTuple):
    """How the method departs from the rows as they were stated.

    Attributes:
        offset: By how much each may miss its side, because the data disagree by their rounding.
        share: The share of its usual ``delta`` that each has.
        is_elastic: Whether the objective is dropped, and each misses in proportion to its
            multiplier. That is the least squares of the misses, whose solution is feasible or else
            proves a conflict.
    """

    offset: Array
    share: Array
    is_elastic: Array


def row_cone(problem: Constrained) -> Bounds:
    """Rows that are empty and satisfied are left open."""
    (lower, upper, *_), counts = problem.prepared, problem.prepared.row_units > 0
    sides = jnp.where(counts, lower, -jnp.inf), jnp.where(counts, upper, jnp.inf)
    return Product(*sides, problem.rows.cones) if problem.rows.cones else Bounds(*sides)


class RowModel:
    """The rows, linearised at a point.

    The Newton system sees them as ``turned``: in the eigenbasis of their cone's stiffness.
    """

    def __init__(self, problem: Constrained, at: Variables, relaxation: Relaxation) -> None:
        self.problem, self.x, self.relaxation = problem, at.x, relaxation
        self.values, self.jacobian = problem.values(at.x), problem.jacobian(at.x)
        cone, pair = row_cone(problem), at.pairs[-1]
        # The residual goes into the system, where it meets delta, and not into the cone.
        self.cone = cone.at(pair, cone.argument(pair.slack))
        self.basis = self.cone.eigenvectors()
        self.turned = turned(self.jacobian, self.basis) if cone.is_curved else self.jacobian
        self.y = at.free + cone.force(pair.dual)
        self.counts = cone.fixed | cone.present[0] | cone.present[1]
        target = jnp.where(cone.fixed, cone.lower, cone.argument(pair.slack)) + relaxation.offset
        units = problem.prepared.row_units
        self.elasticity = jnp.where(relaxation.is_elastic, units**2 / problem.notes, 0)
        self.residual = jnp.where(self.counts, self.values - target, 0) - self.elasticity * self.y

    def weights(self, scales: Scales) -> Array:
        """The stiffness of each row's cone, in series with ``1 / delta``."""
        unit = divide(scales.rows, jnp.abs(self.y) + divide(scales.cost, scales.rows))
        delta = self.problem.softness * self.relaxation.share * unit
        stiffness, delta = self.basis.values, self.problem.rows.cones.pooled(delta)
        delta = jnp.where(self.relaxation.is_elastic, self.elasticity, delta)
        return jnp.where(self.cone.fixed, divide(1, delta), stiffness / (1 + delta * stiffness))

    def solve(self, exact: KKT, factor: Factor, a: Array, pull: Array, refines: Array) -> Solved:
        """``exact`` is the system that ``factor`` solves, without its proximal terms."""
        softness = divide(1, self.basis.values)
        b = -self.basis.into(self.residual) - softness * self.basis.into(pull)

        def improve(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
            u, dy = old
            top = a - exact.top_left(u) - exact.pull(dy)
            bottom = b - exact.push(u) + (softness + self.elasticity) * dy
            # Two rounds then leave half of the digits.
            change = factor.solve(top, bottom, epsilon(a) ** 0.25)
            return u + change.u, dy + change.dy

        start = jnp.zeros_like(a), jnp.zeros_like(b)
        return Solved(*fori_loop(jnp.where(refines, 2, 1), improve, start))

    def unmet(self, dx: Array, move: Pair) -> Array:
        """What ``delta`` leaves of each row's residual after a whole step."""
        change = jnp.where(self.cone.present[0], move.slack[0], -move.slack[1])
        return jnp.where(self.counts, self.residual + self.jacobian.matvec(dx) - change, 0)

    def share_after(self, left: Array, dy: Array, scales: Scales, gap: Array) -> Array:
        """Less for a row that ``delta`` kept the step from meeting, or else more.

        That happens if the row's size overstates how far ``x`` has to move, as after a shift.
        """
        share, eps, y = self.relaxation.share, epsilon(dy), jnp.abs(self.y)
        terms = row_sizes(self.jacobian, jnp.abs(self.x)) + jnp.abs(self.values)
        is_soft = left > jnp.abs(self.residual) / 10 + eps * terms
        is_soft &= jnp.abs(self.y + dy) <= 2 * y  # Or else the multiplier is doing its part.
        # Many rows may matter together, though none does alone.
        costs = jnp.where(is_soft, y * left, 0)
        is_soft &= (10 * jnp.sum(costs) > gap) & (10 * costs.size * costs > gap)
        is_soft = self.problem.rows.cones.pooled(is_soft.astype(y.dtype)) > 0
        # Any stiffer, and the rounding of the row would move its multiplier.
        least = jnp.minimum(SIGNIFICANT * eps**0.5 * divide(terms, scales.rows) + eps**2, share)
        return jnp.clip(jnp.where(is_soft, share / 100, 2 * share), least, 1)
