"""``jax.jit`` for the solvers, whose programs are many small kernels."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from mirror_polyak_jax.core.factorizations import without_deadlock
from mirror_polyak_jax.core.kernels import TAKES_XLA_SETTINGS, for_any_platform

# On the CPU, JAX 0.10 compiles such programs twice as fast this way, and runs them no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# And 1.6 times as fast again if a short sum is one kernel, not a tree of three. It may then round
# more, so this is for solves whose bound does not depend on how a sum rounds.
_PLAIN_SUMS = {**_OPTIONS, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
# A solver keeps hundreds of memory maps, and XLA crashes at Linux's limit of 65,530.
_MOST_SOLVERS = 32
_traced: list[str] = []


def full_precision() -> Any:
    """By default a GPU or TPU rounds a product's factors by more than any gap allows for."""
    return jax.default_matmul_precision("highest")


@functools.cache
def _outermost() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


@functools.cache
def _jitted(function: Callable[..., Any], is_outermost: bool, plain_sums: bool) -> Any:
    """JAX frees what it compiled for this when the cache lets go of it."""

    @without_deadlock
    @functools.wraps(function)
    def solver(*args: Any) -> Any:
        _traced.append(function.__name__)
        with full_precision():
            return function(*args) if is_outermost else for_any_platform(function, *args)

    # Inside a user's own transformation, the options are theirs.
    if is_outermost and TAKES_XLA_SETTINGS and jax.default_backend() == "cpu":
        return jax.jit(solver, compiler_options=_PLAIN_SUMS if plain_sums else _OPTIONS)
    return jax.jit(solver)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function whose first argument is a problem."""

    @functools.wraps(function)
    def call(problem: Any, *rest: Any) -> Any:
        if len(_traced) > _MOST_SOLVERS:
            _traced.clear()
            _jitted.cache_clear()
        is_outermost = get_opaque_trace_state() == _outermost()
        with jax.transfer_guard("allow"):  # Tolerances and other options are numbers on the host.
            return _jitted(function, is_outermost, problem.allows_plain_sums)(problem, *rest)

    return call
