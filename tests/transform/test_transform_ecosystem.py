"""``mirror_polyak`` inside optax's wrappers and the libraries built on optax."""

import equinox as eqx
import flax.linen as nn
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from training import assert_same, quick_jit, run, scan

import mirror_polyak_jax as mp

MIRROR = {"p": mp.Entropy(constraint=mp.Simplex()), "w": mp.Euclidean()}
START = {"p": np.float32([0.25, 0.25, 0.5]), "w": np.float32([1.0, -2.0])}
BEST = {"p": np.float32([0.625, 0.25, 0.125]), "w": np.float32([0.5, 0.5])}
OPT = mp.mirror_polyak(MIRROR)

pytestmark = pytest.mark.usefixtures("float32")


def loss(params):
    return sum(jnp.sum((params[key].astype("float32") - BEST[key]) ** 2) for key in BEST)


@jax.jit(donate_argnums=(0, 1))
def three_steps(params, state):
    return scan(OPT, loss, params, state, 3)


def plain():
    params = jax.tree.map(jnp.array, START)
    return three_steps(params, OPT.init(params))


def test_parameters_and_state_can_both_be_donated():
    params = jax.tree.map(jnp.array, START)
    state = OPT.init(params)
    for _ in range(15):
        old = params["p"], state.dual[0], state.expected[0]
        params, state = three_steps(params, state)
        assert all(array.is_deleted() for array in old)
    assert_same(params, BEST, atol=1e-5)


def test_chain_with_an_added_gradient_term_before():
    opt = optax.chain(optax.add_decayed_weights(0.5), mp.mirror_polyak())
    x = START["w"]
    updates, _ = quick_jit(opt.update)(x, opt.init(x), x, value=0.75 * x @ x)
    assert_same(updates, -x / 2, rtol=1e-6)


def test_chain_with_a_shrinking_factor_after_restarts_from_the_parameters():
    params, _ = run(optax.chain(OPT, optax.scale(0.5)), loss, START, 3)

    def from_scratch(params, _):
        value, grads = jax.value_and_grad(loss)(params)
        updates, _ = OPT.update(grads, OPT.init(params), params, value=value)
        return optax.apply_updates(params, optax.tree.scale(0.5, updates)), None

    expected, _ = quick_jit(lambda: jax.lax.scan(from_scratch, START, length=3))()
    assert_same(params, expected, rtol=1e-5)


def test_masked_and_partition_take_the_mirror_of_the_whole_model():
    mirror = {**MIRROR, "frozen": mp.Entropy()}
    inner = optax.masked(
        mp.mirror_polyak(mirror), {"p": True, "w": True, "frozen": False, "other": False}
    )
    labels = {"p": "polyak", "w": "polyak", "frozen": "polyak", "other": "sgd"}
    frozen = {"p": False, "w": False, "frozen": True, "other": False}
    inner = optax.chain(inner, optax.masked(optax.set_to_zero(), frozen))
    opt = optax.partition({"polyak": inner, "sgd": optax.sgd(0.25)}, labels)
    start = {**START, "frozen": np.float32([-1.0]), "other": np.float32(8.0)}

    def with_others(params):
        slope = params["frozen"][0] + params["other"]
        return loss(params) + (slope - jax.lax.stop_gradient(slope))

    params, _ = run(opt, with_others, start, 3)
    assert_same(params, {**plain()[0], "frozen": -1.0, "other": 7.25}, rtol=1e-5)


def test_inject_hyperparams_schedules_and_edits_reach_the_step():
    cap = optax.piecewise_constant_schedule(0.01, {1: 1e6})
    opt = optax.inject_hyperparams(mp.mirror_polyak)(MIRROR, max_learning_rate=cap)
    steps = quick_jit(lambda params, state: scan(opt, loss, params, state, 1))
    params, state = steps(START, opt.init(START))
    assert state.inner_state.stepsize == pytest.approx(0.01)
    params, state = steps(params, state)
    assert state.inner_state.stepsize > 0.1
    state.hyperparams["f_min"] = jnp.float32(100)
    assert steps(params, state)[1].inner_state.status == mp.Status.F_MIN_TOO_HIGH


