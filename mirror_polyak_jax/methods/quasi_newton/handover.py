"""The default for a smooth function whose Newton system would be costly to factorise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import select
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
    """``newton_steps`` is -1 until the handover, and ``is_slow`` says that it is due."""

    gradients: QuasiNewtonState
    newton: Any
    newton_steps: Array
    is_slow: Array


class GradientsFirst(Method[Probed]):
    """``MirrorLBFGS`` while it makes good progress, and from there on ``newton``.

    That is ``Barrier`` or, if the function may have kinks, ``Handover``.
    """

    leaves_start = True

    def __init__(self, newton: Any) -> None:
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
        newton = jax.tree.map(jnp.zeros_like, self.newton.taking_over(problem, first))
        # Only the barrier can leave a start that has no gradient.
        steps = jnp.where(first.tangent.is_finite, -1, 0).astype(jnp.int32)
        return first, BothStates(own, newton, steps, jnp.zeros((), bool))

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        is_newton = state.newton_steps >= 0
        own = MirrorLBFGS().ask(problem, current, state.gradients, context)

        def by_newton(carry: tuple[Proposal, Array]) -> tuple[Proposal, Array]:
            old, steps = carry
            begun = select(steps == 0, self.newton.taking_over(problem, current), old.state)
            active = context._replace(active=context.active & is_newton)
            return self.newton.ask(problem, current, begun, active), steps + 1

        start = own._replace(state=state.newton), state.newton_steps
        chosen, steps = run_if(context.active & is_newton, by_newton, start)
        is_brief = problem.size <= _MODERATE_SIZE and problem.has_bound
        is_slow = context.slow_steps >= jnp.where(is_brief, _BRIEF_WAIT, _WAIT)
        return chosen._replace(state=BothStates(own.state, chosen.state, steps, is_slow))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, is_newton = proposal.state, proposal.state.newton_steps >= 0
        own = MirrorLBFGS().tell(problem, old, proposal._replace(state=state.gradients), new)
        error = jnp.where(problem.has_bound, own.iterate.score.gap, _MARGIN * own.estimate)
        is_over = ~is_newton & (state.is_slow | (own.ending != RUNNING))
        is_due = is_over & ~(error <= state.gradients.asked)
        ending = jnp.where(is_over & ~is_due, Status.PRECISION_LIMIT, RUNNING).astype(jnp.int32)

        def by_newton(carry: tuple[Outcome, Iterate]) -> tuple[Outcome, Iterate]:
            found = self.newton.tell(
                problem, old, proposal._replace(state=carry[0].state), carry[1]
            )
            return jax.tree.map(jnp.asarray, found), carry[1]

        start = jax.tree.map(jnp.asarray, own._replace(state=state.newton, ending=ending))
        chosen = run_if(is_newton, by_newton, (start, new))[0]
        steps = jnp.where(is_due, 0, state.newton_steps)
        state = BothStates(own.state, chosen.state, steps, state.is_slow)
        return chosen._replace(state=state, begins_anew=is_due)
