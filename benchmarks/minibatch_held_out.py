"""Training problems that played no part in choosing the defaults."""

import datasets
import jax
import jax.numpy as jnp
import minibatch_networks as networks
import numpy as np
from jax.scipy.special import logsumexp, xlogy
from minibatch_problems import (
    ROWS,
    SIMPLEX,
    Task,
    classifier,
    cross_entropy,
    digits,
    linear,
    logistic,
    rng,
    squared,
    table,
)

import mirror_polyak_jax as mp


def hinge(folder):
    A, b = table("a1a", folder)
    least = float(mp.solve(mp.hinge(A, b, 1e-3 * len(b))).value) / len(b)
    return linear(lambda z, b: jax.nn.relu(1 - b * z), A, b, 1e-3, batch=16, least=least)


def exact_fit(_):
    """Correlated columns and no noise, so that every batch has the same minimiser."""
    r = rng()
    A = r.normal(size=(2048, 40)) * np.logspace(0, -2, 40) @ r.normal(size=(40, 40))
    return linear(squared, A, A @ r.normal(size=40), least=0.0)


def word_counts(folder):
    A, groups = datasets.news20(folder)
    A = A[::4][:, np.argsort(-A.getnnz(axis=0), kind="stable")[:300]].toarray()

    def loss(W, A, b):
        return cross_entropy(A @ W, b).mean() + 5e-4 * jnp.sum(W**2)

    return Task(loss, np.zeros((300, 20)), (np.log1p(A), groups[::4]), batch=64, epochs=10)


def transport(_):
    """The dual of entropic transport from a sample to 50 points. Its loss is negative."""
    r = rng()
    costs = np.sum((r.normal(size=(4096, 1, 2)) - r.uniform(-2, 2, (50, 2))) ** 2, axis=2)

    def loss(v, costs):
        return 0.1 * logsumexp((v - costs) / 0.1, axis=1).mean() - v.mean()

    return Task(loss, np.zeros(50), (costs,), batch=16, epochs=10, f_min=None)


def waves(_):
    r = rng()
    X = r.uniform(-3, 3, (4096, 2))
    start, apply = networks.perceptron(r, [2, 32, 32, 1], jnp.tanh)
    data = X, np.sin(2 * X[:, 0]) * np.cos(X[:, 1])
    return Task(lambda p, X, y: squared(apply(p, X)[:, 0], y).mean(), start, data, least=0.0)


def recurrent(_):
    windows = networks.text_windows(13)[:4096]
    data = windows[:, :-1], windows[:, 1:]
    return classifier(networks.recurrent(rng()), data, epochs=5, least=0.0)


def deep_autoencoder(_):
    start, apply = networks.perceptron(rng(), [64, 32, 16, 6, 16, 32, 64], jax.nn.relu)
    return Task(lambda p, A: squared(apply(p, A), A).mean(), start, digits()[:1], least=0.0)


def growth(_):
    """The portfolio whose wealth grows fastest."""
    r = rng()
    R = np.exp(r.normal(0, 0.02, 30) + r.uniform(0.1, 0.5, 30) * r.normal(size=(4096, 30)))
    return Task(lambda x, R: -jnp.log(R @ x).mean(), np.ones(30) / 30, (R,), SIMPLEX, f_min=None)


def convex_hull(_):
    """The mean digit, as a mixture of 300 digits. A batch is a few of its pixels."""
    A = digits()[0]
    data = A[:300].T, A[300:].mean(axis=0) + 0.1 * rng().normal(size=64)
    return Task(
        lambda x, A, b: squared(A @ x, b).mean(), np.ones(300) / 300, data, SIMPLEX, 8, epochs=200
    )


def label_noise(_):
    """The chances that each class is reported as each other, from uncertain true classes."""
    r = rng()
    truth, beliefs = 0.7 * np.eye(10) + 0.3 * r.dirichlet(np.full(10, 0.2), 10), np.full(10, 0.3)
    beliefs = r.dirichlet(beliefs, 8192)
    reported = r.multinomial(1, beliefs @ truth).astype(float)

    def loss(T, beliefs, reported):
        return -jnp.log(jnp.sum(beliefs @ T * reported, axis=1)).mean()

    return Task(loss, np.full((10, 10), 0.1), (beliefs, reported), ROWS, 64, 10)


def tomography(_):
    """A 12 x 12 image, from counts along lines."""
    r = rng()
    places = np.stack(np.meshgrid(*2 * [np.linspace(-1, 1, 12)])).reshape(2, -1)
    angles, offsets = r.uniform(0, np.pi, 4096), r.uniform(-1, 1, (4096, 1))
    K = np.exp(-(((np.c_[np.cos(angles), np.sin(angles)] @ places - offsets) / 0.1) ** 2))
    image = 20.0 * (np.hypot(*places) < 0.7) + 80.0 * (np.hypot(*(places - 0.3)) < 0.25)
    c = r.poisson(K @ image + 1).astype(float)

    def loss(x, K, c):
        return (K @ x + 1 - c + xlogy(c, c) - c * jnp.log(K @ x + 1)).mean()

    return Task(loss, np.ones(144), (K, c), mp.Entropy(), 64)


HELD_OUT = {
    "a1a, hinge": hinge,
    "heart, logistic, short": lambda folder: linear(
        logistic, *table("heart_scale", folder), 1e-3, epochs=12
    ),
    "exact fit": exact_fit,
    "news20, softmax": word_counts,
    "transport dual": transport,
    "waves, tanh MLP": waves,
    "text, recurrent": recurrent,
    "digits, deep autoencoder": deep_autoencoder,
    "growth portfolio": growth,
    "digits, convex hull": convex_hull,
    "label noise": label_noise,
    "tomography": tomography,
}