def test_apply_if_finite_and_multi_steps_step_on_the_mean_of_the_window():
    windows = optax.MultiSteps(OPT, 2)
    opt = optax.GradientTransformationExtraArgs(windows.init, windows.update)
    opt = optax.apply_if_finite(opt, 5)

    def micro_step(carry, batch):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        grads = optax.tree.scale(batch["gradient"], grads)
        updates, state = opt.update(grads, state, params, value=batch["value"] * value)
        return (optax.apply_updates(params, updates), state), None

    # Only the last value of a window counts, and the NaN batch is dropped.
    batches = {"gradient": np.tile([0.5, np.nan, 1.5], 3), "value": np.tile([77.0, 1.0, 1.0], 3)}
    (params, state), _ = quick_jit(
        lambda: jax.lax.scan(micro_step, (START, opt.init(START)), batches)
    )()
    assert_same(params, plain()[0], rtol=1e-5)
    assert state.total_notfinite == 3 and state.inner_state.inner_opt_state.count == 3


def test_flax_linen():
    class Model(nn.Module):
        @nn.compact
        def __call__(self):
            return loss({key: self.param(key, lambda _, k=key: START[k]) for key in START})

    variables = flax.core.freeze(Model().init(jax.random.key(0)))
    variables, _ = run(mp.mirror_polyak({"params": MIRROR}), Model().apply, variables, 3)
    assert_same(dict(variables["params"]), plain()[0], rtol=1e-5)


def test_flax_nnx():
    class Model(nnx.Module):
        def __init__(self):
            self.p, self.w = nnx.Param(jnp.array(START["p"])), nnx.Param(jnp.array(START["w"]))
            self.seen = nnx.BatchStat(jnp.zeros((), int))

    @nnx.jit
    @nnx.scan(in_axes=nnx.Carry, out_axes=nnx.Carry, length=3)
    def train(carry):
        model, optimizer = carry
        value, grads = nnx.value_and_grad(lambda m: loss({"p": m.p[...], "w": m.w[...]}))(model)
        optimizer.update(model, grads, value=value)
        return model, optimizer

    model = Model()
    train((model, nnx.Optimizer(model, OPT, wrt=nnx.Param)))
    assert_same({"p": model.p[...], "w": model.w[...]}, plain()[0], rtol=1e-5)


def test_equinox_with_none_leaves():
    class Model(eqx.Module):
        w: jax.Array
        activation: object
        p: jax.Array
        bias: None = None

    def model_loss(params):
        model = eqx.combine(params, static)
        return model.activation(loss({"p": model.p, "w": model.w}))

    params, static = eqx.partition(Model(START["w"], jax.nn.relu, START["p"]), eqx.is_inexact_array)
    params, _ = run(OPT, model_loss, params, 3)
    assert params.activation is None
    assert_same({"p": params.p, "w": params.w}, plain()[0], rtol=1e-5)


def test_optimistix():
    solver = optimistix.OptaxMinimiser(OPT, rtol=1e-5, atol=1e-5)
    solution = optimistix.minimise(lambda params, _: loss(params), solver, START)
    assert_same(solution.value, BEST, atol=1e-4)


@pytest.mark.parametrize(
    "dtypes",
    [
        ("bfloat16", "float32"),
        pytest.param(("bfloat16", "bfloat16"), marks=pytest.mark.slow),
        pytest.param(("float16", "float64"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def test_narrow_and_mixed_dtypes_with_strict_promotion(dtypes):
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        start = {key: jnp.asarray(START[key], d) for key, d in zip("pw", dtypes, strict=True)}
        params, state = run(OPT, loss, start, 60)
    assert (params["p"].dtype.name, params["w"].dtype.name) == dtypes
    assert state.stepsize.dtype == ("float64" if "float64" in dtypes else "float32")
    assert_same(params, BEST, atol=2 * max(jnp.finfo(d).eps.astype(float) for d in dtypes))


def test_steps_too_small_for_bfloat16_add_up_in_the_state():
    opt = mp.mirror_polyak(mp.Entropy(), max_learning_rate=1e-3)
    x, _ = run(opt, jnp.sum, jnp.ones(1, "bfloat16"), 1000)
    assert float(x[0]) == pytest.approx(np.exp(-1), rel=0.01)


def through_flax(tree, like, _):
    return flax.serialization.from_bytes(like, flax.serialization.to_bytes(tree))


def through_orbax(tree, like, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", like)


@pytest.mark.parametrize("store", [through_flax, through_orbax])
def test_a_saved_state_resumes_bit_for_bit(store, tmp_path):
    params, state = plain()
    euclidean = mp.mirror_polyak().init(params)
    saved = {"params": params, "state": state, "euclidean": euclidean._replace(count=state.count)}
    like = {"params": START, "state": OPT.init(START), "euclidean": euclidean}
    restored = store(saved, like, tmp_path)
    assert_same(restored, saved)
    assert_same(three_steps(restored["params"], restored["state"]), three_steps(params, state))
