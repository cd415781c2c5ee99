"""The one rule for "no progress".

A step makes progress if it halves the gap, the method's estimate of it or the rows' violation, or
clearly lowers the value or raises the bound. A solve has stalled once it has been idle for longer
than its method's patience, and for half as long as it ran before. So a slow method is not taken for
a stalled one.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Score
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.methods.base import Outcome


class Pace(NamedTuple):
    """Each of those five at its last progress, and the counts of a ``Context``.

    The start is left out, since a method may have to leave a good one. ``quiet_steps`` counts the
    idle steps together with the rejected trials of line searches among them. ``first_step`` is
    the one at which the method in charge began.
    """

    gap: Array
    estimate: Array
    value: Array
    bound: Array
    violation: Array
    slow_steps: Array
    idle_steps: Array
    quiet_steps: Array
    first_step: Array

    def has_stalled(self, patience: Any, steps: Array) -> Array:
        return (self.idle_steps > patience) & (3 * self.quiet_steps > steps - self.first_step)

    def has_slowed(self, patience: Any, steps: Array) -> Array:
        """The same, if only a halving of the gap counts as progress."""
        return (self.slow_steps > patience) & (3 * self.slow_steps > steps)


def first_pace(dtype: Any, step: Array) -> Pace:
    far, count = jnp.asarray(jnp.inf, dtype), jnp.zeros((), jnp.int32)
    return Pace(far, far, far, -far, far, count, count, count, step)


def update_pace(pace: Pace, score: Score, outcome: Outcome) -> Pace:
    violation = pace.violation
    if score.violation is not None:  # The value of an infeasible point says nothing.
        score = score._replace(value=jnp.where(score.violation == 0, score.value, jnp.inf))
        violation = jnp.where(score.violation < violation / 2, score.violation, violation)
    halved, settled = score.gap < pace.gap / 2, outcome.estimate < pace.estimate / 2
    is_fast = halved | settled | (violation < pace.violation)
    noise = rounding.reproducibility(score.value) * jnp.abs(score.value)
    bound = score.value - score.gap
    fell, rose = pace.value - score.value > noise, bound - pace.bound > noise + score.gap / 1000
    idle_steps = jnp.where(outcome.is_searching, pace.idle_steps, pace.idle_steps + 1)
    return Pace(
        jnp.where(halved, score.gap, pace.gap),
        jnp.where(settled, outcome.estimate, pace.estimate),
        jnp.where(fell, score.value, pace.value),
        jnp.where(rose, bound, pace.bound),
        violation,
        jnp.where(is_fast, 0, pace.slow_steps + 1),
        jnp.where(is_fast | fell | rose, 0, idle_steps),
        jnp.where(is_fast | fell | rose, 0, pace.quiet_steps + 1),
        pace.first_step,
    )
