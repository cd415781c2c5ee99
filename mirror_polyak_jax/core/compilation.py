"""``jax.jit`` for the solvers, whose programs are many small kernels."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from mirror_polyak_jax.core import checks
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


class _NoRoomError(Exception):
    """Ends a trace that would be one too many. Only a trace shows that a solver is new."""


def full_precision() -> Any:
    """By default a GPU or TPU rounds a product's factors by more than any gap allows for.

    Also a decorator, for what is traced outside a solver, as a derivative rule is.
    """
    return jax.default_matmul_precision("highest")


@functools.cache
def _outermost() -> Any:
    with jax.core.eval_context():
        return get_opaque_trace_state()


def is_transformed_eagerly() -> bool:
    """Whether a call is under ``vmap`` or ``grad``, and yet not part of a larger program."""
    if _is_outermost():
        return False
    with jax.transfer_guard("allow"):
        return not checks.is_traced(jax.device_put(np.zeros(())))


def _is_outermost() -> bool:
    return get_opaque_trace_state() == _outermost()


@functools.cache
def _jitted(function: Callable[..., Any], stands_alone: bool, plain_sums: bool) -> Any:
    """JAX frees what it compiled for this when the cache lets go of it."""

    @without_deadlock
    @functools.wraps(function)
    def solver(*args: Any) -> Any:
        if len(_traced) >= _MOST_SOLVERS:
            raise _NoRoomError
        _traced.append(function.__name__)
        with full_precision():
            return function(*args) if stands_alone else for_any_platform(function, *args)

    # Inside a user's own program, the options are theirs.
    if stands_alone and TAKES_XLA_SETTINGS and jax.default_backend() == "cpu":
        return jax.jit(solver, compiler_options=_PLAIN_SUMS if plain_sums else _OPTIONS)
    return jax.jit(solver)


def jit(function: Callable[..., Any], *, has_derivatives: bool = True) -> Callable[..., Any]:
    """For a function whose first argument is a problem.

    ``grad`` makes a function part of a program of its own, unless it has no derivatives.
    """

    def attempt(problem: Any, *rest: Any) -> Any:
        with jax.transfer_guard("allow"):  # Tolerances and other options are numbers on the host.
            stands_alone = _is_outermost() or (not has_derivatives and is_transformed_eagerly())
            solver = _jitted(function, stands_alone, problem.allows_plain_sums)
            return solver(*((problem, *rest) if has_derivatives else _constant((problem, *rest))))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        with contextlib.suppress(_NoRoomError):
            return attempt(*arguments)
        _traced.clear()
        _jitted.cache_clear()
        return attempt(*arguments)

    return call


def _constant(tree: Any) -> Any:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if checks.is_traced(a) else a, tree)
