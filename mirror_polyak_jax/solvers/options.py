"""The options that every entry point takes."""

import inspect
from typing import Any

import numpy as np

from mirror_polyak_jax.certificates.contract import DEFAULT_RTOL
from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.programs import Identity
from mirror_polyak_jax.core.pytree import PyTreeNode
from mirror_polyak_jax.solvers.progress import draw_bar

DEFAULT_MAX_STEPS = 10_000
_MOST_STEPS = 2**31 - 2
_MOST_STEPS_WITH_HISTORY = 10**8


class Options(PyTreeNode):
    """Checked options.

    Attributes:
        atol: None if it was not given.
        is_default: Whether the user gave neither tolerance.
        history_size: None for no history.
        progress: A callback, compared by identity, or None.
    """

    static_fields = ("history_size", "progress")

    def __init__(
        self,
        dtype: Any,
        rtol: Any,
        atol: Any,
        max_steps: Any,
        history: bool = False,
        progress: Any = False,
    ) -> None:
        self.is_default = rtol is None and atol is None
        rtol = DEFAULT_RTOL[np.dtype(dtype).name] if rtol is None else rtol
        self.rtol = checks.positive("rtol", rtol, or_zero=True)
        self.atol = None if atol is None else checks.positive("atol", atol, or_zero=True)
        history = checks.flag("history", history)
        self.max_steps = _as_step_count(max_steps, history)
        self.history_size = self.max_steps + 1 if history else None
        progress = progress if callable(progress) else checks.flag("progress", progress)
        callback = draw_bar if progress is True else None if progress is False else progress
        # A bound method is a new object at each access, and already compares by identity.
        plain = callback is None or inspect.isroutine(callback)
        self.progress: Any = callback if plain else _Callback(callback)


class _Callback(Identity):
    def __call__(self, progress: Any) -> None:
        self.value(progress)


def _as_step_count(max_steps: Any, history: bool) -> Any:
    if checks.is_traced(max_steps):
        if history:
            raise TypeError("max_steps sets the length of the history, so it cannot be traced.")
        return max_steps
    count = checks.positive("max_steps", max_steps, or_zero=True)
    if count != int(count):
        raise ValueError(f"max_steps must be a whole number, got {max_steps}.")
    most = _MOST_STEPS_WITH_HISTORY if history else _MOST_STEPS
    if count > most:
        reason = "with history=True, which stores every step" if history else "(32-bit counter)"
        raise ValueError(
            f"max_steps={int(count):,} is over the limit of {most:,} {reason}. Run in chunks with "
            "resume=."
        )
    return int(count)
