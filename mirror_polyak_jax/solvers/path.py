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
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Problem
from mirror_polyak_jax.problems.linear.model import LinearModel
from mirror_polyak_jax.problems.linear.penalties.base import Penalty
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers.defaults import method_for
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS, Options
from mirror_polyak_jax.solvers.run import axes_of, run, warn_on_failure, with_notes
from mirror_polyak_jax.solvers.sharding import with_automatic_sharding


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
    name, values = ("lams", lams) if l1s is None else ("l1s", l1s)
    values = checks.positive(name, as_array(name, values), scalar=False)
    if np.ndim(values) != 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be a non-empty vector, got shape {np.shape(values)}.")
    penalty, values = problem.penalty, values.astype(problem.dtype)
    along_l1 = lams is None or checks.is_zero(penalty.lam)
    if along_l1:
        if not penalty.is_elastic_net:
            raise ValueError("l1s: a regularizer of your own has no L1 term to vary.")
        problem = problem._replace(penalty=penalty._replace(l1=penalty.lam))
    problem = problem.streamlined()
    method, options = method_for(problem, method), Options(problem.dtype, rtol, atol, max_steps)
    lams, l1s = (None, values) if along_l1 else (values, None)
    return warn_on_failure(_solve_path(problem, lams, l1s, method, options))


@jit
def _solve_path(*arguments: Any) -> Solution:
    return with_automatic_sharding(_run_path, *arguments, row_axis=1)


def _run_path(
    problem: LinearModel, lams: Array | None, l1s: Array, method: Method, options: Options
) -> Solution:
    if lams is None:
        values, penalties = l1s, jax.vmap(lambda l1: problem.penalty._replace(l1=l1))(l1s)
    else:
        values, penalties = lams, jax.vmap(problem.penalty.with_lam)(lams)
    prepared = with_notes(problem, method)
    if (stand_in := method.stand_in(prepared)) is None:
        return _in_turn(prepared, values, penalties, method, options)
    fixed = lax.stop_gradient((values, penalties, method, options))
    rough = _in_turn(with_notes(stand_in, method), *fixed)
    # In float64 the stand-in has settled x, and as a rule the Gram matrix proves the gap.
    is_precise = problem.dtype == jnp.float64

    def prove(penalty: Penalty, rough: Solution) -> Solution:
        started = prepared._replace(penalty=penalty, warm_start=Answer(rough.x))
        wanted = options._replace(is_default=options.is_default & ~(rough.success & is_precise))
        found = run(started, method, wanted, None)
        return dataclasses.replace(found, steps=found.steps + rough.steps, state={})

    # Side by side, the proofs share each pass over the rows.
    return jax.vmap(prove)(penalties, rough)


def _in_turn(
    problem: AbstractProblem, values: Array, penalties: Penalty, method: Method, options: Options
) -> Solution:
    def solve_one(carry: tuple[Answer, Answer], point: Any) -> tuple[Any, Solution]:
        (before, last), (penalty, stride) = carry, point
        start = jax.tree.map(lambda old, new: new + stride * (new - old), before, last)
        if not penalty.is_ridge:  # A coefficient on its way to 0 stops there.
            start = start._replace(x=jnp.where(start.x * last.x > 0, start.x, 0))
        solution = run(problem._replace(penalty=penalty, warm_start=start), method, options, None)
        found = problem.to_user(Answer(solution.x, None, solution.intercept), inverse=True)
        return (last, lax.stop_gradient(found)), dataclasses.replace(solution, state={})

    order = jnp.argsort(-values)
    # Each start continues the line through the last two solutions, in the logarithm of the values.
    gaps = -jnp.diff(jnp.log(lax.stop_gradient(values[order])))
    strides = jnp.minimum(divide(gaps[1:], gaps[:-1]), 1)
    strides = jnp.pad(jnp.where(gaps[1:] < 1, strides, 0), (min(2, len(values)), 0))
    x, intercept, _ = problem.start()
    cold = vary(Answer(x, None, intercept), axes_of((problem, values, method, options)))
    points = jax.tree.map(lambda stacked: stacked[order], penalties), strides
    _, solutions = lax.scan(solve_one, (cold, cold), points)
    return jax.tree.map(lambda stacked: stacked[jnp.argsort(order)], solutions)
