"""When to stop: once the gap meets the ``Contract`` and, by default, ``x`` is accurate too.

A large constant in the objective lets a useless point meet ``gap <= rtol * |value|``. So by default
the gap must also be at most ``rtol`` times a *scale*: the change in the objective when each entry
of ``x`` changes by its own size, or by 1 if that is less. Then ``x`` is accurate to about
``sqrt(rtol)``. This can only tighten the contract. Where the certificate knows no scale, it is the
secant's: if the gap was ``g`` at a relative distance ``d`` from here, the scale is ``g / d^2``.

On an unbounded set no gap need ever be finite. The method's estimate of it then counts too, but
must be smaller by a further factor ``sqrt(rtol)``, since it proves nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Certificate, Iterate, Score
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
    value: Array


class Settling(NamedTuple):
    """The evidence on whether ``x`` has settled.

    Attributes:
        fine: The gap at which ``x`` is accurate to ``sqrt(rtol)``.
        scale: The change in the objective when ``x`` changes by its own size, or by 1.
        change: The same, but a secant counts only as far as the value fell, not as the bound rose.
        at_zero: Whether ``x`` is as good as 0, and goes on only in case it is merely small.
        estimate: The method's lowest estimate of the gap, where no proof is expected.
        anchors: The far end of the secant, and its successor.
    """

    fine: Array
    scale: Array
    change: Array
    at_zero: Array
    estimate: Array
    anchors: tuple[_Anchor, _Anchor] | None


class StoppingRule:
    """``first`` is the problem's own start."""

    def __init__(self, certificate: Certificate, options: Options, first: Records) -> None:
        self.certificate, self.options, self.first = certificate, options, first
        self.contract, self.rtol = certificate.contract, certificate.contract.rtol

    def start(self, iterate: Iterate, records: Records) -> Settling:
        scale, zero = self.certificate.scale(iterate), jnp.zeros_like(self.rtol)
        anchors = (_anchor(self.first), _anchor(self.first)) if scale is None else None
        settling = Settling(zero, zero, zero, zero > 0, zero + jnp.inf, anchors)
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
            change = scale
        else:
            here = _anchor(records, old.estimate)
            anchors = select(_SECANT_SPAN * here.gap <= anchors[1].gap, (anchors[1], here), anchors)
            accuracy, size, at_zero = self._accuracy(records)
            fine, scale = (_by_secant(anchors[0], here, d) for d in (accuracy / _SAFETY, size))
            fall = jnp.minimum(divide(anchors[0].value - here.value, anchors[0].gap), 1)
            change = jnp.where(
                (fall > 0) & (scale > 0) & (scale < jnp.inf), fall * scale, old.change
            )
        return Settling(fine, scale, change, at_zero, old.estimate, anchors)

    def tolerance(
        self, score: Score, settling: Settling, pace: Pace, steps: Array, ending: Array
    ) -> Array:
        """The gap that counts as success. ``ending`` is how the solve ends with a larger one."""
        is_rounded = (ending == Status.PRECISION_LIMIT) | (ending == Status.ZERO_GRADIENT)
        # A norm has no gradient where it is exactly 0, which only rounding brings about.
        is_rounded |= (ending == Status.NON_FINITE) & self.certificate.is_on_trust
        # The paper's step never says that it is stuck.
        has_stopped = is_rounded | (
            pace.has_slowed(_PATIENCE, steps) & self.certificate.is_on_trust
        )
        rounded = jnp.where(has_stopped, self.certificate.rounding(score, settling.change), 0)
        allowance = self.contract.allowance(
            score.value, score.gap, settling.change, rounded, self.certificate.leeway
        )
        size = jnp.abs(score.value)
        if self.contract.atol is None:
            size = self.certificate.size(score, settling.change)

        # A solve that has slowed down or ended settles for half as many digits of x.
        is_slow = has_stopped | (steps >= DEFAULT_MAX_STEPS) | (ending != RUNNING)
        rough = jnp.sqrt(self.rtol) * settling.scale + allowance
        # If rounding ended it, x is as good as it can be.
        rough += (
            is_rounded.astype(size.dtype)
            * self.rtol
            * jnp.minimum(size, self.certificate.typical_value)
        )
        accurate = jnp.maximum(settling.fine, score.resolution + score.excess_noise)
        accurate = jnp.where(is_slow, jnp.maximum(accurate, rough), accurate)
        accurate = jnp.where(self.options.is_default, accurate, jnp.inf)
        return jnp.minimum(self.contract.asked(size) + allowance, accurate)

    def is_stationary(self, score: Score, settling: Settling, ending: Array) -> Array:
        """Whether the method's estimate is small enough to stop without a proof."""
        estimate, is_rounded = settling.estimate, ending == Status.PRECISION_LIMIT
        # An estimate leaves out the rounding of the slopes by itself.
        rounded = self.certificate.rounding(score._replace(lost=None), settling.change)
        # Cuts round with their own steepness, which does not vanish at a value of 0.
        settled = jnp.minimum(self.rtol * jnp.minimum(settling.change, 1), settling.fine)
        # Terms that cancel leave a value of 0 as far from it as their rounding.
        is_zero = jnp.abs(score.value) <= estimate + (0 if score.lost is None else score.lost)
        rounded = jnp.where(is_zero, rounded + settled, rounded)
        rounded, asked = jnp.where(is_rounded, rounded, 0), self.contract.asked(score.value)
        allowed = asked + self.contract.allowance(
            score.value, estimate, settling.change, rounded, self.certificate.leeway
        )
        strict = jnp.minimum(asked, settling.fine)
        strict *= jnp.where(self.options.is_default, jnp.sqrt(self.rtol), 1)
        may_stop = (ending == RUNNING) & ~jnp.asarray(self.certificate.expects_proof)
        strict = jnp.maximum(strict, jnp.minimum(allowed - asked, settling.fine))
        is_small = estimate <= jnp.where(is_rounded, allowed, strict)
        may_stop &= score.is_tight is None or score.is_tight
        return (may_stop | is_rounded) & is_small & (estimate < jnp.inf)

    def _accuracy(self, records: Records) -> tuple[Array, Array, Array]:
        """The distance that counts as settled, the size of ``x``, and ``at_zero``."""
        size, digits = largest_entry(_anchor(records).variables), jnp.sqrt(self.rtol)
        # A minimiser at 0 has no size, and one far from 0 may owe its size to a shift.
        unit = jnp.minimum(largest_entry(_anchor(self.first).variables), 1)
        accuracy = jnp.maximum(digits * jnp.minimum(size, 1), epsilon(size) * unit)
        return accuracy, jnp.clip(size, unit, 1), size <= digits * unit


def _by_secant(far: _Anchor, here: _Anchor, accuracy: Array) -> Array:
    distance = largest_entry(jax.tree.map(jnp.subtract, here.variables, far.variables))
    spans = jnp.isfinite(far.gap) & (far.gap > 0) & (_SECANT_SPAN * here.gap <= far.gap)
    return jnp.where(spans, far.gap * divide(accuracy, distance, jnp.inf) ** 2, 0)


def _anchor(records: Records, estimate: Any = jnp.inf) -> _Anchor:
    gap = jnp.where(records.score.is_finite, jnp.minimum(records.score.gap, estimate), jnp.inf)
    return _Anchor((records.best.variables, records.bound.variables), gap, records.score.value)
