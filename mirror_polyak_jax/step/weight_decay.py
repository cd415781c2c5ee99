"""Weight decay in any geometry: the dual coordinates shrink towards those of the map's centre."""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.core.spectral import identity_like
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.step.metric import Weighted


def pull(metric: Weighted, point: Point) -> Array:
    """The gradient of the divergence from the centre, in the metric.

    A step multiplies it by the rates again, so all entries decay alike, as in AdamW. It is part
    of the cut's normal, so the step keeps to the domain and the constraint.
    """
    return divide(_from_centre(metric.inner, point), metric.rates)


def _from_centre(m: Geometry, point: Point) -> Array:
    """The centre is the minimiser of ``h``. If there is none, it is ones or the identity."""
    x = point.x
    u = m.to_dual(x) if point.u is None else point.u
    if isinstance(m, Euclidean):
        return u
    unit = identity_like(x) if m.is_cone else jnp.ones_like(x)
    centre = jnp.where(jnp.isfinite(m.h_conjugate(jnp.zeros_like(x))), 0, m.to_dual(unit))
    return jnp.where(jnp.isfinite(centre), u - centre, 0)
