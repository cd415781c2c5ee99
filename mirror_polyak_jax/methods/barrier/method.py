"""A primal-dual interior-point method for a smooth function on a simple set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import select
from mirror_polyak_jax.methods.barrier import tuning
from mirror_polyak_jax.methods.barrier.game import GameBarrier
from mirror_polyak_jax.methods.barrier.interior import BarrierState, Direction, Interior
from mirror_polyak_jax.methods.barrier.kinked import KinkBarrier
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import Status


class Barrier(Method):
    """Primal-dual Newton steps in the set's own Burg or log-det geometry, for a smooth function.

    The Hessian comes from autodiff, or from differences of gradients if JAX can differentiate only
    once. It is formed for up to 48 unknowns, and for up to 1,024 if conjugate gradients are slow.
    Beyond that, memory is linear. Each step tries one point. With a ``Euclidean`` map or an L1
    term, active bounds and zeros are exact. In ``solve`` it also solves dense matrix games,
    and hinge and quantile models.

    >>> fun = lambda x: jnp.sum((x - jnp.array([0.25, 2.0])) ** 2)
    >>> box = mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    >>> print(mp.minimize(fun, jnp.zeros(2), mirror=box, method=mp.Barrier()).x.round(2))
    [0.25 1.  ]

    Reference: Nocedal and Wright, "Numerical Optimization", 2006, chapter 19.
    """

    leaves_start = True

    def specialized(self, problem: AbstractProblem) -> Method:
        return next((m for m in (GameBarrier(), KinkBarrier()) if m.supports(problem)), self)

    def check(self, problem: AbstractProblem) -> None:
        if not has_barrier(problem):
            raise ValueError("method: Barrier cannot see into a `project` of your own. Use Bundle.")

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem.primal(), combines=False)

    def init(
        self, problem: Probed, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        x, zero = first.grads.x, jnp.zeros_like(first.score.value)
        interior = Interior(problem, x)
        terms = interior.start(zero + tuning.PUSH)[1]
        moves = jax.eval_shape(lambda: interior.moves(terms, interior.models(terms, zero), x, zero))
        moves = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), moves)
        direction = Direction(
            0 * x, moves, zero, zero, zero, zero, zero > 0, zero, jnp.ones_like(x)
        )
        numbers = zero + tuning.PUSH, zero, zero + tuning.FIRST_CENTERING, zero, zero, zero
        idle = jnp.zeros((), jnp.int32)
        return first, BarrierState(first.grads, terms, direction, *numbers, zero + jnp.inf, idle)

    def ask(
        self, problem: Probed, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        stuck = is_stuck(state)  # A new start centres the multipliers again.
        push, idle = (
            jnp.where(stuck, tuning.RESTART, state.push),
            jnp.where(stuck, 0, state.idle_trials),
        )
        state = state._replace(
            push=push, idle_trials=idle, length=jnp.where(stuck, 0, state.length)
        )
        interior, starting = Interior(problem, state.base.x), state.push > 0
        due = active & ~starting & (state.length == 0)
        direction = run_if(due, lambda _: interior.direction(state, due), state.direction)
        length = jnp.where(due, direction.longest, state.length)
        state = state._replace(direction=direction, length=length)
        x, terms = select(starting, interior.start(state.push), interior.advanced(state))
        return Proposal(interior.probe(x, terms, state), state, length, jnp.int32(Status.SUCCESS))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, tangent = proposal.state, new.grads
        interior, starting = Interior(problem, state.base.x), state.push > 0
        finite = jnp.isfinite(tangent.value + tangent.gap) & interior.contains(tangent.x)
        lower, shrink = interior.judge(state, tangent)
        accepted = finite & (starting | lower)
        following = select(
            starting, interior.started(state, tangent), interior.stepped(state, tangent)
        )
        refused = interior.refused(state, tangent, jnp.where(finite, shrink, tuning.SHRINK[0]))
        state = select(accepted, following, refused)._replace(direction=state.direction)

        rounded = interior.is_rounded(state)
        status = jnp.where(rounded & ~starting, Status.STATIONARY, Status.SUCCESS)
        lost = starting & ~finite & (state.push < rounding.epsilon(state.push))
        status = jnp.where(lost, Status.NON_FINITE, status).astype(jnp.int32)
        return Outcome(select(finite, new, old), state, proposal.stepsize, status)


def has_barrier(problem: AbstractProblem) -> bool:
    return not any(getattr(m, "has_own_projection", False) for m in problem.primal().maps)


def is_stuck(state: BarrierState) -> Array:
    """Whether Newton's method has stopped working short of rounding, as it does at a kink."""
    patience = min(tuning.KINK_TRIALS + state.base.x.size // 2, tuning.MOST_KINK_TRIALS)
    return ((state.idle_trials > patience) | jnp.isnan(state.length)) & (state.push == 0)
