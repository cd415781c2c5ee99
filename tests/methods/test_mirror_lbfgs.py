import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from helpers import benchmark, in_turn, slow

import mirror_polyak_jax as mp

LBFGS = mp.MirrorLBFGS()


@pytest.mark.parametrize("dtype", ["float32", slow("float64")], indirect=True)
def test_every_map_and_set_at_once(dtype):
    """The minimiser is planted: ``force`` is what holds it on its bounds, zeros and totals."""
    mirror, target, force = zip(
        (mp.Euclidean(), [-2, 3, 0.5], [0, 0, 0]),
        (mp.Euclidean(constraint=mp.Box(-1, 1)), [-1, 0.3, 1], [2, 0, -1]),
        (mp.Euclidean(constraint=mp.Box(-1, 2)), [0, -0.5, 2], [0.4, 1, -3]),  # With an L1 term.
        (mp.Euclidean(constraint=mp.Simplex()), [0.25, 0, 0.75], [1, 2, 1]),
        (mp.Euclidean(constraint=mp.Simplex(upper=0.5)), [0.5, 0.2, 0.3], [-1, 1, 1]),
        (mp.Quadratic(np.array([1.0, 10, 100]), constraint=mp.NonNegative()), [0, 1, 2], [1, 0, 0]),
        (mp.Entropy(), [1e-2, 0, 30], [0, 1, 0]),
        (mp.Entropy(constraint=mp.Simplex(upper=0.6)), [0.6, 0.4, 0], [-2, -1, 0]),
        (mp.Burg(constraint=mp.Simplex(2.0), scale=3.0), [0.5, 1.5, 0], [1, 1, 2]),
        (mp.BinaryEntropy(), [0, 0.7, 1], [1, 0, -1]),
        strict=True,
    )
    target, force, A = (
        np.array(target),
        np.array(force),
        np.random.default_rng(0).normal(size=(60, 30)) / 4,
    )

    def fun(x):
        r = jnp.stack(x) - target
        return jnp.sum(jnp.sqrt(1 + (A @ r.ravel()) ** 2)) + jnp.sum(force * r)

    penalty, x0 = [None, None, mp.L1(1.0), *[None] * 7], [np.full(3, 1 / 3)] * 10
    solution = mp.minimize(fun, x0, mirror=list(mirror), penalty=penalty, method=LBFGS)
    assert solution.status == mp.Status.STATIONARY
    x = np.stack(solution.x)
    np.testing.assert_allclose(x, target, atol=3e-3 if dtype == "float32" else 1e-6)
    on_edges = [1, 1, 2, 2, 3, 4, 5], [0, 2, 0, 2, 1, 0, 0]
    np.testing.assert_array_equal(x[on_edges], target[on_edges])


@pytest.mark.slow
def test_newton_steps_take_over_on_bad_conditioning():
    large, rng = benchmark("families.large"), np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(large.SIZE, large.SIZE)))[0]
    data = large.draw(rng, "bounds", "float64")
    data |= {"spectrum": np.logspace(-4, 0, large.SIZE), "force": 0 * data["force"]}
    data |= {"lower": data["lower"] - 100 * data["units"], "constant": data["unit"] / 1000}
    default = large.solve("quadratic", "bounds", False, rotation, data, None)
    assert default.steps < 1500
    assert large.judge(default, rotation, data, "quadratic", "bounds", 1e-8).verdict == "right"
    alone = large.solve("quadratic", "bounds", True, rotation, data, None)
    assert alone.status == mp.Status.MAX_STEPS


@in_turn("shape", "setting", cases=[("quadratic", "L1"), ("kinked", "free")])
def test_it_never_stops_far_from_the_minimum_as_stationary(shape, setting, dtype):
    family = benchmark("families.large").Planted(shape, setting, is_named=True)
    verdicts = {o.verdict for o in family.outcomes(dtype.name, 100, seed=0)}
    assert verdicts <= {"right", "MAX_STEPS", "PRECISION_LIMIT"}
    assert shape == "kinked" or "right" in verdicts


