"""What ``stochastic_mirror_polyak`` finds, against scikit-learn, SciPy, NumPy and a tuned Adam."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import benchmark, slow, standardise
from minibatches import draw, train
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes, load_digits
from sklearn.linear_model import LogisticRegression

import mirror_polyak_jax as mp

pytestmark = pytest.mark.usefixtures("float32")

IMAGES, DIGITS = load_digits(return_X_y=True)
A, SIGNS, LAM, STEPS = IMAGES / 16, np.where(DIGITS < 5, 1.0, -1.0), 1e-3, 1120


def logistic(x, rows=slice(None)):
    """Every batch has the same loss at 0."""
    margins = jnp.asarray(SIGNS)[rows] * (jnp.asarray(A)[rows] @ x)
    return jax.nn.softplus(-margins).mean() + LAM / 2 * x @ x


@functools.cache
def least():
    model = LogisticRegression(C=1 / (LAM * len(A)), fit_intercept=False, tol=1e-10, max_iter=999)
    return float(logistic(model.fit(A, SIGNS).coef_[0]))


def excess(x):
    return (float(logistic(x)) - least()) / (np.log(2) - least())


@jax.jit
def fit(units=1.0, constant=0.0, at=-1, on_value=1.0, on_gradient=1.0):
    """The batch of step ``at`` has its loss and its gradient multiplied."""

    def loss(x, batch):
        rows, spoilt = batch
        value = logistic(x, rows)
        fixed = jax.lax.stop_gradient(value)
        value = fixed + jnp.where(spoilt, on_gradient, 1) * (value - fixed)
        return units * (value + jnp.where(spoilt, on_value - 1, 0) * fixed) + constant

    opt = mp.stochastic_mirror_polyak(total_steps=STEPS)
    return train(opt, loss, jnp.zeros(64), (draw(len(A), 32, STEPS), jnp.arange(STEPS) == at))


def outcome(**changes):
    plain = {"units": 1.0, "constant": 0.0, "at": -1, "on_value": 1.0, "on_gradient": 1.0}
    return fit(**plain | changes)


def test_it_is_level_with_the_best_of_13_adams():
    def adam(rate):
        opt = optax.adam(lambda count: rate * (1 - count / STEPS))
        return train(opt, logistic, jnp.zeros(64), draw(len(A), 32, STEPS))[0]

    x, state, statuses = outcome()
    assert excess(x) < 1.5 * min(map(excess, jax.jit(jax.vmap(adam))(jnp.logspace(-5, 1, 13))))
    assert not statuses.any() and state.count == state.samples == STEPS


@pytest.mark.parametrize("units", [2.0**-40, 2.0**40])
def test_the_units_of_the_loss_change_nothing(units):
    np.testing.assert_allclose(outcome(units=units)[0], outcome()[0], atol=1e-4)


@pytest.mark.parametrize("constant", [-5.0, 1e3, -1e5])
def test_a_constant_in_the_loss_changes_little(constant):
    assert excess(outcome(constant=constant)[0]) < 2 * excess(outcome()[0])


@pytest.mark.parametrize("at", [0, 1, 2, 30, STEPS // 2, STEPS - 100, STEPS - 1])
@pytest.mark.parametrize(("on_value", "on_gradient"), [(1e8, 1e8), (1e8, 1.0), (1.0, -1e8)])
def test_one_outlying_batch_does_little_harm(at, on_value, on_gradient):
    x, _, statuses = outcome(at=at, on_value=on_value, on_gradient=on_gradient)
    assert excess(x) < 2e-3 and not statuses.any()


@pytest.mark.parametrize("at", [0, 500])
@pytest.mark.parametrize("change", [{"on_value": np.inf}, {"on_gradient": 1e30}])
def test_a_batch_that_is_not_finite_is_skipped_and_flagged(at, change):
    x, state, statuses = outcome(at=at, **change)
    assert np.flatnonzero(statuses).tolist() == [at] and statuses[at] == mp.Status.NON_FINITE
    assert excess(x) < 2 * excess(outcome()[0]) and state.samples == STEPS - 1


@pytest.mark.parametrize(
    ("batch", "steps", "most"),
    [(1, 3594, 0.1), slow(4, 900, 0.1), slow(1024, 300, 1e-3), (1797, 300, 1e-4)],
)
def test_any_batch_size(batch, steps, most):
    opt = mp.stochastic_mirror_polyak(total_steps=steps)
    assert excess(train(opt, logistic, jnp.zeros(64), draw(len(A), batch, steps))[0]) < most


def test_the_units_of_the_columns_matter_little(dtype):
    features, target = load_diabetes(return_X_y=True)
    features = np.c_[standardise(features), np.ones(442)] * np.logspace(-0.5, 0.5, 11)
    best = np.linalg.lstsq(features, target)[0]

    def loss(x, rows=slice(None)):
        return jnp.mean((jnp.asarray(features)[rows] @ x - jnp.asarray(target)[rows]) ** 2)

    opt = mp.stochastic_mirror_polyak(total_steps=1000)
    x, state, _ = train(opt, loss, jnp.zeros(11), draw(442, 34, 1000))
    assert loss(x) < 1.005 * loss(best) and x.dtype == state.stepsize.dtype == dtype


def test_entries_held_at_a_bound_match_scipy():
    features, target = np.delete(A, 36, axis=1), A[:, 36]
    best, residual = nnls(features, target)

    def loss(x, rows=slice(None)):
        return jnp.mean((jnp.asarray(features)[rows] @ x - jnp.asarray(target)[rows]) ** 2)

    opt = mp.stochastic_mirror_polyak(mp.Euclidean(constraint=mp.NonNegative()), total_steps=STEPS)
    x = train(opt, loss, jnp.zeros(63), draw(len(A), 32, STEPS))[0]
    assert x.min() == 0 and loss(x) < 1.002 * residual**2 / len(A)
    common = np.count_nonzero(features, axis=0) > 5
    np.testing.assert_allclose(x[common], best[common], atol=0.03)


@pytest.mark.parametrize(
    "mirror",
    [mp.Entropy(constraint=mp.Simplex()), slow(mp.Euclidean(constraint=mp.Simplex()))],
    ids=["Entropy", "Euclidean"],
)
def test_a_noisy_linear_loss_ends_at_its_vertex(mirror):
    costs = np.random.default_rng(0).normal([0.0, -0.3, 0.1, 0.4], 1.0, (1000, 8, 4))
    opt = mp.stochastic_mirror_polyak(mirror, total_steps=1000)
    x = train(opt, lambda x, batch: jnp.mean(batch @ x), jnp.ones(4) / 4, costs)[0]
    assert x[1] > 0.98 and x.sum() == pytest.approx(1, abs=1e-6)


def test_a_loss_that_becomes_flat_stays_at_its_minimum():
    def hinge(x, rows=slice(None)):
        kept = DIGITS < 2
        signed = jnp.asarray(A[kept] * (2.0 * DIGITS[kept, None] - 1))
        return jax.nn.relu(1 - signed[rows] @ x).mean()

    opt = mp.stochastic_mirror_polyak(total_steps=150_000)
    x, state, statuses = train(opt, hinge, jnp.zeros(64), draw(360, 4, 150_000))
    assert hinge(x) == 0 and not statuses.any()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_f_min_bounds_the_depth_and_is_flagged_if_too_high():
    @jax.jit
    def bounded(f_min):
        opt = mp.stochastic_mirror_polyak(total_steps=STEPS, f_min=f_min)
        return train(opt, logistic, jnp.zeros(64), draw(len(A), 32, STEPS))

    np.testing.assert_allclose(bounded(-1e6)[0], outcome()[0], atol=1e-3)
    x = bounded(least())[0]
    assert excess(x) < 2e-3 and not np.allclose(x, outcome()[0], atol=1e-3)
    x, _, statuses = bounded(1.0)
    assert not x.any() and (statuses == mp.Status.F_MIN_TOO_HIGH).all()
    assert (bounded(np.nan)[2] == mp.Status.INVALID_INPUT).all()


def test_it_stops_at_total_steps_and_trains_on_in_two_ways():
    @jax.jit
    def go_on(total_steps, x, state):
        opt = mp.stochastic_mirror_polyak(total_steps=total_steps)
        return train(opt, logistic, x, draw(len(A), 32, 600), state)

    start = jnp.zeros(64)
    fresh = mp.stochastic_mirror_polyak(total_steps=1).init(start)
    x, state, statuses = go_on(100, start, fresh)
    assert not statuses[:100].any() and (statuses[100:] == mp.Status.MAX_STEPS).all()
    np.testing.assert_array_equal(go_on(100, x, state)[0], x)
    assert excess(go_on(1200, x, state)[0]) < excess(x) / 2
    assert excess(go_on(600, x, fresh)[0]) < excess(x) / 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reaching, REINFORCE", "text, Markov chain"])
def test_a_slice_of_the_benchmark(name, monkeypatch):
    script = benchmark("minibatch")
    monkeypatch.setattr(script.runs, "SEEDS", 2)
    monkeypatch.setattr(script.runs, "RATES", np.logspace(-2, -1, 3))
    task = script.GROUPS["tuning"][name](None)
    adam = np.nanmin(script.runs.peer_losses(task, "Adam")[0].mean(axis=0))
    assert 0 < script.ours(task)[0, 0] - task.least < 1.5 * (adam - task.least)
