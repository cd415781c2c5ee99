import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates import certificate_for
from mirror_polyak_jax.methods.base import Context
from mirror_polyak_jax.problems.objective import Objective

METRIC = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.25], [0.0, 0.25, 3.0]])
ROWS = mp.Simplex(np.array([1.0, 2.0, 3.0]), axis=1)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def both_stepsizes(problem):
    problem = problem.lifted()
    first, zero = certificate_for(problem).assess(problem.start(), True), jnp.zeros(())
    methods = mp.NormPolyak(), mp.MirrorPolyak()
    context = Context(zero, zero, True, 0, 0)
    return [method.ask(problem, first, None, context).stepsize for method in methods]


@pytest.mark.parametrize(
    "mirror",
    [
        mp.Euclidean(scale=3.0),
        mp.Quadratic(METRIC, scale=0.5),
        mp.BinaryEntropy(scale=0.25),
        mp.Entropy(constraint=ROWS, scale=2.0),
        slow(mp.Entropy(constraint=mp.Box(0.0, 0.9))),
        slow(mp.Euclidean(constraint=mp.L2Ball(1.0))),
        slow(mp.PNorm(1.3, scale=2.0)),
        slow(mp.Quartic()),
        slow(mp.VonNeumann(constraint=mp.Simplex(2.0))),
    ],
    ids=lambda m: f"{type(m).__name__}-{type(m.constraint).__name__}",
)
def test_mirror_polyak_step_is_never_the_smaller(mirror):
    points = np.random.default_rng(0).uniform(0.05, 0.95, (2, 200, 3, 3))
    if isinstance(mirror, mp.VonNeumann):
        points = points @ points.swapaxes(-1, -2) + 0.05 * np.eye(3)

    def stepsizes(x0, target):
        target = mirror.project(target)
        return both_stepsizes(Objective(lambda x: jnp.sum((x - target) ** 4), x0, [mirror], 0.0))

    norm_based, projected = map(np.asarray, jax.jit(jax.vmap(stepsizes))(*points))
    assert np.all(norm_based > 0) and np.all(projected >= norm_based * (1 - 1e-9))
    # Nor is the norm-based step small through a needlessly weak constant.
    assert np.min(projected / norm_based) < 3
    if isinstance(mirror, mp.Euclidean) and mirror.constraint is None:
        np.testing.assert_allclose(projected, norm_based, rtol=1e-12)


@pytest.mark.parametrize(
    "model",
    [mp.logistic, *map(slow, (mp.huber, mp.squared_hinge, mp.multinomial))],
)
def test_nor_in_the_geometry_of_a_weighted_loss(model):
    rng = np.random.default_rng(0)
    b, weights = np.arange(8) % 2, rng.uniform(0.1, 5, 8)

    def stepsizes(A, lam):
        return both_stepsizes(model(A, b, lam, sample_weight=weights))

    data = rng.standard_normal((50, 8, 3)), 10 ** rng.uniform(-2, 2, 50)
    norm_based, projected = map(np.asarray, jax.jit(jax.vmap(stepsizes))(*data))
    assert np.all(norm_based > 0) and np.all(projected >= norm_based * (1 - 1e-9))


@pytest.mark.parametrize("mirror", [mp.Burg(), mp.Entropy(), mp.LogDet(), mp.VonNeumann()])
def test_a_map_with_no_norm_is_refused(mirror):
    x0 = np.array([[2.0, 1.0], [1.0, 2.0]])
    with pytest.raises(ValueError, match=f"{type(mirror).__name__} is not strongly convex"):
        mp.minimize(jnp.sum, x0, mirror=mirror, f_min=0.0, method=mp.NormPolyak())


@pytest.mark.parametrize("mirror", [mp.PNorm(3.0), mp.Entropy(constraint=mp.Box(0.5, np.inf))])
def test_a_map_whose_numbers_leave_it_no_norm_is_refused(mirror):
    with pytest.raises(ValueError, match="not strongly convex in any norm"):
        mp.minimize(jnp.sum, np.ones(2), mirror=mirror, f_min=0.0, method=mp.NormPolyak())


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (lambda: mp.poisson(np.eye(2), [1, 2], 1.0), "no known smoothness constant"),
        (lambda: mp.elastic_net(np.eye(2), [1, 2], 1.0, 1.0), "L1 term"),
        (lambda: mp.ridge(np.eye(2), [1, 2], 1.0, intercept=True), "intercept=True"),
    ],
)
def test_a_problem_it_cannot_handle_is_refused(problem, reason):
    with pytest.raises(ValueError, match=reason):
        mp.solve(problem(), method=mp.NormPolyak())


def test_statuses(float32):
    @jax.jit
    def run(centre, f_min, upper, unit):
        return mp.minimize(
            lambda x: unit * jnp.sum((x - centre) ** 2),
            jnp.ones(2),
            mirror=mp.Entropy(constraint=mp.Box(0.5, upper)),
            f_min=f_min,
            method=mp.NormPolyak(),
        )

    for unit in (1e-25, 1.0, 1e25):
        solution = run(2.0, 0.0, 4.0, unit)
        assert solution.success
        np.testing.assert_allclose(solution.x, 2, atol=1e-2)
    for status, arguments in {
        mp.Status.F_MIN_TOO_HIGH: (2.0, 3.0, 4.0),
        mp.Status.F_MIN_UNREACHABLE: (5.0, 0.0, 4.0),
        mp.Status.ZERO_GRADIENT: (1.0, -1.0, 4.0),
        mp.Status.NON_FINITE: (np.nan, 0.0, 4.0),
        mp.Status.INVALID_INPUT: (2.0, 0.0, np.inf),
    }.items():
        solution = run(*arguments, 1.0)
        assert solution.status == status and not solution.success
        assert np.isfinite(solution.x).all()
