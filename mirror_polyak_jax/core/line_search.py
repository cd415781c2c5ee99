"""The line search that every Newton method here uses: one test, and two loops around it.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, sections 3.1 and 3.5.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide, select

T = TypeVar("T")

# Armijo's constant: the share of the promised decrease that a step must deliver.
SUFFICIENT_DECREASE = 1e-4
# A rejected length is multiplied by a factor in this range, and by the least after an overflow.
_SHRINK = (0.05, 0.6)
MOST_TRIALS = 60
# Wolfe's constant, and how many further trials may seek it, in case the slope jumps.
_FLAT, _MOST_BISECTIONS = 0.5, 15


def judge(t: Array, first: Array, rise: Array, slope: Array, noise: Array) -> tuple[Array, Array]:
    """Whether a step of length ``t`` lowers a convex function enough, and else the next length.

    Args:
        t: The length.
        first: The slope along the direction, at the start.
        rise: The change in the value.
        slope: The slope at the end.
        noise: The rounding error of ``rise``.
    """
    accepted = (slope <= 0) | (rise + noise <= SUFFICIENT_DECREASE * t * first)
    # Near the optimum the rise is only rounding, and the slopes must decide. Convexity caps the
    # rise at t * slope, so a larger one is rounding too, of terms that cancel inside the function.
    rounded = (jnp.abs(rise) <= noise) | (rise > t * slope)
    accepted |= rounded & (slope <= -first / 2)
    # The least of the parabola through both slopes, or through the first and the rise.
    factor = jnp.where(
        rounded, divide(-first, slope - first), divide(-first * t / 2, rise - t * first)
    )
    finite = jnp.isfinite(rise + slope)
    return accepted & finite, t * jnp.clip(jnp.where(finite, factor, 0), *_SHRINK)


def backtrack(
    attempt: Callable[[Array], tuple[Array, Array, T]], start: T, active: Array, dtype: Any
) -> tuple[Array, T]:
    """The first length from 1 down that is accepted, and its point. If none is, 0 and ``start``.

    ``attempt(t)`` says whether it accepts ``t``, and gives the next length and the point.
    """

    def step(carry: tuple[Array, Array, T, Array]) -> tuple[Array, Array, T, Array]:
        accepted, shorter, point = attempt(carry[1])
        return accepted, jnp.where(accepted, carry[1], shorter), point, carry[3] + 1

    first = jnp.zeros((), bool), jnp.ones((), dtype), start, jnp.zeros((), jnp.int32)
    accepted, t, point, _ = packed_while_loop(
        lambda carry: active & ~carry[0] & (carry[3] < MOST_TRIALS), step, first
    )
    return jnp.where(accepted, t, 0), select(accepted, point, start)


def wolfe_search(
    attempt: Callable[[Array], tuple[Array, Array, Array]], active: Array, dtype: Any
) -> Array:
    """1 if that is accepted and not far past the minimum. Else a length near the minimum, or 0.

    A function that is nearly straight between sharp bends has its minimum in a bend, and only there
    does the Hessian show it. ``attempt(t)`` says whether it accepts ``t``, and gives the next
    length and the slope, over the size of the first.
    """

    def step(carry: Any) -> Any:
        t, low, high, best, _, trials, bisections = carry
        accepted, shorter, slope = attempt(t)
        done = accepted & (slope <= _FLAT) & ((trials == 0) | (slope >= -_FLAT))
        low, high = select(accepted & (slope < 0), (t, high), (low, t))
        best, bisections = jnp.where(accepted, t, best), bisections + (best > 0).astype(jnp.int32)
        t = jnp.where(accepted | (low > 0), (low + high) / 2, shorter)
        goes_on = ~done & (trials < MOST_TRIALS) & (bisections < _MOST_BISECTIONS)
        return t, low, high, best, goes_on, trials + 1, bisections

    one, count = jnp.ones((), dtype), jnp.zeros((), jnp.int32)
    first = one, 0 * one, one, 0 * one, active, count, count
    return packed_while_loop(lambda carry: carry[4], step, first)[3]
