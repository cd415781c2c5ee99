"""``jax.jit`` for the solvers, whose programs are many small kernels."""

import functools
import importlib.metadata
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state, take_current_trace

from mirror_polyak_jax.core.factorizations import without_deadlock

# On the CPU, JAX 0.10 compiles such programs twice as fast this way, and runs them no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# And 1.6 times as fast again if a short sum is one kernel, not a tree of three. It may then round
# more, so this is for solves whose bound does not depend on how a sum rounds.
_PLAIN_SUMS = {**_OPTIONS, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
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
    """For a function whose first argument is a problem."""
    function = without_deadlock(function)
    plain = jax.jit(function)
    tuned = [jax.jit(function, compiler_options=options) for options in (_OPTIONS, _PLAIN_SUMS)]

    @functools.wraps(function)
    def call(problem: Any, *rest: Any) -> Any:
        return (tuned[problem.allows_plain_sums] if _may_set_options() else plain)(problem, *rest)

    return call
