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
from mirror_polyak_jax.core.linalg import as_dense, conjugate_gradients, factorize, solve_factored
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
        slow, most = self.iterations(diagonal.size)

        def project(a: Array) -> Array:
            return direct(a, 0).u

        def shifted(u: Array) -> Array:
            return kkt.top_left(u) + rounding.FORMULA * rounding.epsilon(u) * u

        def solve(a: Array, b: Any, forcing: Any) -> Solved:
            # The solution is direct(w, b), where w + (K - I) direct(w, b).u = a.
            first = direct(a, b).u if has_rows else a
            found = conjugate_gradients(
                lambda w: (w - (u := project(w))) + shifted(u),
                first - shifted(first) if has_rows else a,
                forcing,
                most,
                active,
                metric=project,
            )
            solved = direct(found.solution + a if has_rows else found.solution, b)
            return solved._replace(converged=found.converged, is_slow=found.iterations >= slow)

        return Factor(solve, has_rows, diagonal)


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
