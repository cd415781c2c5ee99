"""Leaves that share a map are joined for the root-finder. That must not show in the result."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from training import assert_same, quick_jit

import mirror_polyak_jax as mp
from mirror_polyak_jax.geometry.entropy import exp_change

# More than one block, and no multiple of their number.
SHAPES = [(3,), (2, 5), (), (2**14 + 1,), (4,)]
BOX = mp.Box(0.15, 0.85)


def leaves_and_grads(dtype):
    rng = np.random.default_rng(0)
    return [
        [jnp.asarray(rng.uniform(low, high, shape), dtype) for shape in SHAPES]
        for low, high in ((0.2, 0.8), (-1, 1))
    ]


def flat(leaves):
    return jnp.concatenate([leaf.ravel() for leaf in leaves])


def two_updates(opt, params, grads, value):
    state = opt.init(params)
    for _ in range(2):
        updates, state = opt.update(grads, state, params, value=value)
        params = jax.tree.map(jnp.add, params, updates)
    return params, state


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mirror", "projection"),
    [
        (mp.Entropy(scale=2.0), "joint"),
        (mp.Burg(), "joint"),
        (mp.BinaryEntropy(constraint=BOX), "sequential"),
        (mp.Euclidean(constraint=BOX), "joint"),
    ],
    ids=["Entropy", "Burg", "BinaryEntropy", "Euclidean"],
)
def test_many_leaves_move_as_one_long_leaf_does(mirror, projection, dtype):
    (params, grads), opt = leaves_and_grads(dtype), mp.mirror_polyak(mirror, projection=projection)
    run = quick_jit(lambda params, grads: two_updates(opt, params, grads, 500.0))
    (many, state), (one, whole) = run(params, grads), run(flat(params), flat(grads))
    assert state.status == mp.Status.SUCCESS and state.stepsize > 0
    assert_same((flat(many), state.stepsize), (one, whole.stepsize), 300 * np.finfo(dtype).eps)
    assert jax.tree.map(jnp.shape, state) == jax.tree.map(jnp.shape, opt.init(params))


@pytest.mark.slow
def test_their_derivatives_agree_too():
    (params, grads), opt = leaves_and_grads("float64"), mp.mirror_polyak(mp.Entropy())

    def total(params, grads):
        return jnp.sum(flat(jax.tree.leaves(two_updates(opt, params, grads, 500.0)[0])) ** 2)

    slopes = quick_jit(jax.grad(total, (0, 1)))
    assert_same(tuple(map(flat, slopes(params, grads))), slopes(flat(params), flat(grads)), 0, 1e-9)


def test_nan_in_one_leaf_leaves_all_as_they_were():
    (params, grads), opt = leaves_and_grads("float32"), mp.mirror_polyak(mp.Entropy())
    grads[2] = jnp.nan * grads[2]
    after, state = two_updates(opt, params, grads, 500.0)
    assert state.status == mp.Status.NON_FINITE
    assert_same((after, state.dual), (params, opt.init(params).dual))


def test_the_change_of_an_exponential_is_right_to_a_few_bits(dtype):
    du = np.array([-30, -0.51, -0.49, -1e-9, 1e-5, 0.3, 0.49, 0.51, 0.99, 1.5], dtype)
    exact = [float(mpmath.expm1(float(a))) for a in du]
    found = exp_change(jnp.ones_like(du), jnp.zeros_like(du), jnp.asarray(du))
    np.testing.assert_allclose(found, exact, rtol=4 * np.finfo(dtype).eps)
