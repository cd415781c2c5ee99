"""``minimize`` and ``solve``: argument checks around the jitted driver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.compilation import is_transformed_eagerly, jit
from mirror_polyak_jax.core.varying import vary, varying_axes
from mirror_polyak_jax.geometry.product import maps_for, require_in_domain
from mirror_polyak_jax.methods.barrier.method import Barrier
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.methods.quasi_newton.handover import GradientsFirst
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Problem
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.problems.constrained.lifting import lift_kinks
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.objective import Objective, trace_objective
from mirror_polyak_jax.problems.probed import Probed
from mirror_polyak_jax.problems.start import as_start
from mirror_polyak_jax.solution import Solution
from mirror_polyak_jax.solvers import checkpoint
from mirror_polyak_jax.solvers.defaults import method_for
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS, Options
from mirror_polyak_jax.solvers.progress import Progress
from mirror_polyak_jax.solvers.run import finish, run, search, warn_on_failure
from mirror_polyak_jax.solvers.sharding import with_automatic_sharding

P = TypeVar("P", bound=AbstractProblem)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    f_min: ArrayLike | None = None,
    strong_convexity: ArrayLike | None = None,
    mirror: Any = None,
    penalty: Any = None,
    constraints: Any = None,
    has_aux: bool = False,
    method: Method | None = None,
    warm_start: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    history: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    resume: Any = None,
) -> Solution:
    """Minimises a convex function, smooth or not, with nothing to tune.

    The answer is certified on a bounded set, given ``strong_convexity``, or given ``f_min``.
    Otherwise the solve ends with ``Status.STATIONARY`` once ``x`` has settled, and ``success`` says
    whether a proof was found all the same.

    Args:
        fun: ``fun(x, *args)``, a JAX function that returns a scalar.
        x0: The start, any pytree, strictly inside the mirror map's domain. It is projected onto
            the constraint. The solve runs in its dtype, and in at least float32.
        args: Data for ``fun``. Numbers and arrays are traced, so new values do not recompile.
        f_min: The optimal value, including ``penalty``, if you know it. For ``Level`` and
            ``TwinPolyak`` it may be any lower bound.
        strong_convexity: A ``mu`` for which ``fun(x) - mu |x|^2 / 2`` is convex.
        mirror: A map, or a pytree prefix of ``x0`` whose leaves are maps. Euclidean by default.
        penalty: An ``L1`` term added to ``fun``, or a pytree prefix of them and None.
        constraints: A ``Constraint``, or any pytree of them, beside the map's own set. ``x0`` need
            not satisfy them. SciPy's ``LinearConstraint`` is accepted too.
        has_aux: Whether ``fun`` returns ``(value, aux)``.
        method: By default ``MirrorPolyak()`` given ``f_min``, and otherwise ``Barrier()``, for
            which kinks such as ``abs``, ``max`` and norms are lifted. Either hands over to
            ``Bundle()`` if it meets a kink that is not. A large problem with no ``constraints``
            may begin with ``MirrorLBFGS()``.
        warm_start: A ``Solution`` of a similar problem, or its ``x``, to start from in place
            of ``x0``.
        rtol: The relative gap to reach, and the relative violation to allow: by default 1e-8 in
            float64 and 1e-5 in float32.
        atol: An absolute gap to add to that.
        max_steps: The most steps that this call takes: by default 10,000.
        history: Whether to record the value, gap and step size of each iterate.
        progress: True for a bar on standard error, or a function to call with the progress.
        resume: The ``state`` of an earlier solve of this problem, to continue.

    >>> fun = lambda w, returns: -jnp.mean(jnp.log(returns @ w))
    >>> returns = jnp.array([[2.0, 1.0], [0.5, 1.0]])
    >>> simplex = mp.Entropy(constraint=mp.Simplex())
    >>> solution = mp.minimize(fun, jnp.array([0.9, 0.1]), (returns,), mirror=simplex)
    >>> print(solution.x.round(2), solution.success)
    [0.5 0.5] True
    """
    f_min = None if f_min is None else checks.finite_scalar("f_min", f_min)
    modulus = strong_convexity
    if modulus is not None:
        modulus = checks.positive("strong_convexity", modulus, or_zero=True)
    stored = None if resume is None else checkpoint.as_stored(resume)
    others = f_min, modulus, method, rtol, atol, max_steps, stored
    problem = as_problem(fun, x0, args, mirror, penalty, constraints, has_aux, others)
    has_rows = isinstance(problem, Constrained)
    problem = _with_start(problem._replace(f_min=f_min, modulus=modulus), warm_start, resume)
    problem, method = with_method(problem, method)
    options = Options(problem.dtype, rtol, atol, max_steps, history, progress)
    solution = _solve(problem, method, options, stored)
    if constraints is not None and not has_rows:
        solution = dataclasses.replace(solution, multipliers=constraints)
    return warn_on_failure(solution)


def as_problem(
    fun: Any, x0: Any, args: Any, mirror: Any, penalty: Any, constraints: Any, aux: Any, rest: Any
) -> Objective:
    """From the arguments of ``minimize``. The ``rest`` of them may differ between devices."""
    box = getattr(mirror, "constraint", None)
    box = getattr(box, "box", box)
    labels = {"x0": checks.labels_of(x0), "the bounds of mirror": getattr(box, "labels", None)}
    x0 = as_start("x0", x0)
    maps = maps_for(mirror, x0, penalty)
    require_in_domain("x0", maps, x0)
    x0, aux = vary(x0, varying_axes((x0, maps, rest))), checks.flag("has_aux", aux)
    problem = Objective(trace_objective("fun", fun, x0, args, has_aux=aux), x0, maps, has_aux=aux)
    rows = Rows(constraints, x0, labels)
    return Constrained.from_rows(problem, rows) if rows.blocks else problem


def with_method(problem: Objective, method: Method | None) -> tuple[Objective, Method]:
    """One that takes Newton steps may get its kinks lifted, and a sparse system."""
    may_lift = problem.f_min is None and (method is None or getattr(method, "lifts_kinks", False))
    lifted = lift_kinks(problem) if may_lift else None
    if isinstance(lifted, Epigraph):
        return lifted, method_for(lifted, method or Barrier())
    chosen = method_for(problem, method)
    if isinstance(problem, Constrained):
        return problem.with_sparsity(), chosen
    if chosen.takes_constraints and chosen.leaves_start:
        problem = problem._replace(sparsity=Probed.of(problem).with_sparsity().sparsity)
        first = GradientsFirst(chosen if lifted else Barrier())  # Only a refusal leaves kinks.
        return problem, first if method is None and first.supports(problem) else chosen
    return problem, chosen


def solve(
    problem: Problem,
    *,
    method: Method | None = None,
    warm_start: Any = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    max_steps: int = DEFAULT_MAX_STEPS,
    history: bool = False,
    progress: bool | Callable[[Progress], None] = False,
    resume: Any = None,
) -> Solution:
    """Solves a lifted problem, and certifies the answer with a duality gap.

    It succeeds when ``gap <= atol + rtol * abs(value)``. If neither tolerance is given, it also
    goes on until ``x`` is accurate to about ``sqrt(rtol)``, or until rounding stops it. Outside jit
    and vmap, any other ending issues a ``ConvergenceWarning``.

    Args:
        problem: From ``ridge``, ``logistic``, ``fenchel``, ``lift`` and the like.
        method: By default ``ExactCuts()`` for a smooth loss with an L2
            penalty, ``Barrier()`` for a kinked loss or a dense game, a Newton method for any other
            linear model, and ``MirrorPolyak()`` for ``lift``.
        warm_start: A ``Solution`` of a similar problem, or a primal point.
        rtol: By default 1e-8 in float64 and 1e-5 in float32.
        atol: An absolute gap to add to that. Without it, a solve that rounding has stopped is
            allowed the rounding of its value, which is how an optimal value of 0 succeeds.
        max_steps: The most steps that this call takes: by default 10,000.
        history: Whether to record the value, gap and step size of each iterate.
        progress: True for a bar on standard error, or a function to call with a named tuple of
            ``steps``, ``max_steps``, ``gap``, ``first_gap``, ``tolerance`` and ``done``.
        resume: The ``state`` of an earlier solve of this problem, to continue.

    >>> solution = mp.solve(mp.ridge(jnp.eye(2), jnp.array([2.0, 4.0]), 1.0))
    >>> bool(solution.success), round(float(solution.value), 3)
    (True, 5.0)
    """
    if not isinstance(problem, AbstractProblem):
        raise TypeError(
            "problem must come from mp.ridge, mp.logistic, mp.lift or the like, got "
            f"{type(problem).__name__}. For a plain function, use mp.minimize."
        )
    problem = problem.streamlined()
    method = method_for(problem, method)
    problem = _with_start(problem, warm_start, resume)
    options = Options(problem.dtype, rtol, atol, max_steps, history, progress)
    stored = None if resume is None else checkpoint.as_stored(resume)
    return warn_on_failure(_solve(problem, method, options, stored))


def solve_quietly(problem: AbstractProblem, max_steps: int) -> Solution:
    """``solve`` for a caller that has a warning of its own. A filter would not be thread-safe."""
    problem, options = problem.streamlined(), Options(problem.dtype, None, None, max_steps)
    return _solve(problem, method_for(problem, None), options, None)


def _solve(problem: AbstractProblem, method: Method, options: Options, stored: Any) -> Solution:
    if is_transformed_eagerly():  # Then only a loop with no derivatives gets our quick compilation.
        return _finish(problem, method, _search(problem, method, options, stored))
    return _run(problem, method, options, stored)


@jit
def _run(*arguments: Any) -> Solution:
    return with_automatic_sharding(run, *arguments)


@functools.partial(jit, has_derivatives=False)
def _search(*arguments: Any) -> Any:
    return with_automatic_sharding(search, *arguments)


@jit
def _finish(*arguments: Any) -> Solution:
    return with_automatic_sharding(finish, *arguments)


def _with_start(problem: P, start: Any, resume: Any) -> P:
    if start is None:
        return problem
    if resume is not None:
        raise ValueError("warm_start and resume both say where to begin. Pass only one.")
    if isinstance(start, Solution):
        return problem.starting_from(Answer(start.x, start.dual, start.intercept))
    return problem.starting_from(Answer(start))
