"""The training problems on which the defaults were chosen."""

import dataclasses
from collections.abc import Callable
from typing import Any

import datasets
import jax
import jax.numpy as jnp
import minibatch_networks as networks
import numpy as np
import optax
from jax.scipy.special import logsumexp, xlogy
from sklearn.datasets import load_diabetes, load_wine

import mirror_polyak_jax as mp

cross_entropy = optax.softmax_cross_entropy_with_integer_labels
SIMPLEX = mp.Entropy(constraint=mp.Simplex())
ROWS = mp.Entropy(constraint=mp.Simplex(axis=1))


@dataclasses.dataclass(frozen=True)
class Task:
    """``loss(params, *rows)`` is a mean over the rows of the arrays in ``data``.

    ``least`` is what the excess is measured from: a number, a start from which a full-batch
    solver finds it, or None to solve from ``start``. ``f_min`` bounds the loss of every batch.
    ``unseen`` is like ``data``, and is never trained on. ``score`` replaces ``loss`` in judging a
    run, where that is a surrogate or the expected loss is known.
    """

    loss: Callable
    start: Any
    data: tuple
    mirror: Any = dataclasses.field(default_factory=mp.Euclidean)
    batch: int = 32
    epochs: int = 20
    least: Any = None
    f_min: float | None = 0.0
    unseen: tuple | None = None
    score: Callable | None = None

    @property
    def steps(self):
        return self.epochs * (len(self.data[0]) // self.batch)


def rng():
    return np.random.default_rng(0)


def split(data, rows):
    """``data`` and ``unseen`` for a ``Task``."""
    return {"data": tuple(a[:rows] for a in data), "unseen": tuple(a[rows:] for a in data)}


def with_ones(A):
    return np.c_[A, np.ones(len(A))]


def linear(loss, A, b, lam=0.0, **options):
    def mean_loss(x, A, b):
        return loss(A @ x, b).mean() + lam / 2 * x @ x

    return Task(mean_loss, np.zeros(A.shape[1]), (A, b), **options)


def logistic(z, b):
    return jax.nn.softplus(-b * z)


def squared(z, b):
    return (z - b) ** 2


def table(label, folder, rows=None):
    A, b = datasets.prepared(label, folder)
    return with_ones(A[:rows]), b[:rows]


def digits():
    A, b = datasets.load("digits")
    return A / 16, b


def a9a(folder):
    A, b = datasets.load("a9a", folder)
    return linear(logistic, A[:8192], b[:8192], 1e-4)


def median_regression(folder):
    A, b = table("abalone", folder)
    least = float(mp.solve(mp.quantile(A, b, 1e-9)).value) * 2 / len(b)
    return linear(lambda z, b: jnp.abs(z - b), A, b, batch=8, epochs=5, least=least)


def mushrooms(folder):
    def squared_hinge(z, b):
        return jax.nn.relu(1 - b * z) ** 2

    return linear(squared_hinge, *table("mushrooms", folder), 1e-3, batch=256)


def w8a(folder):
    A, b = table("w8a", folder)
    return linear(logistic, A[::3], b[::3], 1e-4, batch=1024)


def diabetes(_):
    A, b = load_diabetes(return_X_y=True, scaled=False)
    return linear(lambda z, b: optax.huber_loss(z, b, delta=50.0), with_ones(A), b, batch=1)


def poisson_regression(folder):
    A, b = table("abalone standardised", folder)
    return linear(lambda z, b: jnp.exp(z) - b * z, A, b, batch=64, f_min=None)


def softmax(_):
    def loss(W, A, b):
        return cross_entropy(A @ W, b).mean() + 5e-4 * jnp.sum(W**2)

    return Task(loss, np.zeros((64, 10)), digits())


def classifier(network, data, **options):
    start, apply = network
    return Task(lambda p, A, b: cross_entropy(apply(p, A), b).mean(), start, data, **options)


def transformer(_):
    windows = networks.text_windows(17)[:2048]
    data = windows[:, :-1], windows[:, 1:]
    return classifier(networks.transformer(rng(), 16), data, batch=16, epochs=4, least=0.0)


def network_regression(folder):
    A, b = datasets.prepared("housing standardised", folder)
    start, apply = networks.perceptron(rng(), [13, 32, 32, 1], jax.nn.relu)
    return Task(
        lambda p, A, b: squared(apply(p, A)[:, 0], b).mean(), start, (A, b), epochs=60, least=0.0
    )


def autoencoder(_):
    """Linear, so that principal components give its least loss."""
    A = digits()[0]
    start = [rng().normal(size=(64, 8)) / 8, rng().normal(size=(8, 64)) / 8]
    least = np.linalg.eigvalsh(A.T @ A / len(A))[:-8].sum()
    return Task(
        lambda p, A: jnp.sum((A @ p[0] @ p[1] - A) ** 2, axis=1).mean(), start, (A,), least=least
    )


def ratings(_):
    """Embeddings, most of which a batch does not touch."""
    r = rng()
    truth = [r.normal(size=(200, 4)), r.normal(size=(100, 4))]
    user, item = r.integers(200, size=8192), (100 * r.random(8192) ** 2).astype(int)
    scores = np.sum(truth[0][user] * truth[1][item], axis=1) + 0.5 * r.normal(size=8192)

    def loss(p, user, item, scores):
        return squared(jnp.sum(p[0][user] * p[1][item], axis=1), scores).mean()

    start = [0.1 * r.normal(size=factor.shape) for factor in truth]
    return Task(loss, start, (user, item, scores), batch=64, least=truth)


def nonnegative_pixels(_):
    """One pixel of each digit from the others, with weights of one sign."""
    A = digits()[0]
    mirror = mp.Euclidean(constraint=mp.NonNegative())
    return linear(squared, np.delete(A, 36, axis=1), A[:, 36], mirror=mirror)


def mixture(_):
    r = rng()
    z = r.choice([-2, 0, 0.5, 3], 8192, p=[0.2, 0.4, 0.3, 0.1]) + r.normal(size=8192)
    L = np.exp(-((z[:, None] - np.linspace(-5, 6, 100)) ** 2) / 2)
    return Task(lambda x, L: -jnp.log(L @ x).mean(), np.ones(100) / 100, (L,), SIMPLEX)


def portfolio(_):
    r = rng()
    R = 0.02 * r.normal(size=(8192, 50)) + 0.03 * r.normal(size=(8192, 1))
    R += 0.001 * r.normal(size=50)

    def loss(x, R):
        return ((R @ x) ** 2 - 0.3 * R @ x).mean()

    return Task(loss, np.ones(50) / 50, (R,), SIMPLEX, f_min=None)


def deviance(x, K, c):
    return (K @ x - c + xlogy(c, c) - c * jnp.log(K @ x)).mean()


def counts(_):
    r = rng()
    K = r.random((4096, 200)) ** 8
    c = r.poisson(3 * K @ r.gamma(0.3, 1, 200)) / 3
    return Task(deviance, np.ones(200), (K, c), mp.Entropy())


def blurred_counts(_):
    r = rng()
    K = np.exp(-((r.uniform(0, 39, (4096, 1)) - np.arange(40)) ** 2))
    c = r.poisson(K @ r.gamma(2, 10, 40)).astype(float)
    return Task(deviance, np.ones(40), (K, c), mp.Burg())


def markov_chain(_):
    pairs = networks.text_windows(2)[:16384]
    seen = np.zeros((networks.LETTERS, networks.LETTERS))
    np.add.at(seen, tuple(pairs.T), 1)
    least = -np.log(seen[*pairs.T] / seen.sum(axis=1)[pairs[:, 0]]).mean()
    start = np.full_like(seen, 1 / len(seen))
    return Task(
        lambda P, a, b: -jnp.log(P[a, b]).mean(), start, tuple(pairs.T), ROWS, 128, 10, least
    )


def gaussian_mixture(_):
    """Weights on a simplex, free means and positive precisions, in one tree."""
    r = rng()
    truth = {
        "weights": np.array([0.5, 0.25, 0.15, 0.1]),
        "means": 3 * r.normal(size=(4, 5)),
        "precisions": np.exp(r.normal(size=(4, 5))),
    }
    k = r.choice(4, 4096, p=truth["weights"])
    Z = truth["means"][k] + r.normal(size=(4096, 5)) / np.sqrt(truth["precisions"][k])

    def loss(p, Z):
        terms = jnp.log(p["precisions"]) - p["precisions"] * (Z[:, None] - p["means"]) ** 2
        return -logsumexp(jnp.log(p["weights"]) + terms.sum(axis=2) / 2, axis=1).mean()

    means = truth["means"] + r.normal(size=(4, 5))
    start = {"weights": np.ones(4) / 4, "means": means, "precisions": np.ones((4, 5))}
    mirror = {"weights": SIMPLEX, "means": mp.Euclidean(), "precisions": mp.Entropy()}
    return Task(loss, start, (Z,), mirror, least=truth, f_min=None)


def precision_matrix(_):
    Z = datasets.standardise(load_wine().data)
    least = len(Z.T) + np.linalg.slogdet(Z.T @ Z / len(Z))[1]

    def loss(X, Z):
        return jnp.sum(Z @ X * Z, axis=1).mean() - jnp.linalg.slogdet(X)[1]

    return Task(loss, np.eye(13), (Z,), mp.LogDet(), 16, 50, least, None)


def quantum_state(_):
    r = rng()
    V = r.normal(size=(4096, 8))
    V /= np.linalg.norm(V, axis=1, keepdims=True)
    chances = V[:, :2] ** 2 @ [0.7, 0.3]

    def loss(X, V, seen):
        return squared(jnp.sum(V @ X * V, axis=1), seen).mean()

    mirror = mp.VonNeumann(constraint=mp.Simplex())
    return Task(loss, np.eye(8) / 8, (V, r.binomial(20, chances) / 20), mirror, 64, 10)


def noisy_or(_):
    """The chance that each of 60 causes, some of them rare, has an effect."""
    r = rng()
    present = (r.random((8192, 60)) < 0.3 / np.arange(1, 61) ** 0.7).astype(float)
    effect = r.random(8192) > 0.95 * np.exp(present @ np.log1p(-r.beta(0.5, 2, 60)))

    def loss(x, present, effect):
        log_none = jnp.log(0.95) + present @ jnp.log1p(-x)
        return -jnp.where(effect, jnp.log(-jnp.expm1(log_none)), log_none).mean()

    return Task(loss, np.full(60, 0.5), (present, effect), mp.BinaryEntropy(), 64, 10)


def topics(folder):
    """Each newsgroup's words, as a mixture of 100 messages' frequencies of the commonest 200."""
    A, groups = datasets.news20(folder)
    A = A[:, np.argsort(-A.getnnz(axis=0), kind="stable")[:200]].toarray()
    bases = (A[::150][:100] + 0.1) / (A[::150][:100] + 0.1).sum(axis=1, keepdims=True)
    message, word = np.divmod(rng().choice(A.size, 16384, p=A.ravel() / A.sum()), 200)

    def loss(W, group, chances):
        return -jnp.log(jnp.sum(W[group] * chances, axis=1)).mean()

    return Task(loss, np.full((20, 100), 0.01), (groups[message], bases.T[word]), ROWS, 256)


TUNING = {
    "a9a, logistic": a9a,
    "housing, raw": lambda folder: linear(squared, *table("housing", folder)),
    "breast cancer, raw": lambda _: linear(logistic, *table("breast_cancer", None), 1e-3),
    "abalone, raw, median": median_regression,
    "mushrooms, squared hinge": mushrooms,
    "digits, autoencoder": autoencoder,
    "digits, MLP": lambda _: classifier(
        networks.perceptron(rng(), [64, 64, 10], jax.nn.gelu), digits(), least=0.0
    ),
    "text, transformer": transformer,
    "mixture weights": mixture,
    "Poisson counts": counts,
    "text, Markov chain": markov_chain,
    "Gaussian mixture": gaussian_mixture,
    "wine, precision matrix": precision_matrix,
    "housing": lambda folder: linear(squared, *table("housing standardised", folder)),
    "digits, softmax": softmax,
    "w8a, logistic": w8a,
    "diabetes, raw, Huber": diabetes,
    "abalone, Poisson": poisson_regression,
    "digits, non-negative": nonnegative_pixels,
    "ratings, embeddings": ratings,
    "housing, MLP": network_regression,
    "digits, CNN": lambda _: classifier(
        networks.convolutional(rng()), digits(), epochs=10, least=0.0
    ),
    "portfolio": portfolio,
    "blurred counts, Burg": blurred_counts,
    "quantum state": quantum_state,
    "noisy-or": noisy_or,
    "news20, topic weights": topics,
}
