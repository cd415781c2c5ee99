"""What the driver needs from a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import Status


class Proposal(NamedTuple):
    """Where to look next. A ``status`` other than ``SUCCESS`` ends the solve."""

    points: Any
    state: Any
    stepsize: Array
    status: Array


class Outcome(NamedTuple):
    """A proposal once it has been scored, with the iterate to go on from."""

    iterate: Iterate
    state: Any
    stepsize: Array
    status: Array


class Method(PyTreeNode, abc.ABC):
    """A rule that proposes points. It never computes a gap, so it cannot make one wrong.

    Its state is a pytree of arrays whose shapes and dtypes never change.

    Attributes:
        leaves_start: Whether its first proposal is a start of its own, so that the objective
            need not be finite at the user's.
    """

    leaves_start: ClassVar[bool] = False

    def supports(self, problem: AbstractProblem) -> bool:
        """Whether it may be chosen as the default for a problem."""
        return True

    def specialized(self, problem: AbstractProblem) -> "Method":
        """The method that stands for it on this problem."""
        return self

    def check(self, problem: AbstractProblem) -> None:
        """Raises if it cannot handle the problem. It runs before the jitted solve."""

    def prepare(self, problem: AbstractProblem) -> AbstractProblem:
        """The problem with what depends on its data alone, which a path works out only once."""
        return problem

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        """The form of the problem whose points it moves."""
        return problem

    def stand_in(self, problem: Any) -> AbstractProblem | None:
        """A far smaller form of a prepared problem, whose solutions are starts along a path."""
        return None

    def is_valid(self) -> Any:
        """The constructor's checks again, for traced numbers."""
        return True

    def init(
        self, problem: Any, first: Iterate, assess: Callable[[Any], Iterate]
    ) -> tuple[Iterate, Any]:
        """The first iterate and the first state. ``assess`` scores any further start."""
        return first, None

    @abc.abstractmethod
    def ask(
        self, problem: Any, current: Iterate, state: Any, tolerance: Array, active: Array
    ) -> Proposal:
        """The next point. Under vmap it also runs on finished lanes, where ``active`` is false."""

    def tell(self, problem: Any, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        """Takes in the proposal's score."""
        return Outcome(new, *proposal[1:])


def unless_stalled(status: Any, stalled: Any) -> Array:
    spent = (status == Status.SUCCESS) & stalled
    return jnp.where(spent, Status.PRECISION_LIMIT, status).astype(jnp.int32)


def has_moved(old: list[Point], new: list[Point]) -> Array:
    moved = jnp.zeros((), bool)
    for before, after in zip(old, new, strict=True):
        moved |= jnp.any(before.x != after.x if before.u is None else before.u != after.u)
    return moved
