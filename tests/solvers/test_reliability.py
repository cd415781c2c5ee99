"""Hostile numerics: every run ends, with a right answer or a status that is true."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_reference import KINDS, Model, hard_cases, random_weights

import mirror_polyak_jax as mp

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")

UNITS = (1e-12, 1e-6, 1.0, 1e6, 1e12)
SHIFTS = (0.0, 1.0, -1e3, 1e6)  # In the objective's own units.
SEEDS = range(3)
SIMPLEX = mp.Simplex()
QUICK = {
    "entropy on a simplex": (mp.MirrorPolyak(), mp.Entropy(constraint=SIMPLEX)),
    "euclidean": (mp.MirrorPolyak(), mp.Euclidean()),
}
SLOW = {
    "burg": (mp.MirrorPolyak(), mp.Burg()),
    "binary entropy": (mp.MirrorPolyak(), mp.BinaryEntropy()),
    "simplex": (mp.MirrorPolyak(), mp.Euclidean(constraint=SIMPLEX)),
    "sequential box": (mp.MirrorPolyak(projection="sequential"), mp.Burg(constraint=mp.Box(0, 1))),
    "p-norm": (mp.MirrorPolyak(), mp.PNorm(1.5)),
    "norm polyak": (mp.NormPolyak(), mp.Entropy(constraint=SIMPLEX)),
    "level": (mp.Level(), mp.Entropy()),
    "twin": (mp.TwinPolyak(jax.random.key(0)), mp.Euclidean()),
}
SOLVERS = [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        yield


def distance(x, target, unit, shift):
    return unit * jnp.sum((x - target) ** 2) + shift


@pytest.mark.parametrize("name", SOLVERS)
def test_scaled_and_shifted_objectives(name, dtype):
    method, mirror = {**QUICK, **SLOW}[name]
    estimates = isinstance(method, mp.Level | mp.TwinPolyak)
    for unit, shift, seed in itertools.product(UNITS, SHIFTS, SEEDS):
        target = np.random.default_rng(seed).dirichlet(np.full(4, 3.0)).astype(dtype)
        args = target, dtype.type(unit), dtype.type(unit * shift)
        with strictly():
            solution = mp.minimize(
                distance, np.full(4, 0.25), args, mirror=mirror, method=method, f_min=args[2]
            )
        excess = unit * np.sum((np.asarray(solution.x, float) - target) ** 2)
        rounding = 8 * np.finfo(dtype).eps * (abs(unit * shift) + excess)
        assert excess <= solution.gap + rounding, (unit, shift, seed)
        assert bool(solution.success) == bool(solution.gap <= solution.tolerance)
        assert solution.tolerance <= 1.3e-5 * unit * max(1, abs(shift))
        spent = solution.status in (mp.Status.MAX_STEPS, mp.Status.PRECISION_LIMIT)
        assert solution.success or (estimates and spent), (unit, shift, seed, solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("logistic", None),
        ("logistic", mp.MirrorPolyak()),
        *(pytest.param(k, None, marks=pytest.mark.slow) for k in KINDS if k != "logistic"),
    ],
)
def test_linear_models_in_any_units(kind, method, dtype):
    _, A, b = next(hard_cases(kind, 60, 8))
    A, b = A.astype(dtype), b if kind == "multinomial" else b.astype(dtype)
    intercept = method is None
    for unit in UNITS:
        weights = (unit * random_weights(60)).astype(dtype)
        with strictly():
            problem = getattr(mp, kind)(A, b, unit, sample_weight=weights, intercept=intercept)
            solution = mp.solve(problem, method=method)
        assert solution.success, (unit, solution)
        Model(kind, A, b, unit, intercept, weights).check(solution)


@pytest.mark.parametrize("shape", [(1, 3), (5, 1), pytest.param((1, 1), marks=pytest.mark.slow)])
def test_degenerate_shapes_and_one_class(shape):
    for A, label in itertools.product((np.zeros(shape), 2 + np.ones(shape)), (0, 1)):
        solution = mp.solve(mp.logistic(A, np.full(shape[0], label), 0.5))
        assert solution.success
        Model("logistic", A, np.full(shape[0], 2 * label - 1), 0.5).check(solution)


def test_targets_that_the_intercept_fits_exactly_or_that_are_far_from_zero(dtype):
    _, A, noisy = next(hard_cases("ridge", 60, 8))
    A, weights = A.astype(dtype), random_weights(60).astype(dtype)
    for b in (np.zeros(60), np.full(60, 0.1), np.full(60, -3e9), noisy + 1e3):
        b = b.astype(dtype)
        solution = mp.solve(mp.ridge(A, b, 1.0, intercept=True, sample_weight=weights))
        assert solution.success, (b[0], solution)
        assert Model("ridge", A, b, 1.0, True, weights).value(
            np.append(solution.x, solution.intercept)[:, None]
        ) == pytest.approx(
            float(solution.value), rel=1e-3, abs=1e3 * float(np.finfo(dtype).eps * b[0]) ** 2
        )


@pytest.mark.parametrize(
    "make",
    [
        lambda A, b: mp.elastic_net(A, b, 5.0, 10.0),
        lambda A, b: mp.matrix_game(A[:4]),
        pytest.param(
            lambda A, b: mp.ridge(A.T[:3].repeat(3, 1), b[:3], 1.0), marks=pytest.mark.slow
        ),
    ],
)
def test_other_problems_under_strict_promotion(make, float32):
    with strictly():
        assert mp.solve(make(*next(hard_cases("ridge", 60, 8))[1:]), history=True).success
