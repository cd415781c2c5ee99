"""``jax.jit`` for the solvers, whose programs are many small kernels."""

import functools
import importlib.metadata
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state, take_current_trace

# On the CPU, JAX 0.10 compiles such programs twice as fast this way, and runs them no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
_HAS_OPTIONS = importlib.metadata.version("jaxlib").startswith("0.10.")


def _may_set_options() -> bool:
    """Inside a user's own transformation, the options are theirs."""
    if not _HAS_OPTIONS or jax.default_backend() != "cpu":
        return False
    return get_opaque_trace_state() == _outermost()


@functools.cache
def _outermost() -> Any:
    with take_current_trace():  # Which leaves none in place.
        return get_opaque_trace_state()


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    plain, tuned = jax.jit(function), jax.jit(function, compiler_options=_OPTIONS)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (tuned if _may_set_options() else plain)(*arguments)

    return call
