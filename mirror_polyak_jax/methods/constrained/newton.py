"""The interior-point direction for a problem with constraints.

Each row has slacks in a cone of its own, or is an equality with a free multiplier. Proximal terms
on ``x`` and on the multipliers keep the system regular when rows are dependent, when the feasible
set has no interior, and when nothing curves. They are small against the sizes at the current point,
so no step depends on any units. One round of refinement then removes most of their effect.

Reference: Schwan and others, "PIQP: A proximal interior-point quadratic programming solver", 2023.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import as_dense
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.core.rounding import SIGNIFICANT, epsilon
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.orthant import Bounds
from mirror_polyak_jax.interior.step import Direction, complementarity, predictor_corrector
from mirror_polyak_jax.methods.barrier.leaves import Leaves
from mirror_polyak_jax.methods.barrier.scaling import Scaling
from mirror_polyak_jax.methods.constrained import kkt
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import row_sizes


class Variables(NamedTuple):
    """A primal-dual point.

    Attributes:
        pairs: The slacks and multipliers of the set's cones, and last those of the rows.
        free: The multipliers of the equalities, and 0 for other rows.
    """

    x: Array
    pairs: list[Pair]
    free: Array


def row_cone(problem: Constrained, all_open: Any = False) -> Bounds:
    """Rows that are empty and satisfied are left open."""
    prepared = problem.prepared
    counts = (prepared.row_units > 0) & ~jnp.asarray(all_open)
    return Bounds(
        jnp.where(counts, prepared.lower, -jnp.inf), jnp.where(counts, prepared.upper, jnp.inf)
    )


class NewtonModel:
    """The problem's derivatives at a point. ``damping`` enlarges the proximal term on ``x``.

    A model that ``restores`` leaves the rows' slacks out. Its step is Newton's for a sum of the
    squares of their misses, weighted so that the objective does not count. At the minimum of that,
    the weighted misses are multipliers that prove a conflict, if there is one.

    One that ``is_elastic`` has no objective, and a row misses in proportion to its multiplier.
    """

    def __init__(
        self,
        leaves: Leaves,
        at: Variables,
        damping: Array,
        reach: Array,
        restores: Any,
        is_elastic: Any,
    ) -> None:
        problem: Any = leaves.problem
        self.problem, self.leaves, self.at, x = problem, leaves, at, at.x
        self.values, self.jacobian = problem.values(x), problem.jacobian(x)
        rows, pair = row_cone(problem, restores), at.pairs[-1]
        self.weights: Any = 0
        self.y = at.free + rows.force(pair.dual)
        if restores is not False:
            misses, units = problem.misses(self.values), problem.prepared.row_units
            weights = divide(dot(jnp.abs(self.y), units), units**2)
            self.weights = jnp.where(restores & (misses != 0), weights, 0)
            self.y = jnp.where(restores, weights * misses, self.y)
            pair = pair._replace(dual=jnp.where(restores, 0, pair.dual))
        # The rows' residual goes into the system, where it meets their proximal term.
        self.rows = rows.at(pair, rows.argument(pair.slack))
        self.cones = leaves.linearized(at.pairs[:-1], x)
        self.gradient = jnp.where(is_elastic, 0, jax.grad(problem.flat_smooth_value)(x))
        hessian, product = problem.hessian(x, self.y)
        self.hessian = jax.tree.map(lambda part: jnp.where(is_elastic, 0, part), hessian)
        self.product = lambda v: jnp.where(is_elastic, 0, product(v))
        self.curvature = jnp.maximum(self.hessian.diagonal, 0)
        self.scales = problem.scales(x, self.y, self.gradient, self.curvature, self.jacobian)

        (sizes, lengths, price), small = self.scales, epsilon(x) ** 0.5
        # The eliminated block needs its term to stay invertible. The other barely needs one.
        on_x, on_y = (small, small**1.5) if problem.solves_in_rows else (small**1.5, small)
        self.stiffness_unit = divide(jnp.abs(self.gradient) + divide(price, sizes), sizes)
        self.proximal, self.damping = on_x * self.stiffness_unit, damping * self.stiffness_unit
        unit = divide(lengths, jnp.abs(self.y) + divide(price, lengths))
        target = jnp.where(rows.fixed, rows.lower, rows.argument(at.pairs[-1].slack))
        self.residual = jnp.where(rows.fixed | jnp.any(rows.present, 0), self.values - target, 0)
        self.elasticity = jnp.where(is_elastic, problem.prepared.row_units**2 / problem.notes.mu, 0)
        self.residual -= self.elasticity * self.y
        self.compliance = jnp.where(is_elastic, self.elasticity, on_y * reach * unit)

    def stiffen(self, dx: Array) -> Array:
        parts = zip(self.cones, self.leaves.spread(dx), strict=True)
        return self.leaves.gather([cone.stiffen(part) for cone, part in parts])

    def decrement(self, dx: Array) -> Array:
        return dot(dx, self.product(dx) + (self.proximal + self.damping) * dx)

    def reach_after(self, direction: Direction, reach: Array) -> Array:
        """Less for a row that its proximal term kept the step from meeting, or else more.

        That happens if the row's size overstates how far ``x`` has to move, as after a shift.
        """
        (dx, dy), rows, eps = direction.solution, self.rows, epsilon(reach)
        slack = direction.moves[-1].slack
        left = (
            self.residual
            + self.jacobian.matvec(dx)
            - jnp.where(rows.present[0], slack[0], -slack[1])
        )
        left = jnp.where(rows.fixed | jnp.any(rows.present, 0), jnp.abs(left), 0)
        terms = row_sizes(self.jacobian, jnp.abs(self.at.x)) + jnp.abs(self.values)
        is_soft = left > jnp.abs(self.residual) / 10 + eps * terms
        is_soft &= 10 * jnp.abs(self.y) * left > complementarity(self.at.pairs, dx.dtype)
        is_soft &= jnp.abs(self.y + dy) <= 2 * jnp.abs(
            self.y
        )  # Or else the multiplier is doing its part.
        # Any stiffer, and the rounding of the row would move its multiplier.
        least = SIGNIFICANT * eps**0.5 * divide(terms, self.scales.rows)
        return jnp.clip(
            jnp.where(is_soft, reach / 100, 2 * reach), jnp.minimum(least + eps**2, reach), 1
        )

    def direction(self, least_mu: Array, predicts: Any, active: Array) -> Direction:
        """Its ``solution`` is ``(dx, dy)``."""
        leaves, rows, problem = self.leaves, self.rows, self.problem
        diagonal = problem.unflatten(self.curvature + self.proximal + self.damping)
        scalings = list(map(Scaling, leaves.regions, leaves.by_leaf(self.cones), diagonal))
        root, transpose, ignored = (
            lambda vector, method=method: leaves.map(method, scalings, vector)
            for method in (Scaling.root, Scaling.transpose, Scaling.ignored)
        )
        stiffness = jnp.where(
            rows.fixed,
            divide(1, self.compliance),
            rows.diagonal / (1 + self.compliance * rows.diagonal) + self.weights,
        )
        coupling = kkt.Coupling(self.jacobian, root, transpose, stiffness)
        is_diagonal = not any(cone.is_curved for cone in self.cones)

        def without_hessian(u: Array) -> Array:
            """The scaling makes this the identity, unless a cone couples its entries."""
            if is_diagonal:
                return u
            dx = root(u)
            return transpose(self.stiffen(dx) + problem.flatten(diagonal) * dx) + ignored(u)

        def matrix(u: Array, less: Any = 0) -> Array:
            dx = root(u)
            return without_hessian(u) + transpose(self.product(dx) - (self.curvature + less) * dx)

        if not problem.solves_in_rows:
            hessian = self.hessian.matrix
            hessian = None if hessian is None else hessian - jnp.diag(self.hessian.diagonal)
            solve = kkt.in_variables(coupling, hessian, as_dense(without_hessian, self.at.x))
        elif is_diagonal and problem.structure.separable:
            solve = kkt.in_rows(coupling, None, active)
        else:
            solve = kkt.in_rows(coupling, lambda u: matrix(u) - u, active)

        forces = leaves.gather([cone.force(cone.pair.dual) for cone in self.cones])
        slope = self.gradient + self.jacobian.rmatvec(self.y) + forces

        def system(pulls: list[Array], mu: Array, last: Any) -> tuple[Any, list[Array]]:
            a = -transpose(slope + leaves.gather(pulls[:-1]))
            b = -self.residual - divide(pulls[-1], rows.diagonal)

            def refine(found: tuple[Array, Array]) -> tuple[Array, Array]:
                u, dy = found
                du, ddy = solve(
                    a - matrix(u, self.proximal) - coupling.pull(dy),
                    b
                    - coupling.push(u)
                    + divide(dy, rows.diagonal + self.weights)
                    + self.elasticity * dy,
                )
                return u + du, dy + ddy

            # The predictor, whose mu is 0, need not be accurate.
            u, dy = run_if(active & ((mu > 0) | ~predicts), refine, solve(a, b))
            dx = root(u)
            return (dx, dy), [*leaves.spread(dx), divide(dy - pulls[-1], rows.diagonal)]

        like = self.at.x, self.y
        return predictor_corrector([*self.cones, rows], system, like, least_mu, predicts)
