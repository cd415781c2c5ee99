"""Whether the rows hold at a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.certificates.contract import Contract
from mirror_polyak_jax.core.numerics import divide
from mirror_polyak_jax.data.operators import Operator
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.units import row_sizes


class RowCheck(NamedTuple):
    """How the rows stand at a point.

    Attributes:
        terms: The size of each row's terms.
        allowed: By how much each may miss its side once progress has stopped.
        violation: The largest miss, relative to its row's terms.
        excess: 0 if all rows hold, or else the largest miss over what is allowed.
        are_tight: Whether they hold closely enough to stop early.
    """

    terms: Array
    allowed: Array
    violation: Array
    excess: Array
    are_tight: Array

    @property
    def hold(self) -> Array:
        return self.excess == 0


def check_rows(
    problem: Constrained, contract: Contract, x: Array, values: Array, jacobian: Operator
) -> RowCheck:
    misses = problem.misses(values)
    terms = problem.rows.cones.pooled(row_sizes(jacobian, jnp.abs(x)) + jnp.abs(values - misses))
    least, misses = jnp.minimum(problem.prepared.least_terms, 1), jnp.abs(misses)
    allowed, strict = (contract.miss(terms, least, has_stopped=a) for a in (True, False))
    violation = jnp.max(divide(misses, jnp.maximum(terms + least, misses)))
    return RowCheck(
        terms,
        allowed,
        jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, violation),
        jnp.max(jnp.where(misses <= allowed, 0, misses / allowed)),
        jnp.all(misses <= strict),
    )
