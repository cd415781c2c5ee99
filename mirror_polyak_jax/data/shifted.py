"""A dense matrix minus a row, with no copy made."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import matmul
from mirror_polyak_jax.data.columns import Columns
from mirror_polyak_jax.data.operators import Dense


class ShiftedDense(Dense):
    """Under jit nobody knows yet whether ``origin`` is 0, as it mostly is. So each product asks."""

    def __init__(self, matrix: Array, origin: Array) -> None:
        self.matrix, self.origin = matrix, origin

    def on_host(self) -> None:
        return None

    def _shifted(self, rows: Array) -> Array:
        return rows - self.origin[None, :]

    def _fold_blocks(
        self, visit: Callable[[Array, Array, Array, Array], Array], start: Array
    ) -> Array:
        return super()._fold_blocks(
            lambda result, rows, *place: visit(result, self._shifted(rows), *place), start
        )

    def matvec(self, x: Array) -> Array:
        def by_blocks(x: Array) -> Array:
            return self._map_blocks(lambda rows: matmul(rows, x), x)

        return lax.cond(jnp.any(self.origin != 0), by_blocks, super().matvec, x)

    def rmatvec(self, y: Array) -> Array:
        def by_blocks(y: Array) -> Array:
            shape = self.shape[1], *y.shape[1:]
            return self._sum_blocks(lambda rows, own: matmul(own.T, rows).T, y, *shape)

        return lax.cond(jnp.any(self.origin != 0), by_blocks, super().rmatvec, y)

    def rmatvec_pair(self, first: Array, second: Array) -> tuple[Array, Array]:
        return self.rmatvec(first), self.rmatvec(second)

    def kernel(self, weights: Array) -> Array:
        return Dense(self._shifted(self.matrix)).kernel(weights)

    def by_columns(self) -> Columns:
        return Dense(self._shifted(self.matrix)).by_columns()

    def by_rows(self) -> Columns:
        return Dense(self._shifted(self.matrix)).by_rows()

    def take_rows(self, picks: Array | None, slots: Array | None) -> Array:
        return self._shifted(super().take_rows(picks, slots))
