"""A training loop's parameters and gradients, as the real arrays that maps act on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import all_of
from mirror_polyak_jax.core.pytree import leaf_names
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap
from mirror_polyak_jax.geometry.euclidean import Euclidean
from mirror_polyak_jax.geometry.product import broadcast, maps_for, require_in_domain
from mirror_polyak_jax.geometry.user_map import as_geometry

_USAGE = "updates, state = opt.update(grads, state, params, value=loss)"


def start_leaves(mirror: Any, params: optax.Params) -> tuple[list[Geometry], list[Array]]:
    """The maps and the leaves that ``init`` was given, checked."""
    # Parameters known only by shape count as changed by someone else at the first update.
    abstract = any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(params))
    params = jax.tree.map(as_leaf, params)
    maps = _maps(mirror, params)
    leaves = [_as_real(m, x) for m, x in zip(maps, _float_leaves(params), strict=True)]
    if not abstract:
        require_in_domain("params", maps, jax.tree.unflatten(jax.tree.structure(params), leaves))
    return maps, leaves


def step_leaves(
    mirror: Any, grads: optax.Updates, params: Any
) -> tuple[list[Geometry], list[Array], list[Array]]:
    """The maps, the gradients and the leaves that ``update`` was given, checked."""
    maps, (slopes, leaves) = _maps(mirror, params), _matching_leaves(grads, params)
    triples = zip(maps, slopes, leaves, strict=True)
    slopes = [_as_real(m, g, jnp.iscomplexobj(x)) for m, g, x in triples]
    return maps, slopes, list(map(_as_real, maps, leaves))


def masked_leaves(mask: Any, params: Any) -> tuple[bool, ...]:
    """Whether ``mask`` chooses each leaf. None chooses all."""
    tree = True if mask is None else _evaluated(mask, params)
    flags = jax.tree.map(lambda flag: checks.flag("Each entry of mask", flag), tree)
    return tuple(broadcast("mask", flags, params, bool))


def as_updates(steps: list[Array], grads: optax.Updates, params: Any) -> optax.Updates:
    """A step for each of ``step_leaves``, as a tree like the gradients."""
    pairs = zip(steps, jax.tree.leaves(params), strict=True)
    steps = [lax.complex(*step) if jnp.iscomplexobj(x) else step for step, x in pairs]
    return jax.tree.unflatten(jax.tree.structure(grads), steps)


def require_arguments(name: str, params: Any, value: Any) -> None:
    if params is None or value is None:
        missing = "params" if params is None else "value"
        raise ValueError(f"{name} needs `{missing}`. Call it as: {_USAGE}")


def as_scalar(name: str, number: Any) -> Any:
    if np.size(number) != 1:
        raise ValueError(f"{name} must be a scalar, got shape {np.shape(number)}.")
    return jnp.squeeze(number) if np.ndim(number) else number


def as_cap(max_learning_rate: Any) -> Any:
    cap = checks.as_numbers("max_learning_rate", max_learning_rate)
    checks.require(
        np.ndim(cap) == 0 and cap >= 0, "max_learning_rate must be a non-negative scalar or None."
    )
    return cap


def at_step(name: str, option: Any, count: Array) -> Any:
    """The value of an option that is None, a number or a schedule."""
    return (
        None if option is None else as_scalar(name, option(count) if callable(option) else option)
    )


def are_valid(maps: list[Geometry]) -> Any:
    return all_of(m.is_valid() for m in {id(m): m for m in maps}.values())


def is_placeholder(params: Any) -> bool:
    """``optax.tree_map_params`` finds the parameters' copies by where ``init`` puts this."""
    return type(params).__name__ == "_ParamsPlaceholder"


def any_keeps_dual(mirror: Any) -> bool:
    """A function cannot be asked without the parameters, so it is taken to."""
    return _is_function(mirror) or any(as_geometry(m).keeps_dual for m in _entries(mirror))


def _entries(tree: Any) -> list[Any]:
    return jax.tree.leaves(tree, lambda node: isinstance(node, MirrorMap))


def _is_function(choice: Any) -> bool:
    """A model whose leaves are maps or flags can be called too, and so can a map's class."""
    if not callable(choice) or isinstance(choice, type | MirrorMap):
        return False
    return not any(isinstance(entry, MirrorMap | bool | np.bool_) for entry in _entries(choice))


def _evaluated(choice: Any, params: Any) -> Any:
    return choice(params) if _is_function(choice) else choice


def _maps(mirror: Any, params: Any) -> list[Geometry]:
    return maps_for(_evaluated(mirror, params), params, rest=Euclidean())


def as_leaf(leaf: Any) -> Array:
    is_abstract = isinstance(leaf, jax.ShapeDtypeStruct)
    return jnp.zeros(leaf.shape, leaf.dtype) if is_abstract else jnp.asarray(leaf)


def _as_real(mirror_map: Geometry, x: Array, is_complex: bool = False) -> Array:
    """A complex leaf as its two parts."""
    if not (is_complex or jnp.iscomplexobj(x)):
        return x
    if type(mirror_map) is not Euclidean or mirror_map.constraint is not None:
        raise TypeError(
            f"mirror: a complex leaf needs Euclidean() with no constraint, got {mirror_map!r}."
        )
    return jnp.stack([jnp.real(x), jnp.imag(x)])


def _float_leaves(params: optax.Params) -> list[Array]:
    leaves = []
    for path, leaf in jax.tree.leaves_with_path(params):
        leaves.append(jnp.asarray(leaf))
        if not jnp.issubdtype(leaves[-1].dtype, jnp.inexact):
            raise TypeError(
                f"params{jax.tree_util.keystr(path)} has dtype {leaves[-1].dtype}; the step "
                "needs floating-point parameters. Freeze others with "
                "optax.partition({'train': opt, 'freeze': optax.set_to_zero()}, labels)."
            )
    return leaves


def _matching_leaves(grads: optax.Updates, params: optax.Params) -> tuple[list[Any], list[Array]]:
    grad_leaves, leaves = jax.tree.leaves(grads), _float_leaves(params)
    grad_shapes, shapes = [jnp.shape(g) for g in grad_leaves], [x.shape for x in leaves]
    if grad_shapes != shapes:
        raise ValueError(f"grads have leaves of shapes {grad_shapes}, but params have {shapes}.")
    # By name, as a list may stand for a tuple and a dict for a module.
    for grad_name, name in zip(leaf_names(grads), leaf_names(params), strict=True):
        if grad_name != name:
            raise ValueError(f"grads have a leaf {grad_name!r} where params have {name!r}.")
    return grad_leaves, leaves
