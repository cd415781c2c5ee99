"""Tuning problems of the kinds that mislead a rule for the step size."""

import dataclasses

import jax
import jax.numpy as jnp
import minibatch_networks as networks
import minibatch_runs as runs
import numpy as np
import optax
from jax.scipy.special import logsumexp
from minibatch_problems import (
    Task,
    classifier,
    cross_entropy,
    digits,
    linear,
    logistic,
    rng,
    split,
    squared,
    with_ones,
)


def key_of(numbers):
    """Randomness that is new for each batch, from its rows' numbers."""
    return jax.random.fold_in(jax.random.key(numbers[0]), numbers[1])


def numbered(*data):
    return np.arange(len(data[0])), *data


def surrogate(log_chances, rewards):
    """The policy gradient as PPO writes it. Its value is 0 on every batch."""
    ratios = jnp.exp(log_chances - jax.lax.stop_gradient(log_chances))
    return -jnp.mean(ratios * (rewards - rewards.mean()))


def pretrained(task, rate):
    """The parameters after one run of Adam."""
    with jax.enable_x64(False):
        ends = runs.train(task, optax.adam, [rate])
    return jax.tree.map(lambda x: x[0, 0].astype(float), ends)


def bandit(_):
    """A policy that is told only whether its guess of a digit was right."""

    def loss(W, numbers, A, b):
        logits = jax.nn.log_softmax(A @ W)
        guesses = jax.random.categorical(key_of(numbers), logits)
        return surrogate(logits[np.arange(len(b)), guesses], 1.0 * (guesses == b))

    def misses(W, _, A, b):
        return 1 - jnp.exp(-cross_entropy(A @ W, b)).mean()

    data = numbered(*digits())
    return Task(
        loss, np.zeros((64, 10)), data, batch=64, epochs=36, least=0.0, f_min=None, score=misses
    )


def reaching(_):
    """A Gaussian policy, by REINFORCE, whose loss varies but says nothing of the reward."""
    r = rng()
    states = r.normal(size=(2048, 4))
    layers, apply = networks.perceptron(r, [4, 32, 2], jnp.tanh)

    def loss(p, numbers, states, goals):
        means, spread = apply(p[0], states), jnp.exp(p[1])
        draws = jax.random.normal(key_of(numbers), means.shape)
        actions = jax.lax.stop_gradient(means + spread * draws)
        costs = squared(actions, goals).sum(axis=1)
        log_chances = jax.scipy.stats.norm.logpdf(actions, means, spread).sum(axis=1)
        return jnp.mean(log_chances * (costs - costs.mean()))

    def cost(p, _, states, goals):
        return squared(apply(p[0], states), goals).sum(axis=1).mean() + jnp.exp(2 * p[1]).sum()

    data = numbered(states, np.sin(states @ r.normal(0, 0.5, (4, 2))))
    return Task(loss, (layers, np.zeros(2)), data, least=0.0, f_min=None, score=cost)


def blend(_):
    """Softmax weights on five weak predictors. No row is seen twice."""
    r, truth = rng(), np.array([0.35, 0.3, 0.2, 0.1, 0.05])
    A = 0.3 * r.normal(size=(64_000, 5))

    def loss(z, A, b):
        return squared(A @ jax.nn.softmax(z), b).mean()

    return Task(loss, np.zeros(5), (A, A @ truth + r.normal(size=len(A))), epochs=1)


def clicks(_):
    """A logistic fit whose features say almost nothing."""
    r = rng()
    A = r.normal(size=(16_384, 10))
    return linear(
        logistic, A, np.sign(A @ r.normal(0, 0.04, 10) + r.logistic(size=len(A))), epochs=3
    )


def faint_network(_):
    """A tanh network, on targets whose variance is 97% noise. It is judged without the noise."""
    r = rng()
    A = r.normal(size=(64_000, 8))
    signal = 0.25 * np.tanh(A[:, 0] + A[:, 1] * A[:, 2])
    start, apply = networks.perceptron(r, [8, 16, 1], jnp.tanh)
    return Task(
        lambda p, A, b, _: squared(apply(p, A)[:, 0], b).mean(),
        start,
        (A, signal + r.normal(size=len(A)), signal),
        epochs=1,
        least=0.0,
        score=lambda p, A, _, signal: squared(apply(p, A[:4096])[:, 0], signal[:4096]).mean(),
    )


def amounts(r):
    """Standardised columns that are mostly zero, with heavy tails, and a score for each row."""
    A = r.lognormal(0, 1.5, (4096, 8)) * (r.random((4096, 8)) < 0.3)
    return with_ones((A - A.mean(axis=0)) / A.std(axis=0)), A @ r.uniform(0.3, 1.5, 8) - 2


def heavy_logistic(_):
    r = rng()
    A, scores = amounts(r)
    b = np.where(scores > r.logistic(size=len(A)), 1.0, -1.0)
    return linear(logistic, A, b, 1e-3, batch=64, epochs=30)


