"""The upkeep of running predictions, which a step updates with no further product."""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import largest_entry
from mirror_polyak_jax.problems.linear.model import LinearModel, Position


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
