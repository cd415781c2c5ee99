"""The default for a function with no known optimal value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.geometry.user_map import UserMap
from mirror_polyak_jax.methods.barrier.method import Barrier, has_barrier, is_stuck
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal
from mirror_polyak_jax.methods.bundle import Bundle
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed

# The bundle has this many steps for each of its cuts. Then, as the function may only have been
# sharply curved, the barrier has another try.
_TURN = 10


class BothStates(NamedTuple):
    """``turn`` counts down the steps that the bundle has left. At 0 it is the barrier's."""

    barrier: Any
    bundle: Any
    turn: Array

    @property
    def kinked(self) -> Array:
        return self.turn > 0


class BarrierThenBundle(Method):
    """Newton's method while it works, and cuts from where it gets stuck.

    A function's code does not always show whether it is smooth: ``logsumexp`` has a ``max`` in it,
    and so has a squared hinge. Where it does, only one of the two is compiled.
    """

    leaves_start = True

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, Objective) and problem.f_min is None

    def specialized(self, problem: Any) -> Method:
        if not has_barrier(problem):
            return Bundle()
        curves, kinks = problem.function.shape()
        # Only the barrier sees the edge of a set, and only the bundle that of a user's domain.
        if not kinks and not any(isinstance(m, UserMap) for m in problem.maps):
            return Barrier()
        return (
            self if curves or not kinks or any(m.l1 is not None for m in problem.maps) else Bundle()
        )

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem, combines=True)

    def init(
        self, problem: Probed, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        states = (method.init(problem, first, assess)[1] for method in (Barrier(), Bundle()))
        return first, BothStates(next(states), next(states), jnp.zeros((), jnp.int32))

    def ask(
        self, problem: Probed, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        newton = Barrier().ask(problem, current, state.barrier, tolerance, active & ~state.kinked)

        def by_cuts(proposal: Proposal) -> Proposal:
            return Bundle().ask(problem, current, proposal.state, tolerance, active & state.kinked)

        chosen = run_if(active & state.kinked, by_cuts, newton._replace(state=state.bundle))
        barrier = select(state.kinked, state.barrier, newton.state)
        return chosen._replace(state=BothStates(barrier, chosen.state, state.turn))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state = proposal.state
        newton = Barrier().tell(problem, old, proposal._replace(state=state.barrier), new)
        # The bundle hears of every point, so that it starts from the best and with their cuts.
        cuts = Bundle().tell(problem, old, proposal._replace(state=state.bundle), new)
        status = jnp.where(state.kinked, cuts.status, newton.status)
        barrier = select(state.kinked, state.barrier, newton.state)
        stuck = ~state.kinked & is_stuck(barrier)
        bundle = cuts.state._replace(depth=jnp.where(state.kinked, cuts.state.depth, 1))
        turn = jnp.where(stuck, _TURN * len(cuts.state.weights), jnp.maximum(state.turn - 1, 0))
        state = BothStates(barrier, bundle, turn)
        return Outcome(newton.iterate, state, proposal.stepsize, status)
