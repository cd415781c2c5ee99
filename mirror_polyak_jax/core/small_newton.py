"""Damped Newton for convex functions of a handful of variables."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.line_search import MOST_TRIALS, judge
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import select


class Local(NamedTuple):
    """The function near one point: its value, that value's rounding, and its Newton step."""

    value: Array
    noise: Array
    gradient: Array
    step: Array
    settled: Array


class _Search(NamedTuple):
    point: Array
    local: Local
    length: Array
    goal: Array
    rounds: Array
    trials: Array
    done: Array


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
        lower, shorter = judge(length, slope, new.value - old.value, new_slope, old.noise)
        first = search.trials == 0
        accept = first | lower

        decrement = -jnp.sum(new.gradient * new.step)
        goal = jnp.where(first, reduction * decrement, search.goal)
        taken = search.rounds + (accept & ~first).astype(jnp.int32)
        finished = accept & (new.settled | ~(decrement > goal) | (taken >= rounds))
        return _Search(
            jnp.where(accept, point, search.point),
            select(accept, new, old),
            jnp.where(accept, 1, shorter),
            goal,
            taken,
            search.trials + 1,
            finished | (search.trials >= MOST_TRIALS),
        )

    scalar, count = jnp.zeros((), zero.dtype), jnp.zeros((), jnp.int32)
    nothing = Local(scalar, scalar, zero, zero, jnp.zeros((), bool))
    start = _Search(zero, nothing, scalar, scalar, count, count, ~active)
    found = packed_while_loop(lambda search: ~search.done, attempt, start)
    return found.point, found.local
