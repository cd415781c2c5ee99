"""A sparse ``L D L'`` in scalar loops, each nest of which is one kernel.

A quasi-definite matrix has such a factor in any order, so there is no pivoting (Vanderbei,
"Symmetric quasidefinite matrices", 1995). A pivot that rounding has given the wrong sign is made
huge, which leaves out its row (Wright, "Modified Cholesky factorizations in interior-point
algorithms for linear programming", 1999).
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.factorizations import cholesky, solve_triangular
from mirror_polyak_jax.core.kernels import kernel_loop
from mirror_polyak_jax.core.linalg import factorize, solve_factored
from mirror_polyak_jax.core.loops import while_loop
from mirror_polyak_jax.core.numerics import entry, matmul, with_entry
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.newton.elimination import RUN, Elimination, Lists


class Tail(NamedTuple):
    """``[[A, B'], [B, -C]]``, by the Cholesky factors of ``A`` and of ``C + B A^-1 B'``."""

    first: Any
    coupling: Array
    second: Any

    @staticmethod
    def of(upper: Array, count: int) -> "Tail":
        first: Any = None
        eps, second = epsilon(upper), None
        coupling, rest = upper[:count, count:], -upper[count:, count:]
        if count:
            first = factorize(upper[:count, :count], eps)
        if count and len(rest):
            half = solve_triangular(first[0].T, first[1][:, None] * coupling)
            rest += matmul(half.T, half)
        if len(rest):
            second = factorize(rest, eps)
        return Tail(first, coupling, second)

    def solve(self, rhs: Array) -> Array:
        a, b = jnp.split(rhs, [len(self.coupling)])
        if self.first is None or self.second is None:
            return solve_factored(self.first or self.second, rhs if self.first else -rhs)
        y = solve_factored(self.second, matmul(solve_factored(self.first, a), self.coupling) - b)
        return jnp.concatenate([solve_factored(self.first, a - matmul(self.coupling, y)), y])


class LDL(NamedTuple):
    """``lower`` has the entries of ``L`` that the plan lists under that name."""

    lower: Array
    pivots: Array
    tail: Tail | None

    def solve(self, plan: Elimination, rhs: Array) -> Array:
        count = len(self.pivots)
        x = _substituted(plan.targets, plan.sources, self.lower, rhs[plan.order], False)
        rest = x[count:] if self.tail is None else self.tail.solve(x[count:])
        x = jnp.concatenate([x[:count] / self.pivots, rest])
        return _substituted(plan.sources, plan.targets, self.lower, x, True)[plan.places]


def decompose(plan: Elimination, entries: Array) -> tuple[LDL, Array]:
    """Also whether the pivots that should be positive were so."""
    (starts, rows), size, order = plan.columns, len(plan.order), sum(plan.tail)
    values = jnp.zeros_like(entries, shape=rows.shape).at[plan.slots].add(entries)
    values = _eliminated(plan, values)
    pivots, tail = values[starts[: size - order]], None
    is_definite = jnp.all(pivots < _huge(values))
    if order:
        i, j = jnp.indices((order, order), jnp.uint32, sparse=True)
        upper = jnp.where(
            j >= i, values[starts[size - order : size, None] + jnp.maximum(j, i) - i], 0
        )
        tail, count = Tail.of(upper, plan.tail[0]), plan.tail[0]
        is_definite &= not count or cholesky(upper[:count, :count].T)[-1, -1] > 0
    lower = values[plan.lower] / values[starts[plan.sources]]
    return LDL(jnp.where(plan.targets > plan.sources, lower, 0), pivots, tail), is_definite


def _huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max) ** 0.5


def _between(first: Array, last: Array, body: Any, start: Any) -> Any:
    return while_loop(lambda c: c[0] < last, lambda c: (c[0] + 1, body(*c)), (first, start))[1]


def _eliminated(plan: Elimination, values: Array) -> Array:
    """Left-looking: each column takes the updates of those before it. It then holds ``L D``."""
    starts, rows = plan.columns

    def column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (values, work), own = carry, (entry(starts, j), entry(starts, j + 1))

        def subtract(lists: Lists, count: int, item: Array, work: Array) -> Array:
            k = entry(lists.items, item)
            firsts, source = (
                [entry(plan.lower, k + t) for t in range(count)],
                entry(plan.sources, k),
            )
            pivots = (entry(values, entry(starts, source + t)) for t in range(count))
            shares = [entry(values, p) / pivot for p, pivot in zip(firsts, pivots, strict=True)]

            def one(p: Array, work: Array) -> Array:
                i, pairs = entry(rows, p), zip(shares, firsts, strict=True)
                total = sum(
                    share * entry(values, p + (first - firsts[0])) for share, first in pairs
                )
                return with_entry(work, i, entry(work, i) - total)

            return _between(firsts[0], entry(starts, source + 1), one, work)

        def store(p: Array, values: Array) -> Array:
            value, sign = entry(work, entry(rows, p)), entry(plan.signs, j).astype(work.dtype)
            is_lost = (p == own[0]) & (sign != 0) & ~(sign * value > 0)
            return with_entry(values, p, jnp.where(is_lost, sign * _huge(work), value))

        work = _between(*own, lambda p, w: with_entry(w, entry(rows, p), entry(values, p)), work)
        for lists, count in zip(plan.updates, (1, RUN), strict=True):
            span = entry(lists.starts, j), entry(lists.starts, j + 1)
            work = _between(*span, functools.partial(subtract, lists, count), work)
        return _between(*own, store, values), work

    start = values, jnp.zeros_like(values, shape=plan.order.shape)
    return kernel_loop(len(plan.order), column, start, is_portable=True)[0]


def _substituted(targets: Array, sources: Array, lower: Array, x: Array, backwards: bool) -> Array:
    def one(k: Array, x: Array) -> Array:
        p = (lower.size - 1 - k if backwards else k).astype(jnp.uint32)
        i = entry(targets, p)
        return with_entry(x, i, entry(x, i) - entry(lower, p) * entry(x, entry(sources, p)))

    return kernel_loop(lower.size, one, x, is_portable=True)
