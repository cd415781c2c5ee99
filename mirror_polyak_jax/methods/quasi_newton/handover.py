"""The default for a smooth function whose Newton system would be costly to factorise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.methods.barrier.method import Barrier
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.quasi_newton.face import has_faces
from mirror_polyak_jax.methods.quasi_newton.method import MirrorLBFGS, QuasiNewtonState
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING, Status

# Up to this many unknowns, forming the Hessian is about as fast, and is blind to conditioning.
_LEAST_SIZE = 400
# So many steps without halving the error are slow. Newton's whole solve costs a few hundred.
_WAIT = 80
# A proof needs twice the digits of a good value. So on a bounded set of moderate size, where
# Newton steps are cheap, L-BFGS wins only if it is very fast.
_BRIEF_WAIT, _MODERATE_SIZE = 8, 2500
# An estimate must be this far within the tolerance for Newton steps not to be tried.
_MARGIN = 100


class BothStates(NamedTuple):
    """Each method's own, and what decides between them.

    Attributes:
        newton_steps: -1 until the handover.
        slow_steps: The ``Context``'s.
        value: The lowest that L-BFGS reached.
    """

    gradients: QuasiNewtonState
    newton: Any
    newton_steps: Array
    slow_steps: Array
    value: Array


class GradientsFirst(Method[Probed]):
    """``MirrorLBFGS`` while it makes good progress, and from there on ``newton``.

    That is ``Barrier`` or, if the function may have kinks, ``Handover``.
    """

    leaves_start = True

    def __init__(self, newton: Method) -> None:
        self.newton = newton

    def supports(self, problem: AbstractProblem) -> bool:
        is_costly = isinstance(problem, Objective) and not problem.sparsity
        return is_costly and problem.size > _LEAST_SIZE and all(map(has_faces, problem.maps))

    def formulate(self, problem: Probed) -> AbstractProblem:
        return self.newton.formulate(problem)

    def patience(self, state: BothStates) -> Any:
        return jnp.where(state.newton_steps > 0, self.newton.patience(state.newton), _WAIT + 1)

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        own = MirrorLBFGS().init(problem, first, assess)[1]
        newton = jax.tree.map(jnp.zeros_like, self._newton_state(problem, first))
        # Only the barrier can leave a start that has no gradient.
        steps = jnp.where(first.tangent.is_finite, -1, 0).astype(jnp.int32)
        return first, BothStates(own, newton, steps, 0 * steps, jnp.full_like(own.asked, jnp.inf))

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        is_newton = state.newton_steps >= 0
        own = MirrorLBFGS().ask(problem, current, state.gradients, context)

        def by_newton(carry: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
            old, steps = carry
            begun = select(steps == 0, self._newton_state(problem, current), old.state)
            active = context._replace(active=context.active & is_newton)
            return self.newton.ask(problem, current, begun, active), steps + 1

        start = own._replace(state=state.newton), state.newton_steps
        chosen, steps = run_if(context.active & is_newton, by_newton, start)
        state = BothStates(own.state, chosen.state, steps, context.slow_steps, state.value)
        return chosen._replace(state=state)

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, is_newton = proposal.state, proposal.state.newton_steps >= 0
        own = MirrorLBFGS().tell(problem, old, proposal._replace(state=state.gradients), new)
        is_brief = problem.size <= _MODERATE_SIZE and problem.has_bound
        is_slow = state.slow_steps >= jnp.where(is_brief, _BRIEF_WAIT, _WAIT)
        is_over = ~is_newton & (is_slow | (own.ending != RUNNING))
        error = jnp.where(problem.has_bound, own.iterate.score.gap, _MARGIN * own.estimate)
        is_due = is_over & ~(error <= state.gradients.asked)

        def by_newton(carry: tuple[Outcome, Iterate]) -> tuple[Outcome, Iterate]:
            before, scored = carry
            found = self.newton.tell(problem, old, proposal._replace(state=before.state), scored)
            return jax.tree.map(jnp.asarray, found), scored

        start = own._replace(state=state.newton, ending=jnp.int32(RUNNING))
        chosen = run_if(is_newton, by_newton, (jax.tree.map(jnp.asarray, start), new))[0]
        # Newton steps start from inside the set. In float32 they may never get back as far.
        is_in_vain = is_newton & (state.slow_steps >= _WAIT) & (new.score.value > state.value)
        is_in_vain &= isinstance(self.newton, Barrier)  # A bundle may be that slow, and still win.
        ending = jnp.where((is_over & ~is_due) | is_in_vain, Status.PRECISION_LIMIT, chosen.ending)
        steps = jnp.where(is_due, 0, state.newton_steps)
        value = jnp.where(is_newton, state.value, own.iterate.score.value)
        state = BothStates(own.state, chosen.state, steps, state.slow_steps, value)
        return chosen._replace(state=state, ending=ending.astype(jnp.int32), begins_anew=is_due)

    def _newton_state(self, problem: Probed, current: Iterate) -> Any:
        """A cold start. One that stays close to the edges makes conjugate gradients slow."""
        return self.newton.init(problem._replace(is_warm=False), current, lambda _: current)[1]
