"""``progress=``: a callback from inside the loop, and the bar that it draws by default."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from mirror_polyak_jax.core.loops import run_if

_WIDTH = 24
_SECONDS_BETWEEN_DRAWS = 0.1
# A callback costs as much as many cheap steps. So it comes after each 16th of the steps so far,
# and at least every 256.
_REPORTS, _LONGEST_SILENCE = 16, 256


class Progress(NamedTuple):
    """What a ``progress`` callback gets. Under vmap, that of the lane with most left to do."""

    steps: int
    max_steps: int
    gap: float
    first_gap: float
    tolerance: float
    done: bool


def report_progress(
    callback: Callable[[Progress], None], steps: Array, max_steps: Array, gaps: Array, *, done: bool
) -> None:
    """``gaps`` holds the gap, the first gap and the tolerance."""
    numbers = steps, _, _ = _slowest_lane(steps, max_steps, gaps)

    def on_host(steps: Array, max_steps: Array, gaps: Array) -> None:
        gap, first_gap, tolerance = gaps.tolist()
        callback(Progress(int(steps), int(max_steps), gap, first_gap, tolerance, done))

    def report(_: None) -> None:
        jax.debug.callback(on_host, *numbers)

    if done:
        report(None)
    else:
        run_if(steps % jnp.clip(steps // _REPORTS, 1, _LONGEST_SILENCE) == 0, report, None)


@custom_vmap
def _slowest_lane(steps: Array, max_steps: Array, gaps: Array) -> tuple[Array, Array, Array]:
    """Under vmap, the most steps and the gap furthest from its tolerance: one bar for all lanes."""
    return steps, max_steps, gaps


@_slowest_lane.def_vmap
def _over_lanes(
    size: int, batched: list[bool], steps: Array, max_steps: Array, gaps: Array
) -> tuple[tuple[Array, Array, Array], tuple[bool, bool, bool]]:
    if size == 0:
        gaps = jnp.full(3, jnp.inf, gaps.dtype)
    elif batched[2]:
        gap, tolerance = gaps[:, 0], gaps[:, 2]
        gaps = gaps[jnp.argmax(jnp.where(gap == 0, 0, gap / tolerance))]
    steps, max_steps = jnp.max(steps, initial=0), jnp.max(max_steps, initial=0)
    # Called again for the sake of an outer vmap.
    return _slowest_lane(jnp.minimum(steps, max_steps), max_steps, gaps), (False, False, False)


class _Bar:
    """One line on standard error, drawn by tqdm where that is installed."""

    def __init__(self) -> None:
        self.last_drawn = -math.inf
        self.tqdm: Any = None

    def draw(self, progress: Progress) -> None:
        if not progress.done and time.monotonic() - self.last_drawn < _SECONDS_BETWEEN_DRAWS:
            return
        self.last_drawn = -math.inf if progress.done else time.monotonic()
        share, text = _describe(progress)
        try:
            from tqdm.auto import tqdm
        except ImportError:
            line = f"\r[{'#' * int(_WIDTH * share):<{_WIDTH}}] {text}"
            print(line, end="\n" if progress.done else "", file=sys.stderr, flush=True)
            return
        if self.tqdm is None:
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}]"
            self.tqdm = tqdm(total=1, initial=share, desc=text, bar_format=layout)
        self.tqdm.n = share
        self.tqdm.set_description_str(text)
        if progress.done:
            self.tqdm.close()
            self.tqdm = None


draw_bar = _Bar().draw


def _describe(progress: Progress) -> tuple[float, str]:
    steps, max_steps, gap, first_gap, tolerance, _ = progress
    # The solve ends when the steps or the digits run out, whichever is first.
    share = 1.0 if gap <= tolerance < math.inf else steps / max(max_steps, 1)
    if 0 < tolerance < gap < first_gap < math.inf:
        start = math.log(first_gap)
        share = max(share, (start - math.log(gap)) / (start - math.log(tolerance)))
    accuracy = f"gap {gap:.2e} -> {tolerance:.2e}" if math.isfinite(gap) else "no gap"
    # Padded to cover the line it is written over.
    return min(share, 1), f"step {steps}/{max_steps}  {accuracy:<26}"
