"""The entries of a sparse matrix, from a few of its products.

Columns that share no row get one colour, and one product gives them all. The longest rows would
need too many colours, so each of those comes from a product with the transpose.

Reference: Curtis, Powell and Reid, "On the estimation of sparse Jacobian matrices", 1974.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from mirror_polyak_jax.core.linalg import Linear
from mirror_polyak_jax.core.pytree import PyTreeNode


class Colouring(PyTreeNode):
    """For a pattern in COO format.

    Attributes:
        colours: One for each column, and one for each row. A row that has none has -1.
        counts: How many of each there are.
        picks: Where each entry is in all the products.
    """

    static_fields = ("counts",)

    def __init__(self, pattern: Any) -> None:
        coordinates, shape = pattern.coords, pattern.shape
        lengths = [np.bincount(a, minlength=n) for a, n in zip(coordinates, shape, strict=True)]
        # With its k longest rows apart, a matrix needs as many colours as the next is long.
        bounds = [np.arange(len(a) + 1) + np.r_[np.sort(a)[::-1], 0] for a in lengths]
        side = int(bounds[1].min() < bounds[0].min())  # If 1, rows and columns swap their roles.
        rows, columns = coordinates[side], coordinates[1 - side]
        apart = np.argsort(-lengths[side], kind="stable")[: np.argmin(bounds[side])]
        own = np.full(shape[side], -1, np.int32)
        own[apart] = np.arange(len(apart))
        is_short = own[rows] < 0
        shared = _greedy(rows[is_short], columns[is_short], (shape[side], shape[1 - side]))
        self.colours = (own, shared) if side else (shared, own)
        self.counts = tuple(int(colours.max(initial=-1)) + 1 for colours in self.colours)
        (i, j), by_column = (a.astype(np.int64) for a in coordinates), is_short != bool(side)
        forward, backward = self.colours[0][j] * shape[0] + i, self.colours[1][i] * shape[1] + j
        picks = np.where(by_column, forward, self.counts[0] * shape[0] + backward)
        self.picks = picks.astype(np.int32)

    def entries(self, product: Linear, transposed: Linear, dtype: Any) -> Array:
        images = [jnp.zeros(0, dtype)]
        for function, colours, count in zip(
            (product, transposed), self.colours, self.counts, strict=True
        ):
            if count:
                seeds = jax.nn.one_hot(colours, count, dtype=dtype, axis=0)
                images.append(jax.vmap(function)(seeds).ravel())
        return jnp.concatenate(images)[self.picks]


def _greedy(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Each column takes the first colour that none of its rows has seen. A set is an integer."""
    matrix = scipy.sparse.csc_array((np.ones(len(rows), bool), (rows, columns)), shape)
    starts, indices = matrix.indptr.tolist(), matrix.indices.tolist()
    seen, colours = [0] * shape[0], np.full(shape[1], -1, np.int32)
    for j in np.flatnonzero(np.diff(starts)).tolist():
        own, taken = indices[starts[j] : starts[j + 1]], 0
        for i in own:
            taken |= seen[i]
        first = (taken + 1) & ~taken
        colours[j] = first.bit_length() - 1
        for i in own:
            seen[i] |= first
    return colours
