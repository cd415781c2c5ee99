"""What ``optax.polyak_sgd`` takes, and the advice that our errors give."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import mirror_polyak_jax as mp


def train(opt, params, loss, steps, state=None, shape=()):
    state = opt.init(params) if state is None else state
    for _ in range(steps):
        value, grads = jax.value_and_grad(loss, allow_int=True)(params)
        grads = jax.tree.map(
            lambda g, p: jnp.conj(g) if p.dtype.kind != "i" else 0 * p, grads, params
        )
        updates, state = opt.update(grads, state, params, value=value.reshape(shape))
        params = optax.apply_updates(params, updates)
    return params


def test_complex_leaves_and_a_value_with_one_entry_match_polyak_sgd():
    params = {"w": jnp.zeros(2), "z": jnp.array([1 + 2j, -1j])}
    loss = lambda p: jnp.sum((p["w"] - 1) ** 2) + 3 * jnp.sum(jnp.abs(p["z"] - 0.9j) ** 2)  # noqa: E731
    ours = train(mp.mirror_polyak(max_learning_rate=1.0), params, loss, 4, shape=(1,))
    theirs = train(optax.polyak_sgd(1.0), params, loss, 4, shape=(1,))
    jax.tree.map(np.testing.assert_allclose, ours, theirs)
    with pytest.raises(TypeError, match="complex leaf needs Euclidean"):
        mp.mirror_polyak(mp.Entropy()).init(params)


@pytest.mark.parametrize("mirror", [None, mp.Entropy(constraint=mp.Simplex())])
def test_a_state_made_from_shapes_takes_the_same_steps(mirror):
    opt, params = mp.mirror_polyak(mirror), jnp.array([0.5, 0.5])
    loss = lambda p: jnp.sum((p - jnp.array([0.2, 0.8])) ** 2)  # noqa: E731
    state = opt.init(jax.ShapeDtypeStruct(params.shape, params.dtype))
    np.testing.assert_allclose(train(opt, params, loss, 3, state), train(opt, params, loss, 3))


def test_tree_map_params_reaches_the_copies_of_the_parameters():
    params = {"p": jnp.ones(2), "w": jnp.ones(3)}
    opt = optax.chain(optax.clip(1.0), mp.mirror_polyak({"p": mp.Entropy(), "w": mp.Euclidean()}))
    state = optax.tree_map_params(opt, jnp.size, opt.init(params))[1]
    assert state.dual == state.expected == (2,) and state.count == 0
    plain = mp.mirror_polyak()
    assert optax.tree_map_params(plain, jnp.add, plain.init(params), params).dual == ()


@pytest.mark.parametrize(
    "make", [mp.mirror_polyak, functools.partial(mp.stochastic_mirror_polyak, total_steps=9)]
)
def test_mirror_may_name_some_leaves_or_be_a_function(make):
    entropy, flat = mp.Entropy(), mp.Euclidean()
    params = {"head": {"p": np.ones(2), "w": np.ones(3)}, "body": [np.ones(4)]}

    def traced(mirror):
        opt = make(mirror)
        return str(jax.make_jaxpr(opt.update)(params, opt.init(params), params, value=1.0))

    whole = traced({"head": {"p": entropy, "w": flat}, "body": flat})
    assert traced({"head": {"p": entropy}}) == whole != traced(None)
    assert traced(lambda p: jax.tree.map(lambda x: entropy if x.size == 2 else None, p)) == whole
    for wrong in {"head": {"q": entropy}}, {"p": entropy}, lambda _: {"body": [flat, entropy]}:
        with pytest.raises(ValueError, match=r"mirror does not match .* nothing at"):
            make(wrong).init(params)
    with pytest.raises(TypeError, match="add parentheses"):
        make(mp.Entropy).init(params)
    with pytest.raises(TypeError, match="mirror must be a MirrorMap, got True"):
        make(lambda _: True).init(params)


def test_the_advice_for_integer_leaves_works():
    params = {"w": jnp.zeros(2), "k": jnp.array([2, 3])}
    with pytest.raises(TypeError, match=r"optax.partition.*set_to_zero"):
        mp.mirror_polyak().init(params)
    parts = {"train": mp.mirror_polyak(), "freeze": optax.set_to_zero()}
    opt = optax.partition(parts, {"w": "train", "k": "freeze"})
    found = train(opt, params, lambda p: jnp.sum((p["w"] - p["k"]) ** 2), 30)
    np.testing.assert_array_equal(found["k"], [2, 3])
    np.testing.assert_allclose(found["w"], [2, 3], atol=1e-6)


def test_the_advice_for_a_module_works():
    model = eqx.nn.MLP(2, 1, 1, 0, key=jax.random.key(0))
    with pytest.raises(TypeError, match=r"x0 has the leaf.*equinox.partition"):
        mp.minimize(lambda m: m(jnp.ones(2))[0] ** 2, model, f_min=0.0)
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    fun = lambda p: eqx.combine(p, rest)(jnp.ones(2))[0] ** 2  # noqa: E731
    assert mp.minimize(fun, params, f_min=0.0).success
