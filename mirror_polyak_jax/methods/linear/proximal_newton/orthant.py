"""Minimises a convex quadratic plus an L1 term by Newton steps on the current signs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.line_search import SUFFICIENT_DECREASE, backtrack
from mirror_polyak_jax.core.loops import packed_while_loop, run_if
from mirror_polyak_jax.core.numerics import (
    divide,
    dot,
    entry,
    largest_entry,
    select,
    soft_threshold,
)
from mirror_polyak_jax.methods.linear.proximal_newton import tuning
from mirror_polyak_jax.methods.linear.proximal_newton.hessians import ColumnHessian, Hessian


class Subproblem(NamedTuple):
    """``<gradient, d> + d'H d / 2 + sum(threshold * |x + d|)``, over the ``allowed`` entries."""

    x: Array
    gradient: Array
    threshold: Array
    allowed: Array


def steepest(x: Array, gradient: Array, threshold: Array, nonnegative: bool) -> Array:
    """The smallest subgradient. Within rounding of its threshold, a zero stays."""
    margin = threshold * (1 + rounding.SIGNIFICANT * rounding.epsilon(x))
    at_zero = jnp.minimum(gradient + margin, 0) if nonnegative else soft_threshold(gradient, margin)
    return jnp.where(x == 0, at_zero, gradient + threshold * jnp.sign(x))


class _Round(NamedTuple):
    x: Array
    gradient: Array
    shift: Array
    on_face: Array
    settled: Array
    running: Array
    number: Array


def minimize_over_orthants(
    hessian: Hessian, problem: Subproblem, nonnegative: bool, forcing: Any, active: Array
) -> Array:
    """Entries that change sign stop at 0. Others leave 0 only once no step is cut short that way.

    It ends when the steepest slope has fallen to ``forcing`` times the first.
    """
    threshold, unit = problem.threshold, divide(1, jnp.sqrt(hessian.diagonal), 1)

    def slopes(x: Array, gradient: Array) -> Array:
        return jnp.where(problem.allowed, steepest(x, gradient, threshold, nonnegative), 0)

    goal = forcing * largest_entry(unit * slopes(problem.x, problem.gradient))

    def is_left(x: Array, gradient: Array) -> Array:
        return largest_entry(unit * slopes(x, gradient)) > goal

    def shrunk(j: Array, target: Array, length: Array) -> Array:
        amount = length * entry(threshold, j)
        return jnp.maximum(target - amount, 0) if nonnegative else soft_threshold(target, amount)

    def sweep_first(old: _Round) -> _Round:
        assert isinstance(hessian, ColumnHessian)
        x, gradient = hessian.sweep(old.x, old.gradient, shrunk)
        changed = jnp.sum(jnp.sign(x) != jnp.sign(old.x), dtype=x.dtype)
        settled = changed <= tuning.SETTLED * jnp.sum(x != 0, dtype=x.dtype)
        old = old._replace(x=x, gradient=gradient, on_face=~yes, settled=settled)
        old = old._replace(running=is_left(x, gradient))
        return run_if(old.running, improve, old)

    def improve(old: _Round) -> _Round:
        x, slope = old.x, slopes(old.x, old.gradient)
        free = (x != 0) | (old.on_face & (slope != 0))
        slope = jnp.where(free, slope, 0)
        sign = jnp.where(x != 0, jnp.sign(x), -jnp.sign(slope))
        # While the signs still change, an accurate step is wasted.
        share = jnp.minimum(divide(goal / 2, largest_entry(unit * slope)), tuning.CG_FORCING)
        limits: Any = select(
            old.settled,
            (share, tuning.MOST_CG_ITERATIONS),
            (tuning.CG_FORCING, tuning.FEW_CG_ITERATIONS),
        )
        direction = jnp.where(free, -hessian.solve(free, slope, old.shift, limits), 0)
        crossings = jnp.where(x * direction < 0, divide(jnp.abs(x), jnp.abs(direction)), jnp.inf)
        first = jnp.min(crossings)

        def attempt(t: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            moved = x + t * direction
            moved = jnp.where((moved * sign > 0) & (t < crossings), moved, 0)
            bent, linear = hessian.multiply(moved - x), dot(slope, moved - x)
            accepted = linear + dot(bent, moved - x) / 2 <= SUFFICIENT_DECREASE * linear
            # The first crossing is always tried, since it takes one entry off a singular face.
            to_first = (t > first) & ((t < 3 * first) | (t < tuning.SHORT_STEP))
            return accepted, jnp.where(to_first, first, t / 3), (moved, old.gradient + bent)

        t, (moved, gradient) = backtrack(attempt, (x, old.gradient), yes, x.dtype)
        lower = dot(slope, moved - x) < 0
        cut_short = lower & jnp.any(free & (moved == 0))
        raised = jnp.clip(tuning.SHIFT_GROWTH * old.shift, *tuning.SHIFTS)
        lowered = jnp.where(old.shift > tuning.SHIFTS[0], old.shift / tuning.SHIFT_GROWTH, 0)
        shift = jnp.where(t < tuning.SHORT_STEP, raised, jnp.where(cut_short, old.shift, lowered))
        running = is_left(moved, gradient) & (lower | ~old.on_face | (shift > old.shift))
        return _Round(moved, gradient, shift, ~cut_short, ~cut_short, running, old.number + 1)

    yes, count = jnp.ones((), bool), jnp.zeros((), jnp.int32)
    start = _Round(
        problem.x, problem.gradient, jnp.zeros_like(goal), yes, yes, active & (goal > 0), count
    )
    step = sweep_first if isinstance(hessian, ColumnHessian) else improve
    return packed_while_loop(lambda r: r.running & (r.number < hessian.rounds), step, start).x
