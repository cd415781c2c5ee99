"""The Newton system with ``dy`` eliminated: one dense matrix ``K + B' W B``, by Cholesky."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import Linear, as_dense, factorize, solve_factored
from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.newton.system import KKT, Factor, Guess, Hessian, NewtonSystem, Solved


class Dense(NewtonSystem):
    powers = 0.75, 0.5

    def hessian(
        self, product: Linear, x: Array, guess: Guess | None = None, given: Array | None = None
    ) -> Hessian:
        if self.is_separable:
            return super().hessian(product, x)
        matrix = as_dense(product, x) if given is None else (given + given.T) / 2
        return Hessian(jnp.diagonal(matrix), matrix)

    def product(self, hessian: Hessian, by_autodiff: Linear) -> Linear:
        if self.is_separable:
            return super().product(hessian, by_autodiff)
        return functools.partial(matmul, hessian.matrix)

    def order(self, size: int, rows: int) -> int:
        return size

    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        factor = cholesky_factor(kkt)

        def solve(a: Array, b: Any, forcing: Any) -> Solved:
            if b is None:
                return Solved(solve_factored(factor, a), None)
            u = solve_factored(factor, a + kkt.pull(kkt.weights * b))
            return Solved(u, kkt.weights * (kkt.push(u) - b))

        return Factor(solve, True, kkt.hessian.diagonal)


def cholesky_factor(kkt: KKT) -> tuple[Array, Array]:
    diagonal, matrix = kkt.hessian
    matrix = jnp.diag(diagonal) if matrix is None else matrix
    if kkt.jacobian is not None:
        matrix += kkt.jacobian.gram(kkt.weights, None)
    matrix = jax.vmap(kkt.transpose, 1, 1)(jax.vmap(kkt.transpose)(matrix))
    matrix += as_dense(kkt._replace(product=jnp.zeros_like).top_left, diagonal)
    return factorize(matrix, epsilon(matrix))
