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
    records: Records, seen: Records, is_closer: Any = False
) -> tuple[Records, Array]:
    """Also says whether the best point has changed.

    ``is_closer`` is the method's word, which decides only where neither value nor gap can.
    """
    new, old = seen.best.score, records.best.score
    # Near the optimum values differ by rounding only, and the gap tells the points apart.
    lower, tied = new.value < old.value, are_tied(new, old)
    better = jnp.where(tied & (new.gap != old.gap), new.gap < old.gap, lower | (tied & is_closer))
    improved = new.is_finite & (better | ~old.is_finite)
    best = select(improved, seen.best, records.best)
    gaps = [gap_between(bound.score, best.score) for bound in (seen.bound, records.bound)]
    tighter = new.is_finite & ((gaps[0] < gaps[1]) | (improved & ~(gaps[0] > gaps[1])))
    return Records(best, select(tighter, seen.bound, records.bound)), improved
