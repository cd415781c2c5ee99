"""What the Hessian ``P`` of a quadratic objective adds to a cut.

If ``P`` is positive definite, a slope ``r`` can lower the objective by at most ``r' P^-1 r / 2``,
however far the set reaches. Variables that ``P`` does not involve are left out of it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import divide, dot


class Trial(NamedTuple):
    """A way to factorise ``P``.

    Attributes:
        attempt: ``(scale, shift) ->`` the factor of the scaled and shifted ``P``, and if it worked.
        form: ``(factor, r) -> r' P^-1 r``.
        terms: The most terms in one of the factorisation's sums.
        has_strays: Whether a row has entries, and none on the diagonal.
    """

    attempt: Callable[[Array, Array], tuple[Any, Array]]
    form: Callable[[Any, Array], Array]
    terms: int
    has_strays: Array


class Definiteness:
    """Cholesky's method decides, on ``P`` with a unit diagonal that is lowered by its rounding.

    Attributes:
        scale: One over the root of the diagonal, and 0 for entries that the bound cannot use.
        is_convex: Whether ``P`` is positive semidefinite, up to rounding.
        concavity: If that is only the rounding of float32, what the diagonal lacks. Otherwise 0.
    """

    def __init__(self, diagonal: Array, trial: Trial | None) -> None:
        self.scale, self.trial = divide(1, jnp.sqrt(diagonal)), trial
        self.is_convex, self.concavity = ~jnp.any(diagonal < 0), jnp.zeros_like(diagonal)
        if trial is None:
            return
        margin = (trial.terms + rounding.FORMULA) * rounding.epsilon(diagonal)
        leeway = max(margin, rounding.reproducibility(diagonal))

        # A Gram matrix is often formed in float32, and then solved with in float64.
        stored = trial.terms * float(jnp.finfo(jnp.float32).eps)
        shifts = jnp.array([-margin, leeway, stored][: 2 + (stored > leeway)], diagonal.dtype)

        def attempt(carry: Any) -> Any:
            shift = jnp.where(diagonal > 0, shifts[carry[0]], 1)
            return carry[0] + 1, *trial.attempt(self.scale, shift)

        count = jnp.zeros((), jnp.int32)
        start = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, (count,)))
        trips, self.factor, worked = while_loop(
            lambda c: (c[0] < len(shifts)) & ~c[2], attempt, start
        )
        self.is_convex &= worked & ~trial.has_strays
        self.concavity = jnp.where(trips > 2, stored * diagonal, 0)
        self.scale = jnp.where(worked & (trips == 1), self.scale, 0)

    def is_cheaper(self, slope: Array, room: Array) -> Array:
        """For each entry, whether the curvature stops it before it has used its ``room``."""
        return (self.scale > 0) & (jnp.abs(slope) * self.scale**2 / 2 <= room)

    def sag(self, room: Array) -> Array:
        """How far the objective can lie below its tangent, if each entry moves by its ``room``."""
        return jnp.sum(jnp.where(self.concavity > 0, self.concavity * room**2, 0)) / 2

    def descent(self, slope: Array) -> Array:
        r = self.scale * slope
        square = dot(r, r) if self.trial is None else self.trial.form(self.factor, r)
        return jnp.where(jnp.any(r != 0), square / 2, 0)  # A factor that failed may be NaN.


def dense_definiteness(diagonal: Array, matrix: Array | None) -> Definiteness:
    """``matrix`` may leave out the last variables, if nothing curves in them."""
    if matrix is None:
        return Definiteness(diagonal, None)
    size = len(matrix)

    def attempt(scale: Array, shift: Array) -> tuple[Array, Array]:
        factor = cholesky(matrix * scale[:size, None] * scale[None, :size] + jnp.diag(shift[:size]))
        return factor, factor[-1, -1] > 0

    def form(factor: Array, r: Array) -> Array:
        root = solve_triangular(factor, r[:size])
        return dot(root, root)

    strays = jnp.any((diagonal == 0)[:size, None] & (matrix != 0))
    return Definiteness(diagonal, Trial(attempt, form, size, strays))
