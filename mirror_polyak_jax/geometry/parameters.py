"""A training loop's parameters and gradients, as the real arrays that maps act on."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from mirror_polyak_jax.core.pytree import leaf_names
from mirror_polyak_jax.geometry.base import Geometry
from mirror_polyak_jax.geometry.euclidean import Euclidean


def as_leaf(leaf: Any) -> Array:
    is_abstract = isinstance(leaf, jax.ShapeDtypeStruct)
    return jnp.zeros(leaf.shape, leaf.dtype) if is_abstract else jnp.asarray(leaf)


def as_real(mirror_map: Geometry, x: Array, is_complex: bool = False) -> Array:
    """A complex leaf as its two parts."""
    if not (is_complex or jnp.iscomplexobj(x)):
        return x
    if type(mirror_map) is not Euclidean or mirror_map.constraint is not None:
        raise TypeError(
            f"mirror: a complex leaf needs Euclidean() with no constraint, got {mirror_map!r}."
        )
    return jnp.stack([jnp.real(x), jnp.imag(x)])


def float_leaves(params: optax.Params) -> list[Array]:
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(params):
        leaves.append(jnp.asarray(leaf))
        if not jnp.issubdtype(leaves[-1].dtype, jnp.inexact):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {leaves[-1].dtype}; mirror_polyak "
                "needs floating-point parameters. Freeze others with "
                "optax.partition({'train': opt, 'freeze': optax.set_to_zero()}, labels)."
            )
    return leaves


def matching_leaves(grads: optax.Updates, params: optax.Params) -> tuple[list[Any], list[Array]]:
    grad_leaves, leaves = jax.tree.leaves(grads), float_leaves(params)
    grad_shapes, shapes = [jnp.shape(g) for g in grad_leaves], [x.shape for x in leaves]
    if grad_shapes != shapes:
        raise ValueError(f"grads have leaves of shapes {grad_shapes}, but params have {shapes}.")
    # By name, as a list may stand for a tuple and a dict for a module.
    for grad_name, name in zip(leaf_names(grads), leaf_names(params), strict=True):
        if grad_name != name:
            raise ValueError(f"grads have a leaf {grad_name!r} where params have {name!r}.")
    return grad_leaves, leaves
