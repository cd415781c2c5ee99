"""Proves on the user's tall problem a path that was found on a small stand-in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers.options import Options
from mirror_polyak_jax.solvers.run import run

_BATCH = 20


def prove_path(
    problem: Any, penalties: Any, method: Method, options: Options, rough: Solution
) -> Solution:
    """A solve from each rough point. Side by side, they share each pass over the rows."""
    # In float64 the stand-in has settled x, and as a rule the Gram matrix proves the gap.
    is_precise = problem.dtype == jnp.float64

    def prove(penalty: Any, rough: Solution) -> Solution:
        started = problem._replace(penalty=penalty, warm_start=Answer(rough.x))
        wanted = options._replace(is_default=options.is_default & ~(rough.success & is_precise))
        found = run(started, method, wanted, None)
        return dataclasses.replace(found, steps=found.steps + rough.steps, state={})

    points = penalties, rough
    return jax.vmap(prove)(*points) if is_precise else _in_batches(prove, points)


def _in_batches(function: Callable[..., Any], points: Any) -> Any:
    """Keeps the residuals small enough for the cache. Batches are equal, so one is compiled."""
    count = len(jax.tree.leaves(points)[0])
    batches = -(-count // _BATCH)
    picks = jnp.minimum(jnp.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    batched = jax.tree.map(lambda part: part[picks], points)
    found = lax.map(lambda batch: jax.vmap(function)(*batch), batched)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], found)
