"""The parts of an interior-point step, over all leaves at once."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.cuts import Tangent
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import estimate_diagonal, hessian_product
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import (
    add_up,
    all_of,
    divide,
    dot,
    largest_entry,
    mean_log,
    soft_threshold,
)
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.methods.barrier import tuning
from mirror_polyak_jax.methods.barrier.newton import solve_newton
from mirror_polyak_jax.methods.barrier.region import Region
from mirror_polyak_jax.problems.probed import Probed


class Direction(NamedTuple):
    """A Newton step for the barrier weight ``mu``.

    Attributes:
        moves: Those of each leaf's terms.
        slope: Of the objective with its barrier, at the start of the step.
        longest: The length that the slacks allow, up to 1.
        dual_length: The same for the multipliers.
        is_slow: Whether conjugate gradients have proved slow.
        stiffness: How much the gradient changes if each entry changes by the size of ``x``.
        diagonal: An estimate of the Hessian's diagonal, made when they did, or ones.
    """

    dx: Array
    moves: Any
    mu: Array
    slope: Array
    longest: Array
    dual_length: Array
    is_slow: Array
    stiffness: Array
    diagonal: Array


class BarrierState(NamedTuple):
    """The last accepted point, and the line search from it.

    Attributes:
        push: How far the start is moved inside. It is 0 once a start has been accepted.
        length: Of the trial in hand. It is 0 when a new direction is needed.
        centering: The factor on the next barrier weight.
        curvature: The objective's, along the last step.
        stiffness: The most that long steps have shown of ``Direction.stiffness``.
        damping: What is added to the Hessian's diagonal (Levenberg and Marquardt).
        lowest_gap: The gap when it last halved.
        idle_trials: Since the last progress.
    """

    base: Tangent
    terms: Any
    direction: Direction
    push: Array
    length: Array
    centering: Array
    curvature: Array
    stiffness: Array
    damping: Array
    lowest_gap: Array
    idle_trials: Array


class Interior:
    """The regions of a problem's leaves, around the flat point ``x``."""

    def __init__(self, problem: Probed, x: Array) -> None:
        self.problem, self.x, self.leaves = problem, x, problem.unflatten(x)
        self.regions = [Region(m, leaf) for m, leaf in zip(problem.maps, self.leaves, strict=True)]
        self.size = problem.size_of(x)

    def _each(self, function: Callable[..., Any], *others: Any) -> list[Any]:
        """``function(region, ...)`` for each leaf. A flat vector is split, and a list indexed."""
        columns = (o if isinstance(o, list) else self.problem.unflatten(o) for o in others)
        return [function(*row) for row in zip(self.regions, *columns, strict=True)]

    def _map(self, function: Callable[..., Array], *others: Any) -> Array:
        return self.problem.flatten(self._each(function, *others))

    def _sum(self, function: Callable[..., Array], *nested: Any) -> Array:
        """The sum over all terms."""
        return add_up((function(*row) for row in _rows(*nested)), self.x.dtype)

    def start(self, push: Array) -> tuple[Array, Any]:
        x = self._map(lambda region, x: region.inside(x, push, self.size), self.x)
        return x, self._each(lambda region, x: region.terms(x, push, self.size), x)

    def contains(self, x: Array) -> Any:
        """False outside a domain of which the barrier knows nothing."""
        return all_of(self._each(lambda r, x: not r.geometry.is_free or r.geometry.contains(x), x))

    def advanced(self, state: BarrierState) -> tuple[Array, Any]:
        direction, t = state.direction, state.length
        # After a shortened step the multipliers follow only as far.
        dual_t = direction.dual_length * divide(t, direction.longest)
        terms = [
            [term.advanced(move, t, dual_t) for term, move in zip(*own, strict=True)]
            for own in zip(state.terms, direction.moves, strict=True)
        ]
        return self._map(Region.feasible, self.x + t * direction.dx, terms), terms

    def probe(self, x: Array, terms: Any, state: BarrierState) -> Any:
        points = [
            Point(leaf, m.to_dual(leaf) if m.keeps_dual else None)
            for m, leaf in zip(self.problem.maps, self.problem.unflatten(x), strict=True)
        ]
        force = functools.reduce(
            jnp.maximum,
            (largest_entry(t.dual) for (t,) in _rows(terms)),
            state.curvature * self.size,
        )
        snapped = self._map(lambda region, *a: region.snapped(*a, self.size, force), x, terms)
        probe = self.problem.probe(points)
        if probe.subgradient is not None:
            probe = probe._replace(subgradient=self._map(Region.subgradient, x, terms))
        candidate = jnp.where(state.push > 0, x, snapped)
        return probe._replace(candidate=candidate)

    def _drift(self, mu: Array) -> Array:
        """A linear term that vanishes with ``mu``, and holds entries that nothing else does."""
        far = tuning.DRIFT * self.problem.size_of(self.problem.flat_start)
        return mu / far * self._map(Region.drift, self.x)

    def _damping_for(self, at: Tangent, radius: float) -> Array:
        """What keeps a step with no curvature and no bound within ``radius`` sizes of ``x``."""
        free = self._map(lambda r, g: jnp.where(r.geometry.is_bounded(g), 0, g), at.gradient)
        return largest_entry(free) / (radius * self.size)

    def models(self, terms: Any, mu: Array) -> Any:
        return self._each(lambda _, x, own: [term.model(x, mu) for term in own], self.x, terms)

    def moves(self, terms: Any, models: Any, dx: Array, mu: Array) -> Any:
        def of_leaf(_: Region, dx: Array, *own: Any) -> list[Any]:
            return [term.move(model, dx, mu) for term, model in zip(*own, strict=True)]

        return self._each(of_leaf, dx, terms, models)

    def direction(self, state: BarrierState, active: Array) -> Direction:
        terms, base, old = state.terms, state.base, state.direction
        count = self._sum(lambda term: term.count, terms)
        average = divide(self._sum(lambda term: term.complementarity, terms), count)
        own = 2 * self.size * jnp.sum(jnp.abs(self._drift(old.mu)))
        floor = tuning.BELOW_GAP * divide(jnp.minimum(base.gap, state.lowest_gap) - own, count)
        # Only after a short step may it rise. Near the central path the gap may be its own doing.
        centered = state.centering == tuning.LEAST_CENTERING
        floor = jnp.where(
            centered, jnp.where(state.idle_trials > 0, 0, jnp.minimum(floor, average)), floor
        )
        mu = jnp.maximum(state.centering * average, floor)
        models = self.models(terms, mu)
        pushes = self._map(lambda _, x, own: sum((m.gradient for m in own), 0 * x), self.x, models)
        gradient = base.gradient + self._drift(mu) + pushes

        damping = jnp.maximum(state.damping, self._damping_for(base, 1 / rounding.epsilon(mu)))
        curvature = state.curvature * old.diagonal + damping
        scalings = self._each(Region.scaling, models, curvature)
        hessian = hessian_product(self.problem.flat_smooth_value, self.x, self.size)

        def apply(name: str, vector: Array) -> Array:
            return self._map(
                lambda _, scaling, part: getattr(scaling, name)(part), scalings, vector
            )

        def matrix(y: Array) -> Array:
            dx = apply("root", y)
            bent = hessian(dx) + damping * dx + apply("hessian", dx)
            return apply("transpose", bent) + apply("ignored", y)

        rhs = -apply("transpose", gradient)
        y, is_slow = solve_newton(matrix, rhs, old.is_slow, active)
        if self.problem.cut_l1_weights() is not None:
            # Such a cut is made of multipliers, which magnify the residual in the stiff entries.
            rest = apply("stiff", rhs - matrix(y))
            y += jnp.where(dot(rest, matrix(rest)) < 2 * dot(rest, rest), rest, 0)
        dx = apply("root", y - apply("ignored", y))
        moves = self.moves(terms, models, dx, mu)
        rates = [jnp.stack(term.rates(move)) for term, move in _rows(terms, moves)]
        rate = functools.reduce(jnp.maximum, rates, jnp.full(2, tuning.TO_BOUNDARY, dx.dtype))
        longest, dual_length = tuning.TO_BOUNDARY / rate
        diagonal = old.diagonal
        if self.x.size > tuning.MOST_DENSE:
            diagonal = run_if(
                is_slow & ~old.is_slow, lambda _: _outliers(hessian, self.x), diagonal
            )
        signs = jnp.where(
            jnp.sin(jnp.arange(self.x.size, dtype=mu.dtype) ** 2) < 0, -self.size, self.size
        )
        stiffness = run_if(
            state.idle_trials > 0, lambda _: jnp.sum(jnp.abs(hessian(signs))), 0 * mu
        )
        new = Direction(dx, moves, mu, mu, longest, dual_length, is_slow, stiffness, diagonal)
        return new._replace(slope=self._along(terms, new, base, 0 * mu)[1])

    def _along(
        self, terms: Any, direction: Direction, at: Tangent, t: Array
    ) -> tuple[Array, Array]:
        """The change in the barrier at step length ``t``, and the whole slope there."""
        mu, drift = direction.mu, dot(self._drift(direction.mu), direction.dx)
        parts = [term.along(move, t, mu) for term, move in _rows(terms, direction.moves)]
        change, slope = (add_up((part[k] for part in parts), t.dtype) for k in range(2))
        return change + t * drift, slope + drift + dot(at.gradient, direction.dx)

    def judge(self, state: BarrierState, new: Tangent) -> tuple[Array, Array]:
        """Whether a trial is accepted, and else the factor on its length."""
        base, t, first = state.base, state.length, state.direction.slope
        change, slope = self._along(state.terms, state.direction, new, t)
        rise, eps = (new.value - base.value) + change, rounding.epsilon(t)
        gradients = jnp.abs(new.gradient) + jnp.abs(base.gradient)
        noise = rounding.SUM * eps * (jnp.abs(base.value) + dot(gradients, jnp.abs(self.x)))
        slope_noise = rounding.SUM * eps * dot(gradients, jnp.abs(state.direction.dx))
        # Near the optimum the values differ by rounding only, and the slopes must decide.
        lower = (slope <= slope_noise) | (rise + noise <= tuning.SUFFICIENT_DECREASE * t * first)
        # A function that cancels inside rounds by more than its value shows.
        hidden = rounding.SUM * eps * state.stiffness * self.size
        lower |= (slope <= -first / 2) & (rise <= noise + jnp.minimum(hidden, -t * first))
        # The least of the parabola through both slopes, or through the first and the rise.
        by_slopes, by_value = (
            divide(-first, slope - first),
            divide(-first * t / 2, rise - t * first, 1),
        )
        shrink = jnp.where(jnp.abs(rise) > noise, by_value, by_slopes)
        return lower, jnp.clip(shrink, *tuning.SHRINK)

    def refused(self, state: BarrierState, new: Tangent, shrink: Array) -> BarrierState:
        dx, t = state.direction.dx, state.length
        # The objective's curvature along the step, beyond all that the Newton system had.
        lacking = divide(dot(new.gradient - state.base.gradient, dx), t) + state.direction.slope
        # After an overflow only a short step is known to be safe, not how short.
        lacking = jnp.minimum(lacking, -state.direction.slope / (t * tuning.SHRINK[0]))
        lacking = divide(lacking, dot(dx, dx))
        return state._replace(
            push=state.push * tuning.RETREAT,
            length=t * shrink,
            damping=jnp.where(lacking > state.damping, lacking, state.damping),
            idle_trials=state.idle_trials + 1,
        )

    def started(self, state: BarrierState, new: Tangent) -> BarrierState:
        terms = self.start(state.push)[1]
        mu = divide(new.gap, self._sum(lambda term: term.count, terms))
        terms = [[term.centered(mu) for term in own] for own in terms]
        return state._replace(
            base=new,
            terms=terms,
            push=0 * mu,
            damping=self._damping_for(new, tuning.FIRST_RADIUS),
            lowest_gap=new.gap,
            idle_trials=0 * state.idle_trials,
        )

    def stepped(self, state: BarrierState, new: Tangent) -> BarrierState:
        base, direction, t = state.base, state.direction, state.length
        move, turn = t * direction.dx, new.gradient - base.gradient
        distance, share = largest_entry(move), divide(t, direction.longest)
        curvature = divide(dot(move, turn), dot(move, direction.diagonal * move))
        reach = jnp.maximum(
            distance / self.size, jnp.where(state.stiffness > 0, tuning.LONG_STEP, 0)
        )
        stiffness = jnp.maximum(state.stiffness, divide(jnp.sum(jnp.abs(turn)), reach))
        damping = jnp.where(share == 1, state.damping / tuning.RELAXATION, state.damping)
        shortest = jnp.minimum(t, direction.dual_length * share)

        halved = new.gap < state.lowest_gap / 2
        noise = rounding.reproducibility(t) * jnp.abs(base.value)
        gained = (base.value - new.value > noise) & (
            base.value - new.value > tuning.GAIN * base.gap
        )
        progress = halved | ((share >= tuning.OVERSHOOT) & (gained | (distance > self.size / 2)))
        return BarrierState(
            base=new,
            terms=self.advanced(state)[1],
            direction=direction,
            push=state.push,
            length=0 * t,
            centering=jnp.maximum((1 - shortest) ** 2, tuning.LEAST_CENTERING),
            curvature=jnp.where(curvature > 0, curvature, state.curvature),
            stiffness=stiffness,
            damping=damping,
            lowest_gap=jnp.where(halved, new.gap, state.lowest_gap),
            idle_trials=jnp.where(progress, 0, state.idle_trials + 1),
        )

    def is_rounded(self, state: BarrierState) -> Array:
        """Whether rounding errors in the gradient account for the gap."""
        base = state.base
        stiffness = jnp.minimum(state.direction.stiffness, tuning.STIFFER * state.stiffness)
        pressure = dot(jnp.abs(base.gradient), jnp.abs(base.x))
        terms = stiffness * self.size + pressure
        eps, idle = rounding.epsilon(terms), state.idle_trials
        surely = (idle > 1) & (state.lowest_gap <= rounding.SIGNIFICANT * eps * terms)
        likely = max(rounding.SIGNIFICANT**2 * eps, rounding.reproducibility(terms)) * terms
        rounded = surely | ((idle >= tuning.IDLE_TRIALS) & (state.lowest_gap <= likely))
        if self.problem.combines:  # Next to a kink the Hessian can be huge. Cuts will do better.
            rounded &= state.lowest_gap <= eps**0.5 * (state.stiffness * self.size + pressure)
        return rounded


def _rows(*nested: Any) -> list[tuple[Any, ...]]:
    """Lists with a list for each leaf, as one row for each term."""
    return list(zip(*(itertools.chain.from_iterable(lists) for lists in nested), strict=True))


def _outliers(hessian: Callable[[Array], Array], x: Array) -> Array:
    """The Hessian's diagonal, where it is so far from its typical entry that noise is not why."""
    diagonal = estimate_diagonal(hessian, x)
    logs = jnp.log(jnp.where(diagonal > 0, diagonal, 1)) - mean_log(diagonal)
    return jnp.where(diagonal > 0, jnp.exp(soft_threshold(logs, jnp.ones_like(logs))), 1)
