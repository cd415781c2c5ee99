"""Runs with no end, weight decay and the cap on the step size."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from minibatches import MIRROR, START, distance, train
from training import assert_same, run

import mirror_polyak_jax as mp

pytestmark = pytest.mark.usefixtures("float32")

OPEN = mp.stochastic_mirror_polyak(MIRROR)
ROWS = np.random.default_rng(0).normal(size=(2000, 16, 9)) * np.logspace(0, -1, 9)
TRUTH = np.linspace(-1, 2, 8)


def squares(x, rows):
    """The last column is the noise in the targets."""
    return jnp.mean((rows[:, :8] @ (x - TRUTH) - 5 * rows[:, 8]) ** 2)


@functools.partial(jax.jit, static_argnums=0)
def step(opt, params, state, value=1.0):
    updates, state = opt.update(jax.grad(distance)(params), state, params, value=value)
    return optax.apply_updates(params, updates), state


def test_the_average_is_level_with_a_run_that_knew_its_length():
    def excess(opt, steps, rows):
        def advance(count, carry):
            return train(opt, squares, carry[0], rows[count][None], carry[1])[:2]

        x, state = jax.lax.fori_loop(0, steps, advance, (jnp.zeros(8), opt.init(jnp.zeros(8))))
        errors = jnp.stack([mp.averaged_params(state, x), x]) - TRUTH
        return jnp.sum((errors * np.logspace(0, -1, 9)[:8]) ** 2, axis=1)

    @jax.jit
    def both(steps, rows):
        told = mp.stochastic_mirror_polyak(total_steps=steps)
        return [excess(opt, steps, rows) for opt in (mp.stochastic_mirror_polyak(), told)]

    for steps in 500, 1000, 2000:
        found = [both(steps, np.random.default_rng(seed).permutation(ROWS)) for seed in range(8)]
        (mean, last), (told, told_last) = np.mean(found, axis=0)
        assert told == told_last and mean < min(2 * told, last / 2)


def test_the_average_is_the_documented_mean_of_what_the_loop_held():
    """A refused batch adds no point, and a change from outside counts."""
    params, state, points = START, OPEN.init(START), []
    assert_same(mp.averaged_params(state, params), START)
    for count in range(30):
        params, state = step(OPEN, params, state, np.nan if count == 11 else 1.0)
        if count != 11:
            params = {**params, "w": 0.9 * params["w"]}
            points.append(params)
    weights = [k * (k + 1) * (k + 2) * (k + 3) for k in range(1, 30)]
    expected = {key: np.average([p[key] for p in points], 0, weights) for key in START}
    assert_same(mp.averaged_params(state, params), expected, rtol=1e-5)
    assert (state.count, state.samples, state.status) == (30, 29, mp.Status.SUCCESS)
    assert_same(pickle.loads(pickle.dumps(state)), state)


def test_a_run_may_gain_or_lose_its_end():
    told = mp.stochastic_mirror_polyak(MIRROR, total_steps=6)
    params, state = START, told.init(START)
    for opt, averages in (told, False), (OPEN, True), (told, False):
        for _ in range(3):
            params, state = step(opt, params, state)
        same = np.array_equal(mp.averaged_params(state, params)["w"], params["w"])
        assert same != averages
    assert state.status == mp.Status.MAX_STEPS and state.samples == 6


def test_the_average_of_a_long_run_stays_on_the_edge_of_its_sets():
    mirror = {
        "p": mp.Entropy(constraint=mp.Simplex()),
        "ball": mp.Euclidean(constraint=mp.L2Ball()),
        "box": mp.Euclidean(constraint=mp.Box(0.1, 0.7)),
        "chance": mp.BinaryEntropy(),
    }
    start, opt = dict.fromkeys(mirror, jnp.ones(3) / 3), mp.stochastic_mirror_polyak(mirror)
    costs = np.random.default_rng(0).normal([-1.0, -1.0, 1.0], 0.3, (50_000, 3))
    params, state, _ = train(opt, lambda p, cost: cost @ sum(p.values()), start, costs)
    mean = mp.averaged_params(state, params)
    assert abs(mean["p"].sum() - 1) < 5e-7 and 0 < mean["p"][2] < 1e-9
    assert 0.999 < jnp.linalg.norm(mean["ball"]) < 1 + 5e-7
    assert np.all((mean["box"] >= np.float32(0.1)) & (mean["box"] <= np.float32(0.7)))
    assert 0 < mean["chance"].min() < 1e-3 and 0.999 < mean["chance"].max() < 1


def test_the_average_is_found_inside_wrappers_and_keeps_other_leaves():
    inner = optax.inject_hyperparams(mp.stochastic_mirror_polyak)(MIRROR, max_learning_rate=9.0)
    parts = {"train": optax.chain(optax.clip(99.0), inner), "other": optax.sgd(0.1)}
    opt = optax.partition(parts, {"p": "train", "w": "train", "other": "other"})

    def loss(params):
        return distance({key: params[key] for key in START}) + params["other"]

    params, state = run(opt, loss, {**START, "other": np.float32(0)}, 20)
    expected = START, OPEN.init(START)
    for _ in range(20):
        expected = step(OPEN, *expected)
    mean = mp.averaged_params(state, params)
    assert mean.pop("other") == params["other"] and not np.allclose(mean["w"], params["w"])
    assert_same(mean, mp.averaged_params(*expected[::-1]), rtol=0.02)


def test_misuse_of_averaged_params():
    state = OPEN.init(START)
    with pytest.raises(TypeError, match="holds no state of stochastic_mirror_polyak"):
        mp.averaged_params(START, state)
    with pytest.raises(ValueError, match="params do not match state, which has a leaf 'w'"):
        mp.averaged_params(state, {"p": START["p"]})
    with pytest.raises(ValueError, match=r"needs jax\.vmap"):
        mp.averaged_params(jax.tree.map(lambda x: x[None], state), START)
    with pytest.raises(AttributeError, match="no field 'learning_rate'"):
        state.learning_rate  # noqa: B018


def test_with_a_low_cap_and_a_steady_gradient_the_updates_are_adamws():
    """Both then move each entry by the rate, whatever their averages' spans."""
    start = {"kernel": jnp.array([[30.0, -20.0]]), "bias": jnp.array([10.0, 40.0])}
    rate = optax.linear_schedule(1e-2, 1e-3, 50)
    options = {"weight_decay": 0.1, "mask": lambda p: jax.tree.map(lambda x: x.ndim > 1, p)}

    def loss(params):
        return jnp.sum(3 * params["kernel"] - 0.01 * params["bias"])

    ours = mp.stochastic_mirror_polyak(total_steps=900, max_learning_rate=rate, **options)
    found, expected = (run(opt, loss, start, 50)[0] for opt in (ours, optax.adamw(rate, **options)))
    assert_same(found, expected, rtol=1e-5)
    assert found["kernel"][0, 0] < 29


def test_weight_decay_settles_where_adamws_does():
    """Under noise, decay balances the mean gradient over its root mean square."""

    def fit(opt):
        return train(opt, squares, jnp.zeros(8), ROWS)[0]

    ours = fit(mp.stochastic_mirror_polyak(total_steps=len(ROWS), weight_decay=0.3))
    theirs = fit(
        optax.adamw(optax.linear_schedule(0.03, 0, len(ROWS)), 0.9, 0.99, weight_decay=0.3)
    )
    np.testing.assert_allclose(ours, theirs, atol=0.06)
    assert ours[-1] < 0.8 * TRUTH[-1]
