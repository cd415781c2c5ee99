"""``Simplex(lower=, upper=)``, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from helpers import quick_jit as jit

import mirror_polyak_jax as mp

LOWER, UPPER = np.array([0, 0.05, 0, 0.1, 0.2]), np.array([0.3, 0.4, np.inf, 0.1, 0.5])
CAPPED = mp.Simplex(lower=LOWER, upper=UPPER)
SHIFTS = {mp.Euclidean: lambda x, t: x - t, mp.Entropy: lambda x, t: x * np.exp(-t)}


def projected(kind, x):
    def entries(t):
        return np.clip(SHIFTS[kind](x, t), LOWER, UPPER)

    return entries(scipy.optimize.brentq(lambda t: entries(t).sum() - 1, -99, 99, xtol=1e-15))


@pytest.mark.parametrize("kind", SHIFTS)
def test_the_projection_and_the_reach(kind, dtype):
    rng = np.random.default_rng(0)
    points, costs = rng.uniform(size=(50, 5)) ** 4 * 9, rng.integers(-3, 4, (50, 5)).astype(dtype)
    found = jit(jax.vmap(kind(constraint=CAPPED).project))(points.astype(dtype))
    expected = [projected(kind, x) for x in points]
    np.testing.assert_allclose(found, expected, atol=50 * np.finfo(dtype).eps)
    for x, g, reach in zip(found, costs, jit(jax.vmap(CAPPED.reach))(found, costs), strict=True):
        least = scipy.optimize.linprog(g, None, None, np.ones((1, 5)), [1], np.c_[LOWER, UPPER]).fun
        assert reach == pytest.approx(float(g @ x) - least, abs=1e-5)


@pytest.mark.slow
def test_a_huge_step_and_a_set_of_one_point_keep_the_total(float32):
    np.testing.assert_allclose(
        CAPPED.project(1e20 * np.arange(5.0)), [0, 0.05, 0.35, 0.1, 0.5], 1e-6
    )
    only = mp.Entropy(constraint=mp.Simplex(upper=0.05))
    solution = mp.minimize(lambda x: x @ x + x[0], np.arange(1.0, 21), mirror=only)
    assert solution.success
    np.testing.assert_allclose(solution.x, 0.05, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SHIFTS)
def test_a_training_loop_stays_within_the_caps_and_converges(kind, dtype):
    target, mirror = np.array([0.3, 0.05, 0.25, 0.1, 0.3], dtype), kind(constraint=CAPPED)
    opt = mp.mirror_polyak(mirror)

    def step(carry, _):
        x, state = carry
        value, grads = jax.value_and_grad(lambda x: jnp.sum((x - target) ** 2))(x)
        updates, state = opt.update(grads, state, x, value=value)
        return (optax.apply_updates(x, updates), state), x

    x0 = mirror.project(np.array([0.01, 5, 0.01, 1, 1], dtype))
    path = jit(lambda x0: jax.lax.scan(step, (x0, opt.init(x0)), length=100)[1])(x0)
    assert np.all((path >= LOWER.astype(dtype)) & (path <= UPPER.astype(dtype)))
    np.testing.assert_allclose(path.sum(1), 1, atol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(path[-1], target, atol=1e-5)
