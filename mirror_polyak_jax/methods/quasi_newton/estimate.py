"""How far above the minimum a point seems to be, from gradients alone.

It is the greatest of three guesses, none of which depends on any variable's units or origin. Each
is there for a way in which L-BFGS can all but stop far from the minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide, dot
from mirror_polyak_jax.methods.quasi_newton.face import Face

# One step may gain little by chance, so this many must agree.
_AGREEING = 3


class Evidence(NamedTuple):
    """What the trials so far have shown.

    Attributes:
        steps: How many were accepted.
        gain: What the last of those promised before it was cut, times their number.
        largest: The largest such gain of a step as it was taken.
        rates: The ratio of step to slope in each entry, as of the last long trial.
        recent: The last few guesses.
    """

    steps: Array
    gain: Array
    largest: Array
    rates: Array
    recent: Array

    @staticmethod
    def none(rates: Array) -> "Evidence":
        zero = jnp.zeros((), rates.dtype)
        return Evidence(zero, zero, zero, rates, jnp.full(_AGREEING, zero + jnp.inf))

    @property
    def estimate(self) -> Array:
        return jnp.max(self.recent)

    def after(
        self, promise: Array, length: Array, accepted: Array, face: Face, rates: Array, long: Array
    ) -> "Evidence":
        """A trial from ``face``. Its ``rates`` are kept if it is long, scaled up as its gain is."""
        steps, slope = self.steps + accepted.astype(promise.dtype), face.slope
        gain = promise * jnp.maximum(steps, 1)
        modelled = dot(slope, jnp.where(face.metric > 0, rates, 0) * slope)
        rates *= jnp.maximum(divide(gain, modelled, 1), steps)
        rates = jnp.where((gain > long) & (accepted | (steps == 0)), rates, self.rates)
        largest = jnp.maximum(self.largest, jnp.where(accepted, gain, 0))
        gain = jnp.where(accepted, gain / length, self.gain)
        return Evidence(steps, gain, largest, rates, self.recent)

    def at(self, x: Array, face: Face, curvature: Array, is_last: Array) -> "Evidence":
        """With the guess for a point. ``curvature`` is at most the Hessian's diagonal."""
        slope = face.slope
        size, room = jnp.abs(slope), jnp.where(slope > 0, x - face.lower, face.upper - x)
        # A variable in tiny units hardly moves. It can gain no more than this by itself.
        reach = jnp.minimum(room, divide(size, curvature, jnp.inf))
        alone = jnp.max(jnp.where(size > 0, size * reach, 0))
        # At a kink the steps shrink, and the slopes do not.
        guess = jnp.maximum(alone, dot(size, jnp.minimum(room, size * self.rates)))
        guess = jnp.where(guess == guess, guess, jnp.inf)
        # On bad conditioning the error falls as a power of the steps, and is about the gain.
        recent = jnp.concatenate([jnp.maximum(guess, self.gain)[None], self.recent[:-1]])
        return self._replace(recent=jnp.where(is_last, guess, recent))
