"""The paper's step with memory: a level bundle method in any geometry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.certificates.cuts import combine, gap_from, modulus_of
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import add_up, divide, like, matmul, select
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.methods.base import Method, Outcome, Proposal, has_moved, unless_stalled
from mirror_polyak_jax.methods.cut_weights import weigh_cuts
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.probed import Cut, Probed
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import project_onto_cut

# The level lies this share of the gap below the best value. Less is faster, but stalls in float32.
_DEPTH = 0.5
# A combination of cuts that shrinks the gap to this share is worth a new level.
_NEW_LEVEL = 0.7
# After leaving the objective's domain the next step is this much shallower. It recovers by 2.
_RETREAT = 0.1
# Each step starts a little way back towards the start: this share of the depth, at most.
_OFF_EDGE = 1e-3
# Steps without a tenth less gap, beyond one for each cut, after which rounding is suspected.
_PATIENCE, _PROGRESS = 20, 0.9
# A polyhedral minimum needs a cut for each unknown. Where that is too costly, a few will do.
_MOST_CUTS, _FEW_CUTS, _MOST_ENTRIES = 200, 8, 2**17


class BundleState(NamedTuple):
    """The cuts, of which the first is the last combination, and the points to step from.

    Attributes:
        weights: Of each cut in the last projection. An empty slot has 0.
        newest: The slot of the last cut.
        bound: The combination that has proved most.
        depth: The level's depth, as a share of its usual one.
        lowest_gap: The gap when it last fell, ``idle_steps`` ago.
        shifted: Whether the last proposal fell short of the level, which may be out of reach.
    """

    cuts: Cut
    weights: Array
    newest: Array
    bound: Cut
    center: list[Point]
    best: list[Point]
    best_value: Array
    depth: Array
    lowest_gap: Array
    idle_steps: Array
    shifted: Array


class Bundle(Method):
    """The Bregman projection onto several cuts at once, for any convex function and any map.

    Given ``f_min``, the cuts are the paper's, and ``size=1`` is ``MirrorPolyak``. Otherwise they
    are taken at a level halfway between the best value and the best bound, and the multipliers of
    the projection are the combination of cuts that raises the bound. It takes one gradient a step
    and no second derivative. It is fast up to about a hundred unknowns.

    Args:
        size: How many cuts to keep. By default twice the number of unknowns, up to 200, and fewer
            if they would hold more than 2^17 numbers, but at least 8.

    >>> fun = lambda x: jnp.sum(jnp.abs(x - jnp.array([0.25, 2.0])))
    >>> box = mp.Euclidean(constraint=mp.Box(0.0, 1.0))
    >>> print(mp.minimize(fun, jnp.zeros(2), mirror=box, method=mp.Bundle()).x.round(2))
    [0.25 1.  ]

    References: Lemaréchal, Nemirovskii and Nesterov, "New variants of bundle methods", 1995;
    Ben-Tal and Nemirovski, "Non-Euclidean restricted memory level method", 2005.
    """

    static_fields = ("size",)

    def __init__(self, *, size: int | None = None) -> None:
        if size is not None and (not isinstance(size, int | np.integer) or size < 1):
            raise ValueError(f"size must be a positive integer, got {size!r}.")
        self.size = None if size is None else int(size)

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem.primal(), combines=True)

    def init(
        self, problem: Probed, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        cut, value = first.grads.cut, first.score.value
        unknowns = len(cut.slope)
        usual = min(2 * unknowns + 2, _MOST_CUTS, _MOST_ENTRIES // max(unknowns, 1))
        size = self.size or max(usual, _FEW_CUTS)
        cuts = jax.tree.map(lambda part: jnp.broadcast_to(part, (size, *part.shape)), cut)
        weights, count = jax.nn.one_hot(size - 1, size, dtype=value.dtype), jnp.zeros((), jnp.int32)
        points, one = first.points.points, jnp.ones_like(value)
        state = cuts, weights, count + size - 1, cut, points, points, value, one, one * jnp.inf
        return first, BundleState(*state, count, count > 0)

    def ask(
        self, problem: Probed, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        maps, dtype, modulus = problem.cutting_maps, tolerance.dtype, modulus_of(problem)
        gap = gap_from(problem, state.bound, state.best, state.best_value)
        if problem.f_min is None:
            depth = _DEPTH * gap
        else:
            depth = state.best_value - jnp.asarray(problem.f_min, dtype)
        depth *= state.depth
        center = state.center if problem.f_min is not None else _off_edge(problem, state, depth)
        x = problem.flatten(center)

        def penalty(points: list[Point]) -> Array:
            return add_up((m.penalty(p.x) for m, p in zip(maps, points, strict=True)), dtype)

        # Each cut as a plane through the centre, in units of the depth.
        slopes = divide(state.cuts.slope + modulus * x[None, :], depth)
        heights = state.cuts.constant - state.best_value + penalty(center)
        heights += matmul(state.cuts.slope + modulus * x[None, :] / 2, x)
        heights = divide(heights, depth) + 1

        def path(weights: Array) -> MirrorPath:
            direction = problem.unflatten(depth * matmul(weights / jnp.sum(weights), slopes))
            return MirrorPath(maps, center, direction, dtype)

        def land(weights: Array) -> list[Point]:
            return path(weights).follow(divide(jnp.sum(weights), depth))[0]

        def violations(weights: Array) -> Array:
            points = land(weights)
            rise = divide(penalty(points) - penalty(center), depth)
            return heights + matmul(slopes, problem.flatten(points) - x) + rise

        def gap_of(cut: Cut) -> Array:
            return gap_from(problem, cut, state.best, state.best_value)

        def raises_bound(weights: Array) -> Array:
            if problem.f_min is not None:
                return jnp.zeros((), bool)
            cut = jax.tree.map(lambda part: matmul(weights / jnp.sum(weights), part), state.cuts)
            return gap_of(cut) < _NEW_LEVEL * gap

        used = state.weights > 0
        # The weight that takes the newest cut alone to the level, to first order.
        newest = jax.nn.one_hot(state.newest, len(used), dtype=dtype)
        one = divide(jnp.ones_like(depth), jnp.sum(slopes[state.newest] ** 2), 1)
        decrease = path(newest).initial_slope(divide(one, depth)) / depth
        first = one * divide(jnp.maximum(heights[state.newest], 1), decrease, 1)
        weights, shifted = weigh_cuts(violations, raises_bound, used, newest, first, active)

        cut = combine(state.cuts, weights, jnp.abs(x))
        stepsize, status = divide(jnp.sum(weights), depth), jnp.asarray(Status.SUCCESS, jnp.int32)
        if problem.f_min is None:
            points = land(weights)
        else:  # Whatever the weights, the projection onto their cut nears every minimiser.
            excess = depth * matmul(weights / jnp.sum(weights), heights)
            slack = rounding.SUM * current.score.excess_noise + tolerance
            step = project_onto_cut(maps, center, path(weights).grads, excess, slack=slack)
            points, stepsize = step.points, step.stepsize
            status = unless_stalled(step.status, ~has_moved(center, points))

        tighter = gap_of(cut) < gap
        cuts = state.cuts
        if len(used) > 1:
            cuts = jax.tree.map(lambda stack, part: stack.at[0].set(part), cuts, cut)
            weights = weights.at[0].max(jnp.finfo(dtype).tiny)
        bound = select(tighter, cut, state.bound)
        # A level that was neither reached nor ruled out is too hard. A shallower one is nearer.
        failed = shifted & ~(gap_of(cut) < gap * (1 + _NEW_LEVEL) / 2) & (problem.f_min is None)
        shallower = jnp.minimum(state.depth, jnp.maximum(_RETREAT * state.depth, _RETREAT**2))
        state = state._replace(depth=jnp.where(failed, shallower, state.depth))
        state = state._replace(cuts=cuts, weights=weights, bound=bound, shifted=shifted)
        return Proposal(problem.probe(points)._replace(cut=bound), state, stepsize, status)

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, points, value = proposal.state, new.points.points, new.score.value
        finite = jnp.isfinite(value + new.grads.gap)
        # The least used cut goes. The combination in slot 0 holds what it contributed.
        slot = jnp.argmin(state.weights.at[0].set(jnp.inf)).astype(jnp.int32)
        cut = select(finite, new.grads.cut, jax.tree.map(lambda part: part[slot], state.cuts))
        cuts = jax.tree.map(lambda stack, part: stack.at[slot].set(part), state.cuts, cut)
        improved = finite & (value < state.best_value)
        best, best_value = select(improved, (points, value), (state.best, state.best_value))
        gap = gap_from(problem, state.bound, best, best_value)
        alone = new.grads.gap + (best_value - value)
        bound = select(finite & improved & (alone < gap), cut, state.bound)
        gap = gap if problem.f_min is None else best_value - jnp.asarray(problem.f_min, gap.dtype)
        # Away from a bound's reach the gap may grow, as the value falls.
        fell = (gap < _PROGRESS * state.lowest_gap) | (
            state.best_value - best_value > _DEPTH**2 * gap
        )
        state = BundleState(
            cuts,
            jnp.where(finite, state.weights.at[slot].set(1), state.weights),
            jnp.where(finite, slot, state.newest),
            bound,
            select(finite & ~state.shifted, points, best),
            best,
            best_value,
            jnp.where(
                finite,
                jnp.minimum(2 * state.depth, 1),
                jnp.where(state.shifted, 1, _RETREAT) * state.depth,
            ),
            jnp.where(fell, gap, state.lowest_gap),
            jnp.where(fell, 0, state.idle_steps + 1),
            state.shifted,
        )
        status = jnp.where(
            proposal.status == Status.SUCCESS, _ending(problem, state, gap), proposal.status
        )
        status = jnp.where(state.depth < rounding.epsilon(gap), Status.NON_FINITE, status)
        return Outcome(select(finite, new, old), state, proposal.stepsize, status.astype(jnp.int32))


def _off_edge(problem: Probed, state: BundleState, depth: Array) -> list[Point]:
    """A level that was too low can leave entries so near an edge that they never come back."""
    start = [point.x for point in problem.start().points]
    away = problem.flatten(start) - problem.flatten(state.center)
    rise = jnp.max(matmul(jnp.abs(state.cuts.slope), jnp.abs(away)))
    share = _OFF_EDGE * jnp.minimum(divide(depth, rise), 1)
    leaves = zip(problem.cutting_maps, state.center, start, strict=True)
    return [p if m.is_closed else m.place(p.x + share * (x0 - p.x)) for m, p, x0 in leaves]


def _ending(problem: Probed, state: BundleState, gap: Array) -> Array:
    """``SUCCESS`` while the gap stands out from the rounding of the cuts that prove it."""
    x, eps = problem.flatten(state.best), rounding.epsilon(gap)
    steepness = matmul(
        jnp.abs(state.cuts.slope), jnp.stack([jnp.abs(x), like(problem.size_of(x), x)], 1)
    )
    counted = state.weights >= jnp.mean(state.weights)
    noise = eps * (jnp.abs(state.best_value) + jnp.max(jnp.where(counted, steepness[:, 0], 0)))
    idle = state.idle_steps > _PATIENCE + len(state.weights)
    spent = (
        gap <= jnp.where(idle, rounding.SIGNIFICANT**2, 2 * rounding.SUM).astype(x.dtype) * noise
    )
    # A large constant in the objective can round away a gap that its slopes show to be real.
    flat = gap <= eps ** (1 / 3) * jnp.max(steepness[:, 1])
    return jnp.where(
        spent, jnp.where(flat, Status.STATIONARY, Status.PRECISION_LIMIT), Status.SUCCESS
    )
