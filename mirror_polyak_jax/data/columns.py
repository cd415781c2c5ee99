"""A matrix read one column at a time, in loops that ``kernel_loop`` can compile."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.kernels import kernel_loop
from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.numerics import add_up, entry, with_entry
from mirror_polyak_jax.core.pytree import PyTreeNode

# Entries of a dense column that are taken together.
_BLOCK = 128


class Columns(PyTreeNode, abc.ABC):
    """Vectors with an entry for each row pass through ``pack`` first."""

    def pack(self, vector: Array) -> Array:
        return vector

    def unpack(self, packed: Array, size: int) -> Array:
        return packed

    @abc.abstractmethod
    def dot(self, j: Array, vector: Array, power: int = 1) -> Array:
        """``A[:, j]**power @ vector``."""

    @abc.abstractmethod
    def add(self, j: Array, factor: Array, vector: Array, weights: Array | None) -> Array:
        """``vector + factor * weights * A[:, j]``. A factor of 0 costs nothing."""


class DenseColumns(Columns):
    """A transposed copy, in blocks."""

    def __init__(self, matrix: Array) -> None:
        self.blocks = self.pack(matrix.T)

    def pack(self, vector: Array) -> Array:
        padding = [(0, 0)] * (vector.ndim - 1) + [(0, -vector.shape[-1] % _BLOCK)]
        return jnp.pad(vector, padding).reshape(*vector.shape[:-1], -1, _BLOCK)

    def unpack(self, packed: Array, size: int) -> Array:
        return packed.reshape(-1)[:size]

    def _block(self, j: Array, k: Array) -> Array:
        corner, shape = (j, k, jnp.zeros_like(j)), (1, 1, _BLOCK)
        return lax.dynamic_slice(self.blocks, corner, shape, allow_negative_indices=False)[0, 0]

    def dot(self, j: Array, vector: Array, power: int = 1) -> Array:
        def add_block(k: Array, total: Array) -> Array:
            return total + self._block(j, k) ** power * entry(vector, k)

        count = jnp.int32(len(vector))
        return jnp.sum(fori_loop(count, add_block, jnp.zeros(_BLOCK, vector.dtype)))

    def add(self, j: Array, factor: Array, vector: Array, weights: Array | None) -> Array:
        def add_block(k: Array, vector: Array) -> Array:
            change = factor * self._block(j, k) * (1 if weights is None else entry(weights, k))
            return with_entry(vector, k, entry(vector, k) + change)

        return fori_loop(jnp.where(factor == 0, 0, jnp.int32(len(vector))), add_block, vector)


class SparseColumns(Columns):
    """Column ``j`` has the chunks from ``starts[j]`` up to ``starts[j + 1]``."""

    def __init__(self, starts: Array, rows: Array, values: Array) -> None:
        self.starts, self.rows, self.values = starts, rows, values

    def _fold(self, j: Array, wanted: Any, visit: Callable[..., Array], start: Array) -> Array:
        first = entry(self.starts, j)

        def visit_chunk(k: Array, carry: Array) -> Array:
            # An unsigned index is checked against one end only.
            rows, values = (
                entry(self.rows, first + k).astype(jnp.uint32),
                entry(self.values, first + k),
            )
            return visit(carry, [(rows[slot], values[slot]) for slot in range(len(rows))])

        count = jnp.where(wanted, entry(self.starts, j + 1) - first, 0)
        return fori_loop(count, visit_chunk, start)

    def dot(self, j: Array, vector: Array, power: int = 1) -> Array:
        def visit(total: Array, entries: list[tuple[Array, Array]]) -> Array:
            return total + add_up((a**power * entry(vector, i) for i, a in entries), total.dtype)

        return self._fold(j, True, visit, jnp.zeros((), vector.dtype))

    def add(self, j: Array, factor: Array, vector: Array, weights: Array | None) -> Array:
        def visit(vector: Array, entries: list[tuple[Array, Array]]) -> Array:
            for i, a in entries:
                change = factor * a * (1 if weights is None else entry(weights, i))
                vector = with_entry(vector, i, entry(vector, i) + change)
            return vector

        return self._fold(j, factor != 0, visit, vector)

    def gram(self, transposed: "SparseColumns", weights: Array) -> Array:
        """``A' diag(weights) A``, at a cost for each pair of entries that share a row."""
        size, width = len(self.starts) - 1, self.rows.shape[1]
        rows, values = self.rows.reshape(-1), self.values.reshape(-1)

        def write_column(j: Array, matrix: Array) -> Array:
            first = width * entry(self.starts, j)

            def add_row(k: Array, column: Array) -> Array:
                i, a = entry(rows, first + k), entry(values, first + k)
                return transposed.add(i, a * entry(weights, i), column, None)

            count, empty = width * entry(self.starts, j + 1) - first, jnp.zeros(size, weights.dtype)
            return with_entry(matrix, j, fori_loop(count, add_row, empty))

        return kernel_loop(size, write_column, jnp.zeros((size, size), weights.dtype))
