"""Derivatives of updates, against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from training import quick_jit, scan

import mirror_polyak_jax as mp

slow = pytest.mark.slow
X = np.array([0.1, 0.2, 0.3, 0.4])
G = np.array([1.0, -0.5, 0.3, -0.9])
MATRIX, MATRIX_GRADIENT = np.array([[0.6, 0.1], [0.1, 0.4]]), np.array([[1.0, 0.3], [0.3, -0.5]])

CASES = {
    "euclidean": lambda t: mp.Euclidean(scale=t),
    "box": lambda t: mp.Euclidean(constraint=mp.Box(0.08 * t, 0.42 * t)),
    "entropy-simplex": lambda t: mp.Entropy(constraint=mp.Simplex(t)),
    "burg": lambda t: mp.Burg(scale=t),
    "binary-entropy": lambda t: mp.BinaryEntropy(scale=t),
    "simplex": lambda t: mp.Euclidean(constraint=mp.Simplex(t)),
    "l1-ball": lambda t: mp.Euclidean(constraint=mp.L1Ball(0.9 * t)),
    "log-det": lambda t: mp.LogDet(scale=t),
}


def checker(function, like):
    """Compares the gradient of ``function(inputs) -> (scalar, aux)`` with central differences."""
    unravel = ravel_pytree(like)[1]
    both = quick_jit(jax.value_and_grad(lambda flat: function(unravel(flat)), has_aux=True))

    def check(inputs):
        flat = np.asarray(ravel_pytree(inputs)[0])
        (_, aux), gradient = both(flat)
        moves = 1e-6 * np.eye(len(flat))
        slopes = [(float(both(flat + m)[0][0]) - float(both(flat - m)[0][0])) / 2e-6 for m in moves]
        np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-8)
        return aux, np.asarray(gradient)

    return check


@pytest.mark.parametrize(
    "name", [name if k < 3 else pytest.param(name, marks=slow) for k, name in enumerate(CASES)]
)
def test_a_free_a_capped_and_a_skipped_update(name):
    x, g = (MATRIX, MATRIX_GRADIENT) if name == "log-det" else (X, G)
    state = mp.mirror_polyak(CASES[name](1.0)).init(x)

    def function(inputs):
        options = {key: inputs[key] for key in ("f_min", "scaling", "eps", "max_learning_rate")}
        opt = mp.mirror_polyak(CASES[name](inputs["t"]), **options)
        updates, new = opt.update(inputs["g"], state, inputs["x"], value=inputs["value"])
        return jnp.sum(jnp.sin(1 + jnp.arange(4.0)) * updates.ravel()), new

    inputs = dict(x=x, g=g, t=1.0, value=0.11, f_min=0.01, scaling=0.9, eps=0.01)
    check = checker(function, {**inputs, "max_learning_rate": 50.0})

    new, gradient = check({**inputs, "max_learning_rate": 50.0})
    assert 0.01 < new.stepsize < 45 and gradient.any()
    new, gradient = check({**inputs, "max_learning_rate": 0.01})
    assert new.stepsize == pytest.approx(0.009) and gradient.any()
    new, gradient = check({**inputs, "max_learning_rate": 50.0, "value": -1.0})
    assert new.status == mp.Status.F_MIN_TOO_HIGH and not gradient.any()


@slow
def test_a_few_unrolled_steps():
    opt = mp.mirror_polyak({"p": mp.Entropy(constraint=mp.Simplex()), "w": mp.Euclidean()})

    def function(inputs):
        def loss(params):
            return jnp.sum((params["p"] - inputs["target"]) ** 2) + jnp.sum(params["w"] ** 4)

        params, _ = scan(opt, loss, inputs["start"], opt.init(inputs["start"]), 3)
        return G @ params["p"] + params["w"][0], None

    inputs = {"start": {"p": X, "w": G[:2] / 2}, "target": X[::-1]}
    assert checker(function, inputs)(inputs)[1].all()


@slow
def test_second_derivatives():
    opt = mp.mirror_polyak(mp.Entropy())
    state = opt.init(X)

    def landed(x):
        return optax.apply_updates(x, opt.update(G * x, state, x, value=0.1 * x[1])[0])[0]

    assert checker(lambda x: (jax.jvp(landed, (x,), (G,))[1], None), X)(X)[1].all()
