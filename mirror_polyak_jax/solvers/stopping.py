"""The tolerance: how small the gap has to be.

An explicit ``rtol`` or ``atol`` asks for ``gap <= atol + rtol * |value|``. A far start or a large
constant in the objective lets a useless point meet that. So by default the gap must also be at most
``rtol`` times a *scale*, the change in the objective when ``x`` changes by its own size. Then ``x``
is accurate to about ``sqrt(rtol)``. Where the certificate knows no scale, it is the secant's: if
the gap was ``g`` at a relative distance ``d`` from here, the scale is ``g / d^2``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import Certificate, Iterate, Score
from mirror_polyak_jax.core.numerics import divide, largest_entry, select
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.solvers.options import DEFAULT_MAX_STEPS, Options
from mirror_polyak_jax.solvers.records import Records
from mirror_polyak_jax.status import Status

# The secant reaches back to where the gap was at least this many times larger.
_SECANT_SPAN = 10
# It follows the direction of fastest progress, and so understates the distance left.
_SAFETY = 8
# Progress is slow once the gap has not halved for this many steps, nor in half of the solve.
_PATIENCE = 100


class _Anchor(NamedTuple):
    variables: Any
    gap: Array


class Settling(NamedTuple):
    """The evidence on whether ``x`` has settled.

    Attributes:
        fine: The gap at which ``x`` is accurate to ``sqrt(rtol)``.
        rough: The gap at which it has half as many digits, which a slow solve settles for.
        halved_gap: The gap when it last halved.
        halved_at: The step at which it did.
        anchors: The far end of the secant, and its successor.
    """

    fine: Array
    rough: Array
    halved_gap: Array
    halved_at: Array
    anchors: tuple[_Anchor, _Anchor] | None


class StoppingRule:
    """``first`` is the problem's own start."""

    def __init__(self, certificate: Certificate, options: Options, first: Records) -> None:
        self.certificate, self.options, self.first = certificate, options, first
        self.rtol = jnp.asarray(options.rtol, first.best.score.value.dtype)

    def start(self, iterate: Iterate, records: Records, steps: Array) -> Settling:
        gap, scale = records.score.gap, self.certificate.scale(iterate)
        anchors = (_anchor(self.first), _anchor(self.first)) if scale is None else None
        settling = Settling(jnp.zeros_like(gap), jnp.zeros_like(gap), gap, steps, anchors)
        return self.update(settling, iterate, records, steps, jnp.ones((), bool))

    def update(
        self, old: Settling, iterate: Iterate, records: Records, steps: Array, improved: Array
    ) -> Settling:
        if not self.options.is_default:
            return old
        gap, anchors = records.score.gap, old.anchors
        if anchors is None:
            scale = self.certificate.scale(iterate)
            assert scale is not None
            scale = jnp.where(jnp.isfinite(scale), scale, 0)
            limits = self.rtol * scale, jnp.sqrt(self.rtol) * scale
            fine, rough = select(improved, limits, (old.fine, old.rough))
        else:
            fallen = _SECANT_SPAN * gap <= anchors[1].gap
            anchors = select(fallen, (anchors[1], _anchor(records)), anchors)
            fine, rough = self._by_secant(anchors[0], _anchor(records))
        halved = gap <= old.halved_gap / 2
        halving = select(halved, (gap, steps), (old.halved_gap, old.halved_at))
        return Settling(fine, rough, *halving, anchors)

    def nominal(self, score: Score, least_rtol: float = 0.0) -> Array:
        """``atol + rtol * |value|``, or what ``least_rtol`` alone would allow if that is more."""

        def with_default_atol(rtol: Array) -> Array:
            atol = self.certificate.default_atol(score, self.first.best.score, rtol)
            return atol + rtol * jnp.abs(score.value)

        if self.options.atol is None:
            return with_default_atol(jnp.maximum(self.rtol, least_rtol))
        given = jnp.asarray(self.options.atol, self.rtol.dtype) + self.rtol * jnp.abs(score.value)
        return (
            jnp.maximum(given, with_default_atol(jnp.full_like(given, least_rtol)))
            if least_rtol
            else given
        )

    def tolerance(self, score: Score, settling: Settling, steps: Array, status: Array) -> Array:
        """``status`` is how the solve ends if the gap is too large."""
        if not self.options.is_default:
            return self.nominal(score)
        slow = steps - settling.halved_at > jnp.maximum(_PATIENCE, settling.halved_at)
        slow |= (steps >= DEFAULT_MAX_STEPS) | (status != Status.MAX_STEPS)
        limit = jnp.where(slow, settling.rough, settling.fine)
        limit = jnp.maximum(limit, score.resolution + score.excess_noise)
        # Once rounding has ended the solve, x is as good as it can be. The start still has no say.
        rounded = (status == Status.PRECISION_LIMIT) | (status == Status.ZERO_GRADIENT)
        floor = self.certificate.default_atol(score, self.first.best.score, 0 * self.rtol)
        limit += jnp.where(rounded, floor + self.rtol * jnp.abs(score.value), 0)
        return jnp.minimum(self.nominal(score), limit)

    def _by_secant(self, far: _Anchor, here: _Anchor) -> tuple[Array, Array]:
        distance = largest_entry(jax.tree.map(jnp.subtract, here.variables, far.variables))
        size = largest_entry(here.variables)
        # A minimiser at 0 has no size, and one far from 0 may owe its size to a shift.
        unit = jnp.minimum(largest_entry(_anchor(self.first).variables), 1)
        fine = jnp.maximum(jnp.sqrt(self.rtol) * jnp.minimum(size, 1), epsilon(size) * unit)
        rough = self.rtol**0.25 * jnp.maximum(size, unit)
        spans = jnp.isfinite(far.gap) & (_SECANT_SPAN * here.gap <= far.gap)
        gaps = (far.gap * divide(a, distance, jnp.inf) ** 2 for a in (fine / _SAFETY, rough))
        fine, rough = (jnp.where(spans & (far.gap > 0), gap, 0) for gap in gaps)
        return fine, rough


def _anchor(records: Records) -> _Anchor:
    return _Anchor((records.best.variables, records.bound.variables), records.score.gap)
