"""Damped Newton for convex functions of a handful of variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, select
from mirror_polyak_jax.core.rounding import epsilon

_MAX_TRIALS = 80
# Armijo's constant: the share of the promised decrease that a step must deliver.
_SUFFICIENT_DECREASE = 1e-4
# The range of factors by which a rejected step shrinks, and the factor after an overflow.
_SHRINK = (0.1, 0.5)
_SHRINK_ON_OVERFLOW = 0.01
# Newton from the far side is followed if it keeps a share of the step in this range.
_BACKTRACK = (1e-9, 0.7)


class Local(NamedTuple):
    """The function near one point: its value, that value's rounding, and its Newton step."""

    value: Array
    noise: Array
    gradient: Array
    step: Array
    settled: Array
    hessian: Array | None = None


class _Search(NamedTuple):
    point: Array
    local: Local
    length: Array
    goal: Array
    rounds: Array
    trials: Array
    done: Array


def solve_semidefinite(matrix: Array, rhs: Array) -> Array:
    """Unrolled elimination. A variable that depends on earlier ones gets 0."""
    size = len(rhs)
    rows = [[matrix[i, j] for j in range(size)] + [rhs[i]] for i in range(size)]
    inverses = []
    for i in range(size):
        independent = rows[i][i] > rounding.SIGNIFICANT * epsilon(rhs) * matrix[i, i]
        inverses.append(divide(1, jnp.where(independent, rows[i][i], 0)))
        for k in range(i + 1, size):
            factor = rows[i][k] * inverses[i]
            rows[k] = [
                entry - factor * above for entry, above in zip(rows[k], rows[i], strict=True)
            ]
    solution: dict[int, Array] = {}
    for i in reversed(range(size)):
        solution[i] = (rows[i][size] - sum(rows[i][j] * x for j, x in solution.items())) * inverses[
            i
        ]
    return jnp.stack([solution[i] for i in range(size)])


def damped_newton(
    model: Callable[[Array], Local], zero: Array, active: Array, *, reduction: float, rounds: int
) -> tuple[Array, Local]:
    """Descends from ``zero``, and never accepts a point that is higher beyond rounding.

    It ends when the model is settled, when the Newton decrement has fallen to ``reduction`` times
    the first one, or after ``rounds`` steps. The first trial evaluates the start, so that the
    model is compiled once.
    """

    def attempt(search: _Search) -> _Search:
        old, length = search.local, search.length
        point = search.point + length * old.step
        new = model(point)
        slope, new_slope = jnp.sum(old.gradient * old.step), jnp.sum(new.gradient * old.step)
        rise = new.value - old.value
        # Near the optimum the values differ by rounding only, and the slopes must decide.
        lower = (new_slope <= 0) | (rise <= _SUFFICIENT_DECREASE * length * slope)
        lower |= (rise <= old.noise) & (new_slope <= -slope / 2)
        first = search.trials == 0
        accept = first | (lower & jnp.isfinite(rise))

        decrement = -jnp.sum(new.gradient * new.step)
        goal = jnp.where(first, reduction * decrement, search.goal)
        taken = search.rounds + (accept & ~first).astype(jnp.int32)
        interpolated = divide(-slope * length / 2, rise - length * slope)
        shrink = jnp.where(
            jnp.isfinite(rise), jnp.clip(interpolated, *_SHRINK), _SHRINK_ON_OVERFLOW
        )
        if new.hessian is not None:
            # Newton from the far side lands past a kink, where the next Hessian can see it.
            bend = jnp.sum(new.hessian * old.step[:, None] * old.step[None, :])
            back = 1 - divide(new_slope, bend * length, 1)
            shrink = jnp.where((back > _BACKTRACK[0]) & (back < _BACKTRACK[1]), back, shrink)
        finished = accept & (new.settled | ~(decrement > goal) | (taken >= rounds))
        return _Search(
            jnp.where(accept, point, search.point),
            select(accept, new._replace(hessian=None), old),
            jnp.where(accept, 1, shrink * length),
            goal,
            taken,
            search.trials + 1,
            finished | (search.trials >= _MAX_TRIALS),
        )

    scalar, count = jnp.zeros((), zero.dtype), jnp.zeros((), jnp.int32)
    nothing = Local(scalar, scalar, zero, zero, jnp.zeros((), bool))
    start = _Search(zero, nothing, scalar, scalar, count, count, ~active)
    found = packed_while_loop(lambda search: ~search.done, attempt, start)
    return found.point, found.local
