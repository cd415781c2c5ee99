"""The interior-point method: one loop, for a set, for rows, and for programmes."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import dot, select
from mirror_polyak_jax.interior.step import advance, complementarity
from mirror_polyak_jax.methods.barrier import active_set, estimate, phase, start
from mirror_polyak_jax.methods.barrier.leaves import Leaves, Variables
from mirror_polyak_jax.methods.barrier.newton import Change, NewtonModel
from mirror_polyak_jax.methods.barrier.rows import row_cone
from mirror_polyak_jax.methods.barrier.search import line_search
from mirror_polyak_jax.methods.barrier.state import BarrierState, Step
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.games.barrier import GameBarrier
from mirror_polyak_jax.methods.linear.kinked import KinkBarrier
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING, Status

# A warm start has failed if its multipliers grow this many times: its active set has no solution.
_LEAP = 100


class Barrier(Method[Probed]):
    """Primal-dual Newton steps in the set's own Burg or log-det geometry, for a smooth function.

    Each step is Mehrotra's predictor and corrector, from a start that need not satisfy any row. The
    Hessian comes from autodiff, or from differences of gradients if JAX can differentiate only
    once. With no rows, it is formed for up to 48 unknowns (128 for a quadratic), and for up to
    1,024 if conjugate gradients are slow. Beyond that, memory is linear. With a ``Euclidean`` map
    or an L1 term, active bounds and zeros are exact. In ``solve`` it also solves dense matrix
    games, and hinge and quantile models.

    >>> fun = lambda x: jnp.sum((x - jnp.array([0.25, 2.0])) ** 2)
    >>> box = mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    >>> print(mp.minimize(fun, jnp.zeros(2), mirror=box, method=mp.Barrier()).x.round(2))
    [0.25 1.  ]

    Reference: Nocedal and Wright, "Numerical Optimization", 2006, chapters 14 and 19.
    """

    leaves_start = takes_constraints = lifts_kinks = True

    def specialized(self, problem: AbstractProblem) -> Method:
        return next((m for m in (GameBarrier(), KinkBarrier()) if m.supports(problem)), self)

    def check(self, problem: AbstractProblem) -> None:
        if not has_barrier(problem):
            raise ValueError("method: Barrier cannot see into a `project` of your own. Use Bundle.")

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return problem if isinstance(problem, Constrained) else Probed.of(problem.primal())

    def notes(self, problem: AbstractProblem) -> Array | None:
        return start.first_mu(problem) if isinstance(problem, Constrained) else None

    def patience(self, state: BarrierState) -> Array:
        return state.patience

    def polishes(self, state: BarrierState) -> Any:
        return state.polish is not None and state.polish.steps > 0

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        leaves, x, cold = Leaves(problem), first.tangent.x, start.first_start(problem)
        at, damping, guess = start.centered(leaves, cold, x, first.points.multipliers)
        blank = jax.tree.map(jnp.zeros_like, (at, damping, guess))
        floor, count = jnp.zeros_like(cold.push), jnp.zeros((), jnp.int32)
        state = BarrierState(
            blank[0]._replace(x=x), cold, blank[1], blank[2], count, floor, count + 8
        )
        if isinstance(problem, Constrained):
            polish = active_set.Polish(blank[0], count) if leaves.has_active_set else None
            state = state._replace(phase=phase.first_phase(problem), polish=polish)
            cones = [*leaves.cones, row_cone(problem)]
            floor = phase.least_mu(problem, first.score, floor, cones, 0)
        else:
            seen = estimate.Evidence(Change.none(x, None), floor, count > 0, count > 0)
            state = state._replace(evidence=seen)
        if not leaves.starts_warm:
            return first, state
        warm = state._replace(
            at=active_set.warm_start(leaves, first, floor),
            start=cold._replace(push=0 * floor),
            # Some entries are next to their bounds.
            damping=damping and damping._replace(span=damping.span + jnp.mean(damping.span)),
            guess=guess,
            warm_steps=count + active_set.MOST_STEPS,
        )
        return first, select(first.tangent.is_finite, warm, state)

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        leaves, is_polish = Leaves(problem), jnp.asarray(context.is_over)
        is_first = (state.start.push > 0) & ~is_polish
        is_warm = jnp.asarray(leaves.starts_warm and state.warm_steps > 0)
        is_whole = is_warm | is_polish
        is_sizing = jnp.asarray(problem.has_rows and state.phase.is_sizing & ~is_whole)
        predicts = ~is_whole & ~is_sizing

        # Linearise at the last point, at a new start, or where a polish has got to.
        inside = start.inside(leaves, state.start, state.at.x)
        fresh = start.centered(leaves, state.start, inside, state.at.free)
        at, damping, guess = select(is_first, fresh, (state.at, state.damping, state.guess))
        at = select(is_polish, state.polish.at, at) if state.polish else at
        if guess is not None:
            is_stale = guess.is_stale | (context.idle_steps > 0) | is_warm
            guess = guess._replace(is_stale=is_stale & context.active)
        model = NewtonModel(leaves, at, damping, guess, state.phase and state.phase.relaxation)

        # Find Newton's direction, and how far to go along it.
        floor = jnp.zeros_like(model.mu)
        if isinstance(problem, Constrained):
            floor = phase.least_mu(
                problem, current.score, context.tolerance, model.all_cones, model.gap
            )
            # The misses' least squares may be 0, whose rounding is a square.
            floor = jnp.where(model.is_elastic, rounding.epsilon(floor) ** 2 * problem.notes, floor)
        least_mu = jnp.where(is_whole, model.mu, jnp.where(is_sizing, 0, floor))
        direction, diagonal = model.direction(
            least_mu, predicts, context.idle_steps <= 2, context.active
        )
        change, share = direction.solution, jnp.ones_like(floor)
        is_sound = jnp.isfinite(change.decrement)
        if model.known is not None:
            is_sound &= jnp.isfinite(problem.curved_terms(at.x, model.y, model.is_elastic))
            is_tiny = not model.rows and estimate.is_rounding(
                change, diagonal, at.x, change.decrement
            )
            searches = context.active & predicts & is_sound
            share = jnp.where(searches, line_search(model, direction, is_tiny, searches), 1)
            damping = model.known.after(direction, share)

        # Take the step. A row's multiplier must be free to grow while x is held up.
        lengths = direction.lengths * (jnp.stack([share, 1 + 0 * share]) if model.rows else share)
        free = model.rows and at.free + lengths[1] * jnp.where(model.rows.cone.fixed, change.dy, 0)
        x = leaves.feasible(at.x + lengths[0] * change.dx)
        moved = Variables(x, advance(at.pairs, direction.moves, lengths), free)
        if model.rows:
            moved.pairs[-1] = model.rows.cone.off_edge(moved.pairs[-1])
        if leaves.starts_warm:
            moved = select(is_warm, active_set.after_whole_step(model, direction, floor), moved)
        is_sound &= moved.is_finite
        shown = select(is_sound, moved, at)

        # Decide what the next one is.
        step = Step(model, direction, diagonal, share, is_first, is_whole, is_sizing, is_sound)
        new = state._replace(at=shown, start=state.start._replace(push=0 * floor), damping=damping)
        if problem.has_rows:
            new, ending = phase.after_step(new, step, floor, current, context)
        else:
            new, ending = estimate.after_step(state, new, step), jnp.int32(RUNNING)
        new = _after_warm_step(step, new, is_warm) if leaves.starts_warm else new
        if not problem.is_programme:
            new, ending = select(is_first & ~is_sound, _retried(state), (new, ending))
        if state.polish is not None:
            polish = active_set.polish_after(model, direction, state.polish.steps, is_polish)
            new, shown = new._replace(polish=polish), select(is_polish, polish.at, shown)

        probe = leaves.probe(shown.x, shown.pairs)._replace(
            candidate=_candidate(step, shown) if problem.has_exact_edges else shown.x,
            multipliers=model.rows and shown.free + model.rows.cone.force(shown.pairs[-1].dual),
        )
        stepsize = jnp.where(is_sound, jnp.where(predicts, lengths[0], 1), 0)
        return Proposal(probe, new, stepsize, ending.astype(jnp.int32))

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        outcome = Outcome(select(new.tangent.is_finite, new, old), *proposal[1:])
        if not problem.has_rows:
            return estimate.judged(problem, outcome, old.tangent, new)
        # The tangent shows what lies within x's own size, and Newton's model what lies beyond.
        gap = new.tangent.gap + proposal.state.decrement
        gap = jnp.abs(gap - phase.unavoidable(proposal.state.phase, new))
        if (polish := proposal.state.polish) and problem.structure.degree <= 1:
            # With no curvature, a gap at its rounding shows a solution, which may not be unique.
            is_exact = new.score.is_tight & (new.tangent.gap <= new.score.resolution)
            is_exact &= polish.steps < active_set.MOST_STEPS
            polish = polish._replace(steps=jnp.where(is_exact, 0, polish.steps))
            outcome = outcome._replace(state=proposal.state._replace(polish=polish))
        return outcome._replace(
            estimate=jnp.where(new.tangent.is_finite & (gap == gap), gap, jnp.inf),
            is_searching=proposal.state.warm_steps > 0,
            may_stop=new.ledger.is_balanced,
        )


def has_barrier(problem: AbstractProblem) -> bool:
    return not any(getattr(m, "has_own_projection", False) for m in problem.primal().maps)


def restarted(state: BarrierState, x: Array) -> BarrierState:
    """The state that begins anew close to ``x``."""
    near = state.start._replace(push=jnp.full_like(state.start.push, start.PUSH**2))
    warm_steps = jnp.minimum(state.warm_steps, 0)
    return state._replace(at=state.at._replace(x=x), start=near, warm_steps=warm_steps)


def _candidate(step: Step, new: Variables) -> Array:
    """The end of the step, on the bounds and zeros that it heads for."""
    model, at, count = step.model, step.model.at, len(step.model.cones)
    moves = step.direction.moves[:count]
    heading = at.x + step.share * step.direction.solution.dx, at.pairs[:count], moves
    # A step that only centres lowers no slack, and so does not show which will end at 0.
    before, after = (complementarity(point.pairs, at.x.dtype) for point in (at, new))
    by_size = step.is_whole | (after > before / 2)
    return model.leaves.snapped(*select(by_size, active_set.heading(model, new, moves), heading))


def _retried(state: BarrierState) -> tuple[BarrierState, Array]:
    """A start at which the functions are not finite is made again, nearer to where it was."""
    push = state.start.push
    nearer = state.start._replace(push=start.PUSH * push)
    ending = jnp.where(push < rounding.epsilon(push), Status.NON_FINITE, RUNNING)
    return state._replace(start=nearer, patience=state.patience + 2), ending


def _after_warm_step(step: Step, new: BarrierState, is_warm: Array) -> BarrierState:
    """A warm start that fails gives way to a cold one."""
    model, (dx, dy, *_) = step.model, step.direction.solution
    problem, goes_on = model.problem, step.is_sound & (new.warm_steps > 1)
    at, cold = new.at._replace(x=problem.flatten(problem.start().points)), new
    if model.rows:
        goes_on &= dot(jnp.abs(dy), model.scales.rows) < _LEAP * model.scales.cost * (
            dx.size + dy.size
        )
        at = at._replace(free=jnp.zeros_like(dy))
        cold = cold._replace(phase=phase.first_phase(model.rows.problem))
    cold = cold._replace(at=at, start=start.first_start(problem))
    warm_steps = jnp.where(is_warm, jnp.where(goes_on, new.warm_steps - 1, -1), new.warm_steps)
    return select(is_warm & ~goes_on, cold, new)._replace(warm_steps=warm_steps)
