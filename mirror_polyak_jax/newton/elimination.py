"""The order and the pattern of a sparse ``L D L'``, worked out once on the host.

Reference: Davis, "Direct Methods for Sparse Linear Systems", 2006, chapters 4 and 7.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from mirror_polyak_jax.core.factorizations import minimum_degree
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.newton.system import LARGEST_ORDER, dense_cost
from mirror_polyak_jax.reading.patterns import is_wide

# A factor with more entries than this would take over 2 GB with its indices.
_MOST_ENTRIES = 5 * 10**7
# LAPACK is the faster from where a column is this full, if this many columns are left.
_FULL, _LEAST_TAIL = 0.3, 48
# Columns with one pattern are subtracted this many at once, which saves most of the stores.
RUN = 4
# In nanoseconds for a step: a pair of entries in one column, an entry, and a column.
PAIR_COST, ENTRY_COST, COLUMN_COST = 1.0, 30.0, 200.0


class Lists(NamedTuple):
    """List ``j`` is ``items[starts[j]:starts[j + 1]]``."""

    starts: Any
    items: Any


class Elimination(PyTreeNode):
    """A quasi-definite matrix, whose first ``positive`` pivots are so, and the rest negative.

    The factor is stored by columns, each beginning with its pivot. The last columns, the *tail*,
    are nearly full, and are factorised as one dense matrix.

    Attributes:
        order: The original number of each column, and ``places`` the inverse of that.
        slots: Where each entry of the matrix goes in the factor.
        columns: The rows of each column's entries.
        lower: Where the entries below the diagonal and left of the tail are, row by row.
        targets: The row of each of those, and ``sources`` its column.
        updates: For each row, its part of those three lists: those that are taken singly, and the
            first of each run of ``RUN`` columns that have one pattern below that row.
        signs: Those of the pivots, and 0 in the tail.
        tail: How many positive and negative pivots that has.
        terms: The most entries in any row, as a power of 2.
    """

    static_fields = ("tail", "terms")
    signs: Any

    def __init__(self, order: Any, positive: int, head: list[Any], rows: Any, columns: Any) -> None:
        size, first = len(order), len(head)
        rest = first + np.argsort(order[first:] >= positive, kind="stable")
        order, renamed = np.r_[order[:first], order[rest]], np.r_[:first, first + np.argsort(rest)]
        lengths = np.r_[[len(column) for column in head], np.arange(size - first, 0, -1)]
        starts = np.r_[0, np.cumsum(lengths, dtype=np.int64)]
        items = renamed[np.fromiter(itertools.chain.from_iterable(head), np.int64, starts[first])]
        items = np.r_[items, first + np.triu_indices(size - first)[1]]
        owners = np.repeat(np.arange(size), np.diff(starts))
        keys = np.sort(owners * size + items)
        items, places = keys % size, np.argsort(order)
        i, j = places[rows], places[columns]
        slots = np.searchsorted(keys, np.minimum(i, j) * size + np.maximum(i, j))
        left = np.flatnonzero((items != owners) & (owners < first))
        left = left[np.argsort(items[left], kind="stable")]
        self.order, self.places, self.slots, self.lower = map(
            _indices, (order, places, slots, left)
        )
        self.targets, self.sources = _indices(items[left]), _indices(owners[left])
        self.columns = Lists(_indices(starts), _indices(items))
        # A column has its successor's pattern if that is its parent, and is shorter by one.
        continues = (np.diff(lengths) == -1) & (items[starts[:-2] + 1] == np.arange(1, size))
        supernodes = np.r_[0, np.cumsum(~continues)]
        self.updates = _runs(items[left], supernodes[owners[left]], size)
        self.signs = (np.where(order < positive, 1, -1) * (np.arange(size) < first)).astype(np.int8)
        self.tail = int(np.sum(order[first:] < positive)), int(np.sum(order[first:] >= positive))
        self.terms = 1 << int(np.bincount(items).max()).bit_length()


def _indices(array: Any) -> Any:
    """An unsigned index needs one check of its bounds, not two. A kernel takes no empty array."""
    return np.asarray(array if len(array) else [0], np.uint32)


def _runs(rows: np.ndarray, supernodes: np.ndarray, size: int) -> list[Lists]:
    _, firsts, runs, lengths = np.unique(
        rows * size + supernodes, return_index=True, return_inverse=True, return_counts=True
    )
    place = np.arange(len(rows)) - firsts[runs]
    is_single = place >= lengths[runs] // RUN * RUN
    picks = np.flatnonzero(is_single), np.flatnonzero(~is_single & (place % RUN == 0))
    return [
        Lists(_indices(np.searchsorted(rows[k], np.arange(size + 1))), _indices(k)) for k in picks
    ]


def plan(rows: Any, columns: Any, size: int, positive: int, budget: float) -> Elimination | None:
    """For a matrix with these entries. None if a step would cost more than ``budget``."""
    ends = np.r_[rows, columns], np.r_[columns, rows]
    graph = scipy.sparse.csc_array((np.ones(2 * len(rows), bool), ends), (size, size))
    # Dense rows go last, where they fill nothing. They would also make the ordering slow.
    wide = is_wide(np.diff(graph.indptr), size)
    narrow = np.flatnonzero(~wide)
    order = np.r_[narrow[minimum_degree(graph[narrow][:, narrow])], np.flatnonzero(wide)]
    lower = scipy.sparse.tril(graph[order][:, order], format="csc")
    starts, indices = lower.indptr.tolist(), lower.indices.tolist()

    # A column's pattern is its own and those of its children in the elimination tree.
    head: list[Any] = []
    children: dict[int, list[set[int]]] = {}
    cost, entries = COLUMN_COST * size, 0
    for j in range(size):
        column, *others = sorted(children.pop(j, [{j}]), key=len, reverse=True)
        column.update(indices[starts[j] : starts[j + 1]], *others)
        if len(column) >= _FULL * (size - j) and size - j >= _LEAST_TAIL:
            break
        head.append(tuple(column))
        cost, entries = (
            cost + len(column) * (PAIR_COST * len(column) + ENTRY_COST),
            entries + len(column),
        )
        if cost > budget or entries > _MOST_ENTRIES:
            return None
        column.remove(j)
        if column:
            children.setdefault(min(column), []).append(column)
    tail = size - len(head)
    if cost + dense_cost(tail, 0) > budget or tail > LARGEST_ORDER:
        return None
    return Elimination(order, positive, head, rows, columns)
