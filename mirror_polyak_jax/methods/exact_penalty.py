"""The bundle method for a problem with rows, by way of the exact penalty

    F(x) = f(x) + sum_i weight_i * (the distance of row i from its sides).

A tangent of ``F`` is one of the Lagrangian, with multipliers of 0 or plus or minus the weights. So
it is a valid cut at any weights, and they can rise until the minimiser of ``F`` is feasible.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, section 17.2.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.bundle.method import Bundle, BundleState
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.status import RUNNING


class PenaltyState(NamedTuple):
    """``misses`` holds the distances of the rows from their sides, at the bundle's best point."""

    bundle: BundleState
    weights: Array
    misses: Array


class ExactPenalty(Method[Constrained]):
    def __init__(self, bundle: Bundle) -> None:
        self.bundle = bundle

    def patience(self, state: PenaltyState) -> Any:
        # It must first make up the lead of the interior-point method.
        return 10 * self.bundle.patience(state.bundle)

    def init(self, problem: Constrained, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        x, y, gradient = first.tangent.x, first.points.multipliers, first.tangent.gradient
        sizes, rows, cost = problem.scales(x, 0 * y, gradient, 0 * x, problem.jacobian(x))
        change = dot(jnp.abs(gradient) + problem.l1_weights(), sizes)
        weights = divide(jnp.where(change > 0, change, cost), rows)
        misses = jnp.abs(problem.misses(problem.values(x)))
        bundle = self.bundle.init(problem, _penalized(first, dot(weights, misses)), assess)[1]
        return first, PenaltyState(bundle, weights, misses)

    def ask(self, problem: Constrained, current: Iterate, state: Any, context: Context) -> Proposal:
        plain = problem._replace(f_min=None)
        new = self.bundle.ask(plain, _penalized(current, 0), state.bundle, context)
        misses = problem.misses(problem.values(problem.flatten(new.points.points)))
        points = new.points._replace(multipliers=state.weights * jnp.sign(misses))
        return new._replace(points=points, state=state._replace(bundle=new.state))

    def tell(self, problem: Constrained, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, misses = proposal.state, jnp.abs(problem.misses(problem.values(new.tangent.x)))
        seen = _penalized(new, dot(state.weights, misses))
        cuts = self.bundle.tell(problem, seen, proposal._replace(state=state.bundle), seen)
        misses = jnp.where(seen.score.value < state.bundle.best_value, misses, state.misses)
        # The minimiser of F violates a row if the penalty for that outweighs the gap, or is gross.
        low = (state.weights * misses > cuts.estimate) | (misses > problem.prepared.row_units)
        weights = jnp.where(low, 2 * state.weights, state.weights)
        best_value = cuts.state.best_value + dot(weights - state.weights, misses)
        estimate = cuts.estimate + (seen.score.value - cuts.state.best_value)
        return cuts._replace(
            iterate=select(new.tangent.is_finite, new, old),
            state=PenaltyState(cuts.state._replace(best_value=best_value), weights, misses),
            ending=jnp.where(jnp.any(low), RUNNING, cuts.ending),
            estimate=jnp.where(new.tangent.is_finite, estimate, jnp.inf),
        )


def _penalized(iterate: Iterate, penalty: Any) -> Iterate:
    """As the bundle sees it."""
    score = iterate.score._replace(value=iterate.score.value + penalty)
    return iterate._replace(score=score, ledger=iterate.ledger.cuts)
