"""How deep to cut when the loss is noisy and its minimum unknown.

Steps onto cuts of depth ``d`` keep a noisy quadratic about ``d / 4`` above its minimum. So ``d``
acts as a temperature: it is as high as the problem allows, and falls over the run.

It is read from the gradients and the parameters. The loss's own changes from batch to batch are
no guide: those of a surrogate are zero, and those of noisy targets dwarf all there is to gain.
The constants were measured with ``benchmarks/minibatch.py``, whose page says on which problems.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Parameters that start at zero have no size yet. The least step takes them to be this small, and
# the longest allows for their being this large.
_SMALL, _ORDINARY = 0.01, 0.3
# The least steps are those of a random walk that would cover this many sizes in the run. They
# leave a plateau, where there is no gain to go by.
_WALK = 3.0
# They grow over this many batches, since the first rates rest on few gradients.
_WARM_UP = 20
# The recent gain spans this many steps, and counts by what it exceeds this many standard errors.
_RECENT_STEPS, _ERRORS = 50, 2.5
# The depth is at least this many times that, so the steps reach a far minimum in few updates.
_RECENT_GAINS = 6.0
# Beyond this many times the height above f_min, the steps alone would keep the loss up.
_HEIGHTS = 4.0
# The height spans this share of the steps that remain, so the start is forgotten by the end.
_SPAN, _FEWEST_BATCHES = 1 / 8, 20
# The first limit on a typical step in logarithms, times the fourth root of the number of steps.
_LOG_STEP = 4.0
# The depth falls as a power of the share of the steps that remain: log10 of their number, within
# these. A long run can afford a cold end, where rare batches average out. A short one must travel.
_POWERS = 2, 3
# A run with no end acts as if it were half done, after a start of this many steps.
_SHORTEST_RUN = 100
# Its depth falls as this over the cube root of that length. The mean of its parameters does the
# rest of the cooling.
_OPEN_ENDED = 2.0


class Horizon(NamedTuple):
    """Where a step stands in its run.

    Attributes:
        total: The number of steps that the run is taken to have.
        left: The share of them that remains, or 1 if the run has no end.
        cooling: A factor on the depth that stands in for that share in a run with no end.
    """

    total: Array
    left: Array
    cooling: Array | float


def horizon_at(count: Array, total: Array | None) -> Horizon:
    if total is not None:
        return Horizon(total, jnp.maximum(total - count, 0) / total, 1.0)
    total = 2 * count + _SHORTEST_RUN
    return Horizon(total, jnp.ones_like(total), _OPEN_ENDED / jnp.cbrt(total))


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
    """The rule for the depth at one step of a run."""

    def __init__(self, f_min: Array | None, horizon: Horizon, samples: Array) -> None:
        self.f_min, self.horizon, self.samples = f_min, horizon, samples
        self.decay = horizon.left ** jnp.clip(jnp.log10(horizon.total), *_POWERS)
        self.log_step = self.decay * horizon.cooling * _LOG_STEP / horizon.total**0.25

    def observe(self, old: Losses, value: Array, progress: Array) -> Losses:
        """Adds a batch, whose gradient says that the last step gained ``progress``."""
        span = jnp.maximum(_SPAN * self.horizon.left * self.horizon.total, _FEWEST_BATCHES)
        weight = 1 / jnp.minimum(span, self.samples)
        height = old.height if self.f_min is None else blend(old.height, value - self.f_min, weight)
        descent, kept = old.descent + progress, 1 - 1 / _RECENT_STEPS
        recent_gain = jnp.maximum(kept * old.recent_gain + progress, 0)
        noise = jnp.hypot(kept * old.noise, progress)
        return Losses(value, noise, height, descent, jnp.maximum(old.gain, descent), recent_gain)

    def __call__(self, losses: Losses, slope: Array, size: Array) -> Array:
        """By how much the step may lower the average cut. A step of 1 lowers it by ``slope``."""
        total, warmth = self.horizon.total, jnp.minimum(self.samples / _WARM_UP, 1)
        least = warmth * _WALK * jnp.maximum(size, _SMALL) / jnp.sqrt(total)
        # Longer steps would wander off under noise, until a softmax or a tanh saturates.
        most = (size + _ORDINARY) / total**0.25
        # Noise that cost more than all that was gained would leave the run worse than its start.
        depth = self.horizon.cooling * jnp.minimum(least * slope + losses.gain, most * slope)
        depth = jnp.maximum(depth, _RECENT_GAINS * (losses.recent_gain - _ERRORS * losses.noise))
        if self.f_min is not None:
            depth = jnp.clip(_HEIGHTS * losses.height, 0, depth)
        return self.decay * depth
