"""What methods that keep running predictions share: their upkeep, and when to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import largest_entry
from mirror_polyak_jax.problems.linear.model import LinearModel, Position

# Two ways to compute a slope that differ by more than this share show rounding.
_AGREEMENT = 0.1


class Pace(NamedTuple):
    """A step gains if it halves the lowest gap so far or clearly lowers the value.

    One that does neither may still be slow progress. It is idle only if rounding hid its slope.
    """

    lowest_gap: Array
    steps_since_halving: Array
    steps_without_gain: Array
    idle_steps: Array


def start_pace(gap: Array) -> Pace:
    count = jnp.zeros((), jnp.int32)
    return Pace(gap, count, count, count)


def keep_pace(pace: Pace, gap: Array, descended: Array, resolved: Array) -> Pace:
    halved = gap < pace.lowest_gap / 2
    gained = halved | descended
    return Pace(
        jnp.where(halved, gap, pace.lowest_gap),
        jnp.where(halved, 0, pace.steps_since_halving + 1),
        jnp.where(gained, 0, pace.steps_without_gain + 1),
        jnp.where(gained, 0, jnp.where(resolved, pace.idle_steps // 2, pace.idle_steps + 1)),
    )


def has_descended(old: Iterate, new: Iterate) -> Array:
    before = old.score.value
    return before - new.score.value > rounding.reproducibility(before) * jnp.abs(before)


def is_resolved(
    problem: LinearModel, position: Position, step: Position, pulled: Array, own: Array
) -> Array:
    """Whether the slope along a step exceeds its rounding, and is the same through A and A'.

    ``pulled`` is ``A'y``, and ``own`` the penalty's part of the slope.
    """
    terms, through = problem.datafit.gradient(position.v) * step.v, pulled * step.x
    lost = jnp.abs(problem.datafit.hessian(position.v)(step.v) * position.v)
    noise = rounding.epsilon(own) * (jnp.sum(jnp.abs(terms) + lost) + jnp.sum(jnp.abs(through)))
    descent = -(jnp.sum(through) + own)
    return (descent > noise) & (jnp.abs(jnp.sum(terms) - jnp.sum(through)) < _AGREEMENT * descent)


def refreshed(
    problem: LinearModel, position: Position, peak: Array, active: Array
) -> tuple[Position, Array]:
    """Running predictions keep the rounding errors of a far start, so they are computed again.

    ``peak`` is the largest coefficient since they last were.
    """
    x, intercept, v = position
    size = largest_entry((x, intercept))
    stale = active & (peak > rounding.SIGNIFICANT * size)
    v = run_if(stale, lambda _: problem.predictions(x, intercept), v)
    return Position(x, intercept, v), jnp.where(stale, size, jnp.maximum(peak, size))
