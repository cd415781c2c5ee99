"""Euclidean problems that played no part in choosing the defaults, with data to test on."""

import dataclasses

import datasets
import jax
import jax.numpy as jnp
import minibatch_networks as networks
import numpy as np
import optax
from minibatch_pitfalls import key_of, numbered, pretrained, surrogate
from minibatch_problems import Task, cross_entropy, digits, rng, split, squared, with_ones


def shuffled_table(name, rows):
    A, b = datasets.load(name)
    chosen = rng().permutation(len(b))[:rows]
    return datasets.standardise(A[chosen]), b[chosen]


def sorting(_):
    """A transformer reads five letters, and writes them in order."""
    r = rng()
    letters = r.integers(12, size=(3072, 5))
    text = np.c_[letters, np.sort(letters, axis=1)]
    start, apply = networks.transformer(r, 9, width=16)

    def loss(p, text):
        return cross_entropy(apply(p, text[:, :-1])[:, 4:], text[:, 5:]).mean()

    return Task(loss, start, **split((text,), 2048), batch=16, epochs=5, least=0.0)


def maze(_):
    """A policy walks 8 steps on a ring of 24 places. It is judged by its exact regret."""
    r, places, length = rng(), np.arange(24), 8
    rewards, after = r.random(24) ** 3, (places[:, None] + np.array([-1, 1, 5])) % 24
    features = r.normal(size=(24, 8))
    start, apply = networks.perceptron(r, [8, 32, 3], jnp.tanh)

    def loss(p, numbers, first):
        logits = jax.nn.log_softmax(apply(p, features))

        def walk(place, noise):
            move = jnp.argmax(logits[place] + noise, axis=1)
            new = jnp.asarray(after)[place, move]
            return new, (place, move, jnp.asarray(rewards)[new])

        noise = jax.random.gumbel(key_of(numbers), (length, len(first), 3))
        seen, moves, earned = jax.lax.scan(walk, first, noise)[1]
        return jax.vmap(surrogate)(logits[seen, moves], jnp.cumsum(earned[::-1], 0)[::-1]).sum()

    def regret(p, _, first):
        chances, own, best = jax.nn.softmax(apply(p, features)), jnp.zeros(24), jnp.zeros(24)
        for _ in range(length):
            own = jnp.sum(chances * (rewards + own)[after], axis=1)
            best = jnp.max((rewards + best)[after], axis=1)
        return (best - own)[first].mean()

    data = split(numbered(r.integers(24, size=2048)), 1024)
    return Task(loss, start, **data, epochs=30, least=0.0, f_min=None, score=regret)


def new_classes(_):
    """A network that knows the digits up to 4 is fine-tuned on the others."""
    A, b = digits()
    start, apply = networks.perceptron(rng(), [64, 32, 32, 5], jax.nn.gelu)

    def loss(p, A, b):
        return optax.softmax_cross_entropy(apply(p, A), 0.02 + 0.9 * jax.nn.one_hot(b, 5)).mean()

    least = float(-0.92 * np.log(0.92) - 0.08 * np.log(0.02))
    old = Task(loss, start, (A[b < 5], b[b < 5]), least=least)
    new = split((A[b >= 5], b[b >= 5] - 5), 512)
    return dataclasses.replace(old, start=pretrained(old, 3e-3), batch=16, epochs=12, **new)


def variational(_):
    r = rng()
    encoder, encode = networks.perceptron(r, [64, 32, 8], jax.nn.gelu)
    decoder, decode = networks.perceptron(r, [4, 32, 64], jax.nn.gelu)

    def loss(p, numbers, A):
        mean, log_spread = jnp.split(encode(p[0], A), 2, axis=1)
        codes = mean + jnp.exp(log_spread) * jax.random.normal(key_of(numbers), mean.shape)
        prior = (mean**2 + jnp.exp(2 * log_spread) - 1) / 2 - log_spread
        return (10 * squared(decode(p[1], codes), A).sum() + prior.sum()) / len(A)

    return Task(loss, (encoder, decoder), **split(numbered(digits()[0]), 1408), least=0.0)


def diamonds(_):
    """A residual network with layer norms."""
    A, b = shuffled_table("diamonds", 6144)
    r = rng()
    blocks = [networks.perceptron(r, [24, 24, 24], jax.nn.relu) for _ in range(2)]
    start = networks.layer(r, A.shape[1], 24), [p for p, _ in blocks], networks.layer(r, 24, 1)

    def loss(p, A, b):
        x = networks.dense(p[0], A)
        for own, (_, apply) in zip(p[1], blocks, strict=True):
            x += apply(own, jax.nn.standardize(x))
        return squared(networks.dense(p[2], x)[:, 0], b).mean()

    return Task(loss, start, **split((A, np.log(b) - 8), 4096), epochs=8, least=0.0)


def visits(_):
    """Poisson regression on counts with a heavy tail."""
    A, b = shuffled_table("DoctorContacts", 12_288)

    def loss(x, A, b):
        return (jnp.exp(A @ x) - b * (A @ x)).mean()

    data = split((with_ones(A), b), 8192)
    return Task(loss, np.zeros(A.shape[1] + 1), **data, batch=64, epochs=10, f_min=None)


def word_pairs(_):
    """Embeddings of letters and of their contexts, by a contrastive loss within the batch."""
    r = rng()
    start, apply = networks.perceptron(r, [24, 32, 8], jax.nn.relu)
    start = start, 0.3 * r.normal(size=(networks.LETTERS, 8)), 0.3 * r.normal(size=(27, 8))

    def loss(p, text):
        text = text.reshape(-1, 32, 4)
        contexts = apply(p[0], p[1][text[..., :3]].reshape(*text.shape[:2], 24))
        scores = contexts @ p[2][text[..., 3]].swapaxes(1, 2)
        return -jnp.diagonal(jax.nn.log_softmax(scores), axis1=1, axis2=2).mean()

    return Task(loss, start, **split((networks.text_windows(4)[:8192],), 6144), epochs=6, least=0.0)


def signals(_):
    """Positions in 12 assets are a tanh of their features, which predict 1% of the variance."""
    r = rng()
    A = r.normal(size=(49_152, 12))
    returns = 0.1 * A @ r.normal(0, 0.3, 12) + r.normal(size=len(A))

    def loss(x, A, returns):
        earned = jnp.tanh(A @ x) * returns
        return jnp.mean(earned**2 / 4 - earned)

    return Task(loss, np.zeros(12), **split((A, returns), 32_768), epochs=2, f_min=None)


WITH_UNSEEN_DATA = {
    "sorting, transformer": sorting,
    "maze, policy gradient": maze,
    "new digits, fine-tuning": new_classes,
    "digits, variational": variational,
    "diamonds, residual": diamonds,
    "doctor visits, Poisson": visits,
    "letters, contrastive": word_pairs,
    "trading, weak signal": signals,
}
