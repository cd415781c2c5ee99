"""Lets a solve on an ``Explicit`` mesh leave the placement of its sums to the compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from mirror_polyak_jax.problems.base import AbstractProblem

T = TypeVar("T")


def with_automatic_sharding(
    function: Callable[..., T], problem: AbstractProblem, *rest: Any, row_axis: int = 0
) -> T:
    """``function(problem, *rest)``. Results with a row for each of A's are sharded as A's are."""
    matrix = problem.matrix
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((problem, rest)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    # A user's own function was traced for the shardings it came with, and runs with them.
    if mesh is None or matrix is None:
        return function(problem, *rest)
    rows = PartitionSpec(*[None] * row_axis, jax.typeof(matrix).sharding.spec[0])

    def placement(result: Any) -> PartitionSpec:
        has_rows = result.shape[row_axis : row_axis + 1] == matrix.shape[:1]
        return rows if has_rows else PartitionSpec()

    def automatic(out_sharding: Any) -> Callable[..., T]:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out_sharding)

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(PartitionSpec()), problem, *rest)
        return automatic(jax.tree.map(placement, shapes))(problem, *rest)
