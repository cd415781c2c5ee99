"""One update of a training loop: the step, from parameters that others may have changed."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from mirror_polyak_jax.core import rounding
from mirror_polyak_jax.core.numerics import add_up, divide, working_dtype
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry, Point
from mirror_polyak_jax.geometry.product import are_nonempty
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.leaves import (
    Leaf,
    arrive,
    current_point,
    split_memory,
    widen,
    with_memory,
)
from mirror_polyak_jax.step.merged_leaves import Groups, InBlocks, join
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import project_onto_cut
from mirror_polyak_jax.step.split_leaves import split_maps


class Memory(NamedTuple):
    """The fields of ``MirrorPolyakState`` that a step writes."""

    stepsize: Array
    status: Array
    dual: tuple[Array, ...]
    expected: tuple[Array, ...]


class Settings(NamedTuple):
    value: Any
    f_min: Any
    scaling: Any
    cap: Any
    eps: Any


# Jitted so that a loop without jit compiles the root-finder once, not at every step.
@jax.jit(static_argnames=("groups", "sequential", "axis_name"), inline=True)
def update_leaves(
    maps: list[Geometry],
    grads: list[Array],
    params: list[Array],
    state: Memory,
    settings: Settings,
    valid: Array,
    *,
    groups: Groups,
    sequential: bool,
    axis_name: Hashable | None,
) -> tuple[list[Array], Memory]:
    dtype = state.stepsize.dtype
    wide = working_dtype(dtype, jnp.result_type(settings.value))
    value, f_min = jnp.asarray(settings.value, wide), jnp.asarray(settings.f_min, wide)
    scaling, eps = jnp.asarray(settings.scaling, dtype), jnp.asarray(settings.eps, dtype)
    valid &= (scaling >= 0) & (eps >= 0) & jnp.isfinite(scaling + eps)
    cap = None
    if settings.cap is not None:
        cap = jnp.asarray(settings.cap, dtype)
        valid &= cap >= 0
        cap = jnp.where(cap < jnp.inf, scaling * jnp.where(cap < jnp.inf, cap, 0), cap)
    if axis_name is not None:
        maps = split_maps(axis_name, maps, params, grads, value)
        valid = lax.pmin(valid.astype(jnp.int32), axis_name) > 0

    leaves = with_memory(maps, params, grads, state.dual, state.expected)
    shared, joined = [maps[group[0]] for group in groups], [_joined(leaves, g) for g in groups]
    points = list(map(current_point, shared, joined))
    valid &= are_nonempty(shared, [point.x for point in points])
    above = (value - f_min).astype(dtype)
    active = valid & (above > 0) & (scaling > 0)
    excess = divide(above, scaling, above) + _rise(shared, joined, points, dtype)
    slack = (
        rounding.SUM * _coarsest_epsilon(settings.value, above) * (jnp.abs(value) + jnp.abs(f_min))
    )
    step = project_onto_cut(
        [InBlocks(m) if group[1:] else m for m, group in zip(shared, groups, strict=True)],
        points,
        [leaf.g for leaf in joined],
        jnp.where(active | ~jnp.isfinite(excess), excess, 0),
        slack=slack.astype(dtype),
        cap=cap,
        damping=divide(eps, scaling**2),
        sequential=sequential,
        guard_range=False,
    )
    too_high = (step.status == Status.SUCCESS) & (above < 0)
    status = jnp.where(too_high, Status.F_MIN_TOO_HIGH, step.status)
    status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    moves = active & (status == Status.SUCCESS)

    landed = {}
    for group, m, new, change in zip(groups, shared, step.points, step.changes, strict=True):
        for k in group:
            if group[1:]:
                landed[k] = _land_alone(m, leaves[k], step.stepsize, moves, sequential)
            else:
                landed[k] = arrive(m, leaves[k], new, change, moves)
    updates, dual, expected = split_memory([landed[k] for k in sorted(landed)])
    return updates, Memory(step.stepsize, status, dual, expected)


def _joined(leaves: list[Leaf], group: tuple[int, ...]) -> Leaf:
    own = [leaves[k] for k in group]
    if len(own) == 1:
        return own[0]
    whole = jax.tree.map(lambda *arrays: join(arrays), *own)
    return whole._replace(g=join([leaf.g for leaf in own], pad_with_zeros=True))


# Jitted so that leaves of one shape are traced once. XLA then compiles them once, too.
@jax.jit(static_argnames="sequential")
def _land_alone(m: Geometry, leaf: Leaf, stepsize: Array, moves: Array, sequential: bool) -> Any:
    point = current_point(m, leaf)
    path = MirrorPath([m], [point], [leaf.g], stepsize.dtype, sequential=sequential)
    (new,), (change,) = path.follow(stepsize)
    return arrive(m, leaf, new, change, moves)


def _rise(maps: list[Geometry], leaves: list[Leaf], points: list[Point], dtype: Any) -> Array:
    """The linear model's rise from the parameters, where the loss was taken, to the points.

    They differ by rounding or by a projection. Ignoring that can make a true cut look empty.
    """
    terms = []
    for m, (x, g, _), point in zip(maps, leaves, points, strict=True):
        if not m.moves_straight:
            term = jnp.sum(g * (point.x - widen(x)))
            term += m.penalty(point.x) - m.penalty(widen(x))
            terms.append(lax.psum(term, m.axis_name) if m.axis_name else term)
    return add_up(terms, dtype)


def _coarsest_epsilon(*numbers: Array) -> float:
    return max(epsilon(x) for x in numbers if jnp.issubdtype(x.dtype, jnp.floating))
