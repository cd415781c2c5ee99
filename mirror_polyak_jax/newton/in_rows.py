"""The Newton system with ``u`` eliminated, which takes memory linear in the unknowns.

Where ``K`` is the identity, that leaves the matrix ``B B' + 1 / W``, of the order of the rows.
Conjugate gradients make up for any remainder ``K - I``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.linalg import (
    Linear,
    as_dense,
    conjugate_gradients,
    factorize,
    solve_factored,
)
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.newton.system import KKT, Factor, Guess, NewtonSystem, Solved

# Conjugate gradients count as slow after the first number of iterations, and end after the second.
_ITERATIONS = 48, 2000


class InRows(NewtonSystem):
    powers = 0.5, 0.75

    def order(self, size: int, rows: int) -> int:
        return rows

    def iterations(self, size: int) -> tuple[int, int]:
        return _ITERATIONS

    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        diagonal, has_rows = kkt.hessian.diagonal, kkt.jacobian is not None
        direct = _with_identity(kkt) if has_rows else lambda a, b: Solved(a, None)
        if kkt.is_diagonal and self.is_separable:
            return Factor(lambda a, b, _: direct(a, b), True, diagonal)
        solve = iterated(kkt, direct, lambda u: u, active, self.iterations(diagonal.size))
        return Factor(solve, has_rows, diagonal)


def iterated(
    kkt: KKT, direct: Any, near: Linear | None, active: Any, counts: tuple[int, int] = _ITERATIONS
) -> Callable[[Array, Any, Any], Solved]:
    """Conjugate gradients around ``direct``, which solves with a matrix ``near`` in place of ``K``.

    The solution is ``direct(w, b)``, for the ``w`` at which that meets the first equation.
    """
    has_rows = kkt.jacobian is not None

    def first_equation(w: Array, b: Any) -> Array:
        u, dy, *_ = direct(w, b)
        pull = 0 if not has_rows else kkt.pull(dy) if near is None else w - near(u)
        return kkt.top_left(u) + rounding.FORMULA * rounding.epsilon(u) * u + pull

    def solve(a: Array, b: Any, forcing: Any) -> Solved:
        found = conjugate_gradients(
            lambda w: first_equation(w, 0),
            a - first_equation(a, b) if has_rows else a,
            forcing,
            counts[1],
            active,
            metric=lambda w: direct(w, 0).u,
        )
        solved = direct(found.solution + a if has_rows else found.solution, b)
        return solved._replace(converged=found.converged, is_slow=found.iterations >= counts[0])

    return solve


def _with_identity(kkt: KKT) -> Callable[[Array, Any], Solved]:
    roots = jnp.sqrt(kkt.weights)
    if kkt.jacobian.array is None:
        kernel = as_dense(lambda dy: roots * kkt.push(kkt.pull(roots * dy)), roots)
    else:
        scaled = jax.vmap(kkt.transpose)(kkt.jacobian.array) * roots[:, None]
        kernel = matmul(scaled, scaled.T)
    factor = factorize(kernel + jnp.eye(len(roots), dtype=roots.dtype), rounding.epsilon(roots))

    def solve(a: Array, b: Any) -> Solved:
        dy = roots * solve_factored(factor, roots * (kkt.push(a) - b))
        return Solved(a - kkt.pull(dy), dy)

    return solve
