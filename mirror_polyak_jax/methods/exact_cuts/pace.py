"""Whether ``ExactCuts`` is still getting anywhere. Its value falls steadily; its gap does not."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.methods.exact_cuts import tuning
from mirror_polyak_jax.problems.linear.model import LinearModel, Position


class Pace(NamedTuple):
    """A step gains if it halves the lowest gap so far or clearly lowers the value.

    One that does neither may still be slow progress. It is idle only if rounding hid its slope.
    """

    lowest_gap: Array
    steps_since_halving: Array
    steps_without_gain: Array
    idle_steps: Array

    @property
    def is_stalled(self) -> Array:
        return self.idle_steps > tuning.IDLE_STEPS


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


def is_resolved(problem: LinearModel, position: Position, step: Position, gradient: Array) -> Array:
    """Whether the slope along a step exceeds its rounding, and is the same through A and A'."""
    y, slope = problem.datafit.gradient(position.v), dot(gradient, step.x)
    terms = y * step.v, problem.penalty.lam * position.x * step.x
    lost = jnp.abs(problem.datafit.hessian(position.v)(step.v) * position.v)
    noise = epsilon(y) * (jnp.sum(jnp.abs(terms[0]) + lost) + jnp.sum(jnp.abs(terms[1])))
    disagreement = jnp.abs(jnp.sum(terms[0]) + jnp.sum(terms[1]) - slope)
    return (-slope > noise) & (disagreement < tuning.AGREEMENT * -slope)
