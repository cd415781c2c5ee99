"""Derivatives of a solution, by the implicit function theorem on its optimality conditions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.compilation import full_precision
from mirror_polyak_jax.core.numerics import dot, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.derivatives.constrained import with_constraints
from mirror_polyak_jax.derivatives.motion import Motion, Result
from mirror_polyak_jax.derivatives.optimality import Conditions
from mirror_polyak_jax.derivatives.polish import Polished, polish
from mirror_polyak_jax.problems.base import AbstractProblem, Answer
from mirror_polyak_jax.problems.constrained.epigraph import Epigraph
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.probed import Probed


def _block_tangent(
    motion: Motion,
    block: Callable[[AbstractProblem], Conditions],
    polished: Polished,
    usable: Array,
) -> tuple[Any, Array]:
    """The tangents of one block's variables and of its optimal value."""
    at, model = block(motion.problem), polished.model
    w, eta, unit = at.point, model.eta, jnp.sqrt(model.eta)
    g, hessian = at.linearize(w)
    # The active set is the one that was inverted, but a second derivative sees the argument move.
    argument = model.argument + ((w - eta * g) - lax.stop_gradient(w - eta * g))
    system = at.system(hessian, argument, eta)

    rhs = -unit * motion.of(lambda p: block(p).field(w))
    value_tangent = motion.of_scalar(lambda p: block(p).value(w), w.dtype)
    if system.prox is not None:
        shift = motion.of(lambda p: block(p).prox(argument, eta))  # From bounds and L1 weights.
        rhs = system.prox(rhs) + shift / unit
        # The envelope theorem: the variables count only as far as the constraints push them.
        value_tangent += dot(jax.grad(at.value)(w), shift)
    return at.unravel(unit * system.solve(rhs, model.inverse, usable)), value_tangent


@jax.custom_jvp
def _exact(problem: AbstractProblem, result: Result, blocks: list[Polished]) -> Result:
    """``result``, which meets the optimality conditions, as a function of ``problem``."""
    return result


@full_precision()
def _exact_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, _, blocks = primals
    result = _exact(*primals)  # Through the rule again, for derivatives of any order.
    usable = [block.converged & block.model.regular for block in blocks]
    motion = Motion(problem, tangents[0], blocks[0].stationary | usable[0] | usable[-1])

    def block_tangent(k: int) -> tuple[Any, Array]:
        return _block_tangent(
            motion, lambda p: Conditions(p.blocks(result.answer)[k]), blocks[k], usable[k]
        )

    moved, values = zip(*map(block_tangent, range(len(blocks))), strict=True)
    variables = [block.variables for block in problem.blocks(result.answer)]
    answer = motion.of(
        lambda p, v: p.answer_from_blocks(v, result.answer), (variables, list(moved))
    )

    def checked(trusted: Array, tree: Any) -> Any:
        return jax.tree.map(lambda tangent: motion.nan_unless(trusted, tangent), tree)

    x, intercept = checked(usable[0], (answer.x, answer.intercept))
    answer = Answer(x, checked(usable[-1], answer.dual), intercept)
    value = checked(blocks[0].stationary, values[0].astype(result.value.dtype))
    return result, Result(answer, value, tuple(x for _ in result.estimates))


_exact.defjvp(_exact_jvp, symbolic_zeros=True)


@jax.custom_jvp
def _certified(problem: AbstractProblem, result: Result, success: Array, allowed: Array) -> Result:
    """``result``, which is within ``allowed`` of optimal, as a function of ``problem``."""
    return result


@full_precision()
def _certified_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, result, success, allowed = lax.stop_gradient(primals)
    found = [Conditions(block) for block in problem.blocks(result.answer)]
    blocks = [polish(at, success, allowed) for at in found]
    variables = [at.unravel(block.point) for at, block in zip(found, blocks, strict=True)]
    # The polished point is also the output: the caller's own derivatives are taken there.
    improved = blocks[0].converged | blocks[-1].converged
    answer = select(improved, problem.answer_from_blocks(variables, result.answer), result.answer)
    return _exact_jvp((primals[0], result._replace(answer=answer), blocks), tangents)


_certified.defjvp(_certified_jvp, symbolic_zeros=True)


def differentiable(problem: AbstractProblem, result: Result, success: Array, gap: Array) -> Result:
    """``result``, found within ``gap`` with gradients stopped, as a function of ``problem``."""
    allowed = jnp.maximum(gap, epsilon(gap) * jnp.abs(result.value))
    if isinstance(problem, Probed) and problem.sparsity and not problem.has_rows:
        problem = Constrained.from_rows(problem, Rows(None, problem.x0, {}))
    if isinstance(problem, Epigraph):  # A weight near 0 does not press a variable onto its kink.
        x = lax.stop_gradient(problem).completed(result.answer.x[0])
        result = result._replace(answer=result.answer._replace(x=x))
    rule = with_constraints if isinstance(problem, Constrained) else _certified
    return rule(problem, result, success, allowed)


def aux_of(function: Callable[[Any], Any], x: Any, sound: Array) -> Any:
    """The function's second output. It has no derivative in a lane whose numbers may be NaN."""
    return _aux((function, x), sound)


@jax.custom_jvp
def _aux(call: tuple[Any, Any], sound: Array) -> Any:
    return call[0](call[1])[1]


@full_precision()
def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    motion = Motion(primals[0], tangents[0], primals[1])
    return _aux(*primals), motion.of(lambda call: call[0](call[1])[1])


_aux.defjvp(_aux_jvp, symbolic_zeros=True)
