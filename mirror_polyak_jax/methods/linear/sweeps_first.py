"""The default for a kinked loss with an L2 penalty on wide, sparse data, such as word counts."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.kernels import has_fast_loops
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.data.sparse import Sparse
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.linear.dual_coordinates import DualCoordinates
from mirror_polyak_jax.methods.linear.kinked import MOST_DENSE, KinkBarrier, KinkState
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.linear.kinked_model import KinkedModel
from mirror_polyak_jax.problems.linear.model import Position
from mirror_polyak_jax.status import RUNNING

# With 500 rows, this many steps of sweeps take as long as the interior-point method's whole solve.
_SWEEP_STEPS = 30


class BothStates(NamedTuple):
    sweeps: Position
    barrier: KinkState
    steps: Array


class SweepsFirst(Method[KinkedModel]):
    """``DualCoordinates`` is mostly far faster, but crawls on a column in large units, or on rows
    that repeat. So after a while ``KinkBarrier`` takes over, which does not.
    """

    def supports(self, problem: AbstractProblem) -> bool:
        if not (isinstance(problem, KinkedModel) and problem.penalty.is_ridge and has_fast_loops()):
            return False
        n, d = problem.operator.shape
        return isinstance(problem.operator, Sparse) and n < d and n <= MOST_DENSE

    def notes(self, problem: KinkedModel) -> Any:
        return DualCoordinates().notes(problem)

    def patience(self, state: Any) -> Any:
        return _SWEEP_STEPS + KinkBarrier().patience(state.barrier)

    def init(self, problem: KinkedModel, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        sweeps, barrier = (
            method.init(problem, first, assess)[1] for method in (DualCoordinates(), KinkBarrier())
        )
        return first, BothStates(sweeps, barrier, jnp.zeros((), jnp.int32))

    def ask(self, problem: KinkedModel, current: Iterate, state: Any, context: Context) -> Proposal:
        def by_sweeps(old: Proposal) -> Proposal:
            new = DualCoordinates().ask(problem, current, old.state.sweeps, context)
            return new._replace(state=old.state._replace(sweeps=new.state), ending=old.ending)

        def by_barrier(old: Proposal) -> Proposal:
            new = KinkBarrier().ask(problem, current, old.state.barrier, context)
            return new._replace(state=old.state._replace(barrier=new.state))

        early, state = state.steps < _SWEEP_STEPS, state._replace(steps=state.steps + 1)
        proposal = Proposal(current.points, state, 0 * context.tolerance, jnp.int32(RUNNING))
        proposal = run_if(context.active & early, by_sweeps, proposal)
        return run_if(context.active & ~early, by_barrier, proposal)

    def tell(self, problem: KinkedModel, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state = proposal.state
        own = KinkBarrier().tell(problem, old, proposal._replace(state=state.barrier), new)
        estimate = jnp.where(state.steps > _SWEEP_STEPS, own.estimate, jnp.inf)
        return own._replace(state=state, estimate=estimate)
