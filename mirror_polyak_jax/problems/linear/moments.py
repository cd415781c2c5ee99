"""The sums over the rows that are all that a squared loss needs of them."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.numerics import dot

if TYPE_CHECKING:
    from mirror_polyak_jax.problems.linear.model import LinearModel


class Moments(NamedTuple):
    """Weighted sums over the rows ``a`` and their targets ``b``.

    With an intercept, ``gram`` is that of the centred rows. The others are never centred.
    """

    gram: Array
    weight: Array
    a: Array
    b: Array
    ab: Array
    bb: Array

    @classmethod
    def of(cls, model: "LinearModel") -> "Moments":
        w, wb = map(model.datafit.weigh, (jnp.ones_like(model.target), model.target))
        weight, (a, ab) = jnp.sum(w), jax.vmap(model.operator.rmatvec)(jnp.stack([w, wb]))
        gram = model.operator.gram(w, a / weight if model.has_intercept else None)
        return cls(gram, weight, a, jnp.sum(wb), ab, dot(wb, model.target))
