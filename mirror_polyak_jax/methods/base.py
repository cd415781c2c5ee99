"""What the driver needs from a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.geometry.base import Point
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import RUNNING, Status

P = TypeVar("P", bound=AbstractProblem)
# Scores a further start.
Assess = Callable[[Any], Iterate]


class Context(NamedTuple):
    """What the driver tells a method at each step.

    Attributes:
        tolerance: The gap at which the solve would succeed.
        asked: ``atol + rtol * |value|``. The tolerance is less if ``x`` is to be accurate too.
        active: False under vmap for a lane that has finished, whose work may be skipped.
        slow_steps: The steps since the gap, or the method's estimate of it, last halved.
        idle_steps: The steps since that, or since the value last fell clearly.
        is_over: Whether the solve would have ended, and this step is one of a polish.
    """

    tolerance: Array
    asked: Array
    active: Array
    slow_steps: Array
    idle_steps: Array
    is_over: Any = False


class Proposal(NamedTuple):
    """Where to look next. ``ending`` is ``RUNNING``, or why the method cannot go on."""

    points: Any
    state: Any
    stepsize: Array
    ending: Any = RUNNING


class Outcome(NamedTuple):
    """A proposal once it has been scored.

    Attributes:
        iterate: The one to go on from.
        estimate: The method's own belief of ``value - f*``. It can end a solve as ``STATIONARY``
            where no bound exists, but never as a success.
        is_searching: Whether the point was only a rejected trial of a line search.
        may_stop: False if the estimate only shows progress, and must not end the solve.
        begins_anew: Whether another method takes over, with a pace of its own.
    """

    iterate: Iterate
    state: Any
    stepsize: Array
    ending: Any = RUNNING
    estimate: Any = jnp.inf
    is_searching: Any = False
    may_stop: Any = True
    begins_anew: Any = False


class Method(PyTreeNode, abc.ABC, Generic[P]):
    """A rule that proposes points. It never computes a gap, so it cannot make one wrong.

    ``P`` is the kind of problem that it moves. Its state is a pytree of arrays whose shapes and
    dtypes never change.

    Attributes:
        leaves_start: Whether its first proposal is a start of its own, so that the objective
            need not be finite at the user's.
        takes_constraints: Whether a user may name it for a problem that has some.
        lifts_kinks: Whether it is given a function's ``Epigraph``, where that is exact.
        uses_moments: Whether a linear model is to form its ``moments`` first.
    """

    leaves_start: ClassVar[bool] = False
    takes_constraints: ClassVar[bool] = False
    lifts_kinks: ClassVar[bool] = False
    uses_moments: ClassVar[bool] = False

    def supports(self, problem: AbstractProblem) -> bool:
        """Whether it may be chosen as the default for a problem."""
        return True

    def specialized(self, problem: P) -> "Method":
        """The method that stands for it on this problem."""
        return self

    def check(self, problem: AbstractProblem) -> None:
        """Raises if it cannot handle the problem. It runs before the jitted solve."""

    def notes(self, problem: P) -> Any:
        """What it works out from the data alone, once for a whole path.

        It finds them again in ``problem.notes``. No certificate sees them.
        """
        return None

    def formulate(self, problem: P) -> AbstractProblem:
        """Which of the problem's own forms it moves the points of."""
        return problem

    def stand_in(self, problem: P) -> AbstractProblem | None:
        """A far smaller form of a prepared problem, with the same solutions but for rounding."""
        return None

    def is_valid(self) -> Any:
        """The constructor's checks again, for traced numbers."""
        return True

    def patience(self, state: Any) -> Any:
        """How many idle steps show that rounding has stopped it. None if they never do."""
        return None

    def polishes(self, state: Any) -> Any:
        """Whether it has a further point to try once the solve is over."""
        return False

    def init(self, problem: P, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        """The first iterate and the first state."""
        return first, None

    @abc.abstractmethod
    def ask(self, problem: P, current: Iterate, state: Any, context: Context) -> Proposal:
        """The next point."""

    def tell(self, problem: P, old: Iterate, proposal: Proposal, new: Iterate) -> Outcome:
        """Takes in the proposal's score."""
        return Outcome(new, proposal.state, proposal.stepsize, proposal.ending)


def ending_after(status: Any, moved: Any) -> Array:
    """How a step with this status ends the solve. One that worked but did not move is rounding."""
    worked = jnp.where(moved, RUNNING, Status.PRECISION_LIMIT)
    return jnp.where(status == Status.SUCCESS, worked, status).astype(jnp.int32)


def has_moved(old: list[Point], new: list[Point]) -> Array:
    moved = jnp.zeros((), bool)
    for before, after in zip(old, new, strict=True):
        moved |= jnp.any(before.x != after.x if before.u is None else before.u != after.u)
    return moved
