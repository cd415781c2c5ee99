"""Derivatives of a solution, by the implicit function theorem on its optimality conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mirror_polyak_jax.core.numerics import add_up, dot, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.derivatives.optimality import Conditions
from mirror_polyak_jax.derivatives.polish import Polished, polish
from mirror_polyak_jax.problems.base import AbstractProblem, Answer


class Result(NamedTuple):
    """The fields of a solution that have derivatives."""

    answer: Answer
    value: Array
    estimates: tuple[Any, ...]


class _Motion:
    """A problem with the tangents of those of its leaves that are being differentiated."""

    def __init__(self, problem: Any, tangents: Any, sound: Array) -> None:
        self.problem = problem
        self.leaves = jax.tree.leaves(problem)
        structure: Any = jax.tree.structure(problem)
        self.structure = structure
        self.tangents = {
            k: tangent
            for k, tangent in enumerate(structure.flatten_up_to(tangents))
            if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
        }
        self.moving = {k: self.leaves[k] for k in self.tangents}
        # In reverse mode this stops the NaN of a failed lane, whose data may be NaN itself.
        self.gated = {k: jnp.where(sound, t, jnp.zeros_like(t)) for k, t in self.tangents.items()}

    def _with(self, changed: dict[int, Array]) -> AbstractProblem:
        return self.structure.unflatten(
            [changed.get(k, leaf) for k, leaf in enumerate(self.leaves)]
        )

    def of(self, function: Callable[..., Any], *others: tuple[Any, Any]) -> Any:
        """The tangent of ``function(problem, ...)``, given more ``(argument, tangent)`` pairs."""
        primals, tangents = zip((self.moving, self.gated), *others, strict=True)
        return jax.jvp(lambda own, *rest: function(self._with(own), *rest), primals, tangents)[1]

    def of_scalar(self, function: Callable[[AbstractProblem], Array], dtype: Any) -> Array:
        """The same by reverse mode, which allows a ``custom_vjp`` in the function."""
        slopes = jax.grad(lambda own: function(self._with(own)))(self.moving)
        return add_up((jnp.sum(jnp.real(slopes[k] * t)) for k, t in self.gated.items()), dtype)

    def nan_unless(self, trusted: Array, tangent: Array) -> Array:
        """``tangent``, or a NaN that reaches every input in reverse mode too.

        A product with NaN would be lost in the first ``where``, and would spread from outputs that
        nobody uses. This adds 0 or NaN, and its transpose lets a zero cotangent pass. JAX takes a
        linear map with a transpose of one's own, under vmap, only in the form of a solver.
        """
        total = add_up((jnp.sum(jnp.real(t)) for t in self.tangents.values()), tangent.dtype)
        return tangent + lax.custom_linear_solve(
            lambda x: x,
            jnp.broadcast_to(total, tangent.shape),
            lambda _, x: jnp.where(trusted, jnp.zeros_like(x), jnp.nan),
            lambda _, x: jnp.where(trusted | (x == 0), jnp.zeros_like(x), jnp.nan),
        )


def _block_tangent(
    motion: _Motion,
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


def _exact_jvp(primals: Any, tangents: Any) -> tuple[Result, Result]:
    problem, _, blocks = primals
    result = _exact(*primals)  # Through the rule again, for derivatives of any order.
    usable = [block.converged & block.model.regular for block in blocks]
    motion = _Motion(problem, tangents[0], blocks[0].stationary | usable[0] | usable[-1])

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
    return _certified(problem, result, success, allowed)


def aux_of(problem: Any, x: Any, sound: Array) -> Any:
    """The function's second output. It has no derivative in a lane whose numbers may be NaN."""
    return _aux((problem.function, x), sound)


@jax.custom_jvp
def _aux(call: tuple[Any, Any], sound: Array) -> Any:
    return call[0](call[1])[1]


def _aux_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    motion = _Motion(primals[0], tangents[0], primals[1])
    return _aux(*primals), motion.of(lambda call: call[0](call[1])[1])


_aux.defjvp(_aux_jvp, symbolic_zeros=True)
