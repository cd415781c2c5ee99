"""What ``mp.analyze`` shows, and what it must not claim."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import HAS_SPARSE_FACTORS
from jax import nn
from jax.experimental.sparse import BCOO
from jax.scipy import special
from optax import losses

import mirror_polyak_jax as mp

rng = np.random.default_rng(0)
A, b, w = rng.normal(size=(6, 4)), rng.normal(size=6), rng.uniform(0.1, 1, 4)
S, LABELS, SIGNS = A.T @ A, np.array([0, 1, 1]), np.sign(b)
norm = jnp.linalg.norm


def logits(x):
    return (A @ x).reshape(3, 2)


def pinball(r):
    return jnp.where(r > 0, 0.9 * r, -0.1 * r).sum()


def huber(r):
    return jnp.where(jnp.abs(r) <= 1.3, r * r / 2, 1.3 * (jnp.abs(r) - 0.65)).sum()


CONVEX = {
    "2-norm": lambda x: norm(A @ x - b),
    "1-norm": lambda x: norm(A @ x - b, 1),
    "3-norm": lambda x: norm(x, 3),
    "largest entry": lambda x: norm(x, jnp.inf),
    "norms of rows": lambda x: norm(logits(x), axis=1).sum(),
    "nuclear norm": lambda x: norm(logits(x), "nuc"),
    "spectral norm": lambda x: norm(logits(x), 2),
    "squared norm": lambda x: norm(x - w) ** 2,
    "hypot": lambda x: jnp.hypot(x[0], x[1] - 1),
    "modulus": lambda x: jnp.abs(jnp.fft.fft(x)).max(),
    "quadratic form": lambda x: x @ S @ x,
    "shifted form": lambda x: jnp.einsum("i,ij,j", x - w, S, x - w) - w @ x,
    "root of a form": lambda x: jnp.sqrt(x @ (S @ x)),
    "by hand": lambda x: x[0] ** 2 + x[0] * x[1] + x[1] ** 2,
    "weighted squares": lambda x: jnp.sum(w * x * x),
    "deviation": lambda x: jnp.std(A @ x),
    "logsumexp": lambda x: nn.logsumexp(A @ x),
    "logsumexp of rows": lambda x: special.logsumexp(logits(x) ** 2, 1, keepdims=True).sum(),
    "logsumexp by hand": lambda x: jnp.log(1 + jnp.exp(x).sum()),
    "softplus": lambda x: nn.softplus(A @ x).sum(),
    "log-sigmoid": lambda x: -nn.log_sigmoid(A @ x).mean(),
    "probit": lambda x: -special.log_ndtr(A @ x).sum(),
    "squared hinge": lambda x: jnp.sum(nn.relu(1 - SIGNS * (A @ x)) ** 2),
    "pinball": lambda x: pinball(A @ x - b),
    "Huber by hand": lambda x: huber(A @ x - b),
    "largest two": lambda x: jnp.sort(A @ x)[-2:].mean(),
    "top_k": lambda x: jax.lax.top_k(jnp.abs(x), 2)[0].sum(),
    "largest eigenvalue": lambda x: jnp.linalg.eigvalsh(S + jnp.diag(x))[-1],
    "spectral radius": lambda x: jnp.abs(jnp.linalg.eigvalsh(S + jnp.diag(x))).max(),
    "barrier": lambda x: -jnp.log(2 - A @ x).sum(),
    "sparse product": lambda x: jnp.sum((BCOO.fromdense(A, nse=24) @ x) ** 4),
    "convolution": lambda x: jnp.abs(jnp.convolve(x, np.array([1.0, -2, 1]))).sum(),
    "jit and vmap": lambda x: jax.jit(jax.vmap(lambda a: jnp.maximum(a @ x, 0.5)))(A).sum(),
    "huber_loss": lambda x: losses.huber_loss(A @ x, b, delta=0.7).mean(),
    "l2_loss": lambda x: losses.l2_loss(A @ x, b).sum(),
    "log_cosh": lambda x: losses.log_cosh(A @ x, b).sum(),
    "hinge_loss": lambda x: losses.hinge_loss(A @ x, SIGNS).sum(),
    "perceptron_loss": lambda x: losses.perceptron_loss(A @ x, SIGNS).sum(),
    "sparsemax_loss": lambda x: losses.sparsemax_loss(A @ x, 1.0 * (b > 0)).sum(),
    "binary": lambda x: losses.sigmoid_binary_cross_entropy(A @ x, 1.0 * (b > 0)).sum(),
    "softmax": lambda x: losses.softmax_cross_entropy(logits(x), np.eye(2)[LABELS]).sum(),
    "safe softmax": lambda x: losses.safe_softmax_cross_entropy(logits(x), np.eye(2)[LABELS]).sum(),
    "labels": lambda x: losses.softmax_cross_entropy_with_integer_labels(logits(x), LABELS).sum(),
    "multiclass hinge": lambda x: losses.multiclass_hinge_loss(logits(x), LABELS).sum(),
    "kl_divergence": lambda x: losses.kl_divergence(nn.log_softmax(x), w),
}
CONVEX_IF_POSITIVE = {
    "x log x": lambda x: x @ jnp.log(x),
    "in bits": lambda x: jnp.sum(w * x * jnp.log2(x / w)),
    "less x": lambda x: jnp.sum(x * (jnp.log(x) - 1)),
    "entr": lambda x: -special.entr(x).sum(),
    "xlogy": lambda x: special.xlogy(x, x).sum(),
    "Poisson": lambda x: jnp.sum(abs(A) @ x - special.xlogy(abs(b), abs(A) @ x)),
    "kl_div": lambda x: special.kl_div(x, 0.1).sum() + special.kl_div(w, x).sum(),
    "rel_entr": lambda x: special.rel_entr(x[:2], x[2:]).sum(),
    "inverse": lambda x: jnp.sum(w / x),
    "powers": lambda x: jnp.sum(x**3 + x**1.5 - jnp.sqrt(x)),
    "square over linear": lambda x: jnp.sum(x[1:] ** 2) / x[0],
    "design": lambda x: -jnp.linalg.slogdet(A[:4].T @ (x[:, None] * A[:4]))[1],
    "log of det": lambda x: -jnp.log(jnp.linalg.det(S + jnp.diag(x))),
}


@jax.custom_jvp
def own_relu(x):
    return jnp.maximum(x, 0)


own_relu.defjvp(lambda x, dx: (own_relu(*x), -dx[0]))


def through_a_ref(x):
    total = jax.new_ref(jnp.zeros(()))
    total[...] -= x @ x
    return total[...]


NOT_SHOWN = {
    "concave": lambda x: -(x @ x),
    "indefinite": lambda x: x @ (S - 3 * np.eye(4)) @ x,
    "root of a shifted form": lambda x: jnp.sqrt(x @ S @ x - 1),
    "signed weights": lambda x: b @ jnp.abs(A @ x),
    "half-norm": lambda x: norm(x, 0.5),
    "square of a convex function": lambda x: (x @ x - 1) ** 2,
    "inverse": lambda x: jnp.sum(1 / x),
    "cube": lambda x: jnp.sum(x**3),
    "median": lambda x: jnp.sort(x)[2],
    "second eigenvalue": lambda x: jnp.linalg.eigvalsh(S + jnp.diag(x))[-2],
    "least singular value": lambda x: norm(logits(x), -2),
    "determinant of any matrix": lambda x: -jnp.linalg.slogdet(np.eye(2) + x.reshape(2, 2))[1],
    "determinant past the cone": lambda x: -jnp.linalg.slogdet(S + jnp.diag(x))[1],
    "clipped": lambda x: jnp.clip(x, -1, 1).sum(),
    "a jump": lambda x: jnp.where(x > 0, x + 1, 0).sum(),
    "a spike": lambda x: jnp.where(x > 0, x, jnp.where(x < 0, -x, 5)).sum(),
    "a hidden edge": lambda x: jnp.where(-jnp.log(x) > 0, -jnp.log(x), 0).sum(),
    "rounded": lambda x: x.astype(int).sum() * 1.0,
    "stop_gradient": lambda x: jnp.sum(x * jax.lax.stop_gradient(x)),
    "own derivative": lambda x: own_relu(x).sum(),
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, a: -a * a, x).sum(),
    "callback": lambda x: jax.pure_callback(np.sum, jax.typeof(x[0]), x),
    "ref": through_a_ref,
}


@pytest.mark.parametrize("name", CONVEX)
def test_common_atoms_are_shown_to_be_convex(name):
    report = mp.analyze(CONVEX[name], np.zeros(4))
    assert report.is_convex is True, report


@pytest.mark.parametrize("name", CONVEX_IF_POSITIVE)
def test_the_set_gives_the_variables_their_sign(name, float32):
    report = mp.analyze(CONVEX_IF_POSITIVE[name], w, mirror=mp.Entropy())
    assert report.is_convex, report


@pytest.mark.parametrize("name", NOT_SHOWN)
def test_nothing_else_is(name):
    report = mp.analyze(NOT_SHOWN[name], w)
    assert report.is_convex is False and "do not show" in str(report)


@pytest.mark.parametrize("size", [2, 3, 8])
def test_a_log_determinant_on_its_cone(size):
    def fun(X):
        return jnp.trace(X) - jnp.linalg.slogdet(X).logabsdet

    assert mp.analyze(fun, np.eye(size), mirror=mp.LogDet()).is_convex


def test_each_side_of_a_row_needs_its_own_curvature():
    def shown(function, **sides):
        rules = {"plain": mp.Constraint(A, equal=b), "own": mp.Constraint(function, **sides)}
        return mp.analyze(jnp.sum, w, constraints=rules)

    assert shown(norm, upper=1).is_convex and shown(jnp.log, lower=0).is_convex
    assert shown(jnp.cumsum, lower=0, upper=1).is_convex and not shown(norm, equal=1).is_convex
    assert "constraints['own'] is convex, and needs to be concave" in str(shown(norm, lower=1))


def test_signs_come_from_the_data_of_this_call():
    def shown(weight):
        return mp.analyze(lambda x, weight: weight * norm(x), w, (weight,)).is_convex

    assert shown(2.0) and not shown(-2.0) and not jax.jit(shown)(2.0)


def test_the_report_names_the_line_the_kinks_and_the_plan():
    line = inspect.currentframe().f_lineno

    def fun(x):
        fit = losses.huber_loss(A @ x, b).sum() + nn.logsumexp(x)
        size = norm(x, 1)
        return fit + size + jnp.cos(x).sum()

    norm(w, 1), jax.jit(norm, static_argnums=1)(w, 1)  # JAX caches where these were traced.
    text = str(mp.analyze(fun, w))
    assert f"stop at `cos` in {__file__}:{line + 5}" in text
    assert f"kink: `abs` in {__file__}:{line + 4}" in text and text.count("a kink:") == 1
    assert "Barrier" in text and "dense factorisation of order 4" in text


def test_it_compiles_no_solver(monkeypatch):
    monkeypatch.setattr("mirror_polyak_jax.solvers.driver.Driver.__init__", None)
    report = mp.analyze(lambda x: jnp.sum(jnp.diff(x) ** 2 + jnp.exp(x[1:])), np.zeros(5000))
    assert report.is_convex
    assert ("sparse factorisation of order 5,001" in str(report)) == HAS_SPARSE_FACTORS
