"""A function to minimise."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.numerics import add_up
from mirror_polyak_jax.data.frames import columns_of
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.product import require_in_domain
from mirror_polyak_jax.problems.base import AbstractProblem, Answer, Block
from mirror_polyak_jax.problems.functions import structure_of
from mirror_polyak_jax.problems.start import as_warm_start
from mirror_polyak_jax.reading.structure import Structure


def trace_objective(
    name: str, fun: Any, x0: Any, args: Any, *, has_aux: bool = False, keep_source: bool = False
) -> TracedFunction:
    if not callable(fun):
        raise TypeError(f"{name} must be a function, got {fun!r}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), got {type(args).__name__}.")
    try:
        function = TracedFunction(fun, x0, tuple(args), keep_source=keep_source)
    except (TypeError, ValueError) as error:
        _blame_frames(name, args, error)
        raise
    output = function.output_shape()
    if has_aux:
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(f"With has_aux=True, {name} must return a pair (value, aux).")
        output = output[0]
    if getattr(output, "shape", None) != () or not jnp.issubdtype(output.dtype, jnp.floating):
        hint = " Pass has_aux=True if it returns (value, aux)." if isinstance(output, tuple) else ""
        raise TypeError(f"{name} must return a real floating-point scalar, got {output}.{hint}")
    return function


def _blame_frames(name: str, args: Any, error: Exception) -> None:
    """A frame is passed on as it is, since a function may convert it or pick columns by name."""
    for path, leaf in jax.tree.leaves_with_path(args):
        if hasattr(type(leaf), "to_numpy") or columns_of(leaf) is not None:
            raise TypeError(
                f"args{jax.tree_util.keystr(path)} is a {type(leaf).__name__}, which JAX cannot "
                f"compute with. Pass its .to_numpy(). {name} raised {type(error).__name__}."
            ) from error


class Objective(AbstractProblem):
    """``function`` plus the penalties of ``maps``, which has one for each leaf of ``x0``.

    Attributes:
        f_min: What the user says is its optimal value, if anything.
        modulus: What the user says is its modulus of strong convexity, if anything.
        has_aux: Whether ``function`` returns ``(value, aux)``.
        splits_intercept: Whether ``x0`` is the pair ``(x, intercept)``.
        is_warm: Whether ``x0`` is the solution of a similar problem.
        sparsity: The patterns of its derivatives, if a sparse Newton system is to be used.
    """

    static_fields: ClassVar[tuple[str, ...]] = ("has_aux", "splits_intercept", "is_warm")
    function: Any
    is_warm = False
    sparsity: Any = None

    def __init__(
        self,
        function: Callable[[Any], Any],
        x0: Any,
        maps: list[Geometry],
        f_min: Any = None,
        *,
        modulus: Any = None,
        has_aux: bool = False,
        splits_intercept: bool = False,
    ) -> None:
        self.function, self.x0, self.maps, self.f_min = function, x0, maps, f_min
        self.modulus = modulus
        self.has_aux, self.splits_intercept = has_aux, splits_intercept

    @property
    def initial_point(self) -> Any:
        return self.x0

    @property
    def may_have_cusp(self) -> bool:
        return self.structure.may_cusp

    @property
    def structure(self) -> Structure:
        return structure_of(self.function)

    def is_valid(self) -> Any:
        valid = super().is_valid() & (self.f_min is None or jnp.isfinite(self.f_min))
        return valid & (self.modulus is None or checks.is_positive(self.modulus, or_zero=True))

    def starting_from(self, start: Answer) -> Self:
        x0 = as_warm_start(start.x, self.x0)
        require_in_domain("warm_start", self.maps, x0)
        return self._replace(x0=x0, is_warm=True)

    def smooth_value(self, x: Any) -> Array:
        """The objective without its penalties."""
        output = self.function(x)
        return jnp.asarray(output[0] if self.has_aux else output, self.dtype)

    def aux(self) -> Any:
        """The function whose second result is ``aux``, if there is one."""
        return self.function if self.has_aux else None

    def evaluate(self, points: Sequence[Point]) -> tuple[Array, list[Array]]:
        """The objective, and the gradient of ``smooth_value`` in each leaf."""
        value, gradient = jax.value_and_grad(self.smooth_value)(self._variables(points))
        penalties = (m.penalty(point.x) for m, point in zip(self.maps, points, strict=True))
        return add_up([value, *penalties], value.dtype), jax.tree.leaves(gradient)

    def answer(self, points: Sequence[Point]) -> Answer:
        return self._answer(self._variables(points))

    def check_lifting(self) -> None:
        if self.f_min is None:
            raise TypeError(
                "method: this method needs f_min, the optimal value of fun. If that is unknown, "
                "leave out method."
            )

    def primal(self) -> AbstractProblem:
        return self

    def blocks(self, answer: Answer) -> list[Block]:
        variables = (answer.x, answer.intercept) if self.splits_intercept else answer.x
        return [Block(variables, self.maps, self.smooth_value, may_kink=self.structure.may_kink)]

    def answer_from_blocks(self, variables: Sequence[Any], near: Answer) -> Answer:
        return self._answer(variables[0])

    def _answer(self, variables: Any) -> Answer:
        return (
            Answer(variables[0], None, variables[1]) if self.splits_intercept else Answer(variables)
        )
