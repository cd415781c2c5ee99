"""Proves on the user's tall problem a path that was found on a small stand-in."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.certificates.gram import GramGap
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.problems.base import Answer
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers.options import Options
from mirror_polyak_jax.solvers.run import finish, search

_BATCH = 20


def prove_path(
    problem: Any, penalties: Any, method: Method, options: Options, rough: Solution
) -> Solution:
    """By the Gram matrix if its rounding allows, and else by a solve from each rough point."""
    fixed, points = lax.stop_gradient((problem, (penalties, rough)))

    def by_rows(penalty: Any, rough: Solution) -> tuple[Solution, Array]:
        started = fixed._replace(penalty=penalty, warm_start=Answer(rough.x))
        found, nominal = search(started, method, options, None)
        return dataclasses.replace(found, steps=found.steps + rough.steps, state={}), nominal

    if problem.dtype == jnp.float32:  # Its Gram matrix rounds by more than the default tolerance.
        found = _in_batches(by_rows, points)
    else:
        found = _by_gram(fixed, lax.stop_gradient(options), *points)
        found = run_if(~jnp.all(found[0].success), lambda _: _in_batches(by_rows, points), found)
    return jax.vmap(lambda penalty, own: finish(problem._replace(penalty=penalty), method, own))(
        penalties, found
    )


def _by_gram(problem: Any, options: Options, penalties: Any, rough: Solution) -> Any:
    certificate = GramGap(problem, problem.prepared.gram)

    def prove(penalty: Any, rough: Solution) -> tuple[Solution, Array]:
        answer, value, gap, floor = certificate.certify(rough.x, penalty)
        nominal = options.rtol * value + (0 if options.atol is None else options.atol)
        settled = jnp.minimum(nominal, rough.tolerance + 2 * floor)
        tolerance = jnp.where(options.is_default, settled, nominal)
        success = rough.success & problem._replace(penalty=penalty).is_valid() & (gap <= tolerance)
        proved = {"value": value, "gap": gap, "tolerance": tolerance, "success": success}
        return dataclasses.replace(rough, **answer._asdict(), **proved), nominal

    return jax.vmap(prove)(penalties, rough)


def _in_batches(function: Callable[..., Any], points: Any) -> Any:
    """A batch shares each pass over the data. They are equal, so that one is compiled."""
    count = len(jax.tree.leaves(points)[0])
    batches = -(-count // _BATCH)
    picks = jnp.minimum(jnp.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    batched = jax.tree.map(lambda part: part[picks], points)
    found = lax.map(lambda batch: jax.vmap(function)(*batch), batched)
    return jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:])[:count], found)
