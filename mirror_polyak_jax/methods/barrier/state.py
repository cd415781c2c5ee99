"""What the interior-point method carries from step to step."""

from typing import Any, NamedTuple

from jax import Array

from mirror_polyak_jax.interior.step import Direction
from mirror_polyak_jax.methods.barrier.leaves import Variables
from mirror_polyak_jax.methods.barrier.newton import Damping, NewtonModel
from mirror_polyak_jax.methods.barrier.start import Start


class BarrierState(NamedTuple):
    """A point, and what the steps to it have shown. What a problem cannot need is None.

    Attributes:
        guess: With no rows, the Newton system's ``Guess``.
        warm_steps: How many active-set steps of a warm start are left, or -1 if they failed.
        decrement: What the last step promised.
        evidence: With no rows, the ``Evidence`` of how far the minimum is.
        phase: With rows, the ``Phase``.
        polish: With rows, the ``Polish``, if all cones have an active set.
    """

    at: Variables
    start: Start
    damping: Damping | None
    guess: Any
    warm_steps: Array
    decrement: Array
    patience: Array
    evidence: Any = None
    phase: Any = None
    polish: Any = None


class Step(NamedTuple):
    """A step that has been taken.

    Attributes:
        diagonal: The Hessian's.
        share: What the line search left of it.
        is_first: Whether it began at a cold start.
        is_whole: Whether it was one on the active set.
        is_sizing: Whether it only served to size a new start.
    """

    model: NewtonModel
    direction: Direction
    diagonal: Array
    share: Array
    is_first: Array
    is_whole: Array
    is_sizing: Array
    is_sound: Array
