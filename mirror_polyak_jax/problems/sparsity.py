"""The patterns of a problem's derivatives, and a sparse Newton system if that is the cheaper one.

This runs on the host before a solve, once for each pattern. Its arrays are data to the solver.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.data.entries import Listed
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.sets.box import Box
from mirror_polyak_jax.geometry.sets.simplex import Simplex
from mirror_polyak_jax.interior.product import Blocks
from mirror_polyak_jax.interior.second_order import SecondOrder
from mirror_polyak_jax.newton.elimination import COLUMN_COST, ENTRY_COST, plan
from mirror_polyak_jax.newton.low_rank import LowRank
from mirror_polyak_jax.newton.sparse import Sparse
from mirror_polyak_jax.problems.functions import Matrix
from mirror_polyak_jax.reading import Reading, read
from mirror_polyak_jax.reading.colouring import Colouring
from mirror_polyak_jax.reading.flows import MOST_ENTRIES
from mirror_polyak_jax.reading.patterns import Patterns

# A step that takes under this many nanoseconds is mostly overhead, which sparsity cannot save.
_LEAST_COST = 3e5
# In nanoseconds: a product with a derivative, for each variable.
_PRODUCT_COST = 5.0


class Sparsity(PyTreeNode):
    """Each list has an item for each function: the objective, and then each block of rows.

    Attributes:
        jacobian: The layout of all rows.
        layouts: That of a sparse matrix, or else None.
        colourings: That of a traced block's Jacobian, or else None.
        links: The nodes that the Hessian's pattern holds constant.
    """

    static_fields = ("links",)

    def __init__(
        self, system: Sparse, jacobian: Listed, layouts: Any, colourings: Any, links: Any
    ) -> None:
        self.system, self.jacobian, self.links = system, jacobian, links
        self.layouts, self.colourings = layouts, colourings


class _Indices(NamedTuple):
    """An array that can be a key."""

    data: bytes
    dtype: Any
    shape: tuple[int, ...]

    @staticmethod
    def of(value: Any) -> "_Indices | None":
        array = None if checks.is_traced(value) else np.asarray(checks.fetch(value))
        return None if array is None else _Indices(array.tobytes(), array.dtype, array.shape)

    def array(self) -> np.ndarray:
        return np.frombuffer(self.data, self.dtype).reshape(self.shape)


class _Part(NamedTuple):
    """All that a function's patterns depend on. A dense matrix has no ``indices``."""

    reading: Reading | None
    indices: tuple[Any, ...]
    shape: tuple[int, ...]

    @staticmethod
    def of(function: Any) -> "_Part | None":
        if isinstance(function, TracedFunction):
            reading = read(function)
            data = dict(zip(reading.data, function.data, strict=True))
            return _Part(reading, tuple(_Indices.of(data[node]) for node in reading.indices), ())
        if isinstance(function, Matrix) and function.entries is not None:
            return _Part(None, tuple(map(_Indices.of, function.entries[1:3])), function.shape)
        if isinstance(function, Matrix) and function.operator.array is not None:
            return _Part(None, (), function.shape)
        return None

    def patterns(self, has_links: bool) -> Patterns:
        assert self.reading is not None
        pairs = zip(self.reading.indices, self.indices, strict=True)
        known = {node: index and index.array() for node, index in pairs}
        return Patterns(self.reading.root, self.reading.variables, known, has_links)

    def jacobian(self) -> Any:
        if self.reading is not None:
            found = self.patterns(False).jacobian()
            return None if found is None else found.tocoo()
        if not self.indices and math.prod(self.shape) > MOST_ENTRIES:
            return None
        places = [a.array() for a in self.indices] or np.indices(self.shape).reshape(2, -1)
        return scipy.sparse.coo_array((np.ones(len(places[0]), bool), tuple(places)), self.shape)


