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
from mirror_polyak_jax.methods.bundle.method import MOST_CUTS, Bundle, default_bundle, next_slot
from mirror_polyak_jax.methods.exact_penalty import ExactPenalty
from mirror_polyak_jax.methods.mirror_polyak import MirrorPolyak
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING, Status

# With no rows, the bundle has this many steps for each of its cuts. Then the fast method has
# another try, since the function may only have been sharply curved.
_TURN = 10


class BothStates(NamedTuple):
    """``turn`` counts down the steps that the bundle has left, and then on through the other's."""

    fast: Any
    cuts: Any
    turn: Array


class Handover(Method[Probed]):
    """``Barrier``, or given ``f_min`` the paper's step, and ``bundle`` when that is stuck.

    A function's code does not always show whether it is smooth: a squared hinge has a ``max`` in
    it. Where it does show, only one method is compiled. With rows, ``Barrier`` always comes first,
    since it finds a feasible point or a conflict.
    """

    takes_constraints = True
    static_fields = ("knows_f_min",)
    knows_f_min = False

    def __init__(self, bundle: Bundle | None = None) -> None:
        self.bundle = bundle or default_bundle()

    @property
    def leaves_start(self) -> bool:  # type: ignore[override]
        return not self.knows_f_min

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, Objective)

    def specialized(self, problem: Objective) -> Method:
        _, curves, kinks, _ = problem.structure
        # Only the barrier sees the edge of a set, and only the bundle that of a user's domain.
        has_own_map = any(isinstance(m, UserMap) for m in problem.maps)
        if isinstance(problem, Constrained):
            return self if kinks or has_own_map else Barrier()
        if problem.f_min is not None:
            # Beyond this size a bundle cannot hold a cut for each unknown.
            helps = kinks and problem.size <= MOST_CUTS
            return self._replace(knows_f_min=True) if helps else MirrorPolyak()
        if not has_barrier(problem):
            return self.bundle
        if not kinks and not has_own_map:
            return Barrier()
        has_l1 = any(m.l1 is not None for m in problem.maps)
        return self if curves or not kinks or has_l1 else self.bundle

    def notes(self, problem: AbstractProblem) -> Any:
        return Barrier().notes(problem)

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        if isinstance(problem, Constrained):
            return problem._replace(capacity=self.bundle.capacity(problem.size))
        return self.bundle.formulate(problem)._replace(relies_on_cuts=not self.knows_f_min)

    def patience(self, state: BothStates) -> Any:
        if self.knows_f_min:
            return None
        if state.fast.phase is not None:
            return ExactPenalty(self.bundle).patience(state.cuts)
        own = self.bundle.patience(state.cuts)
        return state.fast.patience + jnp.where(state.fast.evidence.is_rounded, 0, own)

    def polishes(self, state: BothStates) -> Any:
        polishes = not self.knows_f_min and Barrier().polishes(state.fast)
        return polishes is not False and polishes & (state.turn <= 0)

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        fast = None if self.knows_f_min else Barrier().init(problem, first, assess)[1]
        turn = jnp.int32(problem.has_rows and not has_barrier(problem))
        return first, BothStates(fast, self._cuts(problem).init(problem, first, assess)[1], turn)

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        turn = self._turn(problem, current, state, context)
        own, other = (context._replace(active=context.active & on) for on in (turn <= 0, turn > 0))

        def by_fast(old: Proposal) -> Proposal:
            if not self.knows_f_min:
                return Barrier().ask(problem, current, old.state, own)
            gradients = problem.unflatten(current.tangent.gradient)
            plain = Iterate(current.points.points, current.score, gradients)
            new = MirrorPolyak().ask(problem.without_cuts(), plain, None, own)
            return new._replace(points=problem.probe(new.points))

        def by_cuts(old: Proposal) -> Proposal:
            return self._cuts(problem).ask(problem, current, old.state, other)

        idle = Proposal(current.points, state.fast, 0 * context.tolerance, jnp.int32(RUNNING))
        fast = run_if(own.active, by_fast, idle)
        points = fast.points
        if not problem.has_rows:
            points = points._replace(filing=points.filing._replace(slot=next_slot(state.cuts)))
        chosen = run_if(other.active, by_cuts, fast._replace(points=points, state=state.cuts))
        return chosen._replace(state=BothStates(fast.state, chosen.state, turn))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, by_cuts, method = proposal.state, proposal.state.turn > 0, self._cuts(problem)
        cuts = method.tell(problem, old, proposal._replace(state=state.cuts), new)
        if not problem.has_rows:
            # The bundle hears of every point, so that it starts from the best and with their cuts.
            waiting = cuts.state._replace(depth=jnp.ones_like(cuts.state.depth))
        if self.knows_f_min:
            # Only the paper's step may end the solve, since the function need not be convex.
            turn = jnp.where(by_cuts & (cuts.ending != RUNNING), 0, state.turn)
            both = BothStates(None, select(by_cuts, cuts.state, waiting), turn)
            ending = jnp.where(by_cuts, RUNNING, proposal.ending)
            return Outcome(select(by_cuts, cuts.iterate, new), both, proposal.stepsize, ending)
        fast = Barrier().tell(problem, old, proposal._replace(state=state.fast), new)
        turn, paused = state.turn, fast.state
        if problem.has_rows:
            waiting = method.init(problem, fast.iterate, None)[1]
            turn = jnp.where(fast.ending == RUNNING, turn, 1)
            fast = fast._replace(ending=jnp.int32(RUNNING))
        else:
            improved = new.tangent.is_finite & (new.score.value <= cuts.state.best_value)
            paused = restarted(state.fast, jnp.where(improved, new.tangent.x, state.fast.at.x))
            # At the tip of a cone there is no Hessian, and yet there are cuts.
            is_at_tip = (fast.ending == Status.NON_FINITE) & jnp.isfinite(cuts.state.best_value)
            turn = jnp.where(is_at_tip, _TURN * problem.capacity, turn)
            fast = fast._replace(ending=jnp.where(is_at_tip, RUNNING, fast.ending))
        return select(
            by_cuts,
            cuts._replace(state=BothStates(paused, cuts.state, turn)),
            fast._replace(state=BothStates(fast.state, waiting, turn)),
        )

    def _cuts(self, problem: Probed) -> Any:
        return ExactPenalty(self.bundle) if problem.has_rows else self.bundle

    def _turn(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Array:
        # An interior-point method takes longer to get going on more unknowns, and a smooth row
        # that is nearly flat, as logsumexp is far out, takes longer still.
        wait = 20 if self.knows_f_min else 10 + min(problem.size // 2, MOST_CUTS)
        if problem.has_rows:
            is_stuck = (context.idle_steps > state.fast.patience) & (current.score.violation == 0)
            is_stuck = (is_stuck | (context.slow_steps > 60)) & ~jnp.asarray(context.is_over)
            return jnp.where(is_stuck, 1, state.turn)
        is_stuck = jnp.minimum(context.slow_steps, -state.turn) > wait
        if not self.knows_f_min:
            is_stuck |= jnp.minimum(context.idle_steps, -state.turn) >= state.fast.patience
            is_stuck &= ~state.fast.evidence.is_rounded
        return jnp.where(is_stuck, _TURN * problem.capacity, state.turn - 1)
