"""One update on a minibatch: add its cut to a running average, and project onto that."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import clamp, divide, select
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.product import are_nonempty
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.depth import (
    CURVED,
    FIRST_STEPSIZE,
    FLAT,
    Depth,
    Losses,
    blend,
)
from mirror_polyak_jax.step.leaves import arrive, current_point, split_memory, widen, with_memory
from mirror_polyak_jax.step.metric import (
    Weighted,
    blend_rates,
    is_mostly_curved,
    part_sizes,
    tangent_part,
)
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import project_onto_cut
from mirror_polyak_jax.step.split_leaves import split_maps, sum_over_leaves

# The metric and the mean slope span this share of the run, within these numbers of batches. Over
# fewer they would shorten the very steps that rare batches cause, and bias the answer against them.
_SPAN, _FEWEST_BATCHES, _MOST_BATCHES = 1 / 20, 10, 1000
# The newest cut gets this much more weight, which damps the swings of momentum as Nesterov's does.
_NEWEST = 0.1
# A gradient is cut back to this many times the root mean square of those before it.
_OUTLIER = 10.0
# An entry's gradients count as no smaller than the whole gradient over this.
_LARGEST_RATE = 1e12


class Averages(NamedTuple):
    """The fields of ``StochasticMirrorPolyakState`` that a step writes, with lists of leaves."""

    stepsize: Array
    status: Array
    samples: Array
    squared_norm: Array
    slope: Array
    losses: Losses
    momentum: list[Array]
    rates: list[Array]
    dual: tuple[Array, ...]
    expected: tuple[Array, ...]


# Jitted so that a loop without jit compiles the root-finder once, not at every step.
@jax.jit(static_argnames="axis_name", inline=True)
def step_on_average(
    maps: list[Geometry],
    grads: list[Array],
    params: list[Array],
    old: Averages,
    *,
    value: Any,
    f_min: Any,
    count: Array,
    total_steps: Any,
    valid: Array,
    axis_name: Hashable | None,
) -> tuple[list[Array], Averages]:
    """The updates and the new averages. A batch that is refused leaves the averages alone."""
    dtype = old.stepsize.dtype
    value, total = jnp.asarray(value, dtype), jnp.asarray(total_steps, dtype)
    remaining = total - count.astype(dtype)
    valid &= (total >= 1) & jnp.isfinite(total)
    if f_min is not None:
        f_min = jnp.asarray(f_min, dtype)
        valid &= jnp.isfinite(f_min)
    if axis_name is not None:
        maps = split_maps(axis_name, maps, params, grads, value)
        valid = lax.pmin(valid.astype(jnp.int32), axis_name) > 0
    leaves = with_memory(maps, params, grads, old.dual, old.expected)
    points = list(map(current_point, maps, leaves))
    valid &= are_nonempty(maps, [point.x for point in points])

    grads = [tangent_part(m, p.x, leaf.g) for m, p, leaf in zip(maps, points, leaves, strict=True)]
    squared_norm = sum_over_leaves(maps, [jnp.sum(g * g) for g in grads], dtype)
    status = _first_of(
        (~valid, Status.INVALID_INPUT),
        (remaining <= 0, Status.MAX_STEPS),
        (~(jnp.isfinite(value) & jnp.isfinite(squared_norm)), Status.NON_FINITE),
        ((squared_norm == 0) & (old.samples == 0), Status.ZERO_GRADIENT),
    )
    accepted = status == Status.SUCCESS
    samples, shrink = _screen(old, squared_norm)

    def weight(least: Any) -> Array:
        return jnp.maximum(least, 1 / samples.astype(dtype))

    # Zero gradients do not count, or after many of them any other would look like an outlier.
    share = jnp.where(squared_norm > 0, weight(1 / _MOST_BATCHES), 0)
    squared_norm = blend(old.squared_norm, shrink**2 * squared_norm, share)
    tuning = CURVED if is_mostly_curved(maps, params) else FLAT
    own = weight(tuning.cut_weight)
    slow = weight(1 / jnp.clip(_SPAN * total, _FEWEST_BATCHES, _MOST_BATCHES))
    ceiling = _LARGEST_RATE * lax.rsqrt(jnp.maximum(squared_norm, jnp.finfo(dtype).tiny))
    ceiling = lax.stop_gradient(ceiling)
    momentum, rates, normals = [], [], []
    for m, point, g, mean, rate in zip(maps, points, grads, old.momentum, old.rates, strict=True):
        # A refused batch has weight 0, but may be NaN.
        g, most = jnp.where(accepted, shrink.astype(g.dtype) * g, 0), ceiling.astype(g.dtype)
        momentum.append(blend(widen(mean), g, jnp.where(accepted, own, 0).astype(g.dtype)))
        normals.append(blend(momentum[-1], g, _NEWEST))
        known = jnp.where(samples > 1, widen(rate), most)
        new = blend_rates(known, part_sizes(m, point.x, g), slow.astype(g.dtype))
        rates.append(jnp.where(accepted, clamp(new, 0, most), widen(rate)))

    metric = list(map(Weighted, maps, rates))
    rule = Depth(tuning, f_min, remaining, total)
    slope, progress = _measure(metric, points, grads, momentum, old, shrink, own, rule.log_step)
    losses = rule.observe(old.losses, value, progress=progress, slope=slope, samples=samples)
    slope = blend(old.slope, slope, slow)
    depth = jnp.where(accepted, rule(losses), 0)
    stepsize, new_points, changes = _step(metric, points, normals, depth, slope, rule.log_step)

    too_high = accepted & (losses.height < 0) & (f_min is not None)
    landings = zip(maps, leaves, new_points, changes, strict=True)
    updates, dual, expected = split_memory([arrive(*own, stepsize > 0) for own in landings])
    return updates, Averages(
        stepsize,
        jnp.where(too_high, Status.F_MIN_TOO_HIGH, status).astype(jnp.int32),
        *select(
            accepted,
            (samples, squared_norm, slope, losses),
            (old.samples, old.squared_norm, old.slope, old.losses),
        ),
        [new.astype(was.dtype) for new, was in zip(momentum, old.momentum, strict=True)],
        [new.astype(was.dtype) for new, was in zip(rates, old.rates, strict=True)],
        dual,
        expected,
    )


def _step(
    metric: list[Weighted],
    points: list[Point],
    normals: list[Array],
    depth: Array,
    slope: Array,
    log_step: Array,
) -> tuple[Array, list[Point], list[Array]]:
    """The projection onto the average cut, with Polyak's step for a typical batch as its cap."""
    cap = divide(depth, slope)
    cap = jnp.where(jnp.isfinite(cap), cap, 0)
    metric = [m.slowed(cap, log_step) for m in metric]
    path = MirrorPath(metric, points, normals, depth.dtype)
    # A mean of gradients is shorter than a typical one, so here the cap nearly always decides, and
    # the pass over the leaves that would check it is saved.
    if path.is_linear:
        return cap, *path.follow(cap)
    # Near a pole, an entry with almost no slope could grow a thousandfold within the depth.
    cap = jnp.minimum(cap, path.first_pole / 2)
    step = project_onto_cut(metric, points, normals, depth, cap=cap)
    return step.stepsize, step.points, step.changes


