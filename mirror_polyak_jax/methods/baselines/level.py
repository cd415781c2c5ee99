"""Brannlund's path-based level method."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.certificates.base import Iterate
from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import all_of, select
from mirror_polyak_jax.methods.base import (
    Assess,
    Context,
    Method,
    Outcome,
    Proposal,
    ending_after,
    has_moved,
)
from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.status import RUNNING, Status
from mirror_polyak_jax.step.projection import project_onto_cut

# How many deltas above the first value an iterate must be to count as lost.
_FAR = 100


class LevelState(NamedTuple):
    record: Iterate
    group_record: Array
    delta: Array
    path: Array
    first_value: Array


class Level(Method):
    """Mirror Polyak aimed at an estimate of the optimal value, for when none is known.

    It aims at the record value at the start of the current group of steps, minus ``delta``. A
    new group starts when the value has dropped by ``delta / 2``; or, with ``delta`` halved, when
    the group's path is longer than ``radius``. A step's length is ``sqrt(stepsize * (value -
    level))``: the distance moved, for an unconstrained Euclidean map.

    A level that is too low can throw the iterate against a boundary, from which it would only
    creep back. So with a constraint or a map that is not quadratic, halving ``delta`` also returns
    to the record point. With any map, so does a level that the gradient proves out of reach, a
    step that leaves the objective's domain, or a halving over ``100 delta`` above ``f(x0)``.

    There is no certificate: ``gap`` is infinite unless ``minimize`` is given a lower bound as
    ``f_min``, below which it then never aims. In ``solve`` it runs on the primal alone.

    Args:
        delta: An estimate of ``f(x0) - f*``. It never grows, so err on the large side.
        radius: An estimate of the distance from ``x0`` to the optimum, ``sqrt(2 D(x*, x0))``.

    >>> fun = lambda x: jnp.sum((x - 1) ** 2) + 5
    >>> solve = jax.jit(lambda x0: mp.minimize(fun, x0, method=mp.Level(1.0, 1.0), max_steps=99))
    >>> round(float(solve(jnp.zeros(2)).value), 1)
    5.0

    Reference: Goffin and Kiwiel, "Convergence of a simple subgradient level method",
    Mathematical Programming 85, 1999.
    """

    def __init__(self, delta: ArrayLike = 1.0, radius: ArrayLike = 1.0) -> None:
        self.delta = checks.positive("delta", delta)
        self.radius = checks.positive("radius", radius)

    def is_valid(self) -> Any:
        return checks.is_positive(self.delta) & checks.is_positive(self.radius)

    def formulate(self, problem: AbstractProblem) -> AbstractProblem:
        return problem.primal()

    def init(self, problem: AbstractProblem, first: Iterate, assess: Assess) -> tuple[Iterate, Any]:
        value = first.score.value
        delta = jnp.minimum(jnp.asarray(self.delta, value.dtype), first.score.excess)
        return first, LevelState(first, value, delta, jnp.zeros_like(value), value)

    def ask(
        self, problem: AbstractProblem, current: Iterate, state: Any, context: Context
    ) -> Proposal:
        excess = (current.score.value - state.group_record) + state.delta
        step = project_onto_cut(problem.maps, current.points, current.gradients, excess)
        path = state.path + jnp.sqrt(step.stepsize) * jnp.sqrt(excess)
        return Proposal(
            step.points, state._replace(path=path), step.stepsize, ending_after(step.status, True)
        )

    def tell(
        self, problem: AbstractProblem, old: Iterate, proposal: Proposal, new: Iterate
    ) -> Outcome:
        _, (record, group_record, delta, path, first_value), stepsize, status = proposal
        stepped = status == RUNNING
        refused = (status == Status.F_MIN_UNREACHABLE) | (stepped & ~_is_usable(new))
        record = select(~refused & (new.score.value < record.score.value), new, record)

        descended = ~refused & (group_record - new.score.value >= delta / 2)
        wandered = ~descended & (path > jnp.asarray(self.radius, path.dtype))
        halved = refused | wandered
        regrouped = descended | halved
        # Each step of a long walk back would halve delta, until nothing was left of it.
        lost = wandered & (new.score.value - first_value > _FAR * delta)
        returned = refused | lost if all(m.moves_straight for m in problem.maps) else halved
        delta = jnp.where(halved, delta / 2, delta)
        state = LevelState(
            record,
            jnp.where(regrouped, record.score.value, group_record),
            jnp.where(regrouped, jnp.minimum(delta, record.score.excess), delta),
            jnp.where(regrouped, 0, path),
            first_value,
        )

        spent = delta <= record.score.noise / rounding.FORMULA
        stalled = spent | (~refused & ~has_moved(old.points, new.points))
        status = ending_after(jnp.where(refused | stepped, Status.SUCCESS, status), ~stalled)
        return Outcome(
            select(returned, record, new), state, jnp.where(refused, 0, stepsize), status
        )


def _is_usable(iterate: Iterate) -> Array:
    return all_of(jnp.all(jnp.isfinite(a)) for a in (iterate.score.value, *iterate.gradients))
