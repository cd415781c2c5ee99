"""Rounds a table's shape up, so that tables of similar shapes share one compiled solver.

Compiling takes seconds. So while a solve takes only milliseconds, a few shapes serve all tables.
"""

from typing import Any

import numpy as np
import scipy.sparse

_COMMON_SHAPES = (1024, 32), (4096, 64), (1024, 256)
# Up to this many entries, other shapes are rounded to powers of two.
_CHEAP = 2**18


def _rounded_up(count: int, bits: int) -> int:
    """To a number with at most ``bits`` binary digits after its first."""
    return count + -count % (1 << max(count.bit_length() - 1 - bits, 0))


def padded_shape(n: int, d: int) -> tuple[int, int]:
    for rows, columns in (*_COMMON_SHAPES, (_rounded_up(n, 0), _rounded_up(d, 0))):
        if n <= rows and d <= columns and rows * columns <= _CHEAP:
            return rows, columns
    return _rounded_up(n, 3), _rounded_up(d, 2)


def padded(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """With rows of weight 0, and columns of zeros, whose coefficients any penalty keeps at 0."""
    (n, d), shape = X.shape, padded_shape(*X.shape)
    # A copy of a row that counts is valid for any loss, and keeps a full column full.
    rows = np.pad(np.arange(n), (0, shape[0] - n), constant_values=np.argmax(weights))
    if scipy.sparse.issparse(X):
        table = X[rows]
        table.resize(shape)
    else:
        table = np.zeros(shape, X.dtype)
        table[:n, :d], table[n:, :d] = X, X[rows[-1]]
    return table, y[rows], np.pad(weights, (0, shape[0] - n))
