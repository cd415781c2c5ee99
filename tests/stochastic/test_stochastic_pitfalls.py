"""Problems that mislead a rule for the step size, each with an answer that is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from minibatches import draw, train
from sklearn.linear_model import LogisticRegression

import mirror_polyak_jax as mp

pytestmark = pytest.mark.usefixtures("float32")


def fit_each(loss, start, runs, mirror=None):
    """The last parameters of a run on each list of batches."""
    opt = mp.stochastic_mirror_polyak(mirror, total_steps=runs.shape[1])
    return jax.jit(jax.vmap(lambda batches: train(opt, loss, start, batches)[0]))(runs)


@pytest.mark.parametrize("mirror", [None, mp.Entropy(constraint=mp.Simplex(axis=1))])
def test_a_surrogate_whose_value_is_always_zero_finds_the_best_arms(mirror):
    """Each of 40 contexts has one arm of 5 that pays more often."""
    best = np.arange(40) % 5
    pays = 0.3 + 0.4 * jax.nn.one_hot(best, 5)

    def chances(x):
        return x if mirror else jax.nn.softmax(x)

    def surrogate(x, key):
        seeing, choosing, paying = jax.random.split(key, 3)
        contexts = jax.random.randint(seeing, (32,), 0, 40)
        arms = jax.random.categorical(choosing, jnp.log(chances(x))[contexts])
        rewards = 1.0 * jax.random.bernoulli(paying, pays[contexts, arms])
        logs = jnp.log(chances(x))[contexts, arms]
        return -jnp.mean((logs - jax.lax.stop_gradient(logs)) * (rewards - rewards.mean()))

    keys = jax.random.split(jax.random.key(0), (1, 2000))
    (end,) = fit_each(surrogate, jnp.full((40, 5), 0.2 if mirror else 0.0), keys, mirror)
    assert chances(end)[np.arange(40), best].mean() > 0.9


def test_a_weak_signal_under_much_noise_does_not_saturate_a_softmax():
    """Least squares on all the rows would miss each weight by about 0.012."""
    rng, truth = np.random.default_rng(0), np.array([0.5, 0.3, 0.2])
    A = 0.3 * rng.normal(size=(8, 2000, 32, 3))
    rows = np.concatenate([A, A @ truth[:, None] + rng.normal(size=(8, 2000, 32, 1))], axis=-1)

    def loss(z, rows):
        return jnp.mean((rows[:, :3] @ jax.nn.softmax(z) - rows[:, 3]) ** 2)

    np.testing.assert_allclose(
        jax.nn.softmax(fit_each(loss, jnp.zeros(3), rows)) - truth, 0, atol=0.06
    )


def test_heavy_tails_leave_a_logistic_fit_level_with_the_best_adam():
    rng = np.random.default_rng(7)
    A = rng.lognormal(0, 1.5, (2048, 5)) * (rng.random((2048, 5)) < 0.3)
    b = np.where(A.sum(axis=1) - 1.5 > rng.logistic(size=2048), 1.0, -1.0)
    A = np.c_[(A - A.mean(axis=0)) / A.std(axis=0), np.ones(2048)]
    runs = np.stack([draw(2048, 32, 1920, seed) for seed in range(6)])
    model = LogisticRegression(C=1 / 2.048, fit_intercept=False, tol=1e-12).fit(A, b)

    def loss(x, rows):
        return jax.nn.softplus(-jnp.asarray(b[:, None] * A)[rows] @ x).mean() + 5e-4 * x @ x

    def exact(x):
        x = np.asarray(x, float)
        return np.logaddexp(0, -b * (x @ A.T)).mean(axis=-1) + 5e-4 * np.sum(x * x, axis=-1)

    def adam(rate):
        opt = optax.adam(lambda count: rate * (1 - count / 1920))
        return jax.vmap(lambda batches: train(opt, loss, jnp.zeros(6), batches)[0])(runs)

    best = exact(jax.jit(jax.vmap(adam))(jnp.logspace(-3, 0, 7))).mean(axis=1).min()
    least = exact(model.coef_[0])
    assert exact(fit_each(loss, jnp.zeros(6), runs)).mean() - least < 1.5 * (best - least)


def test_a_large_gradient_that_recurs_is_not_clipped():
    """One row in 400 adds 1 to the mean. Its gradient is 20 times the root mean square."""
    targets = np.tile([0.0, 2.0], 200)
    targets[0] = 400
    runs = np.stack([targets[draw(400, 1, 40_000, seed)] for seed in range(3)])
    ends = fit_each(lambda x, y: jnp.mean((x - y) ** 2), jnp.zeros(()), runs)
    np.testing.assert_allclose(ends, 2, atol=0.15)


def test_weights_far_smaller_than_the_first_step_are_found():
    rng = np.random.default_rng(0)
    A, truth = 1e5 * rng.normal(size=(1, 1000, 32, 10)), 1e-5 * rng.normal(size=10)
    rows = np.concatenate([A, A @ truth[:, None] + rng.normal(size=(1, 1000, 32, 1))], axis=-1)
    (x,) = fit_each(lambda x, r: jnp.mean((r[:, :10] @ x - r[:, 10]) ** 2), jnp.zeros(10), rows)
    np.testing.assert_allclose(x, truth, atol=1e-6)


def test_one_far_entry_among_many_is_reached():
    rng = np.random.default_rng(0)
    A = np.concatenate([rng.normal(size=(1, 500, 32, 40)), np.ones((1, 500, 32, 1))], axis=-1)
    truth = np.r_[0.3 * rng.normal(size=40), 1000.0]
    (x,) = fit_each(lambda x, A: jnp.mean((A @ (x - truth)) ** 2), jnp.zeros(41), A)
    np.testing.assert_allclose(x, truth, atol=0.01)
