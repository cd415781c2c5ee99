"""Mirror Polyak as an optax gradient transformation."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.numerics import working_dtype
from mirror_polyak_jax.geometry.parameters import (
    any_keeps_dual,
    are_valid,
    as_cap,
    as_scalar,
    as_updates,
    at_step,
    is_placeholder,
    require_arguments,
    start_leaves,
    step_leaves,
)
from mirror_polyak_jax.step.leaves import first_memory
from mirror_polyak_jax.step.merged_leaves import group_leaves
from mirror_polyak_jax.step.projection import is_sequential
from mirror_polyak_jax.step.update import Memory, Settings, update_leaves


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


jax.export.register_namedtuple_serialization(
    MirrorPolyakState, serialized_name="mirror_polyak_jax.MirrorPolyakState"
)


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
        mirror: A map, a pytree prefix of the parameters whose leaves are maps, or a function of
            the parameters that returns either. Leaves that it does not name are Euclidean.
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
        max_learning_rate = as_cap(max_learning_rate)

    def init(params: optax.Params) -> MirrorPolyakState:
        if is_placeholder(params):
            return _state_of_placeholders(mirror, params)
        maps, leaves = start_leaves(mirror, params)
        dual, expected = first_memory(maps, leaves)
        return MirrorPolyakState(
            count=jnp.zeros((), jnp.int32),
            stepsize=jnp.zeros((), working_dtype(*(x.dtype for x in leaves))),
            status=jnp.zeros((), jnp.int32),
            dual=dual,
            expected=expected,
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
        require_arguments("mirror_polyak", params, value)
        target = default_f_min if f_min is None else f_min
        value, target = as_scalar("value", value), as_scalar("f_min", target)
        factor = at_step("scaling", scaling, state.count)
        maps, grads, leaves = step_leaves(mirror, updates, params)
        steps, memory = update_leaves(
            maps,
            grads,
            leaves,
            Memory(*state[1:]),
            Settings(value, target, factor, max_learning_rate, eps),
            are_valid(maps),
            groups=group_leaves(maps, leaves),
            sequential=sequential,
            axis_name=axis_name,
        )
        state = MirrorPolyakState(jnp.asarray(optax.safe_increment(state.count)), *memory)
        return as_updates(steps, updates, params), state

    return optax.GradientTransformationExtraArgs(init, update)


def _state_of_placeholders(mirror: Any, placeholder: Any) -> MirrorPolyakState:
    count, copies = jnp.zeros((), jnp.int32), placeholder if any_keeps_dual(mirror) else ()
    return MirrorPolyakState(count, jnp.zeros((), jnp.float32), count, copies, copies)
