"""A whole solve, as it is jitted: the loop with gradients stopped, then their rule attached."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.varying import Axes, vary, varying_axes
from mirror_polyak_jax.derivatives.implicit import aux_of, differentiable
from mirror_polyak_jax.derivatives.motion import Result
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.problems.base import AbstractProblem, Answer
from mirror_polyak_jax.problems.objective import Objective
from mirror_polyak_jax.solution import Solution, count_statuses
from mirror_polyak_jax.solvers import resume
from mirror_polyak_jax.solvers.driver import Driver
from mirror_polyak_jax.solvers.options import Options
from mirror_polyak_jax.status import ConvergenceWarning, Status


def _is_function(node: Any) -> bool:
    return isinstance(node, TracedFunction)


def axes_of(inputs: Any) -> Axes:
    """The shard_map axes along which the problems differ. A function may sum over its own data."""
    nodes = jax.tree.leaves(inputs, _is_function)
    return varying_axes([node.output_shape() if _is_function(node) else node for node in nodes])


def run(problem: AbstractProblem, method: Method, options: Options, stored: Any) -> Solution:
    problem = _prepared(problem, method, options, stored)
    return _finish(problem, method, *_search(problem, method, options, stored))


def search(problem: AbstractProblem, method: Method, options: Options, stored: Any) -> Any:
    """The part of ``run`` that has no derivatives."""
    return _search(_prepared(problem, method, options, stored), method, options, stored)


def finish(problem: AbstractProblem, method: Method, found: Any) -> Solution:
    """The rest of ``run``, given what ``search`` found."""
    return _finish(_prepared(problem, method), method, *found)


def _prepared(problem: AbstractProblem, method: Method, *rest: Any) -> AbstractProblem:
    axes = axes_of((problem, method, rest))
    problem = jax.tree.map(
        lambda node: node if _is_function(node) else vary(node, axes), problem, is_leaf=_is_function
    )
    return with_notes(problem, method)


def with_notes(problem: AbstractProblem, method: Method) -> AbstractProblem:
    """Prepared for the method, unless a path has done that already."""
    problem = problem.prepare(moments=method.uses_moments)
    if problem.notes is not None:
        return problem
    return problem._replace(notes=method.notes(lax.stop_gradient(problem)))


def _search(
    problem: AbstractProblem, method: Method, options: Options, stored: Any
) -> tuple[Solution, Array]:
    axes = axes_of((problem, method, options, stored))
    driver = Driver(*lax.stop_gradient((problem, method, options)), axes)
    stored = lax.stop_gradient(stored)
    if stored is None:
        start = driver.begin(driver.assess_start())
    else:
        start = resume.restore(driver, stored)
    end, standing, history = driver.advance(start)
    solution, nominal = driver.conclude(end, standing, history, is_chunk=stored is not None)
    driver.report(start, solution.steps, solution.gap, solution.tolerance, done=True)
    return dataclasses.replace(solution, state=resume.store(driver, end, solution)), nominal


def _finish(
    problem: AbstractProblem, method: Method, solution: Solution, nominal: Array
) -> Solution:
    answer = Answer(solution.x, solution.dual, solution.intercept)
    result = Result(answer, solution.value, (solution.x_last, solution.x_average))
    result = differentiable(method.formulate(problem), result, solution.converged, nominal)
    function = problem.aux() if isinstance(problem, Objective) else None
    sound = (solution.status != Status.NON_FINITE) & (solution.status != Status.INVALID_INPUT)
    answer, last, average = map(problem.to_user, (result.answer, *map(Answer, result.estimates)))
    return dataclasses.replace(
        solution,
        **answer._asdict(),
        multipliers=None if solution.multipliers is None else answer.dual,
        centred_intercept=result.answer.intercept,
        value=result.value,
        x_last=last.x,
        x_average=average.x,
        aux=function and aux_of(function, answer.x, sound),
    )


def warn_on_failure(solution: Solution) -> Solution:
    if checks.is_traced(solution.status):
        return solution
    status = np.asarray(checks.fetch(solution.status))
    failures = status[(status != Status.SUCCESS) & (status != Status.STATIONARY)]
    if failures.size:
        advice = " ".join(Status[name].message for name in count_statuses(failures))
        warnings.warn(
            f"{solution!r}: {advice}{_culprits(solution)}", ConvergenceWarning, stacklevel=3
        )
    return solution


def _culprits(solution: Solution) -> str:
    """The constraints that the multipliers blame."""
    blamed = np.ndim(solution.status) == 0 and checks.fetch(solution.status) in (
        Status.INFEASIBLE,
        Status.NOT_CONVEX,
    )
    if not blamed or checks.is_traced(solution.value):
        return ""
    found = [
        f"constraints{jax.tree_util.keystr(path)}"
        + (f" (rows {np.flatnonzero(y)[:10].tolist()})" if y.ndim else "")
        for path, y in jax.tree.leaves_with_path(jax.device_get(solution.multipliers))
        if np.any(y)
    ]
    return f" At fault: {', '.join(found)}." if found else ""
