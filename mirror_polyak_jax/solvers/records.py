"""The best point and the best bound so far, which may come from different steps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.base import (
    Certificate,
    Iterate,
    Record,
    Score,
    are_tied,
    gap_between,
)
from mirror_polyak_jax.core.numerics import select


class Records(NamedTuple):
    """``best`` holds a primal point, and ``bound`` a witness."""

    best: Record
    bound: Record

    @property
    def score(self) -> Score:
        """That of the best point, with the gap that the best bound gives it."""
        return self.best.score._replace(gap=gap_between(self.bound.score, self.best.score))


def first_records(certificate: Certificate, iterate: Iterate) -> Records:
    return Records(*(Record(part, iterate.score) for part in certificate.split(iterate.points)))


def update_records(
    records: Records, seen: Records, estimates: tuple[Any, Any] = (jnp.inf, jnp.inf)
) -> tuple[Records, Array]:
    """Also says whether the best point has changed.

    ``estimates`` are the method's, of the new gap and of the old. They decide only between points
    that no value and no proof tells apart.
    """
    new, old = seen.best.score, records.best.score
    lower = new.value < old.value
    if new.violation is None:
        # Near the optimum values differ by rounding only, and the gap tells the points apart.
        tied, is_closer = are_tied(new, old), estimates[0] < estimates[1]
        better = jnp.where(
            tied & (new.gap != old.gap), new.gap < old.gap, lower | (tied & is_closer)
        )
    else:
        # A violation within the tolerance can buy a lower value, but not a lower gap.
        errors = jnp.minimum(new.gap, estimates[0]), jnp.minimum(records.score.gap, estimates[1])
        better = jnp.where(errors[0] == errors[1], lower, errors[0] < errors[1])
        better = jnp.where(new.violation == old.violation, better, new.violation < old.violation)
    improved = new.is_finite & (better | ~old.is_finite)
    best = select(improved, seen.best, records.best)
    gaps = [gap_between(bound.score, best.score) for bound in (seen.bound, records.bound)]
    tighter = new.is_finite & ((gaps[0] < gaps[1]) | (improved & ~(gaps[0] > gaps[1])))
    return Records(best, select(tighter, seen.bound, records.bound)), improved


def polished_records(
    records: Records, scored: Iterate, seen: Records, error: Array, tolerance: Array
) -> tuple[Records, Array]:
    """With the point seen as the best, and whether it is no worse, to within rounding.

    ``error`` is the best point's gap, or the estimate of it.
    """
    new, rise = scored.score, scored.tangent.gap - error
    tighter = new.gap <= gap_between(records.bound.score, new)
    polished = Records(seen.best, select(tighter, seen.bound, records.bound))
    keeps_proof = polished.score.gap <= jnp.maximum(records.score.gap, tolerance)
    return polished, new.is_finite & new.is_tight & (rise <= new.resolution) & keeps_proof
