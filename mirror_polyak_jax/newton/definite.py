"""What the Hessian ``P`` of a quadratic objective adds to a cut.

If ``P`` is positive definite, a slope ``r`` can lower the objective by at most ``r' P^-1 r / 2``,
however far the set reaches. Variables that ``P`` does not involve are left out of it.
"""

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import divide, dot


class Definiteness:
    """Cholesky's method decides, on ``P`` with a unit diagonal that is lowered by its rounding.

    Attributes:
        scale: One over the root of the diagonal, and 0 for entries that the bound cannot use.
        is_convex: Whether ``P`` is positive semidefinite, up to rounding.
        concavity: If that is only the rounding of float32, what the diagonal lacks. Otherwise 0.
    """

    def __init__(self, diagonal: Array, matrix: Array | None) -> None:
        self.scale, self.factor = divide(1, jnp.sqrt(diagonal)), None
        self.is_convex, self.concavity = ~jnp.any(diagonal < 0), jnp.zeros_like(diagonal)
        if matrix is None:
            return
        scaled = matrix * self.scale[:, None] * self.scale[None, :]
        margin = (len(matrix) + rounding.FORMULA) * rounding.epsilon(matrix)
        leeway = max(margin, rounding.reproducibility(matrix))

        # A Gram matrix is often formed in float32, and then solved with in float64.
        stored = len(matrix) * float(jnp.finfo(jnp.float32).eps)
        shifts = jnp.array([-margin, leeway, stored][: 2 + (stored > leeway)], matrix.dtype)

        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shift = jnp.where(diagonal > 0, shifts[carry[0]], 1)
            return carry[0] + 1, cholesky(scaled + jnp.diag(shift.astype(matrix.dtype)))

        start = jnp.zeros((), jnp.int32), jnp.zeros_like(matrix)
        trips, factor = while_loop(
            lambda c: (c[0] < len(shifts)) & ~(c[1][-1, -1] > 0), attempt, start
        )
        worked = factor[-1, -1] > 0
        self.is_convex &= worked & ~jnp.any((diagonal == 0)[:, None] & (matrix != 0))
        self.concavity = jnp.where(trips > 2, stored * diagonal, 0)
        self.scale = jnp.where(worked & (trips == 1), self.scale, 0)
        self.factor = jnp.where(worked, factor, jnp.eye(len(matrix), dtype=matrix.dtype))

    def is_cheaper(self, slope: Array, room: Array) -> Array:
        """For each entry, whether the curvature stops it before it has used its ``room``."""
        return (self.scale > 0) & (jnp.abs(slope) * self.scale**2 / 2 <= room)

    def sag(self, room: Array) -> Array:
        """How far the objective can lie below its tangent, if each entry moves by its ``room``."""
        return jnp.sum(jnp.where(self.concavity > 0, self.concavity * room**2, 0)) / 2

    def descent(self, slope: Array) -> Array:
        root = self.scale * slope
        root = root if self.factor is None else solve_triangular(self.factor, root)
        return dot(root, root) / 2
