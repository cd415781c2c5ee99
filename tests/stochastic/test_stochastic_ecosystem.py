"""``stochastic_mirror_polyak`` in optax's wrappers, in libraries built on it, and in storage."""

import functools
import json
import pickle

import equinox as eqx
import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from flax import nnx
from helpers import ROOT, slow
from minibatches import BEST, MIRROR, START, distance, train
from training import assert_same, quick_jit, run, scan

import mirror_polyak_jax as mp

pytestmark = pytest.mark.usefixtures("float32")

STEPS, STORED = 20, ROOT / "tests" / "stored"
OPT = mp.stochastic_mirror_polyak(MIRROR, total_steps=10 * STEPS)


@jax.jit(donate_argnums=(0, 1))
def some_steps(params, state):
    return scan(OPT, distance, params, state, STEPS)


def plain():
    params = jax.tree.map(jnp.array, START)
    return some_steps(params, OPT.init(params))


def assert_as_plain(params):
    expected = plain()[0]
    assert distance(expected) < 0.9 * distance(START)
    assert_same(params, expected, rtol=1e-3)


def test_parameters_and_state_can_both_be_donated():
    params = jax.tree.map(jnp.array, START)
    state = OPT.init(params)
    for _ in range(10):
        old = params["p"], state.momentum["w"], state.rates["w"], state.dual[0]
        params, state = some_steps(params, state)
        assert all(array.is_deleted() for array in old)
    assert_same(params, BEST, atol=2e-3)


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32"])
def test_a_euclidean_state_is_adams_size_beyond_scalars(dtype):
    def size(opt):
        leaves = jax.tree.leaves(opt.init({"w": jnp.ones((4, 3), dtype), "b": jnp.ones(3, dtype)}))
        return sum(leaf.nbytes for leaf in leaves if leaf.ndim)

    assert size(mp.stochastic_mirror_polyak(total_steps=9)) == size(optax.adam(1.0))


def test_chain_partition_and_inject_hyperparams():
    make = optax.inject_hyperparams(mp.stochastic_mirror_polyak)
    inner = make({**MIRROR, "frozen": mp.Entropy()}, total_steps=10 * STEPS, f_min=-99.0)
    parts = {"train": optax.chain(optax.clip(99.0), inner), "freeze": optax.set_to_zero()}
    opt = optax.partition(parts, {"p": "train", "w": "train", "frozen": "freeze"})
    start = {**START, "frozen": np.float32([-1.0])}
    params, _ = run(opt, lambda p: distance({key: p[key] for key in START}), start, STEPS)
    assert params.pop("frozen") == -1
    assert_as_plain(params)


def test_multi_steps_counts_whole_windows():
    windows = optax.MultiSteps(OPT, 2)
    opt = optax.GradientTransformationExtraArgs(windows.init, windows.update)
    params, state = run(optax.apply_if_finite(opt, 5), distance, START, 2 * STEPS)
    assert state.inner_state.inner_opt_state.count == STEPS
    assert_as_plain(params)


def test_flax_nnx():
    class Model(nnx.Module):
        def __init__(self):
            self.p, self.w = nnx.Param(jnp.array(START["p"])), nnx.Param(jnp.array(START["w"]))
            self.seen = nnx.BatchStat(jnp.zeros((), int))

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(lambda m: distance({"p": m.p[...], "w": m.w[...]}))(model)
        optimizer.update(model, grads, value=value)

    model = Model()
    mask = functools.partial(jax.tree.map, lambda x: x.size == 2)
    opt = mp.stochastic_mirror_polyak({"p": MIRROR["p"]}, weight_decay=0.1, mask=mask)
    optimizer = nnx.Optimizer(model, opt, wrt=nnx.Param)
    for _ in range(STEPS):
        step(model, optimizer)
    mean = mp.averaged_params(optimizer.opt_state, nnx.state(model, nnx.Param))
    params, state = run(opt, distance, START, STEPS)
    assert_same(nnx.to_pure_dict(mean), mp.averaged_params(state, params), rtol=1e-3)


def test_equinox_with_none_leaves():
    class Model(eqx.Module):
        w: jax.Array
        activation: object
        p: jax.Array

        def __call__(self, x):
            raise AssertionError("A model of maps is not a function of the parameters.")

    params = eqx.filter(Model(START["w"], jax.nn.relu, START["p"]), eqx.is_inexact_array)
    opt = mp.stochastic_mirror_polyak(Model(None, None, MIRROR["p"]), total_steps=10 * STEPS)
    params, _ = run(opt, lambda m: distance({"p": m.p, "w": m.w}), params, STEPS)
    assert params.activation is None
    assert_as_plain({"p": params.p, "w": params.w})


@pytest.mark.parametrize(
    "dtypes",
    [("bfloat16", "bfloat16"), slow(("bfloat16", "float32")), slow(("float16", "float64"))],
    ids="-".join,
)
def test_narrow_and_mixed_dtypes_with_strict_promotion(dtypes):
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        start = {key: jnp.asarray(START[key], d) for key, d in zip("pw", dtypes, strict=True)}
        opt = mp.stochastic_mirror_polyak(MIRROR, weight_decay=1e-3)
        params, state = run(opt, distance, start, 10 * STEPS)
        params = mp.averaged_params(state, params)
    assert (params["p"].dtype.name, params["w"].dtype.name) == dtypes
    assert state.stepsize.dtype == ("float64" if "float64" in dtypes else "float32")
    assert_same(params, BEST, atol=0.02)


