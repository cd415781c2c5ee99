"""The whole Newton system as one sparse quasi-definite matrix.

In the variables ``dx = scale * u``, and with each row times the root of its weight, that is

    [[K, B'], [B, -I]].

Each simplex adds a row to ``B``. If the Hessian's pattern leaves out a term of low rank, conjugate
gradients make up for it.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import Linear
from mirror_polyak_jax.core.numerics import divide, dot, like
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.newton.definite import Definiteness, Trial
from mirror_polyak_jax.newton.elimination import Elimination
from mirror_polyak_jax.newton.in_rows import iterated
from mirror_polyak_jax.newton.ldl import decompose
from mirror_polyak_jax.newton.low_rank import LowRank
from mirror_polyak_jax.newton.system import KKT, Factor, Guess, Hessian, NewtonSystem, Solved
from mirror_polyak_jax.reading.colouring import Colouring


class Sparse(PyTreeNode, NewtonSystem):
    """``plan`` knows the entries of the diagonal, the Hessian, the sums and the Jacobian.

    Attributes:
        pairs: The row and the column of each of the Hessian's, off the diagonal or on it.
        colouring: It finds those from products, unless they are given.
        sums: The variables that are in a simplex, and the number of each one's simplex.
        cones: The second-order ones among the rows, if there are any.
        sizes: How many variables, rows and simplices there are. Each cone adds to the first two.
        has_links: For each function, whether the pattern leaves out a part of its Hessian.
    """

    static_fields = ("sizes", "has_links", "is_separable")
    powers = 0.75, 0.5

    def __init__(
        self,
        plan: Elimination,
        pairs: Any,
        colouring: Colouring | None,
        sums: Any,
        cones: LowRank | None,
        sizes: tuple[int, int, int],
        has_links: tuple[bool, ...],
    ) -> None:
        self.plan, self.pairs, self.colouring, self.sums = plan, pairs, colouring, sums
        self.cones, self.sizes, self.has_links = cones, sizes, has_links
        self.is_separable = self.is_whole and bool((pairs[0] == pairs[1]).all())

    @property
    def is_whole(self) -> bool:
        return not any(self.has_links)

    def hessian(
        self, product: Linear, x: Array, guess: Guess | None = None, given: Array | None = None
    ) -> Hessian:
        rows, columns = self.pairs
        if self.colouring is not None:
            given = self.colouring.entries(product, product, x.dtype)
        entries = x[:0] if given is None else given
        diagonal = jnp.zeros_like(x).at[rows].add(jnp.where(rows == columns, entries, 0))
        return Hessian(diagonal, jnp.where(rows == columns, 0, entries))

    def order(self, size: int, rows: int) -> int:
        return sum(self.plan.tail)

    def describe(self, size: int, rows: int) -> str:
        return (
            f"a sparse factorisation of order {sum(self.sizes):,} with "
            f"{self.plan.columns.items.size:,} entries"
        ) + ", and conjugate gradients for a term of low rank" * (not self.is_whole)

    def definiteness(self, hessian: Hessian) -> Definiteness | None:
        if self.is_separable or self.has_links[0]:
            return Definiteness(hessian.diagonal, None) if self.is_separable else None

        def attempt(scale: Array, shift: Array) -> tuple[Any, Array]:
            return self._decomposed(hessian, scale, scale**2 * hessian.diagonal + shift, [])

        def form(factor: Any, r: Array) -> Array:
            return dot(
                r, factor.solve(self.plan, jnp.pad(r, (0, sum(self.sizes) - len(r))))[: len(r)]
            )

        (rows, columns), is_flat = self.pairs, hessian.diagonal == 0
        strays = jnp.any((is_flat[rows] | is_flat[columns]) & (hessian.matrix != 0))
        return Definiteness(hessian.diagonal, Trial(attempt, form, self.plan.terms, strays))

    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        (size, count, sums), (members, owners), scale = self.sizes, self.sums, kkt.scale
        eps, diagonal = rounding.epsilon(scale), kkt.hessian.diagonal
        own = scale**2 * (diagonal + kkt.extra(jnp.ones_like(scale))) + (scale == 0)
        lengths = jnp.sqrt(jax.ops.segment_sum(scale[members] ** 2, owners, sums))
        # The solution is projected afterwards, so these rows need hold only to half the digits.
        lower = [eps**-0.25 * divide(scale[members], lengths[owners])]
        roots, jacobian, cones = jnp.zeros_like(scale, shape=count), kkt.jacobian, self.cones
        # A pivot must stay above the rounding of what its rows add, whichever comes first.
        if cones is not None:
            roots, plain = jnp.sqrt(cones.weights(kkt.weights)), jacobian.plain
            lower.append(cones.entries(jacobian, plain.entries * scale[plain.columns], roots))
            squares = jax.ops.segment_sum(lower[-1] ** 2, cones.columns, size)
            own += rounding.FORMULA * eps * squares[: len(own)]
        elif jacobian is not None:
            roots = jnp.sqrt(kkt.weights)
            lower.append(roots[jacobian.rows] * jacobian.entries * scale[jacobian.columns])
            own += rounding.FORMULA * eps * scale**2 * jacobian.column_squares(kkt.weights)
        factor = self._decomposed(kkt.hessian, scale, own + rounding.FORMULA * eps, lower)[0]

        def direct(a: Array, b: Any) -> Solved:
            held, b = kkt.ignored(a) if sums else 0, 0 if b is None else b
            if cones is not None:
                b = cones.expanded(jacobian, like(b, kkt.weights))
            rhs = jnp.concatenate([jnp.pad(a - held, (0, size - len(a))), roots * b, 0 * lengths])
            u, _, y, _ = jnp.split(factor.solve(self.plan, rhs), [len(a), size, size + count])
            u += held - kkt.ignored(u) if sums else 0
            dy = roots * y if cones is None else cones.contracted(jacobian, roots * y)
            return Solved(u, None if jacobian is None else dy)

        if self.is_whole:
            return Factor(lambda a, b, _: direct(a, b), True, diagonal)
        return Factor(iterated(kkt, direct, None, active), True, diagonal)

    def _decomposed(self, hessian: Hessian, scale: Array, diagonal: Array, lower: list[Any]) -> Any:
        # Both triangles are given, and fall on one.
        top = scale[self.pairs[0]] * hessian.matrix * scale[self.pairs[1]] / 2
        ones = jnp.ones_like(scale, shape=sum(self.sizes[1:]))
        # A cone's variable has no curvature, and may be eliminated before its rows.
        free = jnp.full_like(
            scale, rounding.epsilon(scale) ** 0.5, shape=self.sizes[0] - len(scale)
        )
        entries = jnp.concatenate([diagonal, free, -ones, top, *lower])
        return decompose(self.plan, jnp.pad(entries, (0, self.plan.slots.size - entries.size)))
