"""Newton systems that know the Hessian by its products, and by an estimate of its diagonal."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core.linalg import Linear, estimate_diagonal, solve_factored
from mirror_polyak_jax.core.loops import run_if
from mirror_polyak_jax.core.numerics import mean_log, soft_threshold
from mirror_polyak_jax.newton.dense import Dense, cholesky_factor
from mirror_polyak_jax.newton.in_rows import InRows
from mirror_polyak_jax.newton.system import KKT, Factor, Guess, Hessian, Solved

# Nanoseconds for each unknown: a few hundred products, for a step and the more steps that it needs.
_ITERATED_COST = 3000


class ByProducts(InRows):
    def hessian(
        self, product: Linear, x: Array, guess: Guess | None = None, given: Array | None = None
    ) -> Hessian:
        if guess is None:
            return Hessian(estimate_diagonal(product, x))
        due = guess.is_stale | (guess.slow_solves == 1)
        due &= ~jnp.asarray(self.is_dense(guess))
        return Hessian(run_if(due, lambda _: _measured(product, x), guess.diagonal))

    def is_dense(self, guess: Guess) -> Any:
        return False

    def cost(self, size: int, rows: int) -> float:
        return super().cost(size, rows) + _ITERATED_COST * size

    def describe(self, size: int, rows: int) -> str:
        around = f", around {super().describe(size, rows)}" * bool(rows)
        return f"conjugate gradients on {size:,} unknowns{around}"

    def definiteness(self, hessian: Hessian) -> None:
        return None


class Adaptive(ByProducts):
    """With no rows. It forms the Hessian once conjugate gradients have proved slow."""

    def is_dense(self, guess: Guess) -> Any:
        return guess.slow_solves > 0

    def describe(self, size: int, rows: int) -> str:
        return f"{super().describe(size, rows)}, or a dense factorisation if they are slow"

    def iterations(self, size: int) -> tuple[int, int]:
        return size // 4, size // 4  # Forming it costs about as much as that many products.

    def factorize(self, kkt: KKT, active: Any, guess: Guess | None = None) -> Factor:
        assert guess is not None
        is_dense, like = self.is_dense(guess), kkt.hessian.diagonal
        by_products = super().factorize(kkt, active & ~is_dense)

        def factored(_: Any) -> Any:
            hessian = Dense(False).hessian(kkt.product, like)
            upper, scale = cholesky_factor(kkt._replace(hessian=hessian))
            return (upper.ravel(), scale), hessian.diagonal

        nothing = (jnp.zeros_like(like, shape=like.size**2), like), like
        factor, diagonal = run_if(active & is_dense, factored, nothing)

        def solve(a: Array, b: Any, forcing: Any) -> Solved:
            found = by_products.solve(a, b, forcing)
            u = run_if(active & is_dense, lambda _: solve_factored(factor, a), found.u)
            return found._replace(u=u, converged=found.converged | is_dense)

        return Factor(solve, is_dense, diagonal)


def _measured(product: Linear, x: Array) -> Array:
    """From random products. Entries within their noise of the typical one are set to it."""
    diagonal = estimate_diagonal(product, x)
    typical, logs = mean_log(diagonal), jnp.log(jnp.where(diagonal > 0, diagonal, 1))
    smoothed = jnp.exp(typical + soft_threshold(logs - typical, jnp.ones_like(x)))
    return jnp.where(diagonal > 0, smoothed, 0)