@pytest.mark.slow
def test_noisy_deblurring_in_float32_is_as_good_as_scipy_in_float64(float32):
    problems = benchmark("smooth_problems")
    case = problems.photograph(np.random.default_rng(0), 48)
    report = str(mp.analyze(case.fun, case.x0, case.args, mirror=mp.Burg()))
    assert "Method: MirrorLBFGS, or where that is slow Barrier." in report
    solution = mp.minimize(case.fun, case.x0, case.args, mirror=mp.Burg(), history=True)
    assert solution.converged and solution.steps < 200
    assert solution.history.value[20] < (1 + 1e-4) * solution.value
    with jax.enable_x64(True):
        oracle = jax.jit(jax.value_and_grad(lambda x: case.fun(x.reshape(48, 48), *case.args)))
        options = {"bounds": scipy.optimize.Bounds(0, np.inf), "jac": True, "tol": 1e-14}
        best = scipy.optimize.minimize(oracle, case.x0.ravel(), method="L-BFGS-B", **options)
    np.testing.assert_allclose(solution.x.ravel(), best.x, rtol=1e-5**0.5)


def weights(costs, **options):
    """Its minimiser is the softmax of minus the costs."""

    def fun(x, costs):
        return costs @ x + x @ jnp.log(x)

    x0, simplex = np.full(len(costs), 1 / len(costs)), mp.Entropy(constraint=mp.Simplex())
    return mp.minimize(fun, x0, (costs,), mirror=simplex, method=LBFGS, **options)


@pytest.mark.slow
def test_it_proves_a_batch_and_has_derivatives(float32):
    costs = np.random.default_rng(0).normal(size=(64, 50)) * np.linspace(0.1, 3, 64)[:, None]

    def first_weight(costs):
        solution = weights(costs)
        return solution.x[0], solution

    slopes, solution = jax.vmap(jax.grad(first_weight, has_aux=True))(costs)
    x, least = scipy.special.softmax(-costs, axis=1), -scipy.special.logsumexp(-costs, axis=1)
    assert np.all(solution.success) and np.all(solution.value - least <= solution.gap + 2e-6)
    np.testing.assert_allclose(slopes, x[:, :1] * (x - np.eye(50)[0]), atol=1e-5)


@pytest.mark.slow
def test_chunks_warm_starts_and_progress():
    costs, seen = 3 * np.random.default_rng(0).normal(size=50), []
    whole = weights(costs, progress=seen.append)
    jax.effects_barrier()
    assert whole.success and seen[-1].done and seen[-1].steps == whole.steps
    with pytest.warns(mp.ConvergenceWarning):
        part = weights(costs, max_steps=5, progress=seen.append)
    rest = weights(costs, resume=part.state)
    assert rest.steps == whole.steps
    np.testing.assert_allclose(rest.x, whole.x, rtol=1e-9)
    warm = weights(costs + 1e-4 * np.cos(np.arange(50)), warm_start=whole)
    assert warm.success and warm.steps < whole.steps


@pytest.mark.slow
def test_a_start_at_the_minimum_or_far_away_or_with_no_minimum():
    def fun(x, slope):
        return jnp.sum(jnp.logaddexp(x - 3, 3 - x) - slope * x)

    solve = jax.jit(lambda x0, slope: mp.minimize(fun, x0, (slope,), method=LBFGS))
    best = 3 + np.arctanh(0.5)
    for start in (best, best + 1e-9, 0, 1e6, -1e9):
        solution = solve(np.full(4, float(start)), 0.5)
        assert solution.converged, start
        np.testing.assert_allclose(solution.x, best, atol=1e-5)
    unbounded = solve(np.zeros(4), 1.001)
    assert not unbounded.converged and np.all(np.isfinite(unbounded.x))


def test_analyze_says_when_it_comes_first():
    def method(size, mirror=None):
        A = np.ones((size, size))
        report = mp.analyze(
            lambda x: jnp.sum(jnp.exp(A @ x) + x @ x), np.zeros(size), mirror=mirror
        )
        return next(line for line in str(report).splitlines() if line.startswith("Method"))

    assert method(401) == "Method: MirrorLBFGS, or where that is slow Barrier."
    assert method(400) == method(401, mp.Euclidean(constraint=mp.L2Ball(1.0))) == "Method: Barrier."


def test_what_it_cannot_take_is_named():
    for memory in (0, 2.5, True):
        with pytest.raises(ValueError, match="memory must be a positive integer"):
            mp.MirrorLBFGS(memory=memory)
    refused = {
        "cannot take LogDet": {"mirror": mp.LogDet()},
        "Euclidean on this L2Ball": {"mirror": mp.Euclidean(constraint=mp.L2Ball(1.0))},
        "takes no constraints": {"constraints": mp.Constraint(jnp.sum, upper=1.0)},
    }
    for message, options in refused.items():
        with pytest.raises(ValueError, match=message):
            mp.minimize(lambda x: jnp.sum(x**2), np.eye(2), method=LBFGS, **options)
