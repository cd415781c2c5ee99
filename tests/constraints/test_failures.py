"""Problems with no answer: infeasible, unbounded, not convex, or not numbers."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from constrained_cases import BOX, MEAN, POSITIVE, SIMPLEX, UNIFORM, ZEROS, A, C, G, b, squares
from helpers import benchmark, in_turn

import mirror_polyak_jax as mp
from mirror_polyak_jax import Constraint

IDLE = Constraint(G, upper=100.0)
CONFLICTS = {
    "opposite sides": (squares, None, [Constraint(MEAN, lower=1), Constraint(2 * MEAN, upper=1)]),
    "equalities": (squares, None, [Constraint(A, equal=b)]),
    "with the set": (squares, SIMPLEX, [Constraint(MEAN, lower=0.13)]),
    "with an orthant": (jnp.sum, POSITIVE, [Constraint(MEAN, equal=-1.0)]),
    "an empty row": (squares, None, [Constraint(ZEROS, lower=1.0)]),
    "risk and return": (
        lambda x: -jnp.sum(jnp.log(x)),
        SIMPLEX,
        [Constraint(MEAN, lower=0.115), Constraint(lambda x: x @ C @ x, upper=0.02)],
    ),
    "two balls": (
        jnp.sum,
        None,
        [Constraint(lambda x, c=c: jnp.sum((x - c) ** 2), upper=1.0) for c in (0, 1)],
    ),
    "a plane and a smooth maximum": (
        squares,
        None,
        [Constraint(jnp.sum, equal=9.0), Constraint(jax.nn.logsumexp, upper=3.0)],
    ),
    "under a kink": (lambda x: jnp.abs(A @ x - b).sum(), BOX, [Constraint(MEAN, lower=1.0)]),
}


@in_turn("name", cases=[*CONFLICTS, "two balls"], fast=1)
def test_the_multipliers_show_which_rows_conflict(name, dtype):
    fun, mirror, conflict = CONFLICTS[name]
    with pytest.warns(
        mp.ConvergenceWarning, match=r"At fault: constraints\['conflict'\]"
    ) as caught:
        solution = mp.minimize(
            fun, UNIFORM, mirror=mirror, constraints={"idle": IDLE, "conflict": conflict}
        )
    assert solution.status == mp.Status.INFEASIBLE == 10 and solution.steps <= 30
    assert not solution.converged and solution.gap == np.inf and solution.violation > 1e-3
    assert all(np.any(y != 0) for y in solution.multipliers["conflict"])
    assert np.all(solution.multipliers["idle"] == 0) and "idle" not in str(caught[0].message)
    assert np.isfinite(solution.x).all()


@pytest.mark.slow
def test_targets_on_both_sides_of_the_edge(dtype):
    margins = np.logspace(-2, -6 if dtype == "float64" else -3, 9)
    targets = MEAN.max() * np.r_[1 - margins, 1, 1 + margins]

    def solve(target):
        rule = Constraint(MEAN, lower=target)
        return mp.minimize(lambda x: x @ C @ x, UNIFORM, mirror=SIMPLEX, constraints=rule)

    solutions = jax.vmap(solve)(targets)
    assert solutions.success[:10].all() and np.all(solutions.status[10:] == mp.Status.INFEASIBLE)


@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
@in_turn(
    "fun",
    "mirror",
    cases=[
        (lambda x: MEAN @ x, None),
        (lambda x: -1e-9 * jnp.sum(x), POSITIVE),
        (lambda x: x[1:] @ x[1:] - 1e-3 * x[0], None),
        (lambda x: -jnp.sum(jnp.log(x)), mp.Burg()),
        (lambda x: jnp.sum(jnp.abs(x[1:])) - x[0], None),
    ],
)
def test_an_unbounded_problem_never_converges(fun, mirror, dtype):
    rule = Constraint(lambda x: x[1] - x[2], equal=1.0)
    solution = mp.minimize(fun, UNIFORM, mirror=mirror, constraints=rule, max_steps=2000)
    assert not solution.converged and solution.gap == np.inf and np.isfinite(solution.x).all()


@in_turn(
    "rule",
    cases=[
        Constraint(lambda x: x @ x, equal=1.0),
        Constraint(lambda x: x @ x, lower=9.0),
        Constraint(lambda x: x @ x, lower=0.1, upper=1.0),
        Constraint(lambda x: jnp.sum(jnp.sqrt(x + 9)), upper=26.0),
        Constraint(lambda x: jnp.sum(jnp.abs(x)), equal=1.0),
    ],
)
def test_a_side_that_the_curvature_contradicts_is_named(rule, dtype):
    with pytest.warns(mp.ConvergenceWarning, match=r"At fault: constraints\['odd'\]\.$"):
        solution = mp.minimize(squares, UNIFORM, constraints={"fine": IDLE, "odd": rule})
    assert solution.status == mp.Status.NOT_CONVEX and solution.gap == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("fun", [lambda x: x[0] * x[1], lambda x: -jnp.sum(jnp.cosh(x - MEAN))])
def test_an_objective_that_is_not_convex(fun):
    with pytest.warns(mp.ConvergenceWarning):
        assert mp.minimize(fun, ZEROS, mirror=BOX, constraints=IDLE).status == mp.Status.NOT_CONVEX


@pytest.mark.slow
def test_a_bad_lane_harms_no_other_nor_the_gradient(float32):
    def solve(shared, target, noise):
        rule = Constraint(MEAN * shared + noise, lower=target, upper=0.2)
        return mp.minimize(lambda x: x @ C @ x, UNIFORM, mirror=SIMPLEX, constraints=rule)

    def total(shared, targets, noises):
        solutions = jax.vmap(solve, (None, 0, 0))(shared, targets, noises)
        terms = solutions.value + solutions.x[:, 0] + solutions.multipliers
        return jnp.sum(jnp.where(solutions.converged, terms, 0)), solutions

    targets, noises = np.array([0.1, 0.15, 0.3, np.nan, 0.1]), np.array([0, 0, 0, 0, np.nan])
    slope, solutions = jax.grad(total, has_aux=True)(1.0, targets, noises)
    assert solutions.status.tolist() == [0, 10, 7, 7, 7] and np.isfinite(solutions.x).all()
    alone, first = jax.grad(total, has_aux=True)(1.0, np.full(5, 0.1), np.zeros(5))
    assert slope == pytest.approx(float(alone) / 5, rel=1e-3) and alone != 0
    np.testing.assert_allclose(solutions.x[0], first.x[0], atol=1e-4)


@in_turn("row", cases=["softplus", "a smoothed norm", "fourth powers"])
def test_a_curved_row_is_met_from_near_and_far(row, dtype):
    outcomes = benchmark("reliability").sweep(f"a row of {row}", dtype.name, 24)
    assert [o.details for o in outcomes if o.verdict != "right"] == []


@pytest.mark.slow
def test_a_start_on_the_edge_of_an_entropys_domain(dtype):
    rng, x = np.random.default_rng(0), cp.Variable(7)
    atoms, energies = rng.integers(0, 3, (3, 7)) + np.eye(3, 7), -30 * rng.random(7)
    feed = np.r_[1.0, 0.5, 0.2, np.zeros(4)]
    model = cp.Minimize(energies @ x + cp.sum(cp.rel_entr(x, cp.sum(x))))
    problem = cp.Problem(model, [atoms @ x == atoms @ feed])
    problem.solve(cp.CLARABEL)
    best = problem.solution.opt_val  # CVXPY's own value is infinite if an entry rounds below 0.
    found = mp.minimize(
        lambda x: energies @ x + jnp.sum(x * jnp.log(x / x.sum())),
        feed,
        mirror=mp.Euclidean(constraint=mp.NonNegative()),
        constraints=mp.Constraint(atoms, equal=atoms @ feed),
    )
    assert found.converged and found.value == pytest.approx(best, rel=2e-5)


@pytest.mark.slow
def test_a_least_value_of_zero_that_comes_from_cancelling(dtype):
    for rng in map(np.random.default_rng, range(30)):
        risk = np.cov(rng.normal(size=(12, 5)))  # Fewer observations than assets.
        found = mp.solve(mp.quadratic_program(risk, np.zeros(12), np.ones((1, 12)), 1.0, 1.0))
        x = np.asarray(found.x, float)
        assert found.converged and abs(x @ risk @ x) + abs(x.sum() - 1) < 100 * np.finfo(dtype).eps
