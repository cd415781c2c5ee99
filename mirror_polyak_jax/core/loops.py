"""``lax`` control flow, arranged to compile and run fast on the CPU and under vmap."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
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
    first = jnp.zeros_like(count) if isinstance(count, Array) else 0
    typed, start = _with_fixed_types(lambda carry, k: body(k, carry), start, first)
    return lax.fori_loop(first, count, lambda k, carry: typed(carry, k), start)


class Packing:
    """Joins the scalars of trees like this one into one vector for each dtype.

    XLA gives each array that a loop carries, or that a program returns, a kernel of its own.
    """

    def __init__(self, tree: Any) -> None:
        self.structure: Any
        leaves, self.structure = jax.tree.flatten(tree)
        self.dtypes = [jnp.result_type(leaf) for leaf in leaves]
        self.groups: dict[str, list[int]] = {}
        for k, leaf in enumerate(leaves):
            if np.shape(leaf) == ():
                shared = "int32" if self.dtypes[k] == jnp.bool else self.dtypes[k].name
                self.groups.setdefault(shared, []).append(k)

    def pack(self, tree: Any) -> Any:
        flat = self.structure.flatten_up_to(tree)
        vectors = {
            dtype: jnp.stack([jnp.asarray(flat[k], dtype) for k in members])
            for dtype, members in self.groups.items()
        }
        return vectors, [None if np.shape(leaf) == () else leaf for leaf in flat]

    def unpack(self, packed: Any) -> Any:
        flat = list(packed[1])
        for dtype, members in self.groups.items():
            for k, scalar in zip(members, jnp.unstack(packed[0][dtype]), strict=True):
                flat[k] = scalar.astype(self.dtypes[k])
        return self.structure.unflatten(flat)


def packed_while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """``while_loop``, with fewer kernels to compile and then to launch at every trip."""
    packing = Packing(start)
    pack, unpack = packing.pack, packing.unpack
    return unpack(
        while_loop(lambda c: running(unpack(c)), lambda c: pack(body(unpack(c))), pack(start))
    )


def run_if(condition: Array, update: Callable[[T], T], state: T) -> T:
    """``lax.cond`` as a loop of zero or one trip.

    Under vmap a cond always runs both branches and copies what they read to every lane. This
    runs only when some lane needs it, and shared data stays shared. XLA may move out of the loop,
    and so always run, whatever does not depend on ``state``. Read costly inputs from there.
    """
    loop = (
        packed_while_loop
        if sum(np.ndim(a) == 0 for a in jax.tree.leaves(state)) > 2
        else while_loop
    )
    return loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros_like(carry[0]), update(carry[1])),
        (condition, state),
    )[1]
