"""Each step is the Bregman projection that CVXPY finds, and brings every solution nearer."""

import cvxpy as cp
import jax
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.special
from geometry_cases import CASES, CONSTRAINED, DIAGONAL, METRIC, Case, place, step
from helpers import quick_jit

import mirror_polyak_jax as mp

# h in CVXPY, and its gradient in NumPy.
REFERENCE = {
    "Euclidean": (lambda y: cp.sum_squares(y) / 2, lambda x: x),
    "Diagonal": (lambda y: cp.sum(y**2 @ DIAGONAL) / 2, lambda x: x * DIAGONAL),
    "Metric": (
        lambda y: cp.sum_squares(np.linalg.cholesky(METRIC).T @ y) / 2,
        lambda x: METRIC @ x,
    ),
    "Entropy": (lambda y: -cp.sum(cp.entr(y) + y), np.log),
    "BinaryEntropy": (lambda y: -cp.sum(cp.entr(y) + cp.entr(1 - y)), scipy.special.logit),
    "Burg": (lambda y: -cp.sum(cp.log(y)), lambda x: -1 / x),
    "PNorm": (
        lambda y: cp.pnorm(cp.vec(y, order="C"), 1.5) ** 2 / 2,
        lambda x: np.sign(x) * np.sqrt(abs(x) * np.linalg.norm(x.ravel(), 1.5)),
    ),
    "Quartic": (
        lambda y: cp.sum_squares(y) ** 2 / 4 + cp.sum_squares(y) / 2,
        lambda x: x * (1 + np.sum(x * x)),
    ),
    "LogDet": (lambda y: -cp.log_det(y), lambda x: -np.linalg.inv(x)),
    "VonNeumann": (lambda y: -cp.von_neumann_entr(y) - cp.trace(y), scipy.linalg.logm),
}

SEQUENTIAL = [
    pytest.param(name, marks=[] if name.endswith("-Simplex") else pytest.mark.slow)
    for name in CONSTRAINED
]


def nearest(case, x, cut=None, constrained=True):
    y, constraint = cp.Variable(case.shape, symmetric=case.is_matrix), case.constraint
    conditions = []
    if cut is not None:
        g, excess = cut
        model = cp.sum(cp.multiply(g, y - x)) + cp.sum(cp.abs(y) @ case.weight)
        conditions.append(model <= case.penalty(x) - excess)
    if not constrained or constraint is None:
        pass
    elif case.is_matrix:
        conditions.append(cp.trace(y) == constraint.total)
    elif isinstance(constraint, mp.Simplex):
        conditions += [y >= 0, cp.sum(y, axis=constraint.axis) == constraint.total]
    elif isinstance(constraint, mp.Box):
        conditions += [y >= np.broadcast_to(constraint.lower, x.shape)]
        conditions += [y <= constraint.upper] if np.isfinite(constraint.upper) else []
    else:
        conditions.append(cp.norm(cp.vec(y, order="C"), int(case.set[1])) <= constraint.radius)
    h, gradient = REFERENCE[case.name]
    objective = cp.Minimize(h(y) - cp.sum(cp.multiply(gradient(x), y)))
    cp.Problem(objective, conditions).solve(cp.CLARABEL)
    return y.value


def assert_close(got, expected):
    # An interior-point solver's argument is only as good as the root of its gap.
    np.testing.assert_allclose(got, expected, atol=3e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if Case(name).name in REFERENCE])
def test_joint_step_matches_cvxpy(name):
    case, rng = Case(name), np.random.default_rng(2)
    for _ in range(3):
        x = case.point(rng)
        g, excess = case.cut(rng, x)
        new = step(case.map, place(case.map, x), g, np.asarray(excess), False).points[0].x
        assert_close(new, nearest(case, x, (g, excess)))


