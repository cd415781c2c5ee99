"""What a status promises holds wherever the problem sits, and however it was started."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import benchmark, in_turn
from scipy.optimize import linprog

import mirror_polyak_jax as mp

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")

reliability, claims = benchmark("reliability"), benchmark("families.claims")
POSITIVE = mp.Euclidean(constraint=mp.NonNegative())


@in_turn("name", cases=claims.FAMILIES)
def test_no_wrong_claim_about_a_moved_problem(name, dtype):
    outcomes = reliability.sweep(name, dtype.name, 2 * len(claims.CHANGES))
    assert [o.details for o in outcomes if o.verdict in reliability.WRONG] == []
    failures = [o.details for o in outcomes if o.verdict != "right"]
    assert len(failures) <= (0 if dtype == "float64" else 3), failures


def test_the_judge_of_moved_problems_finds_wrong_claims():
    family = claims.FAMILIES["moved squares objective, rows"]
    case, truth = family.drawn("float64", 1, 0)

    def verdict(x, status, truth=truth):
        found = types.SimpleNamespace(x=x, status=status, gap=np.inf, steps=1, tolerance=0)
        found.value, found.converged = case.value(x, "squares"), status != mp.Status.INFEASIBLE
        return claims.judge(case, truth, found, "squares", "rows", "float64").verdict

    assert verdict(truth.x, mp.Status.STATIONARY) == "right"
    assert verdict(truth.x + 1e-3, mp.Status.STATIONARY) == "wrong STATIONARY"
    assert verdict(truth.x, mp.Status.INFEASIBLE) == "wrong INFEASIBLE"
    assert verdict(truth.x, mp.Status.SUCCESS, truth._replace(x=None)) == "wrong SUCCESS"


def test_two_times_are_kept_apart_however_late_they_are(dtype):
    def solve(time, most):
        rows = mp.Constraint(np.array([[-1.0, 1]] * 2), lower=[10, -np.inf], upper=[np.inf, most])
        return mp.minimize(lambda t: jnp.sum((t - time) ** 2), jnp.full(2, time), constraints=rows)

    late = 1.7e9 if dtype == "float64" else 1e3
    found = jax.vmap(solve)(jnp.array([0, late, late]), jnp.array([np.inf, np.inf, 0]))
    assert found.success[:2].all() and found.status[2] == mp.Status.INFEASIBLE
    np.testing.assert_allclose(found.value[:2], 50, rtol=1e-4)
    assert np.all(found.tolerance[:2] < 0.5)


@pytest.mark.slow
def test_a_corner_with_an_infinite_slope_buys_no_tolerance():
    a, budget = np.array([1.0, 2, 3]), mp.Constraint(np.ones(3), upper=100)
    found = jax.vmap(
        lambda x0: mp.minimize(lambda x: -a @ jnp.sqrt(x), x0, mirror=POSITIVE, constraints=budget)
    )(np.array([[100.0, 0, 0], [50, 50, 0]]))
    assert found.converged.all() and np.all(found.tolerance < 1e-6)
    np.testing.assert_allclose(found.value, -np.sqrt(1400), rtol=1e-8)


@pytest.mark.slow
def test_one_huge_cost_buys_no_tolerance(float32):
    rng = np.random.default_rng(0)
    A, upper = np.c_[rng.normal(size=(8, 4)), -np.ones(8)], rng.uniform(0.5, 1, 8)
    q, bounds = rng.normal(size=4), [(-2, 2)] * 4 + [(0, None)]
    for cost in 1e6, 1e8, 1e10:
        found = mp.solve(mp.quadratic_program(None, np.r_[q, cost], A, None, upper, bounds=bounds))
        right = linprog(np.r_[q, cost], A, upper, bounds=bounds).fun
        assert found.success and found.value == pytest.approx(right, rel=2e-5)


@pytest.mark.slow
def test_an_unrelated_large_variable_hides_no_conflict(float32):
    A = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 1]])
    for big in 1e3, 1e7, 1e9:
        sides = [2, -np.inf, big], [np.inf, 1, np.inf]
        found = mp.solve(mp.quadratic_program(None, [1, 1, 1 / big], A, *sides, bounds=(0, None)))
        assert found.status == mp.Status.INFEASIBLE


@pytest.mark.slow
def test_rows_that_meet_far_away_do_not_conflict(float32):
    for tilt in 1e-3, 1e-4, 5e-5:
        A, sides = np.float32([[1, -1], [1, -1 - tilt]]), ([1, -np.inf], [np.inf, 0])
        found = mp.solve(mp.quadratic_program(None, np.ones(2), A, *sides, bounds=(0, None)))
        assert found.status != mp.Status.INFEASIBLE
        assert not found.converged or found.x[1] == pytest.approx(-1 / (1 + A[1, 1]), rel=1e-2)


@pytest.mark.slow
def test_a_sharply_curved_row_does_not_conflict(float32):
    cone = mp.Constraint(lambda x: jnp.sqrt(x @ x + 1e-16) - 2 * x[0], upper=-1.0)
    found = mp.minimize(lambda x: x @ x, jnp.zeros(2), constraints=cone)
    assert found.converged and np.allclose(found.x, [1, 0], atol=1e-2)


@pytest.mark.parametrize("where", ["objective", pytest.param("row", marks=pytest.mark.slow)])
def test_a_bound_is_not_carried_over_to_what_an_inner_jit_closes_over(where):
    def solve(c, **options):
        c, box = jnp.array(c), mp.Euclidean(constraint=mp.Box(0.0, 1.0))
        if where == "objective":
            fun = jax.jit(lambda x: c @ x + x @ x)
            return mp.minimize(fun, jnp.full(3, 0.5), mirror=box, **options)
        row = mp.Constraint(jax.jit(lambda x: c @ x), upper=-2.0)
        return mp.minimize(
            lambda x: x @ x, jnp.full(3, 0.5), mirror=box, constraints=row, **options
        )

    # The old solution has no use for the third entry, so its value stays as it was.
    old, fresh = solve([-1.5, -1.5, 3.0]), solve([-1.5, -1.5, -3.0])
    found = solve([-1.5, -1.5, -3.0], resume=old.state)
    assert old.value > fresh.value + 0.1
    assert found.status == mp.Status.INVALID_INPUT or abs(found.value - fresh.value) < 1e-7


@pytest.mark.slow
def test_a_row_of_fixed_variables_may_miss_by_a_cancellation():
    def solve(side):
        bounds = np.zeros(2), np.array([0.0, 5.0])
        return mp.solve(
            mp.quadratic_program(None, [1.0, -1.0], [[2.0, 0]], side, side, bounds=bounds)
        )

    found = jax.vmap(solve)(np.array([0.1 + 0.2 - 0.3, 1e-9]))
    assert found.status.tolist() == [mp.Status.SUCCESS, mp.Status.INFEASIBLE]
    assert found.value[0] == pytest.approx(-5)
