"""The tolerance: how small the gap has to be.

An explicit ``rtol`` or ``atol`` asks for ``gap <= atol + rtol * |value|``. A far start or a large
constant in the objective lets a useless point meet that. So by default the gap must also be at most
``rtol`` times a *scale*, the change in the objective when ``x`` changes by its own size. Then ``x``
is accurate to about ``sqrt(rtol)``. Where the certificate knows no scale, it is the secant's: if
the gap was ``g`` at a relative distance ``d`` from here, the scale is ``g / d^2``.

On an unbounded set no gap need ever be finite. The method's estimate of it then counts too, but
must be smaller by a further factor ``sqrt(rtol)``, since it proves nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Certificate, Iterate, Score
from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide, largest_entry, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS, Options
from mirror_polyak_jax.solvers.pace import Pace
from mirror_polyak_jax.solvers.records import Records
from mirror_polyak_jax.status import RUNNING, Status

# The secant reaches back to where the gap was at least this many times larger.
_SECANT_SPAN = 10
# It follows the direction of fastest progress, and so understates the distance left.
_SAFETY = 8
# A bound that the user gave may be too low once the gap has not halved for this many steps.
_PATIENCE = 100


class _Anchor(NamedTuple):
    variables: Any
    gap: Array


class Settling(NamedTuple):
    """The evidence on whether ``x`` has settled.

    Attributes:
        fine: The gap at which ``x`` is accurate to ``sqrt(rtol)``.
        scale: The change in the objective when ``x`` changes by its own size.
        highest: The highest value seen.
        at_zero: Whether ``x`` is as good as 0, and goes on only in case it is merely small.
        estimate: The method's lowest estimate of the gap, where no proof is expected.
        anchors: The far end of the secant, and its successor.
    """

    fine: Array
    scale: Array
    highest: Array
    at_zero: Array
    estimate: Array
    anchors: tuple[_Anchor, _Anchor] | None


class StoppingRule:
    """``first`` is the problem's own start."""

    def __init__(self, certificate: Certificate, options: Options, first: Records) -> None:
        self.certificate, self.options, self.first = certificate, options, first
        self.rtol = jnp.asarray(options.rtol, first.best.score.value.dtype)

    def start(self, iterate: Iterate, records: Records) -> Settling:
        scale, zero = self.certificate.scale(iterate), jnp.zeros_like(self.rtol)
        anchors = (_anchor(self.first), _anchor(self.first)) if scale is None else None
        settling = Settling(zero, zero, zero - jnp.inf, zero > 0, zero + jnp.inf, anchors)
        settling = self.update(settling, iterate, records, jnp.ones((), bool))
        if anchors is None:
            return settling
        # There is no secant yet, but a warm start may show by itself that it is close.
        close = _SAFETY * self.certificate.distance(iterate) <= self._accuracy(records)[0]
        return settling._replace(fine=jnp.where(close, jnp.inf, settling.fine))

    def update(
        self, old: Settling, iterate: Iterate, records: Records, improved: Array
    ) -> Settling:
        anchors, at_zero = old.anchors, old.at_zero
        if anchors is None:
            scale = self.certificate.scale(iterate)
            assert scale is not None
            scale = jnp.where(jnp.isfinite(scale), scale, 0)
            fine, scale = select(improved, (self.rtol * scale, scale), (old.fine, old.scale))
        else:
            here = _anchor(records, old.estimate)
            anchors = select(_SECANT_SPAN * here.gap <= anchors[1].gap, (anchors[1], here), anchors)
            accuracy, size, at_zero = self._accuracy(records)
            fine, scale = (_by_secant(anchors[0], here, d) for d in (accuracy / _SAFETY, size))
        value = iterate.score.value
        highest = jnp.where(jnp.isfinite(value), jnp.maximum(old.highest, value), old.highest)
        return Settling(fine, scale, highest, at_zero, old.estimate, anchors)

    def nominal(self, score: Score) -> Array:
        """``atol + rtol * |value|``."""
        if self.options.atol is None:
            return self.relative(score, self.rtol)
        return jnp.asarray(self.options.atol, self.rtol.dtype) + self.rtol * jnp.abs(score.value)

    def relative(self, score: Score, rtol: Any, settling: Settling | None = None) -> Array:
        """``rtol * |value|`` and the default ``atol``, or given ``settling``, the final one."""
        first, rtol = self.first.best.score, jnp.asarray(rtol, self.rtol.dtype)
        if settling is None:
            atol = self.certificate.default_atol(score, first, rtol)
        else:
            spread = jnp.maximum(settling.highest - score.value, 0)
            atol = self.certificate.final_atol(score, first, rtol, settling.scale, spread)
        return atol + rtol * jnp.abs(score.value)

    def tolerance(
        self, score: Score, settling: Settling, pace: Pace, steps: Array, ending: Array
    ) -> Array:
        """The gap that counts as success. ``ending`` is how the solve ends with a larger one."""
        floor = score.resolution + score.excess_noise
        usual = jnp.minimum(self.nominal(score), jnp.maximum(settling.fine, floor))
        # A solve that has slowed down or ended settles for half as many digits of x.
        slow = pace.has_slowed(_PATIENCE, steps)
        slow &= self.certificate.is_on_trust
        slow |= (steps >= DEFAULT_MAX_STEPS) | (ending != RUNNING)
        # And for the rounding of a whole sum, where a fast one may go on to the last bit.
        floor = score.resolution + rounding.SUM * score.excess_noise
        rough = jnp.maximum(jnp.sqrt(self.rtol) * settling.scale, floor)
        # If rounding ended it, x is as good as it can be. A far start still has no say.
        rounded = (ending == Status.PRECISION_LIMIT) | (ending == Status.ZERO_GRADIENT)
        size = jnp.minimum(jnp.abs(score.value), self.certificate.typical_value)
        rough += jnp.where(rounded, self.relative(score, 0) + self.rtol * size, 0)
        rough = jnp.minimum(self.relative(score, self.rtol, settling), rough)
        default = jnp.where(slow, jnp.maximum(usual, rough), usual)
        return jnp.where(self.options.is_default, default, self.nominal(score))

    def is_stationary(self, score: Score, settling: Settling, ending: Array) -> Array:
        """Whether the method's estimate is small enough to stop without a proof."""
        score = score._replace(gap=settling.estimate)
        nominal = self.nominal(score)
        strict = jnp.minimum(nominal, settling.fine)
        strict *= jnp.where(self.options.is_default, jnp.sqrt(self.rtol), 1)
        # An optimal value of 0 has no relative accuracy, so there a settled x has to do.
        settled = jnp.minimum(self.relative(score, self.rtol, settling), settling.fine)
        last = jnp.maximum(nominal, settled) if self.options.atol is None else nominal
        allowed = jnp.where(ending == Status.PRECISION_LIMIT, last, strict)
        may_stop = (ending == RUNNING) & ~jnp.asarray(self.certificate.expects_proof)
        sound = may_stop | (ending == Status.PRECISION_LIMIT)
        return sound & (settling.estimate <= allowed) & (settling.estimate < jnp.inf)

    def _accuracy(self, records: Records) -> tuple[Array, Array, Array]:
        """The distance that counts as settled, the size of ``x``, and ``at_zero``."""
        size, digits = largest_entry(_anchor(records).variables), jnp.sqrt(self.rtol)
        # A minimiser at 0 has no size, and one far from 0 may owe its size to a shift.
        unit = jnp.minimum(largest_entry(_anchor(self.first).variables), 1)
        accuracy = jnp.maximum(digits * jnp.minimum(size, 1), epsilon(size) * unit)
        return accuracy, jnp.maximum(size, unit), size <= digits * unit


def _by_secant(far: _Anchor, here: _Anchor, accuracy: Array) -> Array:
    distance = largest_entry(jax.tree.map(jnp.subtract, here.variables, far.variables))
    spans = jnp.isfinite(far.gap) & (far.gap > 0) & (_SECANT_SPAN * here.gap <= far.gap)
    return jnp.where(spans, far.gap * divide(accuracy, distance, jnp.inf) ** 2, 0)


def _anchor(records: Records, estimate: Any = jnp.inf) -> _Anchor:
    gap = jnp.where(records.score.is_finite, jnp.minimum(records.score.gap, estimate), jnp.inf)
    return _Anchor((records.best.variables, records.bound.variables), gap)
