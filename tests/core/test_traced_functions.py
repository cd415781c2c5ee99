"""A compiled solver is reused only for the same function, and a problem owns its data."""

import copy
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special

import mirror_polyak_jax as mp


def structure(fun):
    return jax.tree.structure(mp.lift(fun, jnp.sum, np.ones(3), np.ones(3)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def scale_gradient(factor, z):
    return z


scale_gradient.defvjp(lambda factor, z: (z, None), lambda factor, _, g: (factor * g,))


def test_a_rule_with_another_static_argument_is_not_reused():
    for factor in (1.0, -3.0):

        def solve(c, factor=factor):
            return mp.minimize(lambda x: (x - scale_gradient(factor, c)) ** 2, 0.0, f_min=0.0).x

        assert jax.grad(solve)(2.0) == pytest.approx(factor)


def test_rules_that_read_other_values_never_match():
    def reading(value):
        fun = jax.custom_jvp(lambda x: jnp.sum(x))
        fun.defjvp(lambda primals, tangents: (fun(*primals), jnp.sum(value * tangents[0])))
        return fun

    def straight_through(inner, slope):
        fun = jax.custom_jvp(inner)
        fun.defjvps(lambda tangent, *_: slope * tangent)
        return lambda x: jnp.sum(fun(x))

    assert structure(reading(np.ones(3))) != structure(reading(np.zeros(3)))
    for inner in (jnp.floor, jax.nn.relu):
        assert structure(straight_through(inner, 1.0)) != structure(straight_through(inner, 2.0))


def test_rules_that_differ_only_in_a_higher_derivative_never_match():
    def with_third_derivative(value):
        def chained(primal, slope):
            fun = jax.custom_jvp(lambda x: primal(x))
            fun.defjvps(lambda tangent, _, x: slope(x) * tangent)
            return fun

        second = chained(lambda x: -jnp.sin(x), lambda x: value * x)
        return lambda x: jnp.sum(chained(jnp.sin, chained(jnp.cos, second))(x))

    assert structure(with_third_derivative(1.0)) == structure(with_third_derivative(1.0))
    assert structure(with_third_derivative(1.0)) != structure(with_third_derivative(2.0))


WITH_RULES = {
    "relu": jax.nn.relu,
    "softplus": jax.nn.softplus,
    "softmax": jax.nn.softmax,
    "logsumexp": special.logsumexp,
    "entr": special.entr,
    "log_ndtr": special.log_ndtr,
    "i0": jnp.i0,
    "xlogy": lambda x: special.xlogy(x, x),
    "kl_div": lambda x: special.kl_div(x, 2 * x),
    "pinv": lambda x: jnp.linalg.pinv(jnp.diag(x)),
    "det": lambda x: jnp.linalg.det(jnp.diag(jnp.tile(x, 2))),
    "expm": lambda x: jax.scipy.linalg.expm(jnp.diag(x)),
}


@pytest.mark.parametrize("function", WITH_RULES.values(), ids=WITH_RULES)
def test_jaxs_own_rules_still_match(function):
    assert structure(lambda x: jnp.sum(function(x))) == structure(lambda x: jnp.sum(function(x)))


def primal(x, b):
    return jnp.sum((x - b) ** 2 + np.arange(1.0, 3) * x**2) / 2


def dual(y, b):
    return jnp.sum(y**2 / 2 + y * b + y**2 / np.arange(1.0, 3) / 2)


def scaled(x, factors):
    return factors * x


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_problems_with_functions_can_be_copied_and_pickled(clone):
    b = np.array([2.0, 6.0])
    lifted = mp.lift(primal, dual, jnp.zeros(2), jnp.zeros(2), args=(b,))
    np.testing.assert_allclose(mp.solve(clone(lifted)).x, [1, 2], atol=1e-3)
    free = mp.ridge(mp.LinearOperator(scaled, (2, 2), args=(np.ones(2),)), b, 1.0)
    np.testing.assert_allclose(mp.solve(clone(free)).x, [1, 3], atol=1e-6)


class Tilted(mp.losses.Loss):
    def __init__(self, b):
        self.b = b

    def value(self, z):
        return (z - self.b) ** 2 / 2


@pytest.mark.parametrize(
    "make",
    [
        lambda a: mp.ridge(a, a[0], 1.0, sample_weight=a[1]),
        lambda a: mp.ridge(a, a[0], 1.0, intercept=True),
        lambda a: mp.matrix_game(a),
        lambda a: mp.fenchel(np.eye(8), Tilted(a[0]), 1.0),
        lambda a: mp.ridge(mp.LinearOperator(scaled, (8, 8), args=(a[0],)), np.ones(8), 1.0),
        lambda a: mp.lift(lambda x, b: x @ a[1] @ b[0], lambda y, b: y @ y, a, a[0], args=(a,)),
    ],
)
def test_a_problem_shares_no_memory_with_the_caller(make):
    memory = np.empty(80)
    aligned = memory[-memory.ctypes.data % 64 // 8 :][:64].reshape(8, 8)  # JAX would adopt it.
    aligned[:] = np.random.default_rng(0).uniform(size=(8, 8))
    leaves = jax.tree.leaves(jax.block_until_ready(make(aligned)))
    before = [np.array(leaf) for leaf in leaves]
    aligned *= 10
    for leaf, expected in zip(leaves, before, strict=True):
        np.testing.assert_array_equal(leaf, expected)
