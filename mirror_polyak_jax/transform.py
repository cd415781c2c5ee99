"""Mirror Polyak as an optax gradient transformation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks, rounding
from mirror_polyak_jax.core.numerics import add_up, all_of, divide, select, working_dtype
from mirror_polyak_jax.core.rounding import epsilon
from mirror_polyak_jax.geometry.base import Geometry, MirrorMap, Point
from mirror_polyak_jax.geometry.parameters import as_leaf, as_real, float_leaves, matching_leaves
from mirror_polyak_jax.geometry.product import are_nonempty, maps_for, require_in_domain
from mirror_polyak_jax.geometry.user_map import as_geometry
from mirror_polyak_jax.status import Status
from mirror_polyak_jax.step.merged_leaves import Groups, InBlocks, group_leaves, join
from mirror_polyak_jax.step.path import MirrorPath
from mirror_polyak_jax.step.projection import is_sequential, project_onto_cut
from mirror_polyak_jax.step.split_leaves import split_maps

_USAGE = "updates, state = opt.update(grads, state, params, value=loss)"


class MirrorPolyakState(NamedTuple):
    """The state of ``mirror_polyak``. Its fields are a stored format (version 1).

    Attributes:
        count: The number of updates so far (int32). A ``scaling`` schedule reads it.
        stepsize: The step just taken: the factor on the gradient in the dual space.
        status: The ``Status`` code of that step (int32). Any but ``SUCCESS`` was a zero update.
        dual: ``grad h(x)`` without scale, in at least float32, for each leaf whose map keeps dual
            coordinates, in the order of ``jax.tree.leaves(params)``.
        expected: Those leaves as ``optax.apply_updates`` left them, to notice outside changes.
    """

    count: Array  # type: ignore[assignment]
    stepsize: Array
    status: Array
    dual: tuple[Array, ...]
    expected: tuple[Array, ...]


def mirror_polyak(
    mirror: Any = None,
    *,
    f_min: ArrayLike = 0.0,
    max_learning_rate: ArrayLike | None = None,
    scaling: optax.ScalarOrSchedule = 1.0,
    eps: ArrayLike = 0.0,
    projection: str = "joint",
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Mirror descent with the Polyak step size, for your own training loop.

    Each update is the Bregman projection onto ``value + <g, y - x> <= f_min``: the mirror step
    ``x(a) = grad h*(grad h(x) - a g)`` whose size solves ``<g, x - x(a)> = value - f_min``.
    With a Euclidean map this is ``optax.polyak_sgd(variant="sps+")``, except that there is no cap
    by default and that a tiny gradient still gives a step.

    Call ``update(grads, state, params, value=loss)``. An extra ``f_min=`` overrides the one given
    here for that step, and other extra arguments are ignored.

    Args:
        mirror: A map, or a pytree prefix of the parameters whose leaves are maps. The default is
            ``Euclidean()``.
        f_min: The optimal value of the loss.
        max_learning_rate: A cap on the step size. Set one when ``f_min`` is only a lower bound.
        scaling: A factor or schedule that multiplies the gradient before the projection, as in
            ``optax.polyak_sgd``. So a capped step is proportional to it, and an uncapped Euclidean
            step to its inverse.
        eps: Added to the squared gradient norm, or to its counterpart in other geometries.
        projection: ``"joint"`` projects onto the cut and the constraint together.
            ``"sequential"`` projects onto one and then the other.
        axis_name: Inside ``jax.shard_map``, the mesh axis or axes that parameters are split over.
            A ``Simplex`` with an ``axis`` needs each of its slices whole on one device.

    >>> loss = lambda p: jnp.sum((p - jnp.array([0.2, 0.8])) ** 2)
    >>> opt = mp.mirror_polyak(mp.Entropy(constraint=mp.Simplex()))
    >>> params = jnp.array([0.5, 0.5])
    >>> state = opt.init(params)
    >>> for _ in range(12):
    ...     value, grads = jax.value_and_grad(loss)(params)
    ...     updates, state = opt.update(grads, state, params, value=value)
    ...     params = optax.apply_updates(params, updates)
    >>> round(float(params[0]), 2)
    0.2

    Reference: Kunstner, D'Orazio, Portella and Taylor, "Mirror Polyak and a Primal-Dual Lifting".
    """
    sequential = is_sequential(projection)
    default_f_min = checks.finite_scalar("f_min", f_min)
    eps = checks.positive("eps", eps, or_zero=True)
    if not callable(scaling):
        scaling = checks.positive("scaling", scaling, or_zero=True)
    if max_learning_rate is not None:
        max_learning_rate = checks.as_numbers("max_learning_rate", max_learning_rate)
        checks.require(
            np.ndim(max_learning_rate) == 0 and max_learning_rate >= 0,
            "max_learning_rate must be a non-negative scalar or None.",
        )

    def init(params: optax.Params) -> MirrorPolyakState:
        if type(params).__name__ == "_ParamsPlaceholder":
            return _state_of_placeholders(mirror, params)
        # Parameters known only by shape count as changed by someone else at the first update.
        abstract = any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(params))
        params = jax.tree.map(as_leaf, params)
        maps = maps_for(mirror, params)
        leaves = [as_real(m, x) for m, x in zip(maps, float_leaves(params), strict=True)]
        if not abstract:
            require_in_domain(
                "params", maps, jax.tree.unflatten(jax.tree.structure(params), leaves)
            )
        kept = [(m, x) for m, x in zip(maps, leaves, strict=True) if m.keeps_dual]
        return MirrorPolyakState(
            count=jnp.zeros((), jnp.int32),
            stepsize=jnp.zeros((), working_dtype(*(x.dtype for x in leaves))),
            status=jnp.zeros((), jnp.int32),
            dual=tuple(jnp.copy(_free_dual(m, x)) for m, x in kept),
            # A copy, so that the parameters and the state can both be donated.
            expected=tuple(jnp.array(x, x.dtype, copy=True) for _, x in kept),
        )

    def update(
        updates: optax.Updates,
        state: MirrorPolyakState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        f_min: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, MirrorPolyakState]:
        if params is None or value is None:
            missing = "params" if params is None else "value"
            raise ValueError(f"mirror_polyak needs `{missing}`. Call it as: {_USAGE}")
        target = default_f_min if f_min is None else f_min
        factor = scaling(state.count) if callable(scaling) else scaling
        for name, number in (("value", value), ("f_min", target), ("scaling", factor)):
            if np.size(number) != 1:
                raise ValueError(f"{name} must be a scalar, got shape {np.shape(number)}.")
        value, target, factor = (
            jnp.squeeze(a) if np.ndim(a) else a for a in (value, target, factor)
        )
        maps, (grads, leaves) = maps_for(mirror, params), matching_leaves(updates, params)
        steps, state = _update(
            maps,
            [
                as_real(m, g, jnp.iscomplexobj(x))
                for m, g, x in zip(maps, grads, leaves, strict=True)
            ],
            list(map(as_real, maps, leaves)),
            state,
            _Settings(value, target, factor, max_learning_rate, eps),
            all_of(m.is_valid() for m in {id(m): m for m in maps}.values()),
            groups=group_leaves(maps, leaves),
            sequential=sequential,
            axis_name=axis_name,
        )
        steps = [
            lax.complex(*s) if jnp.iscomplexobj(x) else s
            for s, x in zip(steps, leaves, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(updates), steps), state

    return optax.GradientTransformationExtraArgs(init, update)


class _Settings(NamedTuple):
    value: Any
    f_min: Any
    scaling: Any
    cap: Any
    eps: Any


class _Leaf(NamedTuple):
    """``memory`` is its ``dual`` and ``expected``, if the map keeps them."""

    x: Array
    g: Array
    memory: tuple[Array, Array] | None


# Jitted so that a loop without jit compiles the root-finder once, not at every step.
@jax.jit(static_argnames=("groups", "sequential", "axis_name"), inline=True)
def _update(
    maps: list[Geometry],
    grads: list[Array],
    params: list[Array],
    state: MirrorPolyakState,
    settings: _Settings,
    valid: Array,
    *,
    groups: Groups,
    sequential: bool,
    axis_name: Hashable | None,
) -> tuple[list[Array], MirrorPolyakState]:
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

    leaves = _with_memory(maps, params, grads, state)
    shared, joined = [maps[group[0]] for group in groups], [_joined(leaves, g) for g in groups]
    points = list(map(_current_point, shared, joined))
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
                landed[k] = _arrive(m, leaves[k], new, change, moves)
    updates, memories = ([landed[k][part] for k in sorted(landed)] for part in (0, 1))
    dual, expected = (tuple(memory[part] for memory in memories if memory) for part in (0, 1))
    count = jnp.asarray(optax.safe_increment(state.count))
    return updates, MirrorPolyakState(count, step.stepsize, status, dual, expected)


def _with_memory(
    maps: list[Geometry], params: list[Array], grads: list[Array], state: MirrorPolyakState
) -> list[_Leaf]:
    kept = [x.shape for m, x in zip(maps, params, strict=True) if m.keeps_dual]
    if kept != [u.shape for u in state.dual]:
        raise ValueError("state does not match mirror and params. Make it with this opt.init.")
    memory = iter(zip(state.dual, state.expected, strict=True))
    return [
        _Leaf(x, g.astype(working_dtype(x.dtype)), next(memory) if m.keeps_dual else None)
        for m, x, g in zip(maps, params, grads, strict=True)
    ]


def _joined(leaves: list[_Leaf], group: tuple[int, ...]) -> _Leaf:
    own = [leaves[k] for k in group]
    if len(own) == 1:
        return own[0]
    whole = jax.tree.map(lambda *arrays: join(arrays), *own)
    return whole._replace(g=join([leaf.g for leaf in own], pad_with_zeros=True))


def _current_point(m: Geometry, leaf: _Leaf) -> Point:
    return _recall(m, leaf.x, *leaf.memory) if leaf.memory else m.place(_widen(leaf.x))


def _arrive(m: Geometry, leaf: _Leaf, new: Point, change: Array, moves: Array) -> tuple[Array, Any]:
    """The leaf's update, and its new memory."""
    if m.moves_straight:
        return change.astype(leaf.x.dtype), None
    update = jnp.where(moves, m.update_to(leaf.x, new.x), 0)
    # What a skipped step worked out may rest on invalid input, so it is not kept.
    return update, leaf.memory and select(moves, (new.u, leaf.x + update), leaf.memory)


# Jitted so that leaves of one shape are traced once. XLA then compiles them once, too.
@jax.jit(static_argnames="sequential")
def _land_alone(m: Geometry, leaf: _Leaf, stepsize: Array, moves: Array, sequential: bool) -> Any:
    point = _current_point(m, leaf)
    path = MirrorPath([m], [point], [leaf.g], stepsize.dtype, sequential=sequential)
    (new,), (change,) = path.follow(stepsize)
    return _arrive(m, leaf, new, change, moves)


def _rise(maps: list[Geometry], leaves: list[_Leaf], points: list[Point], dtype: Any) -> Array:
    """The linear model's rise from the parameters, where the loss was taken, to the points.

    They differ by rounding or by a projection. Ignoring that can make a true cut look empty.
    """
    terms = []
    for m, (x, g, _), point in zip(maps, leaves, points, strict=True):
        if not m.moves_straight:
            term = jnp.sum(g * (point.x - _widen(x)))
            term += m.penalty(point.x) - m.penalty(_widen(x))
            terms.append(lax.psum(term, m.axis_name) if m.axis_name else term)
    return add_up(terms, dtype)


def _coarsest_epsilon(*numbers: Array) -> float:
    return max(epsilon(x) for x in numbers if jnp.issubdtype(x.dtype, jnp.floating))


def _widen(x: Array) -> Array:
    return x.astype(working_dtype(x.dtype))


def _free_dual(mirror_map: Geometry, x: Array) -> Array:
    u = mirror_map._replace(constraint=None).place(_widen(x)).u
    assert u is not None
    return u


def _recall(mirror_map: Geometry, x: Array, dual: Array, expected: Array) -> Point:
    """The stored dual coordinates, except where someone else has changed the parameters."""
    untouched = x == expected
    if not mirror_map.is_separable:
        untouched = jnp.all(untouched)
    fresh = _free_dual(mirror_map, x)
    # An infinitesimal outside change counts too, or derivatives in params would be lost.
    stored = _add_tangent(dual, fresh - _free_dual(mirror_map, expected))
    return mirror_map.place(_widen(x), jnp.where(untouched, stored, fresh))


@jax.custom_jvp
def _add_tangent(x: Array, zero: Array) -> Array:
    """``x + zero``, where ``zero`` is computed only for its derivatives."""
    return x


@_add_tangent.defjvp
def _add_tangent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return _add_tangent(*primals), tangents[0] + tangents[1]


def _state_of_placeholders(mirror: Any, placeholder: Any) -> MirrorPolyakState:
    """``optax.tree_map_params`` finds the parameters' copies by where ``init`` puts this."""
    maps = jax.tree.leaves(mirror, lambda node: isinstance(node, MirrorMap))
    keeps = any(as_geometry(m).keeps_dual for m in maps)
    count, copies = jnp.zeros((), jnp.int32), placeholder if keeps else ()
    return MirrorPolyakState(count, jnp.zeros((), jnp.float32), count, copies, copies)
