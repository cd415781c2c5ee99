"""The last steps, which solve the optimality conditions on the active set.

An interior point is off by ``mu / z`` at each active inequality, which is about ``sqrt(mu)`` where
the multiplier ``z`` is small. So once the gap is good enough, whole Newton steps follow at a ``mu``
far below rounding. There each inequality is an equality or is absent, and one that was guessed
wrongly changes sides. The driver keeps such a point only if the certificate finds it no worse.

Reference: Stellato and others, "OSQP: an operator splitting solver for quadratic programs", 2020,
section 4.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.interior.step import Direction, complementarity
from mirror_polyak_jax.methods.constrained.newton import NewtonModel, Variables
from mirror_polyak_jax.methods.constrained.start import after_whole_step

# A guess that is not right after this many steps is, as a rule, going round in a cycle.
_MOST_STEPS = 6


class Polish(NamedTuple):
    """Where the next such step would start, and how many more may be taken."""

    at: Variables
    steps: Array


def polish_after(model: NewtonModel, direction: Direction, old: Polish, is_on: Array) -> Polish:
    """From the end of a whole step, which was one of the polish's own if it ``is_on``."""
    dx, (sizes, _, price), eps = direction.solution[0], model.scales, rounding.epsilon(model.y)
    at = after_whole_step(model, direction, eps**2 * price)
    is_sound = jnp.isfinite(complementarity(at.pairs, dx.dtype) + jnp.sum(at.x) + jnp.sum(at.free))
    # A step leaves about its own square, or sqrt(eps) of itself through the proximal terms.
    is_exact = ~_has_changed(model.at, at) & (jnp.max(divide(jnp.abs(dx), sizes)) <= eps**0.5)
    steps = jnp.where(is_on, jnp.where(is_exact, 0, old.steps - 1), _MOST_STEPS)
    return Polish(at, jnp.where(is_sound, steps, 0).astype(jnp.int32))


def _has_changed(old: Variables, new: Variables) -> Array:
    """A slack that is taken up or let go changes by the many orders of magnitude of ``mu``."""
    ratios = jnp.concatenate(
        [(a.slack / b.slack).ravel() for a, b in zip(old.pairs, new.pairs, strict=True)]
    )
    return jnp.any((ratios > 4) | (ratios < 1 / 4))
