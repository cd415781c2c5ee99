"""When the interior-point method takes a step other than Mehrotra's.

A warm start begins with active-set steps. A start that proves too small is sized anew. And two
detours tell an infeasible problem from one that is only hard or unbounded.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.problems.constrained.problem import Constrained

# After this many steps in a row that the cones cut to less than this, the point is sized anew.
# To avoid a cycle, x must then grow this many times before the next.
_MOST_SHORT, SHORT, _GROWTH = 3, 0.1, 100
# The tangents of curved rows that conflict still meet, far away, and keep x from settling. So once
# short steps have made the multipliers swamp the objective, this many steps seek the least misses.
_RESTORING_STEPS = 12


class Phase(NamedTuple):
    """Counters that decide the kind of the next step.

    Attributes:
        short_steps: How many in a row were short.
        resized_at: The extent of ``x`` when short steps last caused a new start, or 0.
        warm_steps: How many active-set steps are left.
        restoring_steps: How many are left that seek the least misses.
        ran_away: Whether a programme's ``x`` went to infinity. It is then unbounded if it is
            feasible.
        is_elastic: Whether a new solve seeks the least squares of affine rows' misses, without the
            objective. It always has a solution, which is feasible or else proves a conflict.
        is_feasible: Whether that has found a feasible point.
    """

    short_steps: Array
    resized_at: Array
    warm_steps: Array
    restoring_steps: Array
    ran_away: Array
    is_elastic: Array
    is_feasible: Array

    @property
    def is_sizing(self) -> Array:
        return self.short_steps >= _MOST_SHORT

    @property
    def predicts(self) -> Array:
        return ~self.is_sizing & (self.warm_steps == 0)

    def seeks(self, problem: Constrained) -> Any:
        return problem.has_affine_rows and self.is_elastic

    def restores(self, problem: Constrained) -> Any:
        return not problem.has_affine_rows and self.restoring_steps > 0

    def after(self, problem: Constrained, x: Array, length: Array, swamps: Array) -> "Phase":
        """After a step from ``x``. ``swamps`` says that the multipliers dwarf the objective."""
        is_short = (length < SHORT) & self.predicts & (self.restoring_steps == 0)
        restores, extent = is_short & swamps & (not problem.has_affine_rows), 1 + problem.extent(x)
        counts = is_short & ~restores & (extent >= _GROWTH * self.resized_at)
        short_steps = jnp.where(counts, self.short_steps + 1, 0)
        return Phase(
            short_steps,
            jnp.where(short_steps >= _MOST_SHORT, extent, self.resized_at),
            jnp.maximum(self.warm_steps - 1, 0),
            jnp.where(restores, _RESTORING_STEPS, jnp.maximum(self.restoring_steps - 1, 0)),
            *self[4:],
        )


def first_phase(problem: Constrained, warm_steps: int = 0) -> Phase:
    """A programme's model is exact, so its cold start is sized at once."""
    short_steps = _MOST_SHORT * (problem.is_programme and not warm_steps)
    zero = jnp.zeros((), problem.dtype)
    return Phase(jnp.int32(short_steps), zero, jnp.int32(warm_steps), jnp.int32(0), *[zero > 0] * 3)