@pytest.mark.parametrize("name", [*SEQUENTIAL, "Euclidean-Box-L1"])
def test_sequential_step_matches_cvxpy(name):
    case, rng = Case(name), np.random.default_rng(3)
    for _ in range(20):  # Until the constraint matters.
        x = case.point(rng)
        g, excess = case.cut(rng, x)
        halfway = nearest(case, x, (g, excess), constrained=False)
        expected = nearest(case, halfway)
        new = step(case.map, place(case.map, x), g, np.asarray(excess), True).points[0].x
        assert_close(new, expected)
        if np.abs(expected - halfway).max() > 0.01:
            return
    pytest.fail("the constraint was never active")


@pytest.mark.parametrize("name", CONSTRAINED)
def test_projection_onto_the_constraint_matches_cvxpy(name):
    case, rng = Case(name), np.random.default_rng(4)
    if case.name == "Euclidean":
        x = 2 * case.direction(rng)
    else:
        x = Case(case.name).point(rng) ** (1 if case.is_matrix else 3)
    projected = place(case.map, x).x
    assert np.abs(projected - x).max() > 0.01
    assert_close(projected, nearest(case, x))


@pytest.mark.parametrize(
    ("constraint", "reference"),
    [
        (mp.Simplex(3.0), lambda x: optax.projections.projection_simplex(x, 3.0)),
        (mp.L1Ball(3.0), lambda x: optax.projections.projection_l1_ball(x, 3.0)),
        (mp.L2Ball(3.0), lambda x: optax.projections.projection_l2_ball(x, 3.0)),
        (mp.Simplex(axis=0), jax.vmap(optax.projections.projection_simplex, 1, 1)),
    ],
    ids=["simplex", "l1", "l2", "columns"],
)
def test_euclidean_projection_matches_optax(constraint, reference):
    rng = np.random.default_rng(5)
    x = rng.standard_normal((40, 30, 4)) * np.logspace(-3, 3, 40)[:, None, None]
    x[::2] = x[::2].round()  # Ties and zeros.
    got, expected = quick_jit(jax.vmap(lambda x: (constraint.project(x), reference(x))))(x)
    np.testing.assert_allclose(got, expected, atol=1e-11)


@quick_jit
def divergences(mirror_map, left, right):
    return jax.vmap(mirror_map.divergence)(left, right)


@pytest.mark.parametrize(
    ("name", "sequential"),
    [(name, False) for name in CASES]
    + [pytest.param(*p.values, True, marks=p.marks) for p in SEQUENTIAL],
)
def test_fejer_monotonicity(name, sequential):
    """``D(x*, x+) <= D(x*, x) - D(x+, x)``; the sequential step promises only ``<= D(x*, x)``."""
    case, free = Case(name), Case(name.split("-")[0])
    paths, solutions = [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        solution, point = case.point(rng), place(case.map, case.point(rng))
        A = np.array([case.direction(rng).ravel() for _ in range(8)])
        # The linear term cancels the penalty's subgradient at the solution.
        tilt, power = -case.weight * np.sign(solution), 1 + seed % 2
        path = [np.asarray(point.x)]
        for _ in range(8):
            residual = A @ (path[-1] - solution).ravel()
            value = np.sum(abs(residual) ** power) + np.sum(tilt * (path[-1] - solution))
            excess = np.asarray(value + case.penalty(path[-1]) - case.penalty(solution))
            g = (power * np.sign(residual) * abs(residual) ** (power - 1)) @ A
            result = step(case.map, point, g.reshape(case.shape) + tilt, excess, sequential)
            assert int(result.status) == mp.Status.SUCCESS
            point = result.points[0]
            path.append(np.asarray(point.x))
        paths.append(path)
        solutions.append([solution] * 8)
    old, new, solutions = np.array(paths)[:, :-1], np.array(paths)[:, 1:], np.array(solutions)
    left, right = np.array([solutions, solutions, new]), np.array([old, new, old])
    flat = divergences(free.map, left.reshape(-1, *case.shape), right.reshape(-1, *case.shape))
    before, after, moved = np.reshape(flat, (3, -1))
    assert np.all(moved > 0)
    assert np.all(after <= before - (0 if sequential else moved) + 1e-12)
