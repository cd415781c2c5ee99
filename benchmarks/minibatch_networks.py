"""Small networks, each as its initial parameters and a function of them and a batch."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

LETTERS = 27


def text_windows(length):
    """Runs of letters and spaces from the descriptions of scikit-learn's data sets, shuffled."""
    names = "breast_cancer", "diabetes", "digits", "iris", "linnerud", "wine"
    text = " ".join(getattr(datasets, f"load_{name}")().DESCR for name in names)
    codes = [max(ord(letter) - 96, 0) for letter in re.sub("[^a-z]+", " ", text.lower())]
    windows = np.lib.stride_tricks.sliding_window_view(codes, length)
    return np.random.default_rng(0).permutation(windows)


def layer(rng, inputs, outputs):
    return {"w": rng.normal(size=(inputs, outputs)) / np.sqrt(inputs), "b": np.zeros(outputs)}


def dense(p, x):
    return x @ p["w"] + p["b"]


def perceptron(rng, widths, activation):
    def apply(layers, x):
        for p in layers[:-1]:
            x = activation(dense(p, x))
        return dense(layers[-1], x)

    return [layer(rng, *pair) for pair in itertools.pairwise(widths)], apply


def convolutional(rng):
    """Two 3 x 3 convolutions and a dense layer, for 8 x 8 images."""

    def convolve(p, x):
        # On a CPU, XLA's own convolution is far slower inside a loop.
        size = x.shape[1] - 2
        patches = [x[:, i : i + size, j : j + size] for i in range(3) for j in range(3)]
        return jax.nn.relu(dense(p, jnp.concatenate(patches, axis=-1)))

    def apply(p, x):
        x = convolve(p[1], convolve(p[0], x.reshape(-1, 8, 8, 1)))
        return dense(p[2], x.reshape(len(x), -1))

    return [layer(rng, 9, 8), layer(rng, 72, 16), layer(rng, 256, 10)], apply


def transformer(rng, length, width=32, heads=2):
    """One block of causal attention, which predicts the next letter."""

    def apply(p, letters):
        x = p["letters"][letters] + p["places"]
        mixed = dense(p["attention"], p["gains"][0] * jax.nn.standardize(x))
        q, k, v = jnp.split(mixed.reshape(*letters.shape, 3 * heads, -1), 3, axis=2)
        attended = jax.nn.dot_product_attention(q, k, v, is_causal=True)
        x += dense(p["merge"], attended.reshape(x.shape))
        x += dense(p["down"], jax.nn.gelu(dense(p["up"], p["gains"][1] * jax.nn.standardize(x))))
        return dense(p["out"], p["gains"][2] * jax.nn.standardize(x))

    return {
        "letters": 0.1 * rng.normal(size=(LETTERS, width)),
        "places": 0.1 * rng.normal(size=(length, width)),
        "gains": np.ones((3, width)),
        "attention": layer(rng, width, 3 * width),
        "merge": layer(rng, width, width),
        "up": layer(rng, width, 2 * width),
        "down": layer(rng, 2 * width, width),
        "out": layer(rng, width, LETTERS),
    }, apply


def recurrent(rng, width=32):
    """One gated layer, which predicts the next letter."""

    def apply(p, letters):
        def read(h, x):
            gate, new = jnp.split(x + dense(p["state"], h), 2, axis=1)
            h += jax.nn.sigmoid(gate) * (jnp.tanh(new) - h)
            return h, h

        first = jnp.zeros((len(letters), width))
        states = jax.lax.scan(read, first, p["letters"][letters.T])[1]
        return dense(p["out"], states.swapaxes(0, 1))

    return {
        "letters": 0.1 * rng.normal(size=(LETTERS, 2 * width)),
        "state": layer(rng, width, 2 * width),
        "out": layer(rng, width, LETTERS),
    }, apply
