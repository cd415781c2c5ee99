"""The Newton system with the local variables of a ``Bordered`` Jacobian eliminated, and ``dy`` too.

They have no curvature, and share only the few rows of the border. So what is left is ``K + A' D A``
in the other variables, where the product with ``D`` takes time linear in the rows.

Reference: Boyd and Vandenberghe, "Convex Optimization", 2004, section 11.8.2.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import Linear, factorize, solve_factored
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.bordered import Layout
from mirror_polyak_jax.newton.dense import Dense, cholesky_factor
from mirror_polyak_jax.newton.system import KKT, Factor, Guess, Hessian, Solved
from mirror_polyak_jax.newton.turned import Turned


class Condensed(Dense):
    """The Hessian's matrix is that of the variables that are kept."""

    def __init__(self, is_separable: bool, layout: Layout) -> None:
        self.is_separable, self.layout = is_separable, layout

    def _padded(self, kept: Array) -> Array:
        return jnp.pad(kept, (0, self.layout.size))

    def _restricted(self, function: Linear) -> Linear:
        return lambda kept: function(self._padded(kept))[: kept.size]

    def hessian(
        self, product: Linear, x: Array, guess: Guess | None = None, given: Array | None = None
    ) -> Hessian:
        diagonal, matrix = super().hessian(self._restricted(product), x[: -self.layout.size])
        return Hessian(self._padded(diagonal), matrix)

    def product(self, hessian: Hessian, by_autodiff: Linear) -> Linear:
        if self.is_separable:
            return super().product(hessian, by_autodiff)
        return lambda v: self._padded(matmul(hessian.matrix, v[: -self.layout.size]))

    def order(self, size: int, rows: int) -> int:
        return size - self.layout.size

    def cost(self, size: int, rows: int) -> float:
        return super().cost(size, rows - self.layout.size)

    def describe(self, size: int, rows: int) -> str:
        return f"{super().describe(size, rows)}, after {self.layout.size:,} are eliminated"

    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        is_turned, count = isinstance(kkt.jacobian, Turned), kkt.scale.size - self.layout.size
        plain = kkt.jacobian.plain if is_turned else kkt.jacobian
        into = kkt.jacobian.basis.into if is_turned else lambda rows: rows
        columns = jax.vmap(into, 1, 1)(plain.kept.array)
        local = self._local(kkt, into(plain.own), plain.border)

        zeros, (diagonal, matrix) = jnp.zeros_like(kkt.scale[count:]), kkt.hessian
        weighted = jax.vmap(lambda column: local(zeros, -column).dy, 1, 1)(columns)
        matrix = jnp.diag(diagonal[:count]) if matrix is None else matrix
        hessian = Hessian(diagonal[:count], matrix + matmul(weighted.T, columns))
        fields: Any = hessian, *map(self._restricted, kkt[1:6]), *kkt[6:8]
        kept = KKT(*fields)
        factor = cholesky_factor(kept)

        def solve(a: Array, b: Any, forcing: Any) -> Solved:
            pull = kept.transpose(matmul(local(a[count:], b).dy, columns))
            u = solve_factored(factor, a[:count] - pull)
            rest = local(a[count:], b - matmul(columns, kept.root(u)))
            return Solved(jnp.concatenate([u, rest.u]), rest.dy)

        return Factor(solve, True, diagonal)

    def _local(self, kkt: KKT, own: Array, border: Array) -> Callable[[Array, Array], Solved]:
        """It solves the system in the local variables and ``dy``, with the others held at 0."""
        layout, weights, picks = self.layout, kkt.weights, self.layout.picks
        scale, ones = kkt.scale[-layout.size :], jnp.ones_like(kkt.scale)
        own = own * layout.spread(scale, own.size)
        stiffness = kkt._replace(product=jnp.zeros_like).top_left(ones)[-layout.size :]
        pivots = stiffness + layout.gather(weights * own**2)
        if layout.border:
            roots = jnp.sqrt(weights[picks])
            border = roots[:, None] * border * scale[None, :]
            kernel = matmul(border / pivots[None, :], border.T) + jnp.eye(
                len(roots), dtype=own.dtype
            )
            factor = factorize(kernel, epsilon(kernel))

        def solve(given: Array, b: Array) -> Solved:
            a = given + layout.gather(weights * own * b)
            if layout.border:
                y = solve_factored(factor, matmul(border, a / pivots) - roots * b[picks])
                a, given = (part - matmul(y, border) for part in (a, given))
            dy = weights * (own * layout.spread(a / pivots, b.size) - b)
            # That cancels in a stiff row. The variable's own equation shows the error.
            error = given - stiffness * (a / pivots) - layout.gather(own * dy)
            dy += weights * own * layout.spread(error / pivots, b.size)
            return Solved(a / pivots, dy.at[picks].set(roots * y) if layout.border else dy)

        return solve
