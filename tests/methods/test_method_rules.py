"""NormPolyak, Level and TwinPolyak take the steps of their rules, written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, softmax, xlogy

import mirror_polyak_jax as mp

STEPS = 12
OPTIONS = {"max_steps": STEPS, "history": True, "rtol": 0.0, "atol": 0.0}
rng = np.random.default_rng(0)
A = rng.standard_normal((20, 4))
SIGNS = np.sign(A @ np.ones(4) + 2 * rng.standard_normal(20))
LAMS = np.array([0.5, 2.0])

through_both = pytest.mark.parametrize(
    ("face", "dtype"),
    [
        ("minimize", "float32"),
        ("solve", "float64"),
        pytest.param("minimize", "float64", marks=pytest.mark.slow),
        pytest.param("solve", "float32", marks=pytest.mark.slow),
    ],
    indirect=["dtype"],
)


def logistic(x, lam):
    z = SIGNS * (A @ x)
    return np.logaddexp(0, -z).sum() + lam * x @ x / 2, lam * x - (SIGNS * expit(-z)) @ A


def run_logistic(face, method, lam):
    if face == "solve":
        return mp.solve(mp.logistic(A, SIGNS, lam), method=method, **OPTIONS)

    def fun(x, lam):
        return jnp.sum(jax.nn.softplus(-SIGNS * (A @ x))) + lam * x @ x / 2

    return mp.minimize(fun, jnp.zeros(4), (lam,), method=method, **OPTIONS)


def assert_follows(solution, lane, values, stepsizes, dtype):
    history, rtol = solution.history, 3e-3 if dtype == "float32" else 1e-8
    assert history.value.dtype == history.stepsize.dtype == dtype
    np.testing.assert_allclose(history.value[lane, :STEPS], values, rtol=rtol)
    np.testing.assert_allclose(history.stepsize[lane, :STEPS], stepsizes, rtol=10 * rtol)
    assert solution.status[lane] == mp.Status.MAX_STEPS


def level_rule(oracle, x, delta, radius, move, *, returns):
    value, g = oracle(x)
    record, start, path, rows = (value, g, x), value, 0.0, []
    for _ in range(STEPS):
        excess = value - (start - delta)
        stepsize, x = move(x, g, excess)
        before, (value, g) = value, oracle(x)
        record = min(record, (value, g, x), key=lambda seen: seen[0])
        path += np.sqrt(stepsize * excess)
        event = "descent" if value <= start - delta / 2 else "halving" if path > radius else "none"
        if event != "none":
            start, path = record[0], 0.0
        if event == "halving":
            delta /= 2
            value, g, x = record if returns else (value, g, x)
        rows.append((before, stepsize, event))
    return zip(*rows, strict=True)


@through_both
def test_level(face, dtype):
    def move(x, g, excess):
        return excess / (g @ g), x - excess / (g @ g) * g

    deltas, radii, seen = np.array([3.0, 12.0]), np.array([2.0, 1.0]), set()
    run = jax.jit(jax.vmap(lambda lam, *setting: run_logistic(face, mp.Level(*setting), lam)))
    solution = run(LAMS, deltas, radii)
    for lane, (lam, *setting) in enumerate(zip(LAMS, deltas, radii, strict=True)):
        values, stepsizes, events = level_rule(
            lambda x, lam=lam: logistic(x, lam), np.zeros(4), *setting, move, returns=False
        )
        assert_follows(solution, lane, values, stepsizes, dtype)
        seen |= set(events)
    assert seen == {"descent", "halving", "none"}
    assert np.all(solution.gap == np.inf) and not solution.success.any()
    np.testing.assert_array_equal(solution.value, solution.history.value.min(axis=1))


@pytest.mark.slow
def test_level_with_entropy_returns_to_the_record():
    def oracle(x):
        return logistic(x - 1, 1.0)

    def move(x, g, excess):
        stepsize = brentq(lambda a: g @ (x - x * np.exp(-a * g)) - excess, 0, 9, xtol=1e-15)
        return stepsize, x * np.exp(-stepsize * g)

    def fun(x):
        return jnp.sum(jax.nn.softplus(-SIGNS * (A @ (x - 1)))) + (x - 1) @ (x - 1) / 2

    def run(delta):
        method = mp.Level(delta, 1.0)
        return mp.minimize(fun, jnp.ones(4), mirror=mp.Entropy(), method=method, **OPTIONS)

    values, stepsizes, events = level_rule(oracle, np.ones(4), 6.0, 1.0, move, returns=True)
    assert values != next(level_rule(oracle, np.ones(4), 6.0, 1.0, move, returns=False))
    assert "halving" in events
    assert_follows(jax.jit(jax.vmap(run))(jnp.array([6.0])), 0, values, stepsizes, "float64")


@through_both
def test_twin_polyak(face, dtype):
    keys = jax.random.split(jax.random.key(0))
    run = jax.jit(jax.vmap(lambda lam, key: run_logistic(face, mp.TwinPolyak(key), lam)))
    solution = run(LAMS, keys)
    for lane, (lam, key) in enumerate(zip(LAMS, keys, strict=True)):
        noise = jax.random.normal(jax.random.split(key, 1)[0], (4,), dtype)
        twins, values, stepsizes = [np.zeros(4), np.asarray(noise, float)], [], []
        for _ in range(STEPS):
            low, high = sorted(twins, key=lambda x, lam=lam: logistic(x, lam)[0])
            (least, _), (value, g) = logistic(low, lam), logistic(high, lam)
            values.append(least)
            stepsizes.append(2 * (value - least) / (g @ g))
            twins = [low, high - stepsizes[-1] * g]
        assert_follows(solution, lane, values, stepsizes, dtype)
        assert values[-1] < values[0]
    assert np.all(solution.gap == np.inf) and not solution.success.any()


def test_norm_polyak_through_solve(dtype):
    solution = jax.jit(jax.vmap(lambda lam: run_logistic("solve", mp.NormPolyak(), lam)))(LAMS)
    signed = SIGNS[:, None] * A
    for lane, lam in enumerate(LAMS):
        x, logits, values, stepsizes = np.zeros(4), np.zeros(20), [], []
        for _ in range(STEPS):
            (f, gx), y = logistic(x, lam), expit(logits)
            w = y @ signed / lam
            q = np.sum(xlogy(y, y) + xlogy(1 - y, 1 - y)) + lam * w @ w / 2
            gy = logits + signed @ w
            # The dual map is the binary entropy over lam, which is (4 / lam)-strongly convex.
            stepsize = (f + q) / (gx @ gx + lam * gy @ gy / 4)
            x, logits = x - stepsize * gx, logits - stepsize * lam * gy
            values.append(f)
            stepsizes.append(stepsize)
        assert_follows(solution, lane, values, stepsizes, dtype)


def test_norm_polyak_through_minimize(dtype):
    """A quarter of the binary entropy has the Euclidean norm, and the simplex has the 1-norm."""
    mirror = mp.BinaryEntropy(scale=1 / 4), mp.Entropy(constraint=mp.Simplex())
    targets = np.array([[0.1, 0.2, 0.3, 0.4], [0.7, 0.1, 0.1, 0.1]])

    def run(t):
        def fun(pair):
            return sum(jnp.sum((A @ (x - t)) ** 2) / 2 for x in pair)

        start = jnp.full(4, 0.5), jnp.full(4, 0.25)
        return mp.minimize(fun, start, mirror=mirror, f_min=0, method=mp.NormPolyak(), **OPTIONS)

    solution = jax.jit(jax.vmap(run))(targets)
    for lane, t in enumerate(targets):
        u, v, values, stepsizes = np.zeros(4), np.zeros(4), [], []
        for _ in range(STEPS):
            r, s = A @ (expit(u) - t), A @ (softmax(v) - t)
            values.append((r @ r + s @ s) / 2)
            stepsizes.append(values[-1] / (np.sum((r @ A) ** 2) + np.max((s @ A) ** 2)))
            u, v = u - 4 * stepsizes[-1] * r @ A, v - stepsizes[-1] * s @ A
        assert_follows(solution, lane, values, stepsizes, dtype)
