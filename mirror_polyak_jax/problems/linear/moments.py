"""The sums over the rows that are all that a squared loss needs of them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import dot
from mirror_polyak_jax.data.host import symmetric_gram

if TYPE_CHECKING:
    from mirror_polyak_jax.problems.linear.model import LinearModel

# Tall data is solved with its Gram matrix, for up to this many columns.
GRAM_COLUMNS = 500


class Moments(NamedTuple):
    """Weighted sums over the rows ``a`` and their targets ``b``.

    With an intercept, ``gram`` is that of the centred rows. The others are never centred.
    """

    gram: Any
    weight: Any
    a: Any
    b: Any = None
    ab: Any = None
    bb: Any = None


def moments_on_host(model: "LinearModel") -> Moments | None:
    """None where XLA has to form the Gram matrix, or is as fast, as it is in float32."""
    weights, (n, d) = model.datafit.weights, model.operator.shape
    if not model.datafit.loss.traits.quadratic or d > min(n, GRAM_COLUMNS):
        return None
    if model.dtype != np.float64 or not checks.is_on_host(weights):
        return None
    if (rows := model.operator.on_host()) is None:
        return None
    w = np.ones(n) if weights is None else checks.fetch(weights)
    with np.errstate(over="ignore", invalid="ignore"):
        gram, weight, a = symmetric_gram(rows, None if weights is None else w), w.sum(), w @ rows
        gram -= np.outer(a, a / weight) if model.has_intercept else 0
        moments = Moments(gram, weight, a)
        if model.outputs or not checks.is_on_host(model.target):
            return moments
        b = checks.fetch(model.target)
        wb = b if weights is None else w * b
        return moments._replace(b=wb.sum(), ab=wb @ rows, bb=wb @ b)


def moments_of(model: "LinearModel") -> Moments:
    """For one output. Whatever the problem already holds is not formed again."""
    known, operator = model.moments, model.operator
    if known is not None and known.ab is not None:
        return known
    w, wb = map(model.datafit.weigh, (jnp.ones_like(model.target), model.target))
    weight, (a, ab) = jnp.sum(w), operator.rmatvec_pair(w, wb)
    center = a / weight if model.has_intercept else None
    gram = operator.gram(w, center) if known is None else known.gram
    return Moments(gram, weight, a, jnp.sum(wb), ab, dot(wb, model.target))
