"""One update on a minibatch: add its cut to a running average, and project onto that."""

import itertools
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core.numerics import all_of, clamp, divide, select
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.product import are_nonempty
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.depth import Depth, Losses, blend, horizon_at
from mirror_polyak_jax.step.leaves import arrive, current_point, split_memory, widen, with_memory
from mirror_polyak_jax.step.metric import (
    Weighted,
    blend_rates,
    is_mostly_curved,
    part_sizes,
    size_and_slope,
    tangent_part,
)
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import project_onto_cut
from mirror_polyak_jax.step.split_leaves import sum_over_leaves
from mirror_polyak_jax.step.weight_decay import pull

# The weight of a new batch in the average cut is this over the root of the number of steps, within
# this range. A long memory crosses valleys, but its swings would outlast a short run.
_FLAT_WEIGHT, _FLAT_RANGE = 4.0, (0.1, 0.25)
# In a curved geometry gradients go stale sooner, as near the edge of a domain.
_CURVED_WEIGHT = 0.35
# The metric and the mean slope span this share of the run, within these numbers of batches. Over
# fewer they would shorten the very steps that rare batches cause, and bias the answer against them.
# So the span also grows towards the end, where the parameters hardly move.
_SPAN, _FEWEST_BATCHES, _MOST_BATCHES = 1 / 40, 10, 1000
# The newest cut gets this much more weight, which damps the swings of momentum as Nesterov's does.
_NEWEST = 0.1
# A gradient is cut back to this many times the root mean square of those before it. One that
# recurs within that mean's span is not this long, so clipping does not shift the minimum.
_OUTLIER = _MOST_BATCHES**0.5
# An entry's gradients count as no smaller than the whole gradient over this.
_LARGEST_RATE = 1e12
# The step size at which the metric is read, if no step has just been taken.
_PROBE = 1e-6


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


class Options(NamedTuple):
    """The scalars that hold for one update. Those that were not given are None."""

    total_steps: Any
    f_min: Any
    max_learning_rate: Any
    weight_decay: Any

    def are_valid(self) -> Any:
        total, f_min, cap, decay = self
        given = (jnp.isfinite(number) for number in (total, f_min, decay) if number is not None)
        least = (total, 1), (cap, 0), (decay, 0)
        return all_of(given) & all_of(x >= bound for x, bound in least if x is not None)


# Jitted so that a loop without jit compiles the root-finder once, not at every step.
@jax.jit(static_argnames=("decays", "axis_name"), inline=True)
def step_on_average(
    maps: list[Geometry],
    grads: list[Array],
    params: list[Array],
    old: Averages,
    options: Options,
    *,
    value: Any,
    count: Array,
    valid: Array,
    decays: tuple[bool, ...],
    axis_name: Hashable | None,
) -> tuple[list[Array], Averages]:
    """The updates and the new averages. A batch that is refused leaves the averages alone."""
    dtype = old.stepsize.dtype
    value, options = jax.tree.map(lambda number: jnp.asarray(number, dtype), (value, options))
    horizon = horizon_at(count.astype(dtype), options.total_steps)
    valid &= options.are_valid()
    if axis_name is not None:
        valid = lax.pmin(valid.astype(jnp.int32), axis_name) > 0
    leaves = with_memory(maps, params, grads, old.dual, old.expected)
    points = list(map(current_point, maps, leaves))
    valid &= are_nonempty(maps, [point.x for point in points])

    grads = [tangent_part(m, p.x, leaf.g) for m, p, leaf in zip(maps, points, leaves, strict=True)]
    squared_norm = sum_over_leaves(maps, [jnp.sum(g * g) for g in grads], dtype)
    status = _first_of(
        (~valid, Status.INVALID_INPUT),
        (horizon.left <= 0, Status.MAX_STEPS),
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
    flat = jnp.clip(_FLAT_WEIGHT / jnp.sqrt(horizon.total), *_FLAT_RANGE)
    own = weight(_CURVED_WEIGHT if is_mostly_curved(maps, params) else flat)
    span = jnp.clip(_SPAN * horizon.total, _FEWEST_BATCHES, _MOST_BATCHES)
    slow = weight(horizon.left / span)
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
    rule = Depth(options.f_min, horizon, samples.astype(dtype))
    longest = jnp.inf if options.max_learning_rate is None else options.max_learning_rate
    headings = list(momentum)
    for k in itertools.compress(range(len(maps)), decays):
        decay = options.weight_decay.astype(rates[k].dtype) * pull(metric[k], points[k])
        normals[k] += decay
        # What the decay costs is no gain, or it would feed the steps that win it back.
        headings[k] += (1 - own).astype(decay.dtype) * decay
        # A longer step would take the leaf past its centre.
        to_centre = divide(jnp.asarray(maps[k].scale, dtype), options.weight_decay, jnp.inf)
        longest = jnp.minimum(longest, to_centre)
    slope, progress = _measure(metric, points, grads, headings, old, shrink, own, rule.log_step)
    losses, slope = rule.observe(old.losses, value, progress), blend(old.slope, slope, slow)
    size, usual = size_and_slope(metric, points, dtype)
    # Gradients that soar, as at the edge of a domain, must shorten the step and not deepen the cut.
    depth = jnp.where(accepted, rule(losses, jnp.minimum(slope, usual), size), 0)
    # Polyak's step for a typical batch.
    cap = jnp.minimum(divide(depth, slope), longest)
    cap = jnp.where(accepted & jnp.isfinite(cap), cap, 0)
    stepsize, new_points, changes = _step(metric, points, normals, depth, cap, rule.log_step)

    too_high = accepted & (losses.height < 0) & (options.f_min is not None)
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
    cap: Array,
    log_step: Array,
) -> tuple[Array, list[Point], list[Array]]:
    """The projection onto the average cut, with a step size of at most ``cap``."""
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
    headings: list[Array],
    old: Averages,
    shrink: Array,
    own: Array,
    log_step: Array,
) -> tuple[Array, Array]:
    """The shrunk gradient's squared norm in the metric, and what it says the last step gained."""
    probe = jnp.where(old.stepsize > 0, old.stepsize, _PROBE)
    slopes, gains = [], []
    for m, point, g, mean in zip(metric, points, grads, headings, strict=True):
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
