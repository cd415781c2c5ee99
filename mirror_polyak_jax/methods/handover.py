"""The defaults of ``minimize``: a fast method while it works, and cuts where it meets a kink."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.geometry.user_map import UserMap
from mirror_polyak_jax.methods.barrier.method import Barrier, has_barrier, restarted
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.bundle.method import MOST_CUTS, default_bundle, next_slot
from mirror_polyak_jax.methods.mirror_polyak import MirrorPolyak
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING

# The bundle has this many steps for each of its cuts. Then the fast method has another try, since
# the function may only have been sharply curved.
_TURN = 10


class BothStates(NamedTuple):
    """``turn`` counts down the steps that the bundle has left, and then on through the other's."""

    fast: Any
    bundle: Any
    turn: Array


class Handover(Method):
    """``Barrier``, or given ``f_min`` the paper's step, and ``Bundle`` when that is stuck.

    A function's code does not always show whether it is smooth: ``logsumexp`` has a ``max`` in it,
    and so has a squared hinge. Where it does show, only one method is compiled.
    """

    static_fields = ("knows_f_min",)
    knows_f_min = False

    @property
    def leaves_start(self) -> bool:  # type: ignore[override]
        return not self.knows_f_min

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, Objective)

    def specialized(self, problem: Any) -> Method:
        curves, kinks = problem.function.shape()
        if problem.f_min is not None:
            # Beyond this size a bundle cannot hold a cut for each unknown.
            helps = kinks and problem.size <= MOST_CUTS
            return self._replace(knows_f_min=True) if helps else MirrorPolyak()
        if not has_barrier(problem):
            return default_bundle()
        # Only the barrier sees the edge of a set, and only the bundle that of a user's domain.
        if not kinks and not any(isinstance(m, UserMap) for m in problem.maps):
            return Barrier()
        has_l1 = any(m.l1 is not None for m in problem.maps)
        return self if curves or not kinks or has_l1 else default_bundle()

    def formulate(self, problem: Any) -> AbstractProblem:
        return default_bundle().formulate(problem)._replace(relies_on_cuts=not self.knows_f_min)

    def patience(self, state: Any) -> Any:
        if self.knows_f_min:
            return None
        own = Barrier().patience(state.fast)
        return own + jnp.where(state.fast.is_rounded, 0, default_bundle().patience(state.bundle))

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        fast = None if self.knows_f_min else Barrier().init(problem, first, assess)[1]
        bundle = default_bundle().init(problem, first, assess)[1]
        return first, BothStates(fast, bundle, jnp.zeros((), jnp.int32))

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        # An interior-point method takes longer to get going on more unknowns.
        wait = 20 if self.knows_f_min else 10 + min(problem.size // 2, MOST_CUTS)
        stuck = jnp.minimum(context.slow_steps, -state.turn) > wait
        if not self.knows_f_min:
            stuck |= jnp.minimum(context.idle_steps, -state.turn) >= Barrier().patience(state.fast)
            stuck &= ~state.fast.is_rounded
        turn = jnp.where(stuck, _TURN * problem.capacity, state.turn - 1)
        own, other = (context._replace(active=context.active & on) for on in (turn <= 0, turn > 0))
        fast = self._ask_fast(problem, current, state.fast, own)
        filing = fast.points.filing._replace(slot=next_slot(state.bundle))
        chosen = run_if(
            other.active,
            lambda proposal: default_bundle().ask(problem, current, proposal.state, other),
            Proposal(
                fast.points._replace(filing=filing),
                state.bundle,
                fast.stepsize,
                jnp.int32(fast.ending),
            ),
        )
        return chosen._replace(state=BothStates(fast.state, chosen.state, turn))

    def _ask_fast(
        self, problem: Probed, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        if not self.knows_f_min:
            return Barrier().ask(problem, current, state, context)
        plain = Iterate(
            current.points.points, current.score, problem.unflatten(current.tangent.gradient)
        )
        proposal = MirrorPolyak().ask(problem.without_cuts(), plain, state, context)
        return proposal._replace(points=problem.probe(proposal.points))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, by_cuts = proposal.state, proposal.state.turn > 0
        # The bundle hears of every point, so that it starts from the best and with their cuts.
        cuts = default_bundle().tell(problem, old, proposal._replace(state=state.bundle), new)
        bundle = cuts.state._replace(depth=jnp.where(by_cuts, cuts.state.depth, 1))
        if self.knows_f_min:
            # Only the paper's step may end the solve, since the function need not be convex.
            turn = jnp.where(by_cuts & (cuts.ending != RUNNING), 0, state.turn)
            ending = jnp.where(by_cuts, RUNNING, proposal.ending)
            iterate = select(by_cuts, cuts.iterate, new)
            return Outcome(iterate, BothStates(None, bundle, turn), proposal.stepsize, ending)
        fast = Barrier().tell(problem, old, proposal._replace(state=state.fast), new)
        improved = new.tangent.is_finite & (new.score.value <= bundle.best_value)
        waiting = restarted(state.fast, select(improved, new.tangent, state.fast.base))
        both = BothStates(select(by_cuts, waiting, fast.state), bundle, state.turn)
        return select(by_cuts, cuts._replace(state=None), fast._replace(state=None))._replace(
            state=both
        )
