"""The default for a problem with constraints that may have kinks.

Interior-point steps come first. They find a feasible point or a conflict, and finish if no kink is
in their way. Otherwise the bundle method goes on, with the exact penalty

    F(x) = f(x) + sum_i price_i * (the distance of row i from its sides).

A tangent of ``F`` is one of the Lagrangian, with multipliers of 0 or plus or minus the prices. So
it is a valid cut at any prices, and they can rise until the minimiser of ``F`` is feasible.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, section 17.2.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.geometry.user_map import UserMap
from mirror_polyak_jax.methods.barrier.method import has_barrier
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.bundle.method import default_bundle
from mirror_polyak_jax.methods.constrained.method import ConstrainedBarrier
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.status import RUNNING

# The interior-point method gives way after this many steps without a halving of its estimate.
# A smooth row that is nearly flat, as logsumexp is far out, can take about as many.
_SLOW_STEPS = 60


class PenaltyState(NamedTuple):
    """``misses`` holds the distances of the rows from their sides, at the bundle's best point."""

    barrier: Any
    bundle: Any
    by_cuts: Array
    prices: Array
    misses: Array


class PenaltyHandover(Method):
    """``bundle`` is the method that takes over."""

    leaves_start = takes_constraints = True

    def __init__(self, bundle: Any = None) -> None:
        self.bundle: Any = bundle or default_bundle()

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, Constrained)

    def specialized(self, problem: Any) -> Method:
        kinks = any(part.shape().may_kink for part in [problem.function, *problem.rows.blocks])
        return (
            self
            if kinks or any(isinstance(m, UserMap) for m in problem.maps)
            else ConstrainedBarrier()
        )

    def notes(self, problem: Any) -> Any:
        return ConstrainedBarrier().notes(problem)

    def formulate(self, problem: Any) -> AbstractProblem:
        return problem._replace(capacity=self.bundle.capacity(problem.size))

    def patience(self, state: Any) -> Any:
        # The bundle must first make up the interior-point method's lead.
        return 10 * self.bundle.patience(state.bundle)

    def polishes(self, state: Any) -> Any:
        polishes = ConstrainedBarrier().polishes(state.barrier)
        return polishes is not False and polishes & ~state.by_cuts

    def init(self, problem: Constrained, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        barrier = ConstrainedBarrier().init(problem, first, assess)[1]
        return first, self._take_over(
            problem, first, barrier, jnp.asarray(not has_barrier(problem))
        )

    def _take_over(
        self, problem: Constrained, at: Iterate, barrier: Any, now: Array
    ) -> PenaltyState:
        x, y, gradient = at.tangent.x, at.points.multipliers, at.tangent.gradient
        sizes, rows, price = problem.scales(x, 0 * y, gradient, 0 * x, problem.jacobian(x))
        change = dot(jnp.abs(gradient) + problem.l1_weights(), sizes)
        prices = divide(jnp.where(change > 0, change, price), rows)
        misses = jnp.abs(problem.misses(problem.values(x)))
        bundle = self.bundle.init(problem, _penalized(at, dot(prices, misses)), None)[1]
        return PenaltyState(barrier, bundle, now, prices, misses)

    def ask(self, problem: Constrained, current: Iterate, state: Any, context: Context) -> Proposal:
        own, other = (
            context._replace(active=context.active & on) for on in (~state.by_cuts, state.by_cuts)
        )

        def by_barrier(old: Proposal) -> Proposal:
            return ConstrainedBarrier().ask(problem, current, old.state, own)

        def by_cuts(old: Proposal) -> Proposal:
            new = self.bundle.ask(
                problem._replace(f_min=None), _penalized(current, 0), old.state, other
            )
            misses = problem.misses(problem.values(problem.flatten(new.points.points)))
            return new._replace(
                points=new.points._replace(multipliers=state.prices * jnp.sign(misses))
            )

        idle = Proposal(current.points, state.barrier, 0 * context.tolerance, jnp.int32(RUNNING))
        fast = run_if(own.active, by_barrier, idle)
        chosen = run_if(other.active, by_cuts, fast._replace(state=state.bundle))
        stuck = (context.idle_steps > fast.state.patience) & (current.score.violation == 0)
        stuck |= context.slow_steps > _SLOW_STEPS
        stuck &= ~jnp.asarray(context.is_over)
        return chosen._replace(
            state=(state._replace(barrier=fast.state, bundle=chosen.state), stuck)
        )

    def tell(self, problem: Constrained, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, stuck = proposal.state
        fast = ConstrainedBarrier().tell(problem, old, proposal._replace(state=state.barrier), new)
        waiting = self._take_over(
            problem, fast.iterate, fast.state, stuck | (fast.ending != RUNNING)
        )
        fast = fast._replace(state=waiting, ending=jnp.int32(RUNNING))

        misses = jnp.abs(problem.misses(problem.values(new.tangent.x)))
        seen = _penalized(new, dot(state.prices, misses))
        cuts = self.bundle.tell(problem, seen, proposal._replace(state=state.bundle), seen)
        misses = jnp.where(seen.score.value < state.bundle.best_value, misses, state.misses)
        # The minimiser of F violates a row if the penalty for that outweighs the gap, or is gross.
        low = (state.prices * misses > cuts.estimate) | (misses > problem.prepared.row_units)
        prices = jnp.where(low, 2 * state.prices, state.prices)
        best_value = cuts.state.best_value + dot(prices - state.prices, misses)
        following = state._replace(
            bundle=cuts.state._replace(best_value=best_value), prices=prices, misses=misses
        )
        estimate = cuts.estimate + (seen.score.value - cuts.state.best_value)
        cuts = cuts._replace(
            iterate=fast.iterate,
            state=following,
            ending=jnp.where(jnp.any(low), RUNNING, cuts.ending),
            estimate=jnp.where(new.tangent.is_finite, estimate, jnp.inf),
        )
        return select(state.by_cuts, cuts, fast)


def _penalized(iterate: Iterate, penalty: Any) -> Iterate:
    """As the bundle sees it."""
    score = iterate.score._replace(value=iterate.score.value + penalty)
    return iterate._replace(score=score, ledger=iterate.ledger.cuts)
