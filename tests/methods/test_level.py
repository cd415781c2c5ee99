import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.special import xlogy
from sklearn.linear_model import ElasticNet

import mirror_polyak_jax as mp

rng = np.random.default_rng(0)
CANDIDATES = rng.standard_normal((30, 4))
BLUR = rng.uniform(size=(40, 8)) ** 4
COUNTS = rng.poisson(BLUR @ np.array([0, 5, 9, 0, 2, 7, 0, 4])).astype(float)
# From far too small to absurdly large. The large ones aim through the boundary.
SETTINGS = list(itertools.product((1.0, 100.0, 1e6), (1.0, 10.0, 100.0)))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def log_volume(w, xp=jnp):
    return -xp.linalg.slogdet((CANDIDATES.T * w) @ CANDIDATES)[1]


def deviance(x, xp=jnp):
    mean = BLUR @ x
    return xp.sum(mean - COUNTS + xlogy(COUNTS, COUNTS) - COUNTS * xp.log(mean))


def best_design():
    """By the multiplicative algorithm, until the Kiefer-Wolfowitz bound certifies it."""
    w = np.full(30, 1 / 30)
    while True:
        inverse = np.linalg.inv((CANDIDATES.T * w) @ CANDIDATES)
        variances = np.sum(CANDIDATES @ inverse * CANDIDATES, axis=1)
        if variances.max() - 4 < 1e-10:
            return log_volume(w, np)
        w *= variances / 4


def least_deviance():
    return scipy.optimize.minimize(
        deviance,
        np.ones(8),
        (np,),
        "L-BFGS-B",
        lambda x, _: (1 - COUNTS / (BLUR @ x)) @ BLUR,
        bounds=[(1e-14, None)] * 8,
        tol=1e-15,
    ).fun


def level_solver(fun, x0, mirror):
    @jax.jit
    def run(delta, radius, steps, f_min=None):
        method = mp.Level(delta, radius)
        return mp.minimize(fun, x0, mirror=mirror, method=method, max_steps=steps, f_min=f_min)

    return run


# Both optima are on the boundary, which Burg's iterates only approach like 1 / steps.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "accuracy"), [(mp.Burg, 3e-3), (mp.Entropy, 3e-6), (mp.Euclidean, 1e-4)]
)
def test_d_optimal_design(kind, accuracy):
    run = level_solver(log_volume, np.full(30, 1 / 30), kind(constraint=mp.Simplex()))
    best = best_design()
    for setting in SETTINGS:
        solution = run(*setting, 1500)
        assert -1e-9 < log_volume(np.asarray(solution.x), np) - best < accuracy, setting
        assert solution.x.min() >= 0 and abs(solution.x.sum() - 1) < 1e-12
        assert solution.gap == np.inf and not solution.success
    assert run(100.0, 100.0, 15_000).value - best < accuracy / 100


@pytest.mark.parametrize(
    ("kind", "accuracy", "dtype"),
    [(mp.Burg, 2e-2, "float32"), slow(mp.Entropy, 1e-4, "float64")],
    indirect=["dtype"],
)
def test_noisy_poisson_data(kind, accuracy, dtype):
    run, best = level_solver(deviance, jnp.ones(8), kind()), least_deviance()
    for setting in SETTINGS:
        solution = run(*setting, 1500)
        assert -1e-9 < deviance(np.asarray(solution.x, float), np) - best < accuracy, setting
        assert solution.status in (mp.Status.MAX_STEPS, mp.Status.PRECISION_LIMIT)
    assert deviance(np.asarray(run(100.0, 10.0, 30_000).x, float), np) - best < 1e-4


@pytest.mark.parametrize("design", [False, slow(True)])
def test_a_lower_bound_gives_a_gap_and_success_only_if_it_is_tight(design):
    if design:
        mirror = mp.Entropy(constraint=mp.Simplex())
        run, best = level_solver(log_volume, np.full(30, 1 / 30), mirror), best_design()
    else:
        run, best = level_solver(deviance, np.ones(8), mp.Entropy()), least_deviance()
    loose, tight = (run(1e6, 10.0, 2000, float(best + shift)) for shift in (-5, 0))
    assert loose.status == mp.Status.MAX_STEPS and abs(loose.gap - 5) < 1e-6
    assert tight.success and tight.value - best <= 1e-8 * abs(best)
    assert run(1e6, 10.0, 2000, float(best + 1e4)).status == mp.Status.F_MIN_TOO_HIGH


