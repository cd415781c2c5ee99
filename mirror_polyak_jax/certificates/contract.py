"""What ``SUCCESS``, ``STATIONARY`` and ``INFEASIBLE`` promise. Every tolerance comes from here.

Each rule looks only at the point in hand: never at the start, at other values seen, or at the size
of a variable that the row or the term does not contain. So moving a variable, or changing its
units, changes an answer only by the rounding of the moved data.

The manual's page on statuses says the same in words.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding

DEFAULT_RTOL = {"float32": 1e-5, "float64": 1e-8}


class Contract:
    """The tolerances for a solve's ``options``, or the default ones if those are None."""

    def __init__(self, options: Any, dtype: Any) -> None:
        self.default = DEFAULT_RTOL[jnp.dtype(dtype).name]
        self.rtol = jnp.asarray(self.default if options is None else options.rtol, dtype)
        self.atol, self.eps = options and options.atol, rounding.epsilon(self.rtol)
        self.is_default = options is None or options.is_default
        # Who asks for more than the default is told if rounding is in the way.
        self.is_lenient = self.rtol >= self.default

    def asked(self, size: Array) -> Array:
        """``atol + rtol * |value|``."""
        return self.rtol * jnp.abs(size) + jnp.asarray(
            0 if self.atol is None else self.atol, size.dtype
        )

    def goal(self, value: Array, scale: Array) -> Array:
        """By default also ``rtol * scale``, at which ``x`` is accurate. That only tightens it."""
        return self.asked(jnp.where(self.is_default, jnp.minimum(jnp.abs(value), scale), value))

    def allowance(
        self, value: Array, gap: Array, scale: Array, rounded: Array, leeway: int
    ) -> Array:
        """What the gap may have beyond that, unless ``atol`` was given.

        ``rounded`` is what rounding leaves of this gap at this point, and 0 while there is still
        progress. Towards a value of 0 progress never stops, so there it counts as stopped below
        ``eps^2`` times the ``scale``: the rise of a quadratic over one rounding of ``x``.
        With a tightened ``rtol``, it is at most ``leeway`` times what was asked for.
        """
        if self.atol is not None:
            return jnp.zeros_like(value)
        zero = jnp.minimum((rounding.FORMULA * self.eps) ** 2 * scale, self.rtol)
        may_be_zero = jnp.abs(value) <= jnp.maximum(gap, rounded)
        most = jnp.where(self.is_lenient, jnp.inf, leeway * self.asked(value))
        return jnp.where(may_be_zero, zero + rounded, jnp.minimum(rounded, most))

    def miss(self, terms: Array, least: Array, *, has_stopped: bool) -> Array:
        """By how much a row may miss its side: its rounding, or ``rtol`` of its ``terms`` and of 1.

        ``least`` stands in for terms that vanish, as they do at the origin.
        """
        rtol = jnp.where(self.rtol > 0, self.rtol, self.default)
        rtol = jnp.maximum(
            rtol, jnp.where(has_stopped & self.is_lenient, rounding.STORED, self.eps)
        )
        roundings = rounding.SUM if has_stopped else rounding.FORMULA
        return jnp.maximum(roundings * self.eps * terms, rtol * jnp.minimum(terms + least, 1))

    def is_cancelled(self, slope: Array, terms: Array) -> Array:
        """Whether a proof of conflict may neglect a slope along which ``x`` can go to infinity."""
        return jnp.abs(slope) <= rounding.SUM * self.eps * terms

    def is_balanced(self, slope: Array, terms: Array) -> Array:
        """The same for ``STATIONARY``, where ``x`` has half the digits of the value."""
        return jnp.abs(slope) <= jnp.sqrt(jnp.maximum(self.rtol, self.default)) * terms
