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
from mirror_polyak_jax.core.pytree import leaf_names
from mirror_polyak_jax.geometry.parameters import (
    any_keeps_dual,
    are_valid,
    as_cap,
    as_leaf,
    as_scalar,
    as_updates,
    at_step,
    is_placeholder,
    masked_leaves,
    require_arguments,
    start_leaves,
    step_leaves,
)
from mirror_polyak_jax.step.average_cut import Averages, Options, step_on_average
from mirror_polyak_jax.step.depth import Losses
from mirror_polyak_jax.step.leaves import first_memory, widen
from mirror_polyak_jax.step.mean_point import follow, newest_weight, with_point
from mirror_polyak_jax.step.split_leaves import split_maps

_VERSION = 2


class StochasticMirrorPolyakState(NamedTuple):
    """The state of ``stochastic_mirror_polyak``. Its fields are a stored format.

    Attributes:
        version: The version of this format, 2 (int32). An update also reads version 1.
        count: The number of updates so far, skipped ones included (int32).
        stepsize: The step just taken: the factor on ``rates`` times the average gradient.
        status: The ``Status`` code of that step (int32). Any but ``SUCCESS`` was a zero update.
        samples: The number of batches in the averages (int32).
        squared_norm: The mean squared Euclidean norm of the nonzero gradients, to notice outliers.
        slope: The mean squared norm of the gradients in the metric.
        value: The loss of the last batch.
        noise: The standard error of ``recent_gain``.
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


class AveragedState(NamedTuple):
    """The state of a run with no ``total_steps``. Its fields are a stored format.

    The fields of ``run``, such as ``status``, can be read from it directly.

    Attributes:
        run: The state that a run with ``total_steps`` has. Its version holds for the whole.
        weight: The share of the present parameters in their mean.
        average: The mean of the earlier parameters, as a tree like them, in at least float32.
    """

    run: StochasticMirrorPolyakState
    weight: Array
    average: optax.Params

    @property
    def count(self) -> Array:  # type: ignore[override]
        return self.run.count

    def __getattr__(self, name: str) -> Any:
        if name not in StochasticMirrorPolyakState._fields:
            raise AttributeError(f"The state has no field {name!r}.")
        return getattr(self.run, name)


_State = StochasticMirrorPolyakState | AveragedState

for _kind in StochasticMirrorPolyakState, AveragedState:
    jax.export.register_namedtuple_serialization(
        _kind, serialized_name=f"mirror_polyak_jax.{_kind.__name__}"
    )


def stochastic_mirror_polyak(
    mirror: Any = None,
    *,
    total_steps: ArrayLike | None = None,
    weight_decay: optax.ScalarOrSchedule | None = None,
    mask: Any = None,
    max_learning_rate: optax.ScalarOrSchedule | None = None,
    f_min: ArrayLike | None = None,
    axis_name: Hashable | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minibatch training with no learning rate, in any geometry.

    Each update adds the batch's gradient to a running average of cuts, and takes the Bregman
    projection onto that average, in a metric that is scaled as Adam's is. The depth of the cut
    comes from what the gradients say has been gained and from the size of the parameters. How well
    that works is measured, not proved.

    Call ``update(grads, state, params, value=loss)`` with the loss of the same batch. An extra
    ``f_min=`` overrides the one given here for that step, and other extra arguments are ignored.
    A batch that is not finite gives a zero update, and ``state.status`` says so.

    Args:
        mirror: A map, a pytree prefix of the parameters whose leaves are maps, or a function of
            the parameters that returns either. Leaves that it does not name are Euclidean.
        total_steps: The number of updates, over which the steps fall to zero. Later ones are zero,
            with the status ``MAX_STEPS``. Without it the run may stop at any time, and its answer
            is ``averaged_params(state, params)``.
        weight_decay: A number or a schedule, as in ``optax.adamw``: an update also shrinks the
            parameters by the share ``state.stepsize * weight_decay``. In other geometries their
            dual coordinates shrink, towards the map's centre. None is the same as 0.
        mask: The leaves that decay: a pytree prefix of the parameters whose leaves are True or
            False, or a function of the parameters that returns one. By default all do.
        max_learning_rate: A number or a schedule that caps ``state.stepsize``, which is in the
            units of Adam's learning rate.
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
    if total_steps is not None:
        total_steps = checks.positive("total_steps", total_steps)
        whole = total_steps % 1 == 0
        checks.require(whole, f"total_steps must be a whole number, got {total_steps}.")
    # The default is not 0, or optax.inject_hyperparams would add an entry to its stored state.
    if weight_decay is not None and not callable(weight_decay):
        weight_decay = checks.positive("weight_decay", weight_decay, or_zero=True)
        weight_decay = None if checks.is_zero(weight_decay) else weight_decay
    if max_learning_rate is not None and not callable(max_learning_rate):
        max_learning_rate = as_cap(max_learning_rate)
    default_f_min = None if f_min is None else checks.finite_scalar("f_min", f_min)

    def init(params: optax.Params) -> _State:
        if is_placeholder(params):
            copies = params if any_keeps_dual(mirror) else ()
            run = _first_state(jnp.float32, params, params, copies, copies)
            return AveragedState(run, jnp.ones(()), params) if total_steps is None else run
        maps, leaves = start_leaves(mirror, params)
        masked_leaves(mask, params)

        def filled(number: int) -> optax.Updates:
            # As wide as Adam's averages, but float16 lacks the range for a rate.
            own = [
                jnp.full_like(x, number, "bfloat16" if x.dtype.itemsize < 4 else None)
                for x in leaves
            ]
            return jax.tree.unflatten(jax.tree.structure(params), own)

        dtype = working_dtype(*(x.dtype for x in leaves))
        # The first batch replaces the rates. If it is refused, they are divided by.
        run = _first_state(dtype, filled(0), filled(1), *first_memory(maps, leaves))
        return _with_average(run, params) if total_steps is None else run

    def update(
        updates: optax.Updates,
        state: _State,
        params: optax.Params | None = None,
        *,
        value: ArrayLike | None = None,
        f_min: ArrayLike | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, _State]:
        require_arguments("stochastic_mirror_polyak", params, value)
        maps, grads, leaves = step_leaves(mirror, updates, params)
        loss, bound = as_scalar("value", value), default_f_min if f_min is None else f_min
        if axis_name is not None:
            maps = split_maps(axis_name, maps, leaves, grads, jnp.asarray(loss))
        if total_steps is None and not isinstance(state, AveragedState):
            state = _with_average(state, params)
        run = state.run if isinstance(state, AveragedState) else state
        known = (run.version == 1) | (run.version == _VERSION)
        checks.require(known, f"state is not of version 1 or {_VERSION}, which this release reads.")
        run = _migrated(run)
        options = Options(
            total_steps,
            None if bound is None else as_scalar("f_min", bound),
            at_step("max_learning_rate", max_learning_rate, run.count),
            at_step("weight_decay", weight_decay, run.count),
        )
        steps, averages = step_on_average(
            maps,
            grads,
            leaves,
            _averages_of(run, leaves),
            options,
            value=loss,
            count=run.count,
            valid=are_valid(maps) & known,
            decays=() if weight_decay is None else masked_leaves(mask, params),
            axis_name=axis_name,
        )
        new: _State = _advanced(run, averages)
        if isinstance(state, AveragedState):
            new = _followed(state, new, maps, params, ends=total_steps is not None)
        return as_updates(steps, updates, params), new

    return optax.GradientTransformationExtraArgs(init, update)


def averaged_params(state: optax.OptState, params: optax.Params) -> optax.Params:
    """The parameters to evaluate or save, from a run of ``stochastic_mirror_polyak``.

    Without ``total_steps`` they are a mean of the parameters so far that favours the recent ones,
    and are feasible in every geometry. With it they are ``params``. Train on from ``params``.

    Args:
        state: The optimiser's state, which may be inside those of optax's chains and wrappers.
        params: The present parameters. Leaves that the optimiser does not train are kept.

    >>> opt = mp.stochastic_mirror_polyak()
    >>> x = jnp.zeros(())
    >>> state = opt.init(x)
    >>> for batch in 3 + jax.random.normal(jax.random.key(0), (300, 32)):
    ...     value, grads = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(x)
    ...     updates, state = opt.update(grads, state, x, value=value)
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(mp.averaged_params(state, x)), 1)
    3.0
    """
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, _State))
    if not any(isinstance(node, _State) for node in nodes):
        raise TypeError(
            "state holds no state of stochastic_mirror_polyak. Call it as: "
            "mp.averaged_params(state, params)"
        )
    leaves = dict(zip(leaf_names(params), jax.tree.leaves(params), strict=True))
    for own in (node for node in nodes if isinstance(node, AveragedState)):
        (weight,) = jax.tree.leaves(own.weight)  # flax NNX wraps each array of a state.
        if jnp.ndim(weight):
            raise ValueError("state is that of several runs, so averaged_params needs jax.vmap.")
        for name, mean in zip(leaf_names(own.average), jax.tree.leaves(own.average), strict=True):
            if name not in leaves or jnp.shape(leaves[name]) != mean.shape:
                raise ValueError(
                    f"params do not match state, which has a leaf {name!r} of shape {mean.shape}."
                )
            x = jnp.asarray(leaves[name])
            leaves[name] = with_point(jnp.asarray(mean), x, jnp.asarray(weight)).astype(x.dtype)
    return jax.tree.unflatten(jax.tree.structure(params), leaves.values())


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


def _migrated(state: StochasticMirrorPolyakState) -> StochasticMirrorPolyakState:
    """In version 1, ``noise`` was that of the loss. Its recent gain counts as all noise."""
    first = state.version == 1
    version = jnp.where(first, _VERSION, state.version)
    return state._replace(version=version, noise=jnp.where(first, state.recent_gain, state.noise))


def _with_average(run: StochasticMirrorPolyakState, params: Any) -> AveragedState:
    # With a weight of 1 the parameters replace these zeros.
    zeros = jax.tree.map(lambda x: jnp.zeros_like(as_leaf(x)), params)
    average = jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else widen(x), zeros)
    return AveragedState(run, jnp.ones_like(run.stepsize), average)


def _followed(
    old: AveragedState, run: Any, maps: list[Any], params: Any, *, ends: bool
) -> AveragedState:
    """The mean takes in the parameters that it is given, which others may have changed."""
    means, structure = jax.tree.flatten(old.average)
    counts = run.samples != old.run.samples
    means = follow(maps, means, jax.tree.leaves(params), old.weight, counts)
    weight = jnp.where(counts, newest_weight(run.samples, old.weight), old.weight)
    weight = jnp.ones_like(weight) if ends else weight
    return AveragedState(run, weight, jax.tree.unflatten(structure, means))
