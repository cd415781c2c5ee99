"""The safeguarded scalar root-finder behind the step size."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.loops import packed_while_loop
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.rounding import epsilon

# Enough to cross the whole exponent range and then bisect to the last bit, twice over.
_MAX_EVALUATIONS = 200
# The first factor by which a trial may move. It is squared whenever it holds a move back.
_FIRST_STRIDE = 16
# Inside a bracket, Newton's moves must shrink this fast to be preferred to bisection.
_CONTRACTION = 0.7
# Newton's error is the square of its move times a curvature, for which this leaves room.
_CURVATURE = 256
# The first trial stays this share of the way to a pole.
_SHORT_OF_POLE = 0.75


class _Search(NamedTuple):
    trial: Array
    lower: Array
    upper: Array
    stride: Array
    last_move: Array
    evaluations: Array
    done: Array


def find_root(
    function: Callable[[Array], Array],
    target: Array,
    *,
    guess: Array,
    limit: Array,
    cap: Array,
    noise: Array,
    skip: Array,
) -> tuple[Array, Array]:
    """Solves ``function(a) = target > 0`` for a non-decreasing function that starts at (0, 0).

    Newton's method runs on the logarithms of both axes, which is exact for a power law and tames
    exponential growth. A bracket catches what it misses; NaN and overflow count as too far.

    Args:
        function: Defined on ``[0, limit)``.
        target: The value to reach.
        guess: The first trial.
        limit: Where the function has a pole, or infinity.
        cap: The largest answer wanted.
        noise: The absolute rounding error of ``function``.
        skip: Whether to return at once.

    Returns:
        The root (``cap`` if that comes first, infinity if there is none), differentiable
        implicitly, and the number of evaluations.
    """
    eps, info = epsilon(target), jnp.finfo(target.dtype)
    huge, tiny = float(info.max) / _FIRST_STRIDE, float(info.tiny)
    guess, limit, noise, fixed_cap, fixed_target = lax.stop_gradient(
        (guess, limit, noise, cap, target)
    )
    largest = jnp.minimum(fixed_cap, huge)

    def improve(search: _Search) -> _Search:
        a = search.trial
        value, log_slope = jax.jvp(function, (a,), (a,))
        short = jnp.isfinite(value) & (value < fixed_target)
        lower, upper = jnp.where(short, a, search.lower), jnp.where(short, search.upper, a)

        smooth = (value > 0) & (log_slope > 0) & jnp.isfinite(value + log_slope)
        usable = jnp.where(smooth, value, 1)
        move = jnp.log(fixed_target / usable) * (usable / jnp.where(smooth, log_slope, 1))
        bracketed = (lower > 0) & (upper < jnp.inf)
        log_stride = jnp.log(search.stride)
        newton = a * jnp.exp(jnp.clip(move, -log_stride, log_stride))
        inside = smooth & (newton >= lower) & (newton <= upper) & (newton < limit)
        trusted = inside & (~bracketed | (jnp.abs(move) < _CONTRACTION * search.last_move))
        fallback = jnp.where(
            bracketed,
            jnp.sqrt(lower) * jnp.sqrt(jnp.where(bracketed, upper, 1)),
            jnp.where(short, a * search.stride, a / search.stride),
        )
        # Newton's error is the square of its move, unless a pole is as near as the move is long.
        converged = inside & (move**2 <= eps / _CURVATURE * jnp.minimum(1, limit / a - 1))
        # A quotient, because the difference of two tiny values is flushed to zero.
        hit = jnp.abs(value / fixed_target - 1) <= noise / fixed_target + eps
        exhausted = (
            (upper <= lower * (1 + rounding.FORMULA * eps)) | (upper <= tiny) | (lower >= largest)
        )
        exhausted |= search.evaluations + 1 >= _MAX_EVALUATIONS

        trial = jnp.clip(jnp.where(trusted | converged, newton, fallback), tiny, largest)
        # A step that falls short keeps every guarantee, so that is the end to settle for.
        trial = jnp.where(hit, a, jnp.where(exhausted & ~converged, lower, trial))
        widen = ~trusted | (jnp.abs(move) > log_stride)
        return _Search(
            trial,
            lower,
            upper,
            jnp.where(widen, jnp.minimum(search.stride**2, huge**0.25), search.stride),
            jnp.where(bracketed & trusted, jnp.abs(move), jnp.inf),
            search.evaluations + 1,
            hit | converged | exhausted,
        )

    def search(_: Callable[[Array], Array], first: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(first)
        start = _Search(first, zero, limit, zero + _FIRST_STRIDE, zero + jnp.inf, zero, skip)
        found = packed_while_loop(lambda search: ~search.done, improve, start)
        return found.trial, found.evaluations

    first = jnp.clip(jnp.minimum(guess, limit * _SHORT_OF_POLE), tiny, largest)
    root, evaluations = lax.custom_root(
        lambda a: function(a) - target,
        first,
        search,
        lambda linear, y: y * divide(1, linear(jnp.ones_like(first))),
        has_aux=True,
    )
    return jnp.where(root >= largest, cap, root), evaluations
