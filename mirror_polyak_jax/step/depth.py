"""How deep to cut when the loss is noisy and its minimum unknown.

Steps onto cuts of depth ``d`` keep a noisy quadratic about ``d / 4`` above its minimum. So ``d``
acts as a temperature: it starts as high as the problem allows, and falls to zero over the run.
The constants were measured with ``benchmarks/minibatch.py``, whose page says on which problems.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding

# Nothing is known of the problem's scale, so the first step is tiny and the depth grows from there.
FIRST_STEPSIZE = 1e-6
# A change of the loss counts as at most this many times the noise, so an outlier does little harm.
_LARGEST_CHANGE = 30.0
# The depth exceeds the noise by at most this many times the gain. Small batches have more noise
# than there is to gain, and steps that long would raise the noise that sizes them.
_GAINS = 2.0
# The depth is at least what about this many steps have just gained, so that it can grow where all
# batches have the same loss.
_RECENT_STEPS = 20
# Beyond this many times the height above f_min, the steps alone would keep the loss up.
_HEIGHTS = 4.0
# Averages span this share of the steps that remain, so the start is forgotten by the end.
_SPAN, _FEWEST_BATCHES = 1 / 8, 20
# The first limit on a typical step in logarithms, times the fourth root of the number of steps.
_LOG_STEP = 4.0


class Tuning(NamedTuple):
    """The constants that depend on the geometry.

    Attributes:
        cut_weight: The weight of a new batch in the average cut.
        noises: The depth in units of the noise, times the root of the number of steps.
        power: The depth falls as this power of the share of the steps that remain.
    """

    cut_weight: float
    noises: float
    power: float


# A geometry that suits its problem leaves it well conditioned, so that it gains more from short
# steps than from long ones. Its gradients also go stale sooner, as near the edge of a domain.
FLAT, CURVED = Tuning(0.15, 400.0, 2.5), Tuning(0.35, 100.0, 3.0)


class Losses(NamedTuple):
    """What the batches so far say about the loss, as in ``StochasticMirrorPolyakState``."""

    value: Array
    noise: Array
    height: Array
    descent: Array
    gain: Array
    recent_gain: Array


def blend(mean: Array, sample: Array, weight: Array | float) -> Array:
    # In this form a weight of 1 forgets the mean exactly, however large it was.
    return (1 - weight) * mean + weight * sample


class Depth:
    """The rule for the depth at one step of a run of ``total`` steps."""

    def __init__(self, tuning: Tuning, f_min: Array | None, remaining: Array, total: Array) -> None:
        self.f_min, self.span = f_min, jnp.maximum(_SPAN * remaining, _FEWEST_BATCHES)
        self.noises = tuning.noises / jnp.sqrt(total)
        self.decay = (jnp.maximum(remaining, 0) / total) ** tuning.power
        self.log_step = self.decay * _LOG_STEP / total**0.25

    def observe(
        self, old: Losses, value: Array, *, progress: Array, slope: Array, samples: Array
    ) -> Losses:
        """Adds a batch.

        Args:
            old: The record so far.
            value: The batch's loss.
            progress: What the last step gained, according to the batch's gradient.
            slope: The squared norm of that gradient in the metric.
            samples: The number of batches, with this one.
        """
        weight = 1 / jnp.minimum(self.span, samples.astype(value.dtype))
        # Without this floor, steps too short to change a rounded loss would stay that short.
        least = rounding.OPERATION * rounding.epsilon(value) * jnp.abs(value)
        change = jnp.clip(jnp.abs(value - old.value), least, _LARGEST_CHANGE * old.noise)
        started = (samples > 1) & (old.noise > 0)
        noise = jnp.where(started, blend(old.noise, change, weight), FIRST_STEPSIZE * slope)
        height = old.height if self.f_min is None else blend(old.height, value - self.f_min, weight)
        descent = old.descent + progress
        recent_gain = jnp.maximum((1 - 1 / _RECENT_STEPS) * old.recent_gain + progress, 0)
        return Losses(value, noise, height, descent, jnp.maximum(old.gain, descent), recent_gain)

    def __call__(self, losses: Losses) -> Array:
        """By how much the step may lower the average cut."""
        most = losses.noise + _GAINS * losses.gain
        depth = jnp.clip(self.noises * losses.noise, losses.recent_gain, most)
        if self.f_min is not None:
            depth = jnp.clip(_HEIGHTS * losses.height, 0, depth)
        return self.decay * depth
