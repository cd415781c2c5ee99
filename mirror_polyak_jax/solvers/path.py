"""Regularisation paths."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.compilation import jit
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.varying import vary
from mirror_polyak_jax.data.arrays import as_array
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.problems.base import Answer, Problem
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers.defaults import method_for
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS, Options
from mirror_polyak_jax.solvers.run import axes_of, run, warn_on_failure
from mirror_polyak_jax.solvers.sharding import with_automatic_sharding


def solve_path(
    problem: Problem,
    lams: Any,
    *,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Solution:
    """Solves a linear model for many values of ``lam``, each warm-started from the larger ones.

    On a CPU this is faster than ``jax.vmap`` over ``lam``. The fields of the solution have a
    leading axis in the order of ``lams``, and its ``state`` is empty.

    Args:
        problem: From ``fenchel`` or a named linear model. Its own ``lam`` is replaced; for
            ``elastic_net`` that is ``l2``, and ``l1 / l2`` stays as it is.
        lams: A vector of positive values, in any order.
        method: As in ``solve``, and so are the tolerances and ``max_steps``.

    >>> problem = mp.ridge(jnp.eye(2), jnp.array([2.0, 4.0]), 1.0)
    >>> print(mp.solve_path(problem, [1.0, 3.0]).x.round(2))
    [[1.  2. ]
     [0.5 1. ]]
    """
    method = method_for(problem, method)
    if not isinstance(problem, LinearModel):
        raise TypeError("problem must be a linear model with a lam, such as mp.ridge(A, b, 1.0).")
    lams = checks.positive("lams", as_array("lams", lams), scalar=False)
    if np.ndim(lams) != 1 or np.size(lams) == 0:
        raise ValueError(f"lams must be a non-empty vector, got shape {np.shape(lams)}.")
    options = Options(problem.dtype, rtol, atol, max_steps)
    return warn_on_failure(_solve_path(problem, lams.astype(problem.dtype), method, options))


@jit
def _solve_path(problem: LinearModel, lams: Array, method: Method, options: Options) -> Solution:
    return with_automatic_sharding(_run_path, problem, lams, method, options, row_axis=1)


def _run_path(problem: LinearModel, lams: jax.Array, method: Method, options: Options) -> Solution:
    def solve_one(carry: tuple[Answer, Answer], point: Any) -> tuple[Any, Solution]:
        (before, last), (lam, stride) = carry, point
        start = jax.tree.map(lambda old, new: new + stride * (new - old), before, last)
        scaled = problem._replace(penalty=problem.penalty.with_lam(lam), warm_start=start)
        solution = run(scaled, method, options, None)
        found = problem.to_user(Answer(solution.x, None, solution.intercept), inverse=True)
        found = lax.stop_gradient(found)
        return (last, found), dataclasses.replace(solution, state={})

    order = jnp.argsort(-lams)
    # Each start continues the line through the last two solutions, in the logarithm of lam.
    gaps = -jnp.diff(jnp.log(lax.stop_gradient(lams[order])))
    strides = jnp.minimum(divide(gaps[1:], gaps[:-1]), 1)
    strides = jnp.pad(jnp.where(gaps[1:] < 1, strides, 0), (min(2, len(lams)), 0))
    x, intercept, _ = problem.start()
    cold = vary(Answer(x, None, intercept), axes_of((problem, lams, method, options)))
    _, solutions = lax.scan(solve_one, (cold, cold), (lams[order], strides))
    return jax.tree.map(lambda stacked: stacked[jnp.argsort(order)], solutions)
