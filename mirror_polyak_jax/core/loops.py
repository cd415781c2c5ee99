"""``lax`` control flow, arranged to compile and run fast on the CPU and under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.varying import in_shard_map, vary, varying_axes

T = TypeVar("T")


def _vary_like(tree: T, other: T) -> T:
    return jax.tree.map(lambda leaf, model: vary(leaf, varying_axes(model)), tree, other)


def _with_fixed_types(body: Callable[..., T], start: T, *rest: Any) -> tuple[Callable[..., T], T]:
    """Inside shard_map, a carry must start as varying over all the axes that it comes to."""
    while in_shard_map():
        widened = _vary_like(start, jax.eval_shape(body, start, *rest))
        if jax.tree.map(varying_axes, widened) == jax.tree.map(varying_axes, start):
            return lambda carry, *rest: _vary_like(body(carry, *rest), carry), start
        start = widened
    return body, start


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``, which also works inside shard_map."""
    while in_shard_map():
        # A loop whose length differs between devices leaves all of its carry different.
        start = _with_fixed_types(body, start)[1]
        axes = varying_axes(jax.eval_shape(running, start))
        if all(axes <= varying_axes(leaf) for leaf in jax.tree.leaves(start)):
            return lax.while_loop(running, lambda carry: _vary_like(body(carry), carry), start)
        start = vary(start, axes)
    return lax.while_loop(running, body, start)


def fori_loop(count: Any, body: Callable[[Array, T], T], start: T) -> T:
    """``lax.fori_loop`` from 0, which also works inside shard_map."""
    typed, start = _with_fixed_types(lambda carry, k: body(k, carry), start, 0)
    return lax.fori_loop(0, count, lambda k, carry: typed(carry, k), start)


def packed_while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """``while_loop``, with the carry's scalars packed into one vector for each dtype.

    XLA gives each carried array a kernel of its own, to compile and then to launch at every trip.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(start)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for k, leaf in enumerate(leaves):
        if jnp.ndim(leaf) == 0:
            shared = jnp.dtype("int32") if dtypes[k] == jnp.bool else dtypes[k]
            groups.setdefault(shared, []).append(k)

    def pack(carry: T) -> Any:
        flat = structure.flatten_up_to(carry)
        vectors = [
            jnp.stack([jnp.asarray(flat[k], dtype) for k in members])
            for dtype, members in groups.items()
        ]
        return vectors, [None if jnp.ndim(leaf) == 0 else leaf for leaf in flat]

    def unpack(packed: Any) -> T:
        flat = list(packed[1])
        for vector, members in zip(packed[0], groups.values(), strict=True):
            for position, k in enumerate(members):
                flat[k] = vector[position].astype(dtypes[k])
        return structure.unflatten(flat)

    return unpack(
        while_loop(lambda c: running(unpack(c)), lambda c: pack(body(unpack(c))), pack(start))
    )


def run_if(condition: Array, update: Callable[[T], T], state: T) -> T:
    """``lax.cond`` as a loop of zero or one trip.

    Under vmap a cond always runs both branches and copies what they read to every lane. This
    runs only when some lane needs it, and shared data stays shared.
    """
    return while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, state),
    )[1]
