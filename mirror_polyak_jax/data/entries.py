"""A sparse matrix whose pattern is known on the host, and whose values may be traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.data.matrices import entries_of
from mirror_polyak_jax.data.sparse import Sparse, chunk


class Entries(NamedTuple):
    """Entries at one place add up."""

    values: Any
    rows: np.ndarray
    columns: np.ndarray
    shape: Any

    @staticmethod
    def of(matrix: Any) -> "Entries | None":
        """None unless it is SciPy's, or a plain ``BCOO`` whose indices are not traced."""
        if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
            matrix = matrix.tocoo()
            rows, columns = (a.astype(np.int32) for a in matrix.coords)
            return Entries(matrix.data, rows, columns, matrix.shape)
        if not isinstance(matrix, jax_sparse.BCOO) or (matrix.n_sparse, matrix.ndim) != (2, 2):
            return None
        return (
            None if checks.is_traced(matrix.indices) else Entries(*entries_of(matrix), matrix.shape)
        )


class Listed(Sparse):
    """It also lists its ``entries``, with their ``rows`` and ``columns``.

    A new one is a layout, whose chunks hold the number of each entry in place of its value.
    """

    entries: Any = None

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        def numbered(own: np.ndarray, other: np.ndarray, count: int) -> Any:
            order = np.argsort(own, kind="stable").astype(np.int32)
            starts = np.r_[0, np.cumsum(np.bincount(own, minlength=count))]
            return chunk(starts, other[order], order + 1)

        super().__init__(
            numbered(rows, columns, shape[0]), numbered(columns, rows, shape[1]), shape, True
        )
        self.rows, self.columns = rows.astype(np.int32), columns.astype(np.int32)

    def filled(self, entries: Any) -> "Listed":
        xp, values = checks.read(entries)
        padded = xp.concatenate([xp.zeros(1, values.dtype), values])
        forward, backward = (
            a._replace(values=padded[a.values if xp is jnp else checks.fetch(a.values)])
            for a in (self.forward, self.backward)
        )
        return self._replace(forward=forward, backward=backward, entries=entries)
