"""The running mean of the parameters, which is the answer of a run that has no last step."""

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import clamp
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.step.metric import couples_entries

# The k-th point's share of the mean goes as this power of k, so the start is soon forgotten.
_POWER = 4
# The least weight, in roundings. With less, the mean would not notice small moves.
_ROUNDINGS = 1000


def newest_weight(samples: Array, like: Array) -> Array:
    """The weight of the point that follows this many batches."""
    weight = (_POWER + 1) / (samples.astype(like.dtype) + _POWER)
    return jnp.clip(weight, _ROUNDINGS * epsilon(like), 1)


def with_point(mean: Array, x: Array, weight: Array) -> Array:
    """The mean with ``x`` added. Each entry is between the two, so it keeps any bound of both."""
    x = x.astype(mean.dtype)
    # In this form an entry that has not moved stays exactly where it is.
    new = jnp.where(weight == 1, x, mean + weight.astype(mean.dtype) * (x - mean))
    if jnp.iscomplexobj(x):
        return new
    return clamp(new, jnp.minimum(mean, x), jnp.maximum(mean, x))


@jax.jit(inline=True)
def follow(
    maps: list[Geometry], means: list[Array], params: list[Array], weight: Array, counts: Array
) -> list[Array]:
    """The means with these parameters added, if the step ``counts``."""
    followed = []
    for m, mean, x in zip(maps, means, params, strict=True):
        new = with_point(mean, x, weight)
        if couples_entries(m) and not m.is_unconstrained:
            new = m.place(new).x  # Or roundings would add up, and carry it off the set.
        followed.append(jnp.where(counts, new, mean))
    return followed
