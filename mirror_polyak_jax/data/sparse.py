"""Sparse matrices in a layout whose products XLA compiles to fast gathers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core.numerics import add_up, materialize
from mirror_polyak_jax.data.operators import Operator

# Expanded rows may have as many entries as A stores, or this many if that is more.
_EXPANDED_ENTRIES = 2**21


class Chunks(NamedTuple):
    """Rows cut into chunks of equal width, the last of each row padded with zeros.

    A product gathers within each chunk, which vectorises, and then scatters one number for each
    chunk, not for each entry. Unlike whole padded rows, one long row costs the others nothing.

    Attributes:
        rows: The row of each chunk, ``(chunks,)``.
        columns: The column of each entry, ``(width, chunks)``.
        values: The value of each entry, ``(width, chunks)``.
    """

    rows: Array
    columns: Array
    values: Array

    def multiply(self, x: Array, size: int) -> Array:
        values = self.values.reshape(self.values.shape + (1,) * (x.ndim - 1))
        trusted: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        x = materialize(x)
        # Unrolled, since XLA fuses this sum with the gathers but not a reduction.
        terms = (values[k] * x.at[self.columns[k]].get(**trusted) for k in range(len(values)))
        result = jnp.zeros((size, *x.shape[1:]), x.dtype)
        return result.at[self.rows].add(add_up(terms, x.dtype), **trusted)

    def squared(self) -> "Chunks":
        return self._replace(values=self.values**2)


def _chunk(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Chunks:
    lengths = np.diff(indptr)
    mean_length = len(data) / max(len(lengths), 1)
    width = 8 if mean_length >= 10 else 4 if mean_length >= 3 else 1
    counts = (lengths + (width - 1)) // width
    used = max(int(counts.sum()), 1)
    # Rounded up, so that matrices with about as many entries share a compiled solver.
    granule = 1 << max(used.bit_length() - 4, 3)
    total = -(-used // granule) * granule

    rows = np.full(total, len(lengths) - 1, np.int32)
    rows[: counts.sum()] = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    first_slot = (np.cumsum(counts) - counts) * width
    slots = np.repeat(first_slot - indptr[:-1], lengths) + np.arange(len(data))
    columns, values = np.zeros(total * width, np.int32), np.zeros(total * width, data.dtype)
    columns[slots], values[slots] = indices, data
    transposed = (np.ascontiguousarray(a.reshape(total, width).T) for a in (columns, values))
    return Chunks(*jax.device_put((rows, *transposed)))


class Sparse(Operator):
    """Chunks of ``A`` and of its transpose."""

    static_fields = ("size",)

    def __init__(self, forward: Chunks, backward: Chunks, size: Any) -> None:
        self.forward, self.backward = forward, backward
        self.size = (int(size[0]), int(size[1]))

    @classmethod
    def from_csr(cls, csr: Any) -> "Sparse":
        csc = csr.tocsc()
        chunks = [_chunk(m.indptr, m.indices, m.data) for m in (csr, csc)]
        return cls(chunks[0], chunks[1], csr.shape)

    @classmethod
    def from_traced(cls, values: Array, rows: Array, columns: Array, shape: Any) -> "Sparse":
        """Chunks of width one, which need no sorting."""
        forward = Chunks(rows, columns[None], values[None])
        return cls(forward, Chunks(columns, rows[None], values[None]), shape)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def stored(self) -> int:
        return self.forward.values.size

    @property
    def product_cost(self) -> float:
        return 3.0 * self.forward.values.size + 8.0 * self.forward.rows.size

    def matvec(self, x: Array) -> Array:
        return self.forward.multiply(x, self.size[0])

    def rmatvec(self, y: Array) -> Array:
        return self.backward.multiply(y, self.size[1])

    def column_squares(self, weights: Array) -> Array:
        return self.backward.squared().multiply(weights, self.size[1])

    @property
    def most_rows(self) -> int:
        return max(self.stored, _EXPANDED_ENTRIES) // self.size[1]

    def take_rows(self, picks: Array | None, slots: Array | None) -> Array:
        count = self.size[0] if picks is None else len(picks)
        (rows, columns, values), d = self.forward, self.size[1]
        places = rows if slots is None else slots[rows]
        flat = jnp.zeros(count * d, values.dtype)
        return flat.at[places[None, :] * d + columns].add(values, mode="drop").reshape(count, d)

    def row_squares(self, weights: Array) -> Array:
        return self.forward.squared().multiply(weights, self.size[0])
