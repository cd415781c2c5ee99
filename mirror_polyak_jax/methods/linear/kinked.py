"""The interior-point method for a linear model with a hinge or quantile loss."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, like, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.interior.cone import Cone, Pair
from mirror_polyak_jax.interior.orthant import Kinks
from mirror_polyak_jax.interior.step import advance, complementarity, predictor_corrector
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal, ending_after
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.model import Position
from mirror_polyak_jax.problems.linear.normal_equations import Change, NormalEquations
from mirror_polyak_jax.status import Status

# A matrix is factorised if it has at most this many rows. Otherwise, conjugate gradients.
MOST_DENSE = 2500


class KinkState(NamedTuple):
    """``pairs`` holds the slacks and multipliers of the rows, and then of the penalty's cones."""

    x: Array
    intercept: Array | None
    pairs: list[Pair]


class KinkBarrier(Method[KinkedModel]):
    """Each row is a kink in its residual, and the force of that kink is its dual point ``y``.

    An L1 term and a sign constraint are cones on the columns. A step solves the normal equations
    in ``A' D A``, or in ``A D A'`` for wide data, where ``D`` is the stiffness of the cones.

    Reference: Portnoy and Koenker, "The Gaussian hare and the Laplacian tortoise", 1997.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, KinkedModel) and problem.penalty.is_elastic_net

    def patience(self, state: Any) -> Any:
        return 8

    def init(self, problem: KinkedModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        (x, intercept, _), (lower, upper) = first.points, problem.dual_bounds
        rows, columns = Kinks(lower, upper), problem.penalty.geometry.cones(x)
        width, residuals = upper - lower, problem.predictions(x, intercept)
        mu = divide(dot(width, jnp.abs(residuals)) + problem.penalty.value(x), rows.degree)
        if problem.penalty.nonnegative:
            # The multipliers of x >= 0 start as large as a column's slope may be.
            x += divide(mu, jnp.sqrt(problem.operator.column_squares(width**2)), 1)
        pairs = [rows.halfway(residuals, mu), *(cone.centered(x, mu) for cone in columns)]
        return first, KinkState(x, intercept, pairs)

    def ask(self, problem: KinkedModel, current: Iterate, state: Any, context: Context) -> Proposal:
        x, intercept, pairs = state
        arguments = [problem.predictions(x, intercept)] + [x] * (len(pairs) - 1)
        rows, *columns = cones = list(
            map(lambda c, *at: c.at(*at), _cones(problem, x), pairs, arguments)
        )
        y, *forces = (cone.force(cone.pair.dual) for cone in cones)
        gradient = problem.penalty.l2 * x + problem.operator.rmatvec(y) + sum(forces)
        ridge = like(problem.penalty.l2, x) + sum(cone.diagonal for cone in columns)
        normal = NormalEquations.weighted(
            problem.operator, rows.diagonal, ridge, intercept is not None
        )
        solve = _solver(problem, normal)

        def system(pulls: list[Array], mu: Array, last: Any) -> tuple[Any, list[Array]]:
            # The predictor, whose mu is 0, need not be accurate.
            change = solve(gradient + sum(pulls[1:]), pulls[0], jnp.sum(y), mu > 0)
            return change[:2], [change.image] + [change.x] * len(columns)

        step = predictor_corrector(cones, system, (x, intercept), jnp.zeros_like(context.tolerance))
        t = step.lengths[0]
        x, intercept = jax.tree.map(lambda now, change: now + t * change, state[:2], step.solution)
        moved = KinkState(x, intercept, advance(pairs, step.moves, step.lengths))
        sound = jnp.isfinite(complementarity(moved.pairs, t.dtype) + jnp.sum(x)) & (t > 0)
        x, intercept, _ = state = select(sound, moved, state)
        for cone, move in zip(columns, step.moves[1:], strict=True):
            x = cone.snapped(x, cone.pair, move)
        position = Position(problem.penalty.feasible(x), intercept, rows.force(state.pairs[0].dual))
        return Proposal(
            position, state, jnp.where(sound, t, 0), ending_after(Status.SUCCESS, sound)
        )

    def tell(self, problem: KinkedModel, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        return with_complementarity(proposal, new)


def with_complementarity(proposal: Proposal, new: Iterate) -> Outcome:
    """The complementarity shows progress long before the gap does, until it is below rounding."""
    left = complementarity(proposal.state.pairs, new.score.gap.dtype)
    # An outlier makes the value far noisier than the gap.
    floor = jnp.minimum(new.score.noise, epsilon(left) ** 0.5 * new.score.gap)
    return Outcome(new, *proposal[1:], estimate=jnp.maximum(left, floor))


def _cones(problem: KinkedModel, x: Array) -> list[Cone]:
    return [Kinks(*problem.dual_bounds), *problem.penalty.geometry.cones(x)]


def _solver(problem: KinkedModel, normal: NormalEquations) -> Any:
    """Solves as ``in_columns`` does, but in the rows if they are fewer."""
    (n, d), operator = problem.operator.shape, problem.operator
    weights, ridge = normal.weights, normal.ridge
    if d <= min(n, MOST_DENSE):
        factor = factorize(normal.gram() + jnp.diag(ridge), epsilon(ridge))
        return functools.partial(normal.in_columns, functools.partial(solve_factored, factor))
    invert = normal.factored_rows() if n <= MOST_DENSE else normal.iterated_rows(1e-3, 2000)
    ones = invert(jnp.sqrt(weights))

    def refined(gradient: Array, pull: Array, imbalance: Array, refines: Array) -> Change:
        def improve(first: Change) -> Change:
            """Dividing by a small ridge leaves ``A dx`` off the image that the rows were given."""
            error = operator.matvec(first.x) - first.image
            error = error if first.intercept is None else error + first.intercept
            second = normal.in_rows(invert, ones, jnp.zeros_like(ridge), weights * error, 0)
            return jax.tree.map(jnp.add, first, second._replace(image=second.image + error))

        first = normal.in_rows(invert, ones, gradient, pull, imbalance)
        return run_if(refines, improve, first) if n <= MOST_DENSE else first

    return refined
