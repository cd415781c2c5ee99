"""Large smooth problems on simple sets, whose optimal value is unknown."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits, load_sample_image

import mirror_polyak_jax as mp

SIMPLEX = mp.Entropy(constraint=mp.Simplex())


@dataclasses.dataclass
class Case:
    """``fun(x, *args)``. The rest is for the peers.

    Attributes:
        lower: The bound on all entries, if there is one.
        degree: On a simplex, ``fun(c x) = fun(x) - degree log(c)``.
        em: One step of the EM algorithm, from ``x`` and the gradient there.
    """

    fun: Callable
    x0: Any
    args: tuple
    mirror: Any = None
    l1: float | None = None
    lower: float | None = 0.0
    degree: float | None = None
    em: Callable | None = None


def transfer(side, width=1.5):
    """The Fourier transform of a Gaussian blur."""
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    return np.exp(-2 * np.pi**2 * width**2 * squares)


def blur(x, H, xp=jnp):
    return xp.fft.irfft2(xp.fft.rfft2(x) * H)


def deviance(mean, counts):
    return jnp.sum(mean - counts + counts * jnp.log(jnp.maximum(counts, 1) / mean))


def steps_of(x):
    return x[1:, 1:] - x[:-1, 1:], x[1:, 1:] - x[1:, :-1]


def smoothed_variation(x):
    down, across = steps_of(x)
    return jnp.sum(jnp.sqrt(down**2 + across**2 + 1))


def huber_variation(x):
    return sum(jnp.sum(optax.huber_loss(step, delta=2.0)) for step in steps_of(x))


def picture(side, name="china.jpg"):
    """Brightness from 1 to 101. A picture that is too small is mirrored."""
    gray = load_sample_image(name).mean(2)
    return np.pad(gray, ((0, side), (0, side)), "symmetric")[:side, :side] / 2.55 + 1


def star_field(rng, side):
    return (rng.random((side, side)) < 0.01) * 10 ** rng.uniform(1, 4, (side, side))


def restoration(rng, truth, penalty=None, weight=0.03, mirror=None):
    """Photon counts from a blurred image, over a background of 1."""
    H = transfer(len(truth))
    counts = rng.poisson(blur(truth, H, np).clip(0) + 1).astype(float)

    def fun(x, H, counts):
        fit = deviance(blur(x, H) + 1, counts)
        return fit if penalty is None else fit + weight * penalty(x)

    em = None if penalty else lambda x, gradient: x * (1 - gradient)
    return Case(
        fun, np.full(truth.shape, counts.mean()), (H, counts), mirror or mp.Entropy(), em=em
    )


def photograph(rng, side):
    return restoration(rng, picture(side), smoothed_variation)


def on_simplex(fun, matrix, degree=1):
    x0 = np.full(matrix.shape[1], 1 / matrix.shape[1])
    return Case(fun, x0, (matrix,), SIMPLEX, degree=degree, em=lambda x, g: -x * g / degree)


def log_likelihood(x, L):
    return -jnp.mean(jnp.log(L @ x))


def mixture(rng, size=500):
    points = np.concatenate([rng.normal(0, 1, 1400), rng.normal(3, 1.3, 600)])
    distances = np.subtract.outer(points, np.linspace(-4, 8, size))
    return on_simplex(log_likelihood, np.exp(-(distances**2) / 2))


def design(rng, size=1000):
    volume = lambda x, V: -jnp.linalg.slogdet((V * x) @ V.T)[1]  # noqa: E731
    return on_simplex(volume, rng.normal(size=(40, size)), degree=40)


def growth(rng):
    drift, risk = rng.normal(0, 0.02, 500), rng.uniform(0.1, 0.5, 500)
    return on_simplex(log_likelihood, np.exp(rng.normal(drift, risk, (2000, 500))))


def spikes(rng, side=128):
    """Sources of either sign, blurred, in Gaussian noise."""
    truth = (rng.random((side, side)) < 0.02) * rng.normal(0, 30, (side, side))
    H = transfer(side, 1.0)
    seen = blur(truth, H, np) + rng.normal(0, 0.3, truth.shape)
    fun = lambda x, H, seen: jnp.sum((blur(x, H) - seen) ** 2) / 2  # noqa: E731
    return Case(fun, np.zeros_like(truth), (H, seen), l1=0.25, lower=None)


def stars_and_sky(rng, side=128):
    """Stars span decades. The sky behind them is smooth, and is known on a coarse grid."""
    H, coarse = transfer(side), side // 8
    spread = np.asarray(jax.image.resize(np.eye(coarse), (side, coarse), "linear"), float)
    sky = spread @ picture(16 * coarse, "flower.jpg")[::16, ::16] @ spread.T / 5
    counts = rng.poisson(blur(star_field(rng, side), H, np).clip(0) + sky + 1).astype(float)

    def fun(x, H, spread, counts):
        mean = blur(x["stars"], H) + spread @ x["sky"] @ spread.T + 1
        roughness = sum(jnp.sum(step**2) for step in steps_of(x["sky"]))
        return deviance(mean, counts) + 0.1 * jnp.sum(x["stars"]) + roughness / 2

    x0 = {"stars": np.full((side, side), counts.mean()), "sky": np.ones((coarse, coarse))}
    mirror = {"stars": mp.Entropy(), "sky": mp.Euclidean(constraint=mp.NonNegative())}
    return Case(fun, x0, (H, spread, counts), mirror)


def digits(rng, size=500):
    """Softmax regression on random Fourier features of the pixels."""
    pixels, labels = load_digits(return_X_y=True)
    features = np.cos(pixels @ rng.normal(0, 0.03, (64, size)) + rng.uniform(0, 2 * np.pi, size))

    def fun(x, features, labels):
        logits = features @ x["w"] + x["b"]
        loss = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return jnp.sum(loss) + 5 * jnp.sum(x["w"] ** 2)

    return Case(fun, {"w": np.zeros((size, 10)), "b": np.zeros(10)}, (features, labels), lower=None)


def unmixing(rng, size):
    """Non-negative least squares."""
    A = rng.random((2 * size, size))
    b = A @ (rng.random(size) * (rng.random(size) < 0.3)) + rng.normal(0, 0.1, len(A))
    fun = lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2  # noqa: E731
    return Case(fun, np.zeros(size), (A, b), mp.Euclidean(constraint=mp.NonNegative()))


BY_SIZE = {
    "design": design,
    "mixture": mixture,
    "non-negative least squares": unmixing,
    "digits": lambda rng, size: digits(rng, size // 10 - 1),
}
CASES = {
    "photograph 128 x 128": lambda rng: photograph(rng, 128),
    "stars 128 x 128": lambda rng: restoration(rng, star_field(rng, 128)),
    "mixture 2000 x 500": mixture,
    "design 40 x 1000": design,
    "growth 2000 x 500": growth,
    "photograph 320 x 320": lambda rng: photograph(rng, 320),
    "spikes 128 x 128, L1": spikes,
    "stars and sky, two maps": stars_and_sky,
    "digits, 5,010 weights": digits,
    "flower 256 x 256, Huber, Burg": lambda rng: restoration(
        rng, picture(256, "flower.jpg"), huber_variation, 0.02, mp.Burg()
    ),
}
