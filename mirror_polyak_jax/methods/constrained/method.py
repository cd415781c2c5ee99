"""The interior-point method for a smooth problem with constraints."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import dot, select
from mirror_polyak_jax.interior.step import Direction, advance, complementarity, degree
from mirror_polyak_jax.methods.barrier.leaves import Leaves
from mirror_polyak_jax.methods.barrier.warm import WARM_STEPS, can_start_warm
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal, ending_after
from mirror_polyak_jax.methods.constrained import start
from mirror_polyak_jax.methods.constrained.newton import NewtonModel, Variables, row_cone
from mirror_polyak_jax.methods.constrained.phase import SHORT, Phase, first_phase
from mirror_polyak_jax.methods.constrained.polish import Polish, polish_after
from mirror_polyak_jax.methods.constrained.search import searched
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.status import RUNNING, Status

# A warm start has failed if its multipliers grow this many times: its active set has no solution.
_LEAP = 100
# Idle steps allowed once mu is at its floor and the point feasible, once mu is there, and before.
# Multipliers can take that long to grow into a proof that the rows conflict.
_PATIENCE = 2, 10, 100
# A value that only creeps down, as on an unbounded problem, is given up after this many steps.
_SLOW_STEPS = 300


class ConstrainedState(NamedTuple):
    """A point, and what the steps to it have shown.

    Attributes:
        damping: Of the next step, after a line search had to cut one (Levenberg and Marquardt).
        reach: The share of its size over which each row still moves, as far as is known.
        decrement: What the last step promised through the objective's curvature.
        patience: Far less once ``mu`` is down to rounding.
        polish: None for cones that have no active set.
    """

    at: Variables
    phase: Phase
    damping: Array
    reach: Array
    decrement: Array
    patience: Array
    polish: Polish | None


class ConstrainedBarrier(Method):
    """Mehrotra's steps from a start that need not satisfy any row.

    A step of length ``t`` removes that share of each affine row's residual. If the rows conflict,
    the multipliers grow without bound, in a direction that the certificate can check.

    Reference: Nocedal and Wright, "Numerical Optimization", 2006, sections 16.6 and 19.3.
    """

    leaves_start = True

    def supports(self, problem: AbstractProblem) -> bool:
        return isinstance(problem, Constrained)

    def notes(self, problem: Any) -> Any:
        return start.cold_start(Leaves(problem))

    def patience(self, state: Any) -> Any:
        return state.patience

    def polishes(self, state: Any) -> Any:
        return state.polish is not None and state.polish.steps > 0

    def init(self, problem: Constrained, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        leaves, state = Leaves(problem), _cold(problem)
        if can_start_warm(leaves):
            at = start.warm_start(leaves, first, _least_mu(leaves, first, 0 * first.score.value))
            state = state._replace(at=at, phase=first_phase(problem, WARM_STEPS))
        return first, state

    def ask(self, problem: Constrained, current: Iterate, state: Any, context: Context) -> Proposal:
        leaves, at, phase = Leaves(problem), state.at, state.phase
        if state.polish is not None:
            last = state.polish.at, first_phase(problem, 1)
            at, phase = select(context.is_over, last, (at, phase))
        restores, is_warm = phase.restores(problem), phase.warm_steps > 0
        model = NewtonModel(leaves, at, state.damping, state.reach, restores, phase.seeks(problem))
        least_mu = _least_mu(
            leaves, current, context.tolerance, complementarity(at.pairs, problem.dtype)
        )
        least_mu = jnp.where(phase.is_sizing | context.is_over, 0, least_mu)
        least_mu = jnp.where(
            phase.seeks(problem), rounding.epsilon(least_mu) ** 2 * problem.notes.mu, least_mu
        )
        direction = model.direction(least_mu, phase.predicts, context.active)
        (dx, dy), shortest = direction.solution, jnp.min(direction.lengths)
        # Curvature ties the multipliers to x.
        lengths = direction.lengths if problem.structure.degree <= 1 else jnp.full(2, shortest)
        damping, decrement = state.damping, model.decrement(dx)
        if not problem.is_programme:
            searches = context.active & phase.predicts & ~phase.is_elastic
            found = searched(model, direction, lengths, damping, searches)
            lengths, damping = select(phase.is_elastic, (lengths, 0 * damping), found)

        x = leaves.off_edge(leaves.restore(at.x + lengths[0] * dx, dx == dx))
        free = at.free + lengths[1] * jnp.where(model.rows.fixed, dy, 0)
        moved = Variables(x, advance(at.pairs, direction.moves, lengths), free)
        moved = run_if(
            context.active & phase.is_sizing, lambda _: start.resized(model, direction), moved
        )
        if can_start_warm(leaves):
            moved = select(is_warm, start.after_whole_step(model, direction, least_mu), moved)
        left = complementarity(moved.pairs, x.dtype)
        sound = jnp.isfinite(left + jnp.sum(moved.x) + jnp.sum(moved.free))

        swamps = model.scales.price * rounding.reproducibility(x) > problem.notes.mu
        following = phase.after(problem, at.x, shortest, swamps)
        at_floor = left <= 2 * least_mu * degree([*model.cones, model.rows], x.dtype)
        patience = jnp.where(current.score.violation == 0, *_PATIENCE[:2])
        patience = jnp.where(at_floor & ~(is_warm | swamps | restores), patience, _PATIENCE[2])
        is_rounded = current.score.gap <= rounding.FORMULA * current.score.resolution
        patience = jnp.where(is_rounded & ~is_warm, 1, patience)
        damping = jnp.where(following.restoring_steps > phase.restoring_steps, 0, damping)
        reach = jnp.where(phase.predicts, model.reach_after(direction, state.reach), state.reach)
        new = ConstrainedState(
            select(sound, moved, at),
            following,
            damping,
            reach,
            decrement,
            patience.astype(jnp.int32),
            state.polish,
        )
        goes_on = (sound | is_warm) & (context.slow_steps < _SLOW_STEPS)
        new, unbounded = _restarted(model, direction, current, phase, new, sound, swamps)
        ending = jnp.where(unbounded, Status.NON_FINITE, ending_after(Status.SUCCESS, goes_on))

        shown = new.at
        if state.polish is not None:
            polish = polish_after(model, direction, state.polish, context.is_over)
            kept = state._replace(decrement=decrement), polish.at, jnp.int32(RUNNING)
            new, shown, ending = select(context.is_over, kept, (new, shown, ending))
            new = new._replace(polish=polish)
        y = shown.free + model.rows.force(shown.pairs[-1].dual)
        probe = leaves.probe(shown.x, shown.pairs[:-1])._replace(
            candidate=leaves.snapped(at.x + dx, at.pairs[:-1], direction.moves[:-1]),
            multipliers=jnp.where(restores, model.y + lengths[0] * dy, y),
        )
        return Proposal(probe, new, sound * jnp.where(phase.predicts, lengths[0], 1), ending)

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        # The tangent shows what lies within x's own size, and Newton's model what lies beyond.
        estimate = new.tangent.gap + jnp.abs(proposal.state.decrement)
        estimate = jnp.where(new.tangent.is_finite & (estimate == estimate), estimate, jnp.inf)
        return Outcome(
            select(new.tangent.is_finite, new, old),
            *proposal[1:],
            estimate,
            proposal.state.phase.warm_steps > 0,
            new.ledger.is_balanced,
        )


def _cold(problem: Constrained) -> ConstrainedState:
    zero, patience = jnp.zeros((), problem.dtype), jnp.int32(_PATIENCE[2])
    has_active_set = all(cone.has_active_set for cone in Leaves(problem).cones)
    return ConstrainedState(
        problem.notes.at,
        first_phase(problem),
        zero,
        jnp.ones_like(problem.prepared.lower),
        zero + jnp.inf,
        patience,
        Polish(problem.notes.at, jnp.int32(0)) if has_active_set else None,
    )


def _restarted(
    model: NewtonModel,
    direction: Direction,
    current: Iterate,
    old: Phase,
    new: ConstrainedState,
    sound: Array,
    swamps: Array,
) -> tuple[ConstrainedState, Any]:
    """Starts cold if a warm start fails or ``x`` runs away. Also says whether it is unbounded."""
    problem, (dx, dy), cold = model.problem, direction.solution, _cold(model.problem)
    if can_start_warm(model.leaves):
        force = dot(jnp.abs(dy), model.scales.rows) / (dx.size + dy.size)
        goes_on = sound & (new.phase.warm_steps > 0) & (force < _LEAP * model.scales.price)
        new = select((old.warm_steps > 0) & ~goes_on, cold, new)
    is_feasible = current.score.violation == 0
    if not problem.has_affine_rows:
        restored = cold._replace(at=start.recentered(model.leaves, current))
        return select(old.restores(problem) & is_feasible, restored, new), False
    runs = problem.extent(new.at.x) * rounding.epsilon(dx) > problem.prepared.horizon
    runs &= problem.is_programme
    is_jammed = swamps & (jnp.min(direction.lengths) < SHORT) & ~is_feasible & ~old.is_feasible
    begins, ends = (runs | is_jammed) & ~old.is_elastic, old.is_elastic & is_feasible
    phase = cold.phase._replace(ran_away=runs, is_elastic=begins, is_feasible=ends)
    return select(begins | ends, cold._replace(phase=phase), new), old.ran_away & (
        runs | is_feasible
    )


def _least_mu(leaves: Leaves, current: Iterate, tolerance: Array, left: Any = 0) -> Array:
    """Far below the tolerance, or at the gap's rounding, a smaller ``mu`` only spoils the steps."""
    problem: Any = leaves.problem
    total = jnp.maximum(
        current.score.resolution / 4, rounding.epsilon(tolerance) ** 0.3 * tolerance
    )
    total = jnp.maximum(total, rounding.epsilon(total) ** 2 * current.score.scale)
    # On an open side a proof needs multipliers above the slopes' rounding, so mu pauses there.
    pause = rounding.SIGNIFICANT * current.score.resolution
    waits = (current.score.gap == jnp.inf) & (left > 2 * pause)
    total = jnp.where(waits, jnp.maximum(total, pause), total)
    return total / jnp.maximum(degree([*leaves.cones, row_cone(problem)], total.dtype), 1)
