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
    """``best`` holds a primal point, ``bound`` a witness, and ``gap`` what they prove together."""

    best: Record
    bound: Record
    gap: Array

    @property
    def score(self) -> Score:
        return self.best.score._replace(gap=self.gap)


def first_records(certificate: Certificate, iterate: Iterate) -> Records:
    best, bound = (Record(part, iterate.score) for part in certificate.split(iterate.points))
    return Records(best, bound, iterate.score.gap)


def update_records(
    records: Records, seen: Records, estimates: Any = (jnp.inf, jnp.inf), verdict: Any = None
) -> tuple[Records, Array]:
    """Also says whether the best point has changed.

    ``estimates`` are the method's, of the new gap and of the old. They decide only between points
    that no value and no proof tells apart. A ``verdict`` is a pair: whether it decides instead, and
    whether it takes the new point.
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
        errors = jnp.minimum(new.gap, estimates[0]), jnp.minimum(records.gap, estimates[1])
        better = jnp.where(errors[0] == errors[1], lower, errors[0] < errors[1])
        better = jnp.where(new.violation == old.violation, better, new.violation < old.violation)
    improved = new.is_finite & (better | ~old.is_finite)
    improved = improved if verdict is None else jnp.where(verdict[0], verdict[1], improved)
    best = select(improved, seen.best, records.best)
    gaps = [gap_between(bound.score, best.score) for bound in (seen.bound, records.bound)]
    tighter = new.is_finite & ((gaps[0] < gaps[1]) | (improved & ~(gaps[0] > gaps[1])))
    # A polished point that is refused lends no bound: values that close differ by their rounding.
    tighter &= verdict is None or ~verdict[0] | verdict[1]
    bound, gap = select(tighter, (seen.bound, gaps[0]), (records.bound, gaps[1]))
    return Records(best, bound, gap), improved


def is_no_worse(records: Records, polished: Iterate, estimate: Array, tolerance: Array) -> Array:
    """To within rounding. ``estimate`` is the method's, of the best point's gap."""
    new, rise = polished.score, polished.tangent.gap - jnp.minimum(records.gap, estimate)
    gap = jnp.minimum(new.gap, gap_between(records.bound.score, new))
    keeps_proof = gap <= jnp.maximum(records.gap, tolerance)
    is_closer = (rise <= new.resolution) | (new.gap < records.best.score.gap)
    return new.is_finite & new.is_tight & is_closer & keeps_proof
