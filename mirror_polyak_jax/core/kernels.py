"""A loop of small operations as one compiled kernel.

On the CPU, XLA launches each operation on its own, which costs far more than a small one does. It
can compile a whole loop instead, which then runs as it would in C. JAX 0.12 does so by itself, but
0.10 only for loops of a few scalars, so this module asks for it.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from mirror_polyak_jax.core.loops import fori_loop
from mirror_polyak_jax.core.programs import without_constants
from mirror_polyak_jax.core.varying import in_shard_map

T = TypeVar("T")
# XLA's undocumented settings may abort a release that they were not tested with.
TAKES_XLA_SETTINGS = jaxlib.__version__ == "0.10.2"
# Records whether the solver being traced has such a loop. It is None if the solver must have none.
_loops: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("loops")


def has_fast_loops() -> bool:
    """Sharding would put collectives in a kernel, and a traced array may be sharded unseen."""
    compiles = TAKES_XLA_SETTINGS or jax.__version_info__ >= (0, 12)
    on_cpu = jax.default_backend() == "cpu" and _loops.get([]) is not None
    return compiles and on_cpu and jax.device_count() == 1 and not in_shard_map()


def for_any_platform(function: Callable[..., T], *args: Any) -> T:
    """``function(*args)``, with a version that has no such loops in case it is exported."""

    def traced_with(loops: list[Any] | None, *args: Any) -> T:
        context = contextvars.copy_context()
        context.run(_loops.set, loops)
        return context.run(function, *args)

    loops: list[Any] = []
    on_cpu, elsewhere = (jax.jit(functools.partial(traced_with, kind)) for kind in (loops, None))
    on_cpu.eval_shape(*args)
    return lax.platform_dependent(*args, cpu=on_cpu, default=elsewhere) if loops else on_cpu(*args)


def kernel_loop(
    count: Any, body: Callable[[Array, T], T], start: T, *, is_portable: bool = False
) -> T:
    """``fori_loop``, for use where ``has_fast_loops``. Under vmap, the lanes take turns.

    A kernel cannot call a library. So the body may hold no scatter, sort, factorisation or matrix
    product, and no sum of thousands of entries. Nothing that it reads may be differentiated.
    A loop that ``is_portable`` stays in an export for any platform, where it is right but slow.
    """
    count, (leaves, structure) = jnp.asarray(count, jnp.int32), jax.tree.flatten(start)
    if not is_portable and (loops := _loops.get(None)) is not None:
        loops.append(True)
    closed = jax.make_jaxpr(body)(count, start)
    jaxpr = without_constants(closed.jaxpr)  # What follows outlives the trace and its tracers.

    @jax.jit
    def loop(count: Array, consts: list[Array], leaves: list[Array]) -> list[Array]:
        # XLA aborts on a kernel that ignores an argument, so the count seems to depend on them all.
        signs = sum(a.reshape(-1)[0].astype(bool).astype(jnp.int32) for a in (*consts, *leaves))
        step = functools.partial(jax.core.eval_jaxpr, jaxpr, [], *consts)
        return fori_loop(jnp.where(signs < 0, 0, count), lambda k, c: step(k, *c), leaves)

    @jax.custom_batching.sequential_vmap
    def kernel(*arguments: Any) -> list[Array]:
        # A constant would be folded into the kernel, and so ignored.
        outputs = loop(*lax.optimization_barrier(arguments))
        if not TAKES_XLA_SETTINGS:
            return outputs
        return set_xla_metadata(outputs, xla_cpu_small_call=True, inlineable=False)

    return jax.tree.unflatten(structure, kernel(count, closed.consts, leaves))
