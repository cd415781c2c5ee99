"""Mirror Polyak for minibatches, as an optax gradient transformation."""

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
    as_scalar,
    as_updates,
    is_placeholder,
    require_arguments,
    start_leaves,
    step_leaves,
)
from mirror_polyak_jax.step.average_cut import Averages, step_on_average
from mirror_polyak_jax.step.depth import Losses
from mirror_polyak_jax.step.leaves import first_memory

_VERSION = 1


class StochasticMirrorPolyakState(NamedTuple):
    """The state of ``stochastic_mirror_polyak``. Its fields are a stored format.

    Attributes:
        version: The version of this format, 1 (int32).
        count: The number of updates so far, skipped ones included (int32).
        stepsize: The step just taken: the factor on ``rates`` times the average gradient.
        status: The ``Status`` code of that step (int32). Any but ``SUCCESS`` was a zero update.
        samples: The number of batches in the averages (int32).
        squared_norm: The mean squared Euclidean norm of the nonzero gradients, to notice outliers.
        slope: The mean squared norm of the gradients in the metric.
        value: The loss of the last batch.
        noise: The mean absolute change of the loss from one batch to the next.
        height: The mean of ``value - f_min``, or 0 if no ``f_min`` was ever given.
        descent: How far the gradients say the loss has fallen since the start.
        gain: The largest ``descent`` so far.
        recent_gain: How far they say it has fallen in the last few steps.
        momentum: The mean gradient, as a tree like the parameters.
        rates: One over the root mean square of the gradients, for each entry, likewise.
        dual: As in ``MirrorPolyakState``.
        expected: As in ``MirrorPolyakState``.
    """

    version: Array
    count: Array  # type: ignore[assignment]
    stepsize: Array
    status: Array
    samples: Array
    squared_norm: Array
    slope: Array
    value: Array
    noise: Array
    height: Array
    descent: Array
    gain: Array
    recent_gain: Array
    momentum: optax.Updates
    rates: optax.Updates
    dual: tuple[Array, ...]
    expected: tuple[Array, ...]


jax.export.register_namedtuple_serialization(
    StochasticMirrorPolyakState, serialized_name="mirror_polyak_jax.StochasticMirrorPolyakState"
)


def stochastic_mirror_polyak(
    mirror: Any = None,
    *,
    total_steps: ArrayLike,
    f_min: ArrayLike | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minibatch training with no learning rate, in any geometry.

    Each update adds the batch's gradient to a running average of cuts, and takes the Bregman
    projection onto that average, in a metric that is scaled as Adam's is. The depth of the cut
    comes from the noise of the loss, and falls to zero over ``total_steps``. How well that works
    is measured, not proved.

    Call ``update(grads, state, params, value=loss)`` with the loss of the same batch. An extra
    ``f_min=`` overrides the one given here for that step, and other extra arguments are ignored.
    A batch that is not finite gives a zero update, and ``state.status`` says so.

    Args:
        mirror: A map, or a pytree prefix of the parameters whose leaves are maps. The default is
            ``Euclidean()``.
        total_steps: The number of updates in the run. Later ones are zero, with the status
            ``MAX_STEPS``. To train on, give the state to a transformation with a larger number.
        f_min: A lower bound on the mean loss, if you know one. It shortens the steps when the
            loss comes near it.
        axis_name: Inside ``jax.shard_map``, the mesh axis or axes that parameters are split over.
            A ``Simplex`` with an ``axis`` needs each of its slices whole on one device.

    >>> batches = 3 + jax.random.normal(jax.random.key(0), (300, 32))
    >>> opt = mp.stochastic_mirror_polyak(total_steps=len(batches))
    >>> x = jnp.zeros(())
    >>> state = opt.init(x)
    >>> for batch in batches:
    ...     value, grads = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(x)
    ...     updates, state = opt.update(grads, state, x, value=value)
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x))
    3
    """
    total_steps = checks.positive("total_steps", total_steps)
    checks.require(total_steps % 1 == 0, f"total_steps must be a whole number, got {total_steps}.")
    default_f_min = None if f_min is None else checks.finite_scalar("f_min", f_min)

    def init(params: optax.Params) -> StochasticMirrorPolyakState:
        if is_placeholder(params):
            copies = params if any_keeps_dual(mirror) else ()
            return _first_state(jnp.float32, params, params, copies, copies)
        maps, leaves = start_leaves(mirror, params)

        def zeros() -> optax.Updates:
            # As wide as Adam's averages, but float16 lacks the range for a rate.
            own = [jnp.zeros_like(x, "bfloat16" if x.dtype.itemsize < 4 else None) for x in leaves]
            return jax.tree.unflatten(jax.tree.structure(params), own)

        dtype = working_dtype(*(x.dtype for x in leaves))
        return _first_state(dtype, zeros(), zeros(), *first_memory(maps, leaves))

    def update(
        updates: optax.Updates,
        state: StochasticMirrorPolyakState,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        f_min: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, StochasticMirrorPolyakState]:
        require_arguments("stochastic_mirror_polyak", params, value)
        bound = default_f_min if f_min is None else f_min
        maps, grads, leaves = step_leaves(mirror, updates, params)
        known = state.version == _VERSION
        checks.require(known, f"state is not of version {_VERSION}, the one this release reads.")
        steps, averages = step_on_average(
            maps,
            grads,
            leaves,
            _averages_of(state, leaves),
            value=as_scalar("value", value),
            f_min=None if bound is None else as_scalar("f_min", bound),
            count=state.count,
            total_steps=total_steps,
            valid=are_valid(maps) & known,
            axis_name=axis_name,
        )
        return as_updates(steps, updates, params), _advanced(state, averages)

    return optax.GradientTransformationExtraArgs(init, update)


def _first_state(dtype: Any, *trees: Any) -> StochasticMirrorPolyakState:
    # Each scalar is an array of its own, so that all can be donated.
    fields: dict[str, Any] = {"version": jnp.full((), _VERSION, jnp.int32)}
    fields |= {name: jnp.zeros((), jnp.int32) for name in ("count", "status", "samples")}
    names = "stepsize", "squared_norm", "slope", *Losses._fields
    fields |= {name: jnp.zeros((), dtype) for name in names}
    fields |= zip(("momentum", "rates", "dual", "expected"), trees, strict=True)
    return StochasticMirrorPolyakState(**fields)


def _averages_of(state: StochasticMirrorPolyakState, leaves: list[Array]) -> Averages:
    fields = state._asdict()
    fields["losses"] = Losses(*(fields[name] for name in Losses._fields))
    for name in ("momentum", "rates"):
        fields[name] = jax.tree.leaves(fields[name])
        if [mean.shape for mean in fields[name]] != [x.shape for x in leaves]:
            raise ValueError("state does not match params. Make it with this opt.init.")
    return Averages(*(fields[name] for name in Averages._fields))


def _advanced(state: StochasticMirrorPolyakState, new: Averages) -> StochasticMirrorPolyakState:
    fields = new._asdict()
    fields.update(fields.pop("losses")._asdict(), count=optax.safe_increment(state.count))
    for name in ("momentum", "rates"):
        fields[name] = jax.tree.unflatten(jax.tree.structure(state.momentum), fields[name])
    return state._replace(**fields)
