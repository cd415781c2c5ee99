"""All of a problem's constraints, as one vector of rows ``lower <= c(x) <= upper``."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.function import TracedFunction
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.data.frames import column_labels
from mirror_polyak_jax.data.operators import Dense, Operator
from mirror_polyak_jax.interior.product import Blocks
from mirror_polyak_jax.problems.constrained.constraint import Constraint, as_constraint, opened
from mirror_polyak_jax.problems.functions import DENSE_ENTRIES, Matrix
from mirror_polyak_jax.problems.sparsity import Sparsity
from mirror_polyak_jax.reading.colouring import Colouring


class Jacobian(Operator):
    """That of a function at a point, by reverse mode, which allows a ``custom_vjp``."""

    has_entries = False

    def __init__(self, function: Callable[[Array], Array], x: Array) -> None:
        self.x, (self.values, self.pull_back) = x, jax.vjp(function, x)

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.size, self.x.size

    def matvec(self, x: Array) -> Array:
        return jax.linear_transpose(self.rmatvec, self.values)(x)[0]

    def rmatvec(self, y: Array) -> Array:
        return self.pull_back(y)[0]


class Rows(PyTreeNode):
    """A block of rows for each constraint. If they are all empty, one open row stands in.

    Attributes:
        blocks: Functions of the variables.
        sides: The lower and the upper side of each block, with huge ones made infinite.
        layout: The structure of the user's pytree of constraints.
        shapes: That of each block's result.
        cones: The affine rows that lie in curved cones. Their sides are 0 and infinity.
    """

    static_fields = ("layout", "shapes", "cones")
    cones = Blocks()

    def __init__(
        self, constraints: Any, x0: Any, labels: dict[str, Any], name: str = "constraints"
    ) -> None:
        """``labels`` are the pandas labels that other arguments give to the unknowns."""
        self.layout: Any
        found, self.layout = jax.tree.flatten_with_path(constraints, _is_constraint)
        self.blocks, self.sides, shapes = [], [], []
        for path, node in found:
            where = name + jax.tree_util.keystr(path)
            constraint = as_constraint(where, node)
            labels = {**labels, f"the columns of {where}": column_labels(constraint.function)}
            block, shape = _block(where, constraint.function, x0)
            self.blocks.append(block)
            self.sides.append(_checked_sides(where, constraint, shape))
            shapes.append(shape)
        self.shapes = tuple(shapes)
        checks.require_one_order(labels)

    @property
    def size(self) -> int:
        return max(sum(map(math.prod, self.shapes)), 1)

    def flatten(self, parts: list[Any], dtype: Any, filler: float = 0.0) -> Array:
        """One vector, from an array for each block."""
        pairs = zip(parts, self.shapes, strict=True)
        flat = [jnp.broadcast_to(jnp.asarray(a, dtype), shape).ravel() for a, shape in pairs]
        return jnp.concatenate(flat) if any(map(len, flat)) else jnp.full(1, filler, dtype)

    def split(self, flat: Array) -> list[Array]:
        parts = jnp.split(flat, list(itertools.accumulate(map(math.prod, self.shapes))))
        return list(map(jnp.reshape, parts, self.shapes))

    def unflatten(self, flat: Array) -> Any:
        """In the structure of the user's constraints."""
        return self.layout.unflatten(self.split(flat))

    def values(self, x: Any, dtype: Any) -> Array:
        pairs = zip(self.blocks, self.shapes, strict=True)
        return self.flatten([block(x).reshape(shape) for block, shape in pairs], dtype)

    def bounds(self, dtype: Any) -> tuple[Array, Array]:
        lower = self.flatten([pair[0] for pair in self.sides], dtype, -np.inf)
        return lower, self.flatten([pair[1] for pair in self.sides], dtype, np.inf)

    def is_valid(self, dtype: Any) -> Array:
        return _are_ordered(*self.bounds(dtype))

    def is_dense(self, columns: int) -> bool:
        """Whether the Jacobian is formed."""
        given = sum(matrix.size for matrix in map(_matrix_of, self.blocks) if matrix is not None)
        return self.size * columns <= max(DENSE_ENTRIES, 2 * given)

    def jacobian(self, x: Any, dtype: Any, sparsity: Sparsity | None) -> Operator:
        flat, unravel = ravel_pytree(x)

        def products_of(block: Any) -> Jacobian:
            return Jacobian(lambda flat: block(unravel(flat)).astype(dtype).ravel(), flat)

        def entries(block: Any, colouring: Colouring | None) -> Array:
            if colouring is None:
                return block.values()
            products = products_of(block)
            return colouring.entries(products.matvec, products.rmatvec, dtype)

        if sparsity is not None:
            parts = list(map(entries, self.blocks, sparsity.colourings[1:]))
            return sparsity.jacobian.filled(jnp.concatenate([flat[:0], *parts]))
        if not self.is_dense(flat.size):
            if len(self.blocks) == 1 and isinstance(self.blocks[0], Matrix):
                return self.blocks[0].operator
            return Jacobian(lambda flat: self.values(unravel(flat), dtype), flat)

        def of_block(block: Any) -> Array:
            if (matrix := _matrix_of(block)) is not None:
                return jnp.pad(matrix, ((0, 0), (0, flat.size - matrix.shape[1])))
            products = products_of(block)
            if (rows := products.shape[0]) <= flat.size:
                return jax.vmap(products.rmatvec)(jnp.eye(rows, dtype=dtype))
            return jax.vmap(products.matvec, out_axes=1)(jnp.eye(flat.size, dtype=dtype))

        parts = [jnp.zeros((0, flat.size), dtype), *map(of_block, self.blocks)]
        matrix = jnp.concatenate(parts)
        return Dense(matrix if len(matrix) else jnp.zeros((1, flat.size), dtype))


