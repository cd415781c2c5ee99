"""Regularisation paths."""

import dataclasses
import functools
from collections.abc import Callable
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
from mirror_polyak_jax.solvers.run import axes_of, run, warn_on_failure, with_notes
from mirror_polyak_jax.solvers.sharding import with_automatic_sharding
from mirror_polyak_jax.solvers.tall_path import prove_path


def solve_path(
    problem: Problem,
    lams: Any = None,
    *,
    l1s: Any = None,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
) -> Solution:
    """Solves a linear model for many values of ``lam`` or of ``l1``, from the largest down.

    Each is warm-started from the last, so on a CPU this is faster than ``jax.vmap``. The fields of
    the solution have a leading axis in the order of the values, and its ``state`` is empty.

    Args:
        problem: From ``fenchel`` or a named linear model.
        lams: Positive values, in any order, to replace its ``lam``. For ``elastic_net`` that is
            ``l2``, and ``l1 / l2`` stays as it is. If ``lam`` is 0, they stand for ``l1s``.
        l1s: Or values to replace its ``l1``, such as fractions of ``problem.l1_max``.
        method: As for ``solve``.
        rtol: The relative gap to reach at each value: by default 1e-8 in float64, 1e-5 in float32.
        atol: An absolute gap to add to that.
        max_steps: The most steps for each value.

    >>> problem = mp.ridge(jnp.eye(2), jnp.array([2.0, 4.0]), 1.0)
    >>> print(mp.solve_path(problem, [1.0, 3.0]).x.round(2))
    [[1.  2. ]
     [0.5 1. ]]
    """
    if not isinstance(problem, LinearModel):
        raise TypeError("problem must be a linear model with a lam, such as mp.ridge(A, b, 1.0).")
    if (lams is None) == (l1s is None):
        raise TypeError("solve_path needs either lams or l1s.")
    name, values, penalty = (
        "lams" if l1s is None else "l1s",
        l1s if lams is None else lams,
        problem.penalty,
    )
    values = checks.positive(name, as_array(name, values), scalar=False)
    if np.ndim(values) != 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {np.shape(values)}.")
    along_l1 = lams is None or checks.is_zero(penalty.lam)
    if along_l1:
        if not penalty.is_elastic_net:
            raise ValueError("l1s: a regularizer of your own has no L1 term to vary.")
        problem = problem._replace(penalty=penalty._replace(l1=penalty.lam))
    problem = problem.streamlined()
    method, options = method_for(problem, method), Options(problem.dtype, rtol, atol, max_steps)
    solve = _along_l1 if along_l1 else _along_lam
    return warn_on_failure(solve(problem, values.astype(problem.dtype), method, options))


@jit
def _along_lam(problem: LinearModel, *rest: Any) -> Solution:
    path = functools.partial(_run_path, vary_penalty=lambda penalty, lam: penalty.with_lam(lam))
    return with_automatic_sharding(path, problem, *rest, row_axis=1)


@jit
def _along_l1(problem: LinearModel, *rest: Any) -> Solution:
    path = functools.partial(_run_path, vary_penalty=lambda penalty, l1: penalty._replace(l1=l1))
    return with_automatic_sharding(path, problem, *rest, row_axis=1)


def _run_path(
    problem: Any, lams: Array, method: Method, options: Options, *, vary_penalty: Callable[..., Any]
) -> Solution:
    problem = with_notes(problem, method)
    if (stand_in := method.stand_in(problem)) is not None:
        fixed = jax.tree.map(lax.stop_gradient, (lams, method, options))
        rough = _run_path(stand_in, *fixed, vary_penalty=vary_penalty)
        penalties = jax.vmap(functools.partial(vary_penalty, problem.penalty))(lams)
        return prove_path(problem, penalties, method, options, rough)

    def solve_one(carry: tuple[Answer, Answer], point: Any) -> tuple[Any, Solution]:
        (before, last), (lam, stride) = carry, point
        start = jax.tree.map(lambda old, new: new + stride * (new - old), before, last)
        if not problem.penalty.is_ridge:  # A coefficient on its way to 0 stops there.
            start = start._replace(x=jnp.where(start.x * last.x > 0, start.x, 0))
        scaled = problem._replace(penalty=vary_penalty(problem.penalty, lam), warm_start=start)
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
