"""The value, gap and step size of each iterate, in arrays of a fixed length."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Score
from mirror_polyak_jax.solution import History


def first_history(score: Score, size: int | None) -> History | None:
    if size is None:
        return None
    value, gap = (jnp.full(size, jnp.where(jnp.isnan(a), jnp.inf, a)) for a in score[:2])
    return History(value, gap, jnp.zeros_like(value))


def write_history(history: History, index: Array, score: Score, stepsize: Array) -> History:
    """A negative index drops the entry."""
    dropping: Any = {"mode": "drop", "wrap_negative_indices": False}
    return History(
        history.value.at[index].set(score.value, **dropping),
        history.gap.at[index].set(score.gap, **dropping),
        history.stepsize.at[index - 1].set(stepsize, **dropping),
    )


def pad_history(history: History, steps: Array) -> History:
    index = jnp.minimum(jnp.arange(len(history.value), dtype=jnp.int32), steps)
    return History(history.value[index], history.gap[index], history.stepsize)
