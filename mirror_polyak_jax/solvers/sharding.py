"""Lets a solve on an ``Explicit`` mesh leave the placement of its sums to the compiler."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

from mirror_polyak_jax.problems.base import AbstractProblem
from mirror_polyak_jax.problems.objective import Objective

T = TypeVar("T")


def with_automatic_sharding(
    function: Callable[..., T], problem: AbstractProblem, *rest: Any, row_axis: int = 0
) -> T:
    """``function(problem, *rest)``. Results are sharded as the rows of A, or as the unknowns."""
    matrix = problem.matrix
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((problem, rest)))
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    # The paper's step keeps the sharding of each leaf by itself.
    is_flat = isinstance(problem, Objective) and problem.f_min is None
    if mesh is None or (matrix is None and not is_flat):
        return function(problem, *rest)

    def placement(result: Any) -> PartitionSpec:
        if matrix is None:
            return _as_unknowns(result.shape, problem, mesh)
        rows = PartitionSpec(*[None] * row_axis, jax.typeof(matrix).sharding.spec[0])
        has_rows = result.shape[row_axis : row_axis + 1] == matrix.shape[:1]
        return rows if has_rows else PartitionSpec()

    def automatic(out_sharding: Any) -> Callable[..., T]:
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=out_sharding)

    with jax.sharding.use_abstract_mesh(mesh):
        shapes = jax.eval_shape(automatic(PartitionSpec()), problem, *rest)
        return automatic(jax.tree.map(placement, shapes))(problem, *rest)


def _as_unknowns(shape: tuple[int, ...], problem: AbstractProblem, mesh: Any) -> PartitionSpec:
    """For a stack of arrays that are like a leaf of ``x``, or like all of them in one vector."""
    leaves = jax.tree.leaves(problem.initial_point)
    specs = {a.shape: spec for a in leaves if any(spec := jax.typeof(a).sharding.spec)}
    if specs and problem.size % mesh.size == 0:
        specs.setdefault((problem.size,), PartitionSpec(mesh.explicit_axes))
    for k in range(len(shape)):
        if shape[k:] in specs:
            return PartitionSpec(*[None] * k, *specs[shape[k:]])
    return PartitionSpec()