def heavy_squares(_):
    r = rng()
    A, scores = amounts(r)
    return linear(squared, A, np.log1p(scores + 2) + 0.3 * r.standard_t(3, len(A)))


def claims(_):
    """Least squares on targets with no variance, so that a few batches decide the answer."""
    r = rng()
    A = r.normal(size=(8192, 4))
    b = A @ r.normal(size=4) + r.pareto(1.2, len(A))
    return linear(squared, with_ones(A), b, batch=16, epochs=15)


def far_intercept(_):
    r = rng()
    A = r.normal(size=(2048, 60))
    b = 0.3 * A @ r.normal(size=60) + 200 + r.normal(size=len(A))
    return linear(squared, with_ones(A), b, epochs=8)


def fine_tuning(_):
    """A trained network, on 256 digits that are shifted by a pixel."""
    A, b = digits()
    network = networks.perceptron(rng(), [64, 48, 48, 10], jax.nn.relu)
    old = classifier(network, (A, b), epochs=10, least=0.0)
    shifted = np.roll(A.reshape(-1, 8, 8), 1, axis=2).reshape(-1, 64)
    new = split((shifted, b), 256)
    return dataclasses.replace(old, start=pretrained(old, 3e-3), batch=16, epochs=20, **new)


def fit_of(network, X, y, **options):
    start, apply = network
    return Task(
        lambda p, X, y: squared(apply(p, X)[:, 0], y).mean(), start, (X, y), least=0.0, **options
    )


def ripples(_):
    """A tanh network that begins on a plateau."""
    r = rng()
    X = r.uniform(-2, 2, (2048, 3))
    y = np.cos(3 * np.hypot(X[:, 0], X[:, 1])) + 0.3 * X[:, 2]
    return fit_of(networks.perceptron(r, [3, 24, 24, 1], jnp.tanh), X, y, epochs=30)


def bumps(_):
    """A tanh network draws a picture of 12 small spots."""
    r = rng()
    X, centres = r.uniform(-2, 2, (4096, 2)), r.uniform(-2, 2, (12, 2))
    y = np.exp(-4 * np.sum((X[:, None] - centres) ** 2, axis=2)) @ r.choice([-1.0, 1.0], 12)
    return fit_of(networks.perceptron(r, [2, 24, 24, 1], jnp.tanh), X, y, epochs=16)


def chirp(_):
    r = rng()
    X = r.uniform(-3, 3, (2048, 1))
    network = networks.perceptron(r, [1, 24, 24, 1], jnp.tanh)
    return fit_of(network, X, np.sin(3 * X[:, 0] + X[:, 0] ** 2 / 2), epochs=30)


def spirals(_):
    r = rng()
    angles, arms = r.uniform(1, 9, 2048), r.integers(3, size=2048)
    places = angles / 4 * np.exp(1j * (angles + 2 * np.pi * arms / 3))
    X = np.c_[places.real, places.imag] + 0.08 * r.normal(size=(2048, 2))
    return classifier(networks.perceptron(r, [2, 24, 24, 3], jax.nn.relu), (X, arms), least=0.0)


def prices(_):
    """The prices at which buyers with logit demand take 20 goods in equal shares."""
    r = rng()
    worth = r.normal(size=(4096, 3)) @ r.normal(size=(3, 20)) + r.normal(size=20)

    def loss(p, worth):
        return 0.3 * logsumexp((worth - p) / 0.3, axis=1).mean() + p.mean()

    return Task(loss, np.zeros(20), (worth,), batch=16, epochs=8, f_min=None)


def regression_from(start, size):
    """Least squares whose answer is about ``size`` away from ``start``."""
    r = rng()
    A = r.normal(size=(2048, 20)) * np.logspace(0, -1, 20) @ r.normal(size=(20, 20)) / size
    b = A @ (start + size * r.normal(size=20)) + r.normal(size=2048)
    return dataclasses.replace(linear(squared, A, b, epochs=10), start=np.full(20, start))


PITFALLS = {
    "digits, bandit": bandit,
    "reaching, REINFORCE": reaching,
    "weak signal, softmax": blend,
    "weak signal, logistic": clicks,
    "weak signal, tanh MLP": faint_network,
    "heavy tails, logistic": heavy_logistic,
    "heavy tails, squares": heavy_squares,
    "rare claims": claims,
    "far intercept": far_intercept,
    "digits, fine-tuning": fine_tuning,
    "ripples, tanh MLP": ripples,
    "spots, tanh MLP": bumps,
    "chirp, tanh MLP": chirp,
    "spirals, MLP": spirals,
    "market prices": prices,
    "tiny weights": lambda _: regression_from(0.0, 1e-3),
    "far from the origin": lambda _: regression_from(30.0, 0.1),
}