@pytest.mark.slow
@pytest.mark.parametrize(
    "mirror",
    [
        mp.BinaryEntropy(),
        mp.LogDet(),
        mp.VonNeumann(constraint=mp.Simplex()),
        mp.PNorm(1.5),
        mp.Quartic(),
    ],
    ids=lambda m: f"{type(m).__name__}-{type(m.constraint).__name__}",
)
def test_other_geometries(mirror):
    target = np.array([[0.7, 0.2], [0.2, 0.3]])
    x0 = np.array([[0.5, 0.1], [0.1, 0.5]])
    run = level_solver(lambda x: jnp.sum((x - target) ** 2) + 3, x0, mirror)
    for delta in (0.1, 1e4):
        np.testing.assert_allclose(run(delta, 1.0, 1000).x, target, atol=1e-3)


@pytest.mark.slow
def test_an_l1_term_stays_exact():
    A, b = CANDIDATES, CANDIDATES @ np.array([2.0, 0.0, -1.0, 0.0]) + 1
    expected = ElasticNet(11 / 30, l1_ratio=10 / 11, fit_intercept=False, tol=1e-12).fit(A, b).coef_
    with pytest.warns(mp.ConvergenceWarning):
        found = mp.solve(mp.elastic_net(A, b, 10.0, 1.0), method=mp.Level(100.0, 1.0)).x
    np.testing.assert_allclose(found, expected, atol=1e-4)
    np.testing.assert_array_equal(found == 0, expected == 0)


def test_a_huge_delta_is_not_halved_away_on_the_way_back():
    curvatures = np.logspace(0, 3, 8)
    run = level_solver(lambda x: curvatures @ (x - 1) ** 2 + 1, np.zeros(8), None)
    for delta in (1e4, 1e8, 1e12):
        assert run(delta, 1.0, 3000).value - 1 < 1e-4


@pytest.mark.parametrize(
    ("fun", "mirror", "optimum"),
    [
        (lambda x: jnp.sum(10 * x - jnp.log(x)), mp.Euclidean(), 0.1),
        slow(lambda x: jnp.sum(x - x**0.5 / 2), mp.Euclidean(constraint=mp.Box(0, 9)), 1 / 16),
    ],
    ids=["value", "gradient"],
)
def test_it_backs_off_from_where_the_objective_is_not_finite(fun, mirror, optimum):
    run = level_solver(fun, np.array([1.0, 3.0]), mirror)
    for delta in (3.0, 1e3):
        np.testing.assert_allclose(run(delta, 1.0, 3000).x, optimum, atol=1e-3)


def test_statuses(float32):
    @jax.jit
    def run(x0, delta, steps):
        fun = lambda x: jnp.sum(jnp.sqrt(x) ** 4 - 2 * x)  # noqa: E731
        return mp.minimize(fun, jnp.full(2, x0), method=mp.Level(delta, 0.01), max_steps=steps)

    for status, arguments in {
        mp.Status.MAX_STEPS: (3.0, 1.0, 2),
        mp.Status.PRECISION_LIMIT: (3.0, 1.0, 10_000),
        mp.Status.ZERO_GRADIENT: (1.0, 1.0, 9),
        mp.Status.NON_FINITE: (-1.0, 1.0, 9),
        mp.Status.INVALID_INPUT: (3.0, -1.0, 9),
    }.items():
        solution = run(*arguments)
        assert solution.status == status and not solution.success and solution.gap == np.inf
    assert abs(run(3.0, 1.0, 10_000).value + 2) < 1e-6


@pytest.mark.parametrize("name", ["delta", "radius"])
@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf, [1.0, 2.0]])
def test_bad_settings_are_refused(name, value):
    with pytest.raises(ValueError, match=name):
        mp.Level(**{name: value})
