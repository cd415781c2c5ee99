"""Plots of solution histories."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.solution import Solution

# Beyond this, the lanes of a vmapped solution share a colour and an entry in the legend.
_MOST_LABELLED_LANES = 10


def plot_history(
    solutions: Solution | Sequence[Solution] | Mapping[str, Solution],
    *,
    f_min: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """Plots the gap of solves run with ``history=True`` against the step. Needs matplotlib.

    The axis is logarithmic, so heights of zero or less are left out. A dot ends each curve.

    Args:
        solutions: One solution, a list, or a dict whose keys label the curves. A vmapped solution
            gives a curve for each lane.
        f_min: If given, plots ``value - f_min`` instead, which also suits methods with no gap. It
            may have an entry for each lane.
        ax: The matplotlib axes to draw on. By default, new ones.

    Returns:
        The axes.
    """
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plot_history needs matplotlib, which the `plot` extra adds.") from error

    named = isinstance(solutions, Mapping)
    if not isinstance(solutions, Mapping):
        listed: Any = solutions if isinstance(solutions, list | tuple) else [solutions]
        solutions = {f"solution {k}": solution for k, solution in enumerate(listed)}
    if not solutions:
        raise ValueError("solutions is empty.")
    curves = {label: _curves(label, solution, f_min) for label, solution in solutions.items()}

    ax = plt.subplots()[1] if ax is None else ax
    for label, lanes in curves.items():
        style: dict[str, Any] = {}
        for lane, heights in lanes.items():
            apart = lane and len(lanes) <= _MOST_LABELLED_LANES
            options = {"label": f"{label} {list(lane)}" if apart else str(label), **style}
            end = np.flatnonzero(np.isfinite(heights))[-1:].tolist()
            (line,) = ax.semilogy(heights, marker=".", markevery=end, **options)
            if not apart:
                style = {"color": line.get_color(), "label": None}
    ax.set(xlabel="step", ylabel="gap" if f_min is None else "value - f_min")
    if named or len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()
    return ax


def _curves(label: str, solution: Any, f_min: Any) -> dict[tuple[int, ...], np.ndarray]:
    if not isinstance(solution, Solution):
        raise TypeError(f"solutions: {label!r} must be a Solution, got {type(solution).__name__}.")
    if solution.history is None:
        raise ValueError(f"solutions: {label!r} has no history. Solve with history=True.")
    values, gaps, stepsizes = (
        np.asarray(array, float) for array in jax.device_get(solution.history)
    )
    if f_min is None:
        heights = gaps
        if not np.isfinite(gaps).any():
            raise ValueError(f"solutions: {label!r} has no finite gap. Pass f_min to plot values.")
    else:
        f_min = np.asarray(checks.fetch(checks.as_numbers("f_min", f_min)), float)
        checks.require_broadcast("f_min", f_min, values.shape[:-1])
        checks.require(np.isfinite(f_min).all(), f"f_min must be finite, got {f_min}.")
        heights = values - f_min[..., None]
        checks.require((heights >= 0).any(), f"f_min is above every value of {label!r}.")
    heights = np.where((heights > 0) & (heights < np.inf), heights, np.nan)

    # The padding begins where nothing changes. `steps` also counts those before a resume.
    moved = stepsizes[..., :-1] != 0
    moved |= (values[..., 1:] != values[..., :-1]) | (gaps[..., 1:] != gaps[..., :-1])
    return {
        lane: heights[lane][: np.max(np.flatnonzero(moved[lane]) + 1, initial=0) + 1]
        for lane in np.ndindex(heights.shape[:-1])
    }
