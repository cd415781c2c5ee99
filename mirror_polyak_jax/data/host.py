"""Passes over a concrete dense matrix that NumPy makes faster than XLA does on a CPU."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

# A block of rows with this many entries stays in the cache from one operation to the next.
_BLOCK_ENTRIES, _BLOCK_ROWS = 2**15, 256


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    size = max(_BLOCK_ENTRIES // shape[1], _BLOCK_ROWS)
    return (slice(first, first + size) for first in range(0, shape[0], size))


def copy_shifted(array: np.ndarray, origins: np.ndarray, out: np.ndarray) -> bool:
    """Writes ``array - origins``, in the precision of ``array``. False if it may not be finite."""
    moved = slice(None) if origins.all() else np.flatnonzero(origins)
    with np.errstate(over="ignore", invalid="ignore"):
        for rows in row_blocks(array.shape):
            np.copyto(out[rows], array[rows], casting="unsafe")
            out[rows][:, moved] = array[rows][:, moved] - origins[moved]
        flat = out.ravel("K")
        return bool(np.isfinite(flat @ flat))


def compressed(array: np.ndarray) -> Any:
    """As CSR. SciPy's own conversion takes five times as long."""
    if np.isfortran(array):
        return compressed(array.T).T.tocsr()
    (n, d), places = array.shape, np.flatnonzero(array != 0)
    starts = np.searchsorted(places, np.arange(n + 1) * d)
    columns = places - np.repeat(np.arange(n) * d, np.diff(starts))
    return scipy.sparse.csr_array((array.ravel()[places], columns, starts), (n, d))


def symmetric_gram(array: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """``A' diag(weights) A``. BLAS computes one triangle of such a product, and XLA both."""
    if weights is None:
        return array.T @ array
    roots, gram = np.sqrt(weights), np.zeros(array.shape[1:] * 2)
    for rows in row_blocks(array.shape):
        block = array[rows] if np.all(roots[rows] == 1) else array[rows] * roots[rows, None]
        gram += block.T @ block
    return gram