def test_vmap_over_seeds_is_each_seed_alone():
    opt = mp.stochastic_mirror_polyak(total_steps=40)
    targets = np.random.default_rng(0).normal(3, 1, (3, 40, 2))
    targets[1, 5] = np.nan

    def fit(targets):
        return train(opt, lambda x, y: jnp.sum((x - y) ** 2), jnp.zeros(2), targets)[::2]

    together, alone = quick_jit(lambda t: (jax.vmap(fit)(t), jax.lax.map(fit, t)))(targets)
    assert_same(together, alone, rtol=1e-3)
    assert np.argwhere(together[1]).tolist() == [[1, 5]] and np.all(together[0] > 2)


def test_complex_scalar_and_empty_leaves_without_jit():
    opt = mp.stochastic_mirror_polyak(weight_decay=1e-3)
    params = {"z": jnp.array([1 + 2j, -1j]), "s": jnp.zeros(()), "none": jnp.zeros(0)}
    state = opt.init(params)
    for _ in range(100):
        grads = {**params, "z": params["z"] - 0.5j, "s": params["s"] - 1}
        value = optax.tree.norm(grads, squared=True).reshape(1) / 2
        updates, state = opt.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
    params = mp.averaged_params(state, params)
    np.testing.assert_allclose([*params["z"], params["s"]], [0.5j, 0.5j, 1], atol=0.02)


def test_init_from_shapes_and_tree_map_params():
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), START)
    assert_as_plain(some_steps(jax.tree.map(jnp.array, START), OPT.init(shapes))[0])
    sizes = optax.tree_map_params(OPT, jnp.size, OPT.init(START))
    assert sizes.momentum == sizes.rates == {"p": 3, "w": 2} and sizes.dual == (3,)
    flat = mp.stochastic_mirror_polyak()
    added = optax.tree_map_params(flat, jnp.add, flat.init(START), START)
    assert_same((added.momentum, added.average), (START, START))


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
    fresh = mp.stochastic_mirror_polyak(MIRROR).init(START)
    averaged = fresh._replace(run=state, average=params)
    like = {"params": START, "state": OPT.init(START), "averaged": fresh}
    restored = store({"params": params, "state": state, "averaged": averaged}, like, tmp_path)
    assert_same(restored["averaged"], averaged)
    assert_same(some_steps(restored["params"], restored["state"]), some_steps(params, state))


def test_an_exported_update_keeps_the_state_type():
    opt, x = mp.stochastic_mirror_polyak(), jnp.ones(2)
    step = jax.jit(functools.partial(opt.update, value=1.0))
    loaded = jax.export.deserialize(jax.export.export(step)(x, opt.init(x), x).serialize())
    assert_same(loaded.call(x, opt.init(x), x), step(x, opt.init(x), x))


def assert_trains_on(params, state):
    """With no jolt, and as near to the minimum as a run that began with this release."""
    assert state.version == 1
    params, state = jax.tree.map(jnp.array, (params, state))
    before = distance(params)
    for _ in range(10):
        params, state = some_steps(params, state)
        assert distance(params) < max(before, 0.05)
    assert state.version == 2 and state.samples == 10 * STEPS
    assert_same(params, BEST, atol=2e-3)


def test_a_state_of_version_1_opens_from_its_leaves_and_trains_on():
    """Never regenerate the stored files: they are what a release wrote."""
    stored = json.loads((STORED / "stochastic_1.json").read_text())
    paths, structure = jax.tree.flatten_with_path((START, OPT.init(START)))
    layout = [[jax.tree_util.keystr(path), leaf.dtype.name] for path, leaf in paths]
    assert layout == [entry[:2] for entry in stored["leaves"]]
    from_text = structure.unflatten(jnp.array(v, dtype) for _, dtype, v in stored["leaves"])
    pickled = pickle.loads((STORED / "stochastic_1.pickle").read_bytes())
    assert isinstance(pickled[1], mp.StochasticMirrorPolyakState)
    assert_same(pickled, from_text)
    assert_trains_on(*from_text)


def test_states_of_version_1_open_whole_from_flax_and_pickle():
    bounded = mp.stochastic_mirror_polyak(total_steps=200, f_min=0.0)
    makers = {"stochastic": OPT, "bounded": bounded, "exact": mp.mirror_polyak(MIRROR)}
    like = {name: {"params": START, "state": opt.init(START)} for name, opt in makers.items()}
    stored = flax.serialization.from_bytes(like, (STORED / "training_1.msgpack").read_bytes())
    assert_same(stored, pickle.loads((STORED / "training_1.pickle").read_bytes()))
    assert [stored[name]["state"].count for name in makers] == [60, 60, 2]
    assert_trains_on(**stored["stochastic"])


def test_inject_hyperparams_stores_no_more_options_than_it_did():
    opt = optax.inject_hyperparams(mp.stochastic_mirror_polyak)(total_steps=9)
    assert list(opt.init(START).hyperparams) == ["total_steps"]
