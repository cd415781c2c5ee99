"""The paper's step with memory: a level bundle method in any geometry."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.certificates.tangents import Cut, combine, cut_gap
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, matmul, mean_log, select
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.burg import Burg
from mirror_polyak_jax.geometry.entropy import Entropy
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.quadratic import Quadratic
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.methods.base import (
    Assess,
    Context,
    Method,
    Outcome,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.methods.bundle.weights import weigh_cuts
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.probed import Filing, Probed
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
# A polyhedral minimum needs a cut for each unknown. Where that is too costly, a few will do.
MOST_CUTS, _FEW_CUTS, _MOST_ENTRIES = 200, 8, 2**17


class BundleState(NamedTuple):
    """The points to step from. The cuts are in the certificate's ledger.

    Attributes:
        weights: Of each cut in the last projection. An empty slot has 0.
        newest: The slot of the last cut.
        center: The point to project.
        depth: The level's depth, as a share of its usual one.
        fell_short: Whether the last proposal did not reach the level, which may be out of reach.
    """

    weights: Array
    newest: Array
    center: list[Point]
    best: list[Point]
    best_value: Array
    depth: Array
    fell_short: Array


class Bundle(Method[Probed]):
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

    static_fields = ("size", "equilibrates")
    equilibrates = False  # As a default method it may choose its own metric.

    def __init__(self, *, size: int | None = None) -> None:
        if size is not None and (not isinstance(size, int | np.integer) or size < 1):
            raise ValueError(f"size must be a positive integer, got {size!r}.")
        self.size = None if size is None else int(size)

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return Probed.of(problem.primal(), self.capacity(problem.primal().size))

    def capacity(self, unknowns: int) -> int:
        usual = min(2 * unknowns + 2, MOST_CUTS, _MOST_ENTRIES // max(unknowns, 1))
        return self.size or max(usual, _FEW_CUTS)

    def patience(self, state: Any) -> Any:
        return 20 + len(state.weights)

    def init(self, problem: Probed, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        points, value, slot = first.points.points, first.score.value, first.points.filing.slot
        weights = jax.nn.one_hot(slot, problem.capacity, dtype=value.dtype)
        return first, BundleState(
            weights, slot, points, points, value, jnp.ones_like(value), slot < 0
        )

    def ask(self, problem: Probed, current: Iterate, state: Any, context: Context) -> Proposal:
        (cuts, bound), maps, dtype = current.ledger, problem.cutting_maps, problem.dtype
        maps = _equilibrated(problem, cuts) if self.equilibrates else maps
        radius, modulus = _radius(problem, state, cuts)[0], problem.strong_convexity

        def gap_of(cut: Cut) -> Array:
            return cut_gap(problem, cut, state.best, state.best_value, cut.slope, radius)

        # The newest cut alone may prove more than the bound, as it does on a smooth function.
        gaps = gap_of(bound), gap_of(jax.tree.map(lambda stack: stack[state.newest], cuts))
        gap, promoted = jnp.minimum(*gaps), jnp.where(gaps[1] < gaps[0], state.newest, -1)
        if problem.f_min is None:
            depth = state.depth * _DEPTH * gap
        else:
            depth = state.depth * (state.best_value - jnp.asarray(problem.f_min, dtype))
        center = (
            state.center if problem.f_min is not None else _off_edge(problem, state, cuts, depth)
        )
        x, center = problem.flatten(center), _in_form(maps, center)

        def penalty(points: list[Point]) -> Array:
            return problem.flat_penalty(problem.flatten(points), maps)

        # Each cut as a plane through the centre, in units of the depth.
        slopes = divide(cuts.slope + modulus * x[None, :], depth)
        heights = cuts.constant - state.best_value + penalty(center)
        heights += matmul(cuts.slope + modulus * x[None, :] / 2, x)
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

        def raises_bound(weights: Array) -> Array:
            if problem.f_min is not None:
                return jnp.zeros((), bool)
            cut = jax.tree.map(lambda part: matmul(weights / jnp.sum(weights), part), cuts)
            return gap_of(cut) < _NEW_LEVEL * gap

        # The weight that takes the newest cut alone to the level, to first order.
        newest = jax.nn.one_hot(state.newest, problem.capacity, dtype=dtype)
        one = divide(jnp.ones_like(depth), jnp.sum(slopes[state.newest] ** 2), 1)
        decrease = path(newest).initial_slope(divide(one, depth)) / depth
        first = one * divide(jnp.maximum(heights[state.newest], 1), decrease, 1)
        used = state.weights > 0
        weights, fell_short = weigh_cuts(
            violations, raises_bound, used, newest, first, context.active
        )

        if problem.f_min is None:
            points, stepsize = land(weights), divide(jnp.sum(weights), depth)
            ending = ending_after(Status.SUCCESS, gap > _noise(problem, state, cuts))
        else:  # Whatever the weights, the projection onto their cut nears every minimiser.
            excess = depth * matmul(weights / jnp.sum(weights), heights)
            slack = rounding.SUM * current.score.excess_noise + context.tolerance
            step = project_onto_cut(maps, center, path(weights).grads, excess, slack=slack)
            points, stepsize = step.points, step.stepsize
            ending = ending_after(step.status, has_moved(center, points))

        combined = gap_of(combine(cuts, weights, jnp.abs(x)))
        # A level that was neither reached nor ruled out is too hard. A shallower one is nearer.
        failed = fell_short & ~(combined < gap * (1 + _NEW_LEVEL) / 2) & (problem.f_min is None)
        shallower = jnp.minimum(state.depth, jnp.maximum(_RETREAT * state.depth, _RETREAT**2))
        state = state._replace(
            weights=weights.at[0].max(jnp.finfo(dtype).tiny),
            depth=jnp.where(failed, shallower, state.depth),
            fell_short=fell_short,
        )
        filing = Filing(weights, jnp.where(combined < gap, 0, promoted), next_slot(state))
        probe = problem.probe(_in_form(problem.maps, points))
        return Proposal(probe._replace(filing=filing), state, stepsize, ending)

    def tell(self, problem: Probed, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        state, points, value = proposal.state, new.points.points, new.score.value
        finite, slot = new.tangent.is_finite, new.points.filing.slot
        improved = finite & (value < state.best_value)
        best, best_value = select(improved, (points, value), (state.best, state.best_value))
        retreat = jnp.where(state.fell_short, 1, _RETREAT) * state.depth
        state = BundleState(
            jnp.where(finite, state.weights.at[slot].set(1), state.weights),
            jnp.where(finite, slot, state.newest),
            select(finite & ~state.fell_short, points, best),
            best,
            best_value,
            jnp.where(finite, jnp.minimum(2 * state.depth, 1), retreat),
            state.fell_short,
        )
        ending = jnp.where(
            state.depth < rounding.epsilon(value), Status.NON_FINITE, proposal.ending
        )
        estimate = _estimate(problem, state, *new.ledger)
        return Outcome(
            select(finite, new, old), state, proposal.stepsize, ending, estimate, ~finite
        )


def default_bundle() -> Bundle:
    return Bundle()._replace(equilibrates=True)


def next_slot(state: BundleState) -> Array:
    """That of the least used cut. The combination in slot 0 holds what it contributed."""
    return jnp.argmin(state.weights.at[0].set(jnp.inf)).astype(jnp.int32)


def _equilibrated(problem: Probed, cuts: Cut) -> list[Geometry]:
    """The maps that suit a bundle best on the same sets.

    Plain Euclidean leaves get the diagonal metric in which all entries are equally steep. Burg's
    steps reach an edge only at sizes that rounding ruins, so the entropy takes its place.
    """
    steepness = jnp.max(jnp.abs(cuts.slope), axis=0)
    metric = jnp.where(steepness > 0, steepness / jnp.exp(mean_log(steepness)), 1) ** 2

    def better(m: Geometry, diagonal: Array) -> Geometry:
        if type(m) is Euclidean and isinstance(m.constraint, Box | None):
            return Quadratic(1.0, constraint=m.constraint)._replace(diagonal=diagonal)
        return Entropy(constraint=m.constraint) if type(m) is Burg else m

    return list(map(better, problem.cutting_maps, problem.unflatten(metric)))


def _in_form(maps: list[Geometry], points: list[Point]) -> list[Point]:
    """With dual coordinates where these maps keep them, and nowhere else."""
    return [
        Point(x, None if not m.keeps_dual else m.to_dual(x) if u is None else u)
        for m, (x, u) in zip(maps, points, strict=True)
    ]


def _radius(problem: Probed, state: BundleState, cuts: Cut) -> tuple[Array, Array]:
    """How far each entry is searched where no bound is to be expected, in its own units.

    Over that distance its steepest cut changes by the same amount for all entries: the most that
    any changes over its own size. That amount is returned too.
    """
    x = problem.flatten(state.best)
    steepness = jnp.max(jnp.where(state.weights[:, None] > 0, jnp.abs(cuts.slope), 0), axis=0)
    sizes = jnp.maximum(jnp.abs(x), jnp.minimum(jnp.abs(problem.flat_start), 1))
    change = jnp.max(steepness * jnp.where(jnp.any(sizes > 0), sizes, 1))
    return jnp.where(problem.has_bound, jnp.inf, divide(change, steepness, sizes)), change


def _estimate(problem: Probed, state: BundleState, cuts: Cut, bound: Cut) -> Array:
    """The gap within the radius, once the bound's slope has all but cancelled there."""
    radius, change = _radius(problem, state, cuts)
    gap = cut_gap(problem, bound, state.best, state.best_value, bound.slope, radius)
    # Far above the square root of eps, which is all that cuts can show of a smooth minimum.
    level = gap <= rounding.epsilon(gap) ** (1 / 3) * change
    return jnp.where(level | problem.has_bound, jnp.abs(gap), jnp.inf)


def _noise(problem: Probed, state: BundleState, cuts: Cut) -> Array:
    """The rounding error of the cuts that count, below which no level can be told from the best."""
    terms = matmul(jnp.abs(cuts.slope), jnp.abs(problem.flatten(state.best)))
    largest = jnp.max(jnp.where(state.weights >= jnp.mean(state.weights), terms, 0))
    return 2 * rounding.SUM * rounding.epsilon(terms) * (jnp.abs(state.best_value) + largest)


def _off_edge(problem: Probed, state: BundleState, cuts: Cut, depth: Array) -> list[Point]:
    """A level that was too low can leave entries so near an edge that they never come back."""
    start = [point.x for point in problem.start().points]
    away = problem.flatten(start) - problem.flatten(state.center)
    rise = jnp.max(matmul(jnp.abs(cuts.slope), jnp.abs(away)))
    share = _OFF_EDGE * jnp.minimum(divide(depth, rise), 1)
    leaves = zip(problem.cutting_maps, state.center, start, strict=True)
    return [p if m.is_closed else m.place(p.x + share * (x0 - p.x)) for m, p, x0 in leaves]
