"""The tangents of a problem's data, and how they reach a solution."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from mirror_polyak_jax.core.numerics import add_up
from mirror_polyak_jax.problems.base import Answer

P = TypeVar("P")


class Result(NamedTuple):
    """The fields of a solution that have derivatives."""

    answer: Answer
    value: Array
    estimates: tuple[Any, ...]


class Motion(Generic[P]):
    """A problem with the tangents of those of its leaves that are being differentiated."""

    def __init__(self, problem: P, tangents: Any, sound: Array) -> None:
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

    def _with(self, changed: dict[int, Array]) -> Any:
        return self.structure.unflatten(
            [changed.get(k, leaf) for k, leaf in enumerate(self.leaves)]
        )

    def of(self, function: Callable[..., Any], *others: tuple[Any, Any]) -> Any:
        """The tangent of ``function(problem, ...)``, given more ``(argument, tangent)`` pairs."""
        primals, tangents = zip((self.moving, self.gated), *others, strict=True)
        return jax.jvp(lambda own, *rest: function(self._with(own), *rest), primals, tangents)[1]

    def of_scalar(self, function: Callable[[Any], Array], dtype: Any) -> Array:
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
