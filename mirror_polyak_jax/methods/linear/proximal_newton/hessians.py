"""Three ways to hold the Hessian of a Newton model, with the intercept eliminated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.kernels import kernel_loop
from mirror_polyak_jax.core.linalg import conjugate_gradients, factorize, solve_factored
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import divide, entry, matmul, with_entry
from mirror_polyak_jax.data.columns import Columns
from mirror_polyak_jax.methods.linear.proximal_newton import tuning

# ``(j, target, step length) ->`` the new value of entry ``j``.
Prox = Callable[[Array, Array, Array], Array]


class Hessian:
    """Known by its products. ``rounds`` limits the work on one model."""

    rounds: int = tuning.MOST_CG_ROUNDS

    def __init__(self, product: Callable[[Array], Array], diagonal: Array) -> None:
        self.product, self.diagonal = product, diagonal

    def multiply(self, x: Array) -> Array:
        return self.product(x)

    def on_face(self, free: Array) -> Callable[[Array], Array]:
        """``multiply``, for arguments and results that matter only on the ``free`` entries."""
        return self.multiply

    def solve(self, free: Array, rhs: Array, shift: Array, limits: tuple[Any, Any]) -> Array:
        """On the ``free`` entries, with ``shift`` times the diagonal added.

        ``limits`` are the relative residual and the iterations at which an inexact solve ends.
        """
        scale = jnp.where(free, divide(1, jnp.sqrt(self.diagonal), 1), 0)
        product = self.on_face(free)

        def scaled(y: Array) -> Array:
            return scale * product(scale * y) + shift * y

        return scale * conjugate_gradients(scaled, scale * rhs, *limits).solution


class DenseHessian(Hessian):
    rounds = tuning.MOST_ROUNDS

    def __init__(self, matrix: Array) -> None:
        super().__init__(lambda x: matmul(x, matrix), jnp.diagonal(matrix))
        self.matrix = matrix

    def solve(self, free: Array, rhs: Array, shift: Array, limits: tuple[Any, Any]) -> Array:
        face = jnp.where(free[:, None] & free[None, :], self.matrix, 0)
        face += jnp.diag(jnp.where(free & (self.diagonal > 0), shift * self.diagonal, 1))
        return solve_factored(factorize(face, rounding.FORMULA * rounding.epsilon(rhs)), rhs)


class _Listed:
    """The places where a mask is true, for loops that take no time for the others."""

    def __init__(self, mask: Array) -> None:
        def append(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            return with_entry(*carry, j), carry[1] + entry(mask, j).astype(jnp.int32)

        start = jnp.zeros(len(mask), jnp.int32), jnp.zeros((), jnp.int32)
        self.places, self.count = kernel_loop(len(mask), append, start)

    def fold(self, visit: Callable[[Array, Any], Any], start: Any) -> Any:
        return kernel_loop(self.count, lambda k, carry: visit(entry(self.places, k), carry), start)


class ColumnHessian(Hessian):
    """``A' diag(weights) A + diag(l2)`` on the ``allowed`` columns, which alone are read."""

    def __init__(self, columns: Columns, allowed: Array, weights: Array, l2: Array) -> None:
        self.columns, self.listed, self.l2 = columns, _Listed(allowed), l2
        self.weights, self.rows = columns.pack(weights), len(weights)
        self.diagonal = self._pull(self.listed, self.weights, 2) + l2
        self.spike, self.sign = jnp.zeros_like(l2), 0

    def add_rank_one(self, spike: Array, sign: int) -> None:
        self.spike, self.sign = spike, sign
        noise = rounding.SIGNIFICANT * rounding.epsilon(spike) * self.diagonal
        self.diagonal = jnp.maximum(self.diagonal + sign * spike**2, noise)

    def center(self) -> None:
        """Takes each column's weighted mean out."""
        sums = self._pull(self.listed, self.weights)
        self.add_rank_one(divide(sums, jnp.sqrt(jnp.sum(self.weights))), -1)

    def _pull(self, listed: _Listed, packed: Array, power: int = 1) -> Array:
        def write(j: Array, result: Array) -> Array:
            return with_entry(result, j, self.columns.dot(j, packed, power))

        return listed.fold(write, jnp.zeros_like(self.l2))

    def _push(self, listed: _Listed, x: Array) -> tuple[Array, Array]:
        def add(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            image = self.columns.add(j, entry(x, j), carry[0], None)
            return image, carry[1] + entry(self.spike, j) * entry(x, j)

        return listed.fold(add, (jnp.zeros_like(self.weights), jnp.zeros_like(x, shape=())))

    def _finish(self, listed: _Listed, x: Array, image: Array, mean: Array) -> Array:
        return self._pull(listed, image) + self.sign * self.spike * mean + self.l2 * x

    def _multiply(self, listed: _Listed, x: Array) -> Array:
        image, mean = self._push(listed, x)
        return self._finish(listed, x, self.weights * image, mean)

    def image(self, x: Array) -> Array:
        """``A x``."""
        return self.columns.unpack(self._push(self.listed, x)[0], self.rows)

    def multiply(self, x: Array) -> Array:
        return self._multiply(self.listed, x)

    def on_face(self, free: Array) -> Callable[[Array], Array]:
        listed = _Listed(free)
        return lambda x: self._multiply(listed, x)

    def sweep(self, x: Array, gradient: Array, prox: Prox) -> tuple[Array, Array]:
        """Coordinate descent, and the gradient after it."""
        inverse, base = divide(1, self.diagonal), gradient - self.l2 * x

        def sweep(_: Array, before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            def update(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                # Reading the array that is being written would make XLA copy it at each entry.
                (point, image, mean), old, spike = carry, entry(before[0], j), entry(self.spike, j)
                slope = entry(base, j) + entry(self.l2, j) * old + self.sign * spike * mean
                slope += self.columns.dot(j, image)
                length = entry(inverse, j)
                new = jnp.where(length > 0, prox(j, old - length * slope, length), old)
                image = self.columns.add(j, new - old, image, self.weights)
                return with_entry(point, j, new), image, mean + spike * (new - old)

            return self.listed.fold(update, before)

        start = x, jnp.zeros_like(self.weights), jnp.zeros_like(x, shape=())
        moved, image, mean = fori_loop(tuning.SWEEPS, sweep, start)
        return moved, gradient + self._finish(self.listed, moved - x, image, mean)
