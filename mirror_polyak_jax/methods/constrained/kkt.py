"""The linear system of the Karush-Kuhn-Tucker conditions, in variables ``dx = root(u)``.

With the Jacobian ``J`` of the rows, ``B = J root``, and a stiffness ``W`` for each row, it is

    K u + B' dy = a,        B u - dy / W = b.

A finite ``W`` makes dependent rows harmless. Eliminating ``dy`` leaves ``K + B' W B``, which has
the size of the variables. Where ``K`` is the identity, eliminating ``u`` leaves ``B B' + 1 / W``,
which has the size of the rows, and memory is linear in the variables.

Reference: Nocedal and Wright, "Numerical Optimization", 2006, sections 16.2 and 16.3.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import as_dense, conjugate_gradients, factorize, solve_factored
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.data.operators import Operator

Linear = Callable[[Array], Array]
Solver = Callable[[Array, Array], tuple[Array, Array]]

_MOST_ITERATIONS = 2000


class Coupling(NamedTuple):
    """``B`` and ``W``. A row with no stiffness is left out."""

    jacobian: Operator
    root: Linear
    transpose: Linear
    stiffness: Array

    def push(self, u: Array) -> Array:
        return self.jacobian.matvec(self.root(u))

    def pull(self, dy: Array) -> Array:
        return self.transpose(self.jacobian.rmatvec(dy))


def in_variables(rows: Coupling, hessian: Array | None, rest: Array) -> Solver:
    """For ``K = root' hessian root + rest``."""
    matrix = rows.jacobian.gram(rows.stiffness, None)
    matrix = matrix if hessian is None else matrix + hessian
    matrix = jax.vmap(rows.transpose, 1, 1)(jax.vmap(rows.transpose)(matrix))
    factor = factorize(matrix + rest, epsilon(rest))

    def solve(a: Array, b: Array) -> tuple[Array, Array]:
        u = solve_factored(factor, a + rows.pull(rows.stiffness * b))
        return u, rows.stiffness * (rows.push(u) - b)

    return solve


def in_rows(rows: Coupling, remainder: Linear | None, active: Any) -> Solver:
    """For ``K = I + remainder``. Conjugate gradients make up for a remainder."""
    roots = jnp.sqrt(rows.stiffness)
    if rows.jacobian.array is None:
        kernel = as_dense(lambda dy: roots * rows.push(rows.pull(roots * dy)), roots)
    else:
        scaled = jax.vmap(rows.transpose)(rows.jacobian.array) * roots[:, None]
        kernel = matmul(scaled, scaled.T)
    factor = factorize(kernel + jnp.eye(len(roots), dtype=roots.dtype), epsilon(roots))

    def solve(a: Array, b: Any) -> tuple[Array, Array]:
        dy = roots * solve_factored(factor, roots * (rows.push(a) - b))
        return a - rows.pull(dy), dy

    def project(a: Array) -> Array:
        return solve(a, 0)[0]

    def solve_with_remainder(a: Array, b: Array) -> tuple[Array, Array]:
        # The remainder's force w obeys w + remainder(project(w)) = -remainder(u).
        assert remainder is not None
        force = conjugate_gradients(
            lambda w: w + remainder(project(w)),
            -remainder(solve(a, b)[0]),
            epsilon(a) ** 0.25,
            _MOST_ITERATIONS,
            active,
            metric=project,
        )
        return solve(a + force.solution, b)

    return solve if remainder is None else solve_with_remainder
