"""A primal-dual interior-point method for a smooth function on a simple set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.certificates.tangents import Tangent, tangent_gap
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.line_search import judge
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import divide, dot, select
from mirror_polyak_jax.interior.cone import Pair
from mirror_polyak_jax.interior.step import advance, complementarity, degree, no_direction
from mirror_polyak_jax.methods.barrier import warm
from mirror_polyak_jax.methods.barrier.leaves import Leaves
from mirror_polyak_jax.methods.barrier.newton import (
    Curvature,
    NewtonStep,
    damping_of,
    newton_step,
    unsolved,
)
from mirror_polyak_jax.methods.base import Assess, Context, Method, Outcome, Proposal
from mirror_polyak_jax.methods.constrained.method import ConstrainedBarrier
from mirror_polyak_jax.methods.games.barrier import GameBarrier
from mirror_polyak_jax.methods.linear.kinked import KinkBarrier
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.status import RUNNING, Status

# The start moves this share of the way to the middle of the set, and again this share of that
# each time the objective is not finite there.
_PUSH = 0.1
# The first step may promise this many times what the start's own size does. After each full step
# it may promise this many times more.
_RELAXATION = 8


class BarrierState(NamedTuple):
    """The last accepted point, its slacks and multipliers, and the line search from it.

    Attributes:
        push: How far the start is moved inside. It is 0 once a start has been accepted.
        length: Of the trial in hand, as a share of the longest. At 0 a new step is needed.
        reached: The length of the last accepted step, or that of its multipliers if it is less.
        decrement: What the last accepted step promised, ``dx' (H + S) dx``.
        is_rounded: Whether the gradient is as small as the value can resolve.
        is_at_rest: Whether the last step was accurate, and no more than a few roundings of ``x``.
        warm_steps: How many active-set steps of a warm start are left, or -1 if they failed.
    """

    base: Tangent
    pairs: list[Pair]
    step: NewtonStep
    known: Curvature
    push: Array
    length: Array
    reached: Array
    decrement: Array
    is_rounded: Array
    is_at_rest: Array
    warm_steps: Array


class Barrier(Method):
    """Primal-dual Newton steps in the set's own Burg or log-det geometry, for a smooth function.

    Each step is Mehrotra's predictor and corrector, and tries one point. The Hessian comes from
    autodiff, or from differences of gradients if JAX can differentiate only once. It is formed for
    up to 48 unknowns, and for up to 1,024 if conjugate gradients are slow. Beyond that, memory is
    linear. With a ``Euclidean`` map or an L1 term, active bounds and zeros are exact. In ``solve``
    it also solves dense matrix games, and hinge and quantile models.

    >>> fun = lambda x: jnp.sum((x - jnp.array([0.25, 2.0])) ** 2)
    >>> box = mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    >>> print(mp.minimize(fun, jnp.zeros(2), mirror=box, method=mp.Barrier()).x.round(2))
    [0.25 1.  ]

    Reference: Nocedal and Wright, "Numerical Optimization", 2006, chapters 14 and 19.
    """

    leaves_start = takes_constraints = True

    def specialized(self, problem: AbstractProblem) -> Method:
        kinds = GameBarrier(), KinkBarrier(), ConstrainedBarrier()
        return next((method for method in kinds if method.supports(problem)), self)

    def check(self, problem: AbstractProblem) -> None:
        if not has_barrier(problem):
            raise ValueError("method: Barrier cannot see into a `project` of your own. Use Bundle.")

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem.primal())

    def patience(self, state: Any) -> Any:
        # After a warm start that failed, the cold one must first catch up with it.
        # At rest, only luck in the rounding could lower the gap.
        return jnp.where(state.warm_steps < 0, 40, jnp.where(state.is_at_rest, 1, 8))

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        base, zero = first.tangent, jnp.zeros_like(first.score.value)
        leaves = Leaves(problem)
        pairs, known = _start(leaves, base)
        step = NewtonStep(no_direction(unsolved(base.x), pairs, zero.dtype), zero)
        no = zero > 0
        state = BarrierState(
            base, pairs, step, known, zero + _PUSH, zero, zero, zero, no, no, jnp.int32(0)
        )
        if not _can_start_warm(leaves):
            return first, state
        forces = warm.balancing_forces(leaves, base.x, base.gradient)
        pairs = _active_set(leaves, first, base.x, forces)[1]
        known = known._replace(span=known.span + jnp.mean(known.span))  # Some are next to 0.
        started = state._replace(
            pairs=pairs, known=known, push=zero, warm_steps=jnp.int32(warm.WARM_STEPS)
        )
        return first, select(base.is_finite, started, state)

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        leaves, starting = Leaves(problem), state.push > 0
        due = context.active & ~starting & (state.length == 0)
        is_warm = _can_start_warm(leaves) and state.warm_steps > 0
        careful = (context.idle_steps > 0) | state.step.direction.solution.is_accurate | is_warm

        def new_step(old: tuple[NewtonStep, Curvature]) -> tuple[NewtonStep, Curvature]:
            return newton_step(
                leaves,
                state.base,
                state.pairs,
                old[1],
                state.reached,
                context,
                careful,
                is_warm,
                due,
            )

        step, known = run_if(due, new_step, (state.step, state.known))
        state = state._replace(step=step, known=known, length=jnp.where(due, 1, state.length))
        direction, x = step.direction, state.base.x
        t = state.length * direction.lengths[0]
        moved = leaves.restore(x + t * direction.solution.dx, x == x)
        x = jnp.where(starting, leaves.inside(x, state.push), moved)
        candidate = jnp.where(starting, x, leaves.snapped(x, state.pairs, direction.moves))
        if is_warm is not False:
            forces = warm.forces_after(leaves, state.pairs, direction.moves)
            whole = state.base.x + direction.solution.dx
            near, pairs = _active_set(leaves, current, whole, forces)
            exact = leaves.snapped(near, state.pairs, direction.moves)
            x, candidate, t = select(is_warm, (near, exact, 1 + 0 * t), (x, candidate, t))
            still = no_direction(direction.solution, pairs, t.dtype).moves
            step = step._replace(direction=direction._replace(moves=still))
            state = select(is_warm, state._replace(pairs=pairs, step=step), state)
        return Proposal(leaves.probe(x, _advanced(state))._replace(candidate=candidate), state, t)

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, tangent, t, leaves = proposal.state, new.tangent, proposal.stepsize, Leaves(problem)
        base, solved, starting = state.base, state.step.direction.solution, state.push > 0

        # The merit function is the objective plus the cones' quadratic model. So only the
        # objective's departure from its own model can reject a step.
        linear, bend = dot(solved.force, solved.dx), t * state.step.bend
        first = dot(base.gradient, solved.dx) + linear
        slope = dot(tangent.gradient, solved.dx) + linear + bend
        rise = (tangent.value - base.value) + t * (linear + bend / 2)
        sizes = jnp.abs(tangent.gradient) + jnp.abs(base.gradient)
        noise = (
            rounding.SUM * rounding.epsilon(t) * (jnp.abs(base.value) + dot(sizes, jnp.abs(base.x)))
        )
        slope_noise = rounding.SUM * rounding.epsilon(t) * dot(sizes, jnp.abs(solved.dx))
        accepted, shorter = judge(t, first, rise, slope - slope_noise, noise)
        is_warm = state.warm_steps > 0
        # Along a step of a few roundings, a line search would judge nothing but noise.
        at_rest = _is_rounding(state, base.x, jnp.abs(first), jnp.abs(first)) & ~starting & ~is_warm
        accepted = tangent.is_finite & (starting | is_warm | at_rest | accepted)

        estimate = _estimate(problem, state, new, -first, slope)
        estimate = jnp.where(accepted & ~starting, estimate, jnp.inf)
        stepped = state._replace(
            base=tangent,
            pairs=_advanced(state),
            known=_learnt(state, tangent, -t * first),
            length=0 * t,
            reached=state.length * jnp.min(state.step.direction.lengths),
            decrement=-first,
            is_rounded=state.is_rounded | (estimate <= rounding.SUM * noise),
        )
        pairs, known = _start(leaves, tangent)
        started = BarrierState(
            tangent,
            pairs,
            state.step,
            known,
            0 * t,
            0 * t,
            0 * t + 0.5,
            t + jnp.inf,
            t < 0,
            t < 0,
            state.warm_steps,
        )
        length = state.length * divide(shorter, t)
        # A direction along which nothing is accepted is given up for a new start.
        lost = ~starting & ~(length > rounding.epsilon(t) ** 2)
        refused = state._replace(push=jnp.where(lost, _PUSH**2, _PUSH * state.push), length=length)
        following = select(accepted, select(starting, started, stepped), refused)
        cold = is_warm & ~(accepted & (state.warm_steps > 1))
        following = following._replace(
            is_at_rest=at_rest & solved.is_accurate,
            push=jnp.where(cold, _PUSH, following.push),
            warm_steps=jnp.where(cold, -1, state.warm_steps - is_warm),
        )

        hopeless = starting & ~accepted & (state.push < rounding.epsilon(t))
        ending = jnp.where(hopeless, Status.NON_FINITE, RUNNING)
        settled = is_warm & state.is_rounded & (estimate <= noise) & ~jnp.asarray(problem.has_bound)
        # Where a gap is to come, the complementarity shows progress long before the gap does.
        left = jnp.maximum(complementarity(following.pairs, t.dtype), noise)
        left = jnp.where(accepted & ~is_warm & ~at_rest, left, jnp.inf)
        # A full step that the damping held back says nothing of progress: the next is longer.
        held_back = (dot(solved.dx, damping_of(state.known) * solved.dx) > -first / 2) & (first < 0)
        return Outcome(
            select(tangent.is_finite, new, old),
            following._replace(step=state.step),
            t,
            jnp.where(settled, Status.PRECISION_LIMIT, ending),
            jnp.where(problem.has_bound, left, estimate),
            is_searching=~accepted | is_warm | (held_back & (state.length == 1) & ~starting),
        )


def has_barrier(problem: AbstractProblem) -> bool:
    return not any(getattr(m, "has_own_projection", False) for m in problem.primal().maps)


def restarted(state: BarrierState, base: Tangent) -> BarrierState:
    """The state that begins anew close to ``base``."""
    push = jnp.full_like(state.push, _PUSH**2)
    return state._replace(base=base, push=push, warm_steps=jnp.minimum(state.warm_steps, 0))


def _can_start_warm(leaves: Leaves) -> bool:
    """Without inequalities, Newton's own steps make good use of a warm start."""
    return bool(leaves.cones) and warm.can_start_warm(leaves)


