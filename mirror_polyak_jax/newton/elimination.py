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
        updates: For each row, the entries left of its diagonal and outside the tail.
        targets: The row of each of those entries, and ``sources`` its column.
        signs: Those of the pivots, and 0 in the tail.
        tail: How many positive and negative pivots that has.
        terms: The most entries in any row, as a power of 2.
    """

    static_fields = ("tail", "terms")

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
        left, counts = (
            left[np.argsort(items[left], kind="stable")],
            np.bincount(items[left], minlength=size),
        )
        updates = np.r_[0, np.cumsum(counts)], left

        # An unsigned index needs one check of its bounds, not two. No array may be empty.
        def indices(array: Any) -> np.ndarray:
            return np.asarray(array if len(array) else [0], np.uint32)

        self.order, self.places, self.slots = map(indices, (order, places, slots))
        self.targets, self.sources = indices(items[left]), indices(owners[left])
        self.columns, self.updates = (Lists(*map(indices, a)) for a in ((starts, items), updates))
        self.signs = (np.where(order < positive, 1, -1) * (np.arange(size) < first)).astype(np.int8)
        self.tail = int(np.sum(order[first:] < positive)), int(np.sum(order[first:] >= positive))
        self.terms = 1 << int(counts.max() + size - first).bit_length()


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
