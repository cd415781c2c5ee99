"""Which variables each entry of an array reads, and how operations pass that on."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import lax
from jax.extend.core import primitives

from mirror_polyak_jax.reading.graph import Node

# A pattern of more entries than this (100 MB) counts as dense.
MOST_ENTRIES = 2 * 10**7
# A convolution with more taps does too, since each tap takes a pass.
_MOST_TAPS = 256


class Reads(NamedTuple):
    """Entry ``i`` reads the variables in row ``ids[i]`` of ``table``, whose first row is empty.

    Entries may share a row, so the product with a dense matrix takes no room.
    """

    ids: np.ndarray
    table: Any

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.table.indptr)[self.ids]

    def with_ids(self, ids: Any) -> "Reads":
        return Reads(np.asarray(ids, np.int32), self.table)


def incidence(rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    rows, columns = (a.ravel() for a in np.broadcast_arrays(rows, columns))
    return scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape)


def pooled(reads: Reads, targets: Any, shape: tuple[int, ...]) -> Reads:
    """Each entry goes into the flat entry ``targets - 1`` of the result, or into none for 0."""
    ids, count = np.where(targets > 0, reads.ids, 0), math.prod(shape)
    links = incidence(targets, ids, (count + 1, reads.table.shape[0]))
    if np.diff(reads.table.indptr)[links.indices].sum() > MOST_ENTRIES and count > 1:
        return everything([reads], shape)
    return Reads(_numbers(shape), links @ reads.table)


def everything(operands: Sequence[Reads], shape: tuple[int, ...]) -> Reads:
    found = union([pooled(reads, np.int32(1), ()) for reads in operands], ())
    return found.with_ids(np.broadcast_to(found.ids, shape))


def union(operands: Sequence[Reads], shape: tuple[int, ...]) -> Reads:
    def of_two(a: Reads, b: Reads) -> Reads:
        if a.table is b.table and np.array_equal(a.ids, b.ids):
            return a
        first, second, ids = distinct_pairs(a, b)
        if a.with_ids(first).widths.sum() + b.with_ids(second).widths.sum() > MOST_ENTRIES:
            return everything([a, b], shape)
        return Reads(ids + 1, a.table[np.r_[0, first]] + b.table[np.r_[0, second]])

    found = functools.reduce(of_two, operands)
    return found.with_ids(np.broadcast_to(found.ids, shape))


def distinct_pairs(a: Reads, b: Reads) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ids that meet in some entry, and the number of each entry's pair."""
    count = b.table.shape[0]
    keys = a.ids.astype(np.int64) * count + b.ids
    pairs, ids = np.unique(keys, return_inverse=True)
    return pairs // count, pairs % count, ids.reshape(np.shape(keys))


def along(reads: Reads, axes: Sequence[int]) -> Reads:
    """Pooled over these axes, which are kept with a length of 1."""
    shape = tuple(1 if k in axes else size for k, size in enumerate(reads.ids.shape))
    return pooled(reads, _numbers(shape), shape)


def _numbers(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(1, math.prod(shape) + 1, dtype=np.int32).reshape(shape)


# A flow is given the node and an operand for each input: its ``Reads``, an index array, or None.


def _moving(operands: Sequence[Any]) -> list[Reads]:
    return [operand for operand in operands if isinstance(operand, Reads)]


def entrywise(node: Node, operands: Sequence[Any]) -> Reads:
    return union(_moving(operands), node.shape)


def dense(node: Node, operands: Sequence[Any]) -> Reads:
    return everything(_moving(operands), node.shape)


def reduced(node: Node, operands: Sequence[Any]) -> Reads:
    """Along its axes, each entry reads all."""
    given = node.params.get("axes", node.params.get("axis", node.params.get("dimension", -1)))
    axes = [axis % len(node.inputs[0].shape) for axis in np.ravel(given)]
    parts = [along(reads, axes) for reads in _moving(operands)]
    if "axes" in node.params:
        parts = [reads.with_ids(reads.ids.reshape(node.shape)) for reads in parts]
    return union(parts, node.shape)


def moved(node: Node, operands: Sequence[Any]) -> Reads:
    """The operation only rearranges entries, so it is run on their ids."""
    tables, arguments = list[Any](), []
    for part, operand in zip(node.inputs, operands, strict=True):
        if isinstance(operand, Reads):
            operand, table = operand.ids + sum(t.shape[0] for t in tables), operand.table
            tables.append(table)
        arguments.append(np.zeros(part.shape, np.int32) if operand is None else operand)
    if node.name == "gather":
        params = {**node.params, "fill_value": 0}
        del params["result"], params["results"]
        ids = primitives.gather_p.bind(*arguments, **params)
    else:
        ids = node.compute and node.compute(*arguments)
    return Reads(np.asarray(ids), scipy.sparse.vstack(tables, "csr") if tables[1:] else tables[0])


def scattered(node: Node, operands: Sequence[Any]) -> Reads:
    """An entry that is overwritten counts as if it were added to."""
    base, indices, updates = operands
    if updates is not None:
        numbers, mode = node.params["dimension_numbers"], node.params["mode"]

        def scatter(updates: Any) -> Any:
            zeros = np.zeros(node.shape, np.float32)
            return lax.scatter_add(zeros, indices, updates, numbers, mode=mode)

        spread = jax.linear_transpose(scatter, np.zeros(updates.ids.shape, np.float32))
        targets = np.asarray(jax.jit(spread)(_exactly(_numbers(node.shape)))[0])
        updates = pooled(updates, targets.astype(np.int32), node.shape)
    return entrywise(node, [base, updates])


def contracted(node: Node, operands: Sequence[Any]) -> Reads:
    """The zeros of a matrix do not count, since they may change."""
    summed, batch = node.params["dimension_numbers"]
    parts, first = [], len(node.inputs[0].shape) - len(summed[0])
    for k, reads in enumerate(operands):
        if reads is not None:
            own = along(reads, summed[k])
            ids = np.moveaxis(own.ids, batch[k], range(len(batch[k])))
            others = range(len(batch[0]), first) if k else range(first, len(node.shape))
            shape = [1 if axis in others else size for axis, size in enumerate(node.shape)]
            parts.append(own.with_ids(ids.reshape(shape)))
    return union(parts, node.shape)


def convolved(node: Node, operands: Sequence[Any]) -> Reads:
    """With one tap of the filter at a time, it only moves entries."""
    (reads, *others), k = _moving(operands), int(operands[0] is not None)
    taps = node.inputs[k].aval
    if others or taps.size > _MOST_TAPS or node.compute is None:
        return dense(node, operands)
    ids, parts = _exactly(reads.ids).astype(taps.dtype), []
    for tap in np.eye(taps.size, dtype=taps.dtype).reshape(-1, *taps.shape):
        parts.append(reads.with_ids(np.rint(node.compute(*[tap, ids][:: 1 - 2 * k]))))
    return union(parts, node.shape)


def _exactly(ids: np.ndarray) -> np.ndarray:
    if ids.max(initial=0) > 2**24:
        raise ValueError("Too many entries to number in float32.")
    return ids.astype(np.float32)