def _active_set(
    leaves: Leaves, at: Iterate, x: Array, forces: list[Array]
) -> tuple[Array, list[Pair]]:
    sizes = jnp.abs(at.tangent.x) + jnp.mean(jnp.abs(at.tangent.x))
    price = jnp.mean((jnp.abs(at.tangent.gradient) + leaves.problem.l1_weights()) * sizes)
    mu = rounding.epsilon(x) * price
    return warm.on_central_path(leaves, x, forces, warm.compliance(sizes, price), mu)


def _advanced(state: BarrierState) -> list[Pair]:
    direction = state.step.direction
    return advance(state.pairs, direction.moves, state.length * direction.lengths)


def _start(leaves: Leaves, at: Tangent) -> tuple[list[Pair], Curvature]:
    """A point of the central path whose complementarity is about the gap."""
    distances, dtype = leaves.open_sides(at.x)[1], at.x.dtype
    sizes = jnp.maximum(jnp.abs(at.x), 1)
    local = dot(jnp.abs(at.gradient), sizes) + leaves.problem.flat_penalty(sizes)
    gap = jnp.maximum(
        jnp.where(at.gap < jnp.inf, at.gap, local), float(jnp.finfo(dtype).tiny) ** 0.45
    )
    depth = _RELAXATION * gap + jnp.abs(at.value)
    diagonal = jnp.zeros_like(at.x) + jnp.mean(at.gradient * (at.gradient / depth))
    known = Curvature(diagonal, jnp.zeros_like(at.x), depth, distances, jnp.zeros((), jnp.int32))
    return leaves.centered(at.x, divide(gap, degree(leaves.cones, dtype))), known