def find_sparsity(
    functions: Sequence[Any],
    maps: Sequence[Geometry],
    x0: Any,
    budget: float,
    has_links: bool,
    cones: Blocks,
) -> Sparsity | None:
    """``functions`` has the objective, or the matrix of its Hessian, and then the blocks of rows.

    ``budget`` is what a step would cost otherwise. ``has_links`` allows them in the objective.
    """
    sets = [None if m.is_cone else m.constraint or Box for m in maps]
    if budget < _LEAST_COST or not all(s is Box or isinstance(s, Box | Simplex) for s in sets):
        return None
    if any(block.kind is not SecondOrder for block in cones):
        return None
    parts = tuple(map(_Part.of, functions))
    given = sum(math.prod(part.shape) for part in parts if part and not part.indices)
    if None in parts or ENTRY_COST * given > budget:
        return None
    leaves = tuple(
        (leaf.shape, isinstance(own, Simplex), getattr(own, "axis", None))
        for leaf, own in zip(jax.tree.leaves(x0), sets, strict=True)
    )
    return _analysed(parts, leaves, budget, has_links, cones)


@functools.lru_cache(maxsize=16)
def _analysed(
    parts: Any, leaves: Any, budget: float, has_links: bool, cones: Blocks
) -> Sparsity | None:
    size = sum(math.prod(shape) for shape, *_ in leaves)
    patterns = [p.reading and p.patterns(has_links or k > 0) for k, p in enumerate(parts)]
    hessians = [own.hessian() for own in patterns if own]
    if patterns[0] is None:
        hessians.append(parts[0].jacobian())
    if any(hessian is None for hessian in hessians):
        return None
    hessian, jacobians = functools.reduce(lambda a, b: a + b, hessians).tocoo(), []
    for part in parts[1:]:
        if ENTRY_COST * hessian.nnz / 2 > budget or (jacobian := part.jacobian()) is None:
            return None
        jacobians.append(jacobian)
    firsts = np.cumsum([0, *(jacobian.shape[0] for jacobian in jacobians)])
    rows = _joined(first + own.row for first, own in zip(firsts, jacobians, strict=False))
    columns, count = _joined(own.col for own in jacobians), max(int(firsts[-1]), 1)
    members, owners = _simplices(leaves)
    low_rank = LowRank(cones, rows, columns, (count, size)) if cones else None
    more = 0 if low_rank is None else len(low_rank.heads)
    sizes = size + more, count + more, int(owners.max(initial=-1)) + 1
    order = sum(sizes)
    if ENTRY_COST * (hessian.nnz / 2 + len(rows)) + COLUMN_COST * order > budget:
        return None

    colouring = patterns[0] and Colouring(hessian)
    colourings = [p.reading and Colouring(j) for p, j in zip(parts[1:], jacobians, strict=True)]
    # Unless it is a programme, each step takes a product for each colour.
    if any(p.reading and p.reading.structure.degree > 1 + (p is parts[0]) for p in parts):
        budget -= _PRODUCT_COST * size * sum(sum(c.counts) for c in (colouring, *colourings) if c)
    lower = (rows, columns) if low_rank is None else (low_rank.rows, low_rank.columns)
    i = _joined([np.arange(order), hessian.row, sum(sizes[:2]) + owners, sizes[0] + lower[0]])
    j = _joined([np.arange(order), hessian.col, members, lower[1]])
    if (found := plan(i, j, order, sizes[0], budget)) is None:
        return None
    links = tuple(tuple(own.links) if own else () for own in patterns)
    pairs = _joined([hessian.row]), _joined([hessian.col])
    system = Sparse(
        found, pairs, colouring, (members, owners), low_rank, sizes, tuple(map(bool, links))
    )
    with jax.core.eval_context():
        layouts = [
            Listed(own.row, own.col, own.shape) if part.indices and not part.reading else None
            for part, own in zip(parts, [hessian, *jacobians], strict=True)
        ]
        layout = Listed(rows, columns, (count, size))
        return jax.device_put(Sparsity(system, layout, layouts, [None, *colourings], links))


def _joined(arrays: Any) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays]).astype(np.int32)


def _simplices(leaves: Any) -> tuple[np.ndarray, np.ndarray]:
    members, owners, first, count = [], [], 0, 0
    for shape, is_simplex, axis in leaves:
        if is_simplex:
            totals = np.zeros(shape, int).sum(axis, keepdims=True)
            numbers = count + np.arange(totals.size).reshape(totals.shape)
            members.append(first + np.arange(math.prod(shape)))
            owners.append(np.broadcast_to(numbers, shape).ravel())
            count += totals.size
        first += math.prod(shape)
    return _joined(members), _joined(owners)