def _is_constraint(node: Any) -> bool:
    """Sets and maps are pytrees too, and are refused whole."""
    return isinstance(node, PyTreeNode)


def _matrix_of(block: Any) -> Array | None:
    return block.operator.array if isinstance(block, Matrix) else None


def _block(name: str, function: Any, x0: Any) -> tuple[Any, tuple[int, ...]]:
    """A function of the variables, and the shape of its result."""
    leaves = jax.tree.leaves(x0)
    if callable(function):
        traced = TracedFunction(lambda x: _as_rows(name, function(x)), x0, (), keep_source=False)
        return traced, traced.output_shape().shape
    matrix = Matrix(name, function, leaves[0].dtype)
    if matrix.shape[1] != (size := sum(leaf.size for leaf in leaves)):
        raise ValueError(f"{name} has {matrix.shape[1]} columns, but x has {size} entries.")
    return matrix, matrix.shape[: len(getattr(function, "shape", None) or np.shape(function)) - 1]


def _as_rows(name: str, result: Any) -> Array:
    try:
        rows = jnp.asarray(result)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must return an array, got {type(result).__name__}.") from error
    if not jnp.issubdtype(rows.dtype, jnp.floating):
        raise TypeError(
            f"{name} must return real numbers, got {rows.dtype}. The comparison is made by its "
            "lower, upper or equal."
        )
    return rows


def _checked_sides(name: str, constraint: Constraint, shape: tuple[int, ...]) -> tuple[Any, Any]:
    # SciPy gives even a single row a vector for each side.
    sides = [
        side.reshape(()) if not shape and np.shape(side) == (1,) else side
        for side in (constraint.lower, constraint.upper)
    ]
    for label, side in zip(("lower", "upper"), sides, strict=True):
        checks.require_broadcast(f"The {label} side of {name}", side, shape)
    checks.require(
        _are_ordered(*sides),
        f"{name} needs lower <= upper, with no NaN, lower below inf and upper above -inf.",
    )
    return opened(*sides)


def _are_ordered(lower: Any, upper: Any) -> Any:
    xp, *sides = checks.read(lower, upper)
    lower, upper = xp.broadcast_arrays(*sides)
    return xp.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf))