def _learnt(state: BarrierState, new: Tangent, promised: Array) -> Curvature:
    """The diagonal is scaled to fit the step, and the damping follows the line search."""
    known, move = state.known, new.x - state.base.x
    ratio = divide(dot(move, new.gradient - state.base.gradient), dot(move, known.diagonal * move))
    is_measured = state.step.direction.solution.is_accurate
    depth = jnp.where(
        state.length == 1, _RELAXATION * known.depth, jnp.minimum(known.depth, promised)
    )
    return known._replace(
        diagonal=jnp.where((ratio > 0) & ~is_measured, ratio, 1) * known.diagonal,
        depth=jnp.where((depth > 0) & (depth < jnp.inf), depth, known.depth),
    )


def _estimate(problem: Probed, state: Any, new: Iterate, decrement: Array, slope: Array) -> Array:
    """How far the new point is above the minimum, if the step to it bears out Newton's model.

    It is the decrement, plus what the new gradient promises if each entry takes a Newton step of
    its own. Neither depends on any variable's units.
    """
    if problem.has_bound is True:
        return new.tangent.gap
    known, tangent, solved = state.known, new.tangent, state.step.direction.solution
    weights = problem.l1_weights()
    pressure = jnp.abs(
        tangent.gradient + jnp.where(tangent.x == 0, 0, weights * jnp.sign(tangent.x))
    )
    radius = divide(pressure, known.diagonal, jnp.inf)
    estimate = jnp.abs(decrement) + tangent_gap(problem, new.points, tangent.gradient, radius)
    # Wolfe's condition: the curvature that the model assumed was really there. A decrement that
    # grows shows a Hessian that held only nearby, as it does beside a kink.
    confirmed = (slope >= -decrement / 2) & (decrement <= 2 * jnp.abs(state.decrement))
    # Where the step lies in entries that it makes much larger, the minimum may be at infinity.
    growing = jnp.where(solved.dx * state.base.x > state.base.x**2 / 4, solved.dx, 0)
    confirmed &= dot(growing, known.diagonal * growing) <= decrement / 10
    # A step of a few roundings of x confirms nothing, but needs no confirming.
    rounded = _is_rounding(state, tangent.x, estimate, decrement)
    estimate = jnp.where(rounded, 0, jnp.where(confirmed, estimate, jnp.inf))
    return jnp.where(solved.is_accurate, estimate, jnp.inf)


def _is_rounding(state: BarrierState, x: Array, gain: Array, decrement: Array) -> Array:
    """Whether a few roundings of ``x`` are worth ``gain``, and the step was not damped to that."""
    known, solved, eps = state.known, state.step.direction.solution, rounding.epsilon(x)
    damped = dot(solved.dx, damping_of(known) * solved.dx)
    damped += rounding.SIGNIFICANT * eps * dot(solved.scaled, solved.scaled)
    small = gain <= (rounding.SUM * eps) ** 2 * dot(x, known.diagonal * x)
    return small & (damped <= decrement / 2)