def _screen(old: Averages, squared_norm: Array) -> tuple[Array, Array]:
    """The number of batches in the averages with this one, and a factor on its gradient."""
    # Only the second batch can show that the first was an outlier.
    restart = (old.samples == 1) & (squared_norm > 0)
    restart &= old.squared_norm > _OUTLIER**2 * squared_norm
    samples = jnp.where(restart, 1, old.samples + 1)
    most = _OUTLIER**2 * old.squared_norm
    outlying = (squared_norm > most) & (most > 0)
    return samples, jnp.sqrt(jnp.where(outlying, divide(most, squared_norm), 1))


def _measure(
    metric: list[Weighted],
    points: list[Point],
    grads: list[Array],
    momentum: list[Array],
    old: Averages,
    shrink: Array,
    own: Array,
    log_step: Array,
) -> tuple[Array, Array]:
    """The shrunk gradient's squared norm in the metric, and what it says the last step gained."""
    probe = jnp.where(old.stepsize > 0, old.stepsize, FIRST_STEPSIZE)
    slopes, gains = [], []
    for m, point, g, mean in zip(metric, points, grads, momentum, strict=True):
        factor = m.slowdown(probe, log_step)
        pair = m.inner_products(point, g, mean, factor * probe)
        square, alignment = (product.astype(probe.dtype) for product in pair)
        slopes.append(shrink * square)
        # The batch's own share of the momentum played no part in the last step.
        gains.append(factor * (alignment - own * slopes[-1]))
    slope, gain = (
        shrink * sum_over_leaves(metric, terms, probe.dtype) for terms in (slopes, gains)
    )
    finite = jnp.isfinite(slope + gain)
    progress = old.stepsize * divide(gain, 1 - own)
    return jnp.where(finite, slope, old.slope), jnp.where(finite, progress, 0)


def _first_of(*cases: tuple[Any, Any]) -> Array:
    """The status of the first case that holds."""
    status = jnp.asarray(Status.SUCCESS, jnp.int32)
    for holds, own in reversed(cases):
        status = jnp.where(holds, jnp.asarray(own, jnp.int32), status)
    return status
