"""What minimize and solve share: outcomes, tolerances, history, options and resuming."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_reference import hard_cases

import mirror_polyak_jax as mp

SCALES = np.array([1.0, 4.0, 9.0])
ONES = np.ones(3)


def bowl(x, floor, hole=-np.inf):
    """A quadratic with minimum ``floor`` at 0, which is NaN where ``x[0] < hole``."""
    return jnp.where(x[0] < hole, jnp.nan, jnp.sum(SCALES * x**2) + floor)


def run(x0=ONES, floor=0.0, hole=-np.inf, **options):
    return mp.minimize(bowl, x0, (floor, hole), **{"f_min": floor, **options})


@pytest.mark.parametrize(
    ("options", "status", "advice"),
    [
        ({"max_steps": 3}, "MAX_STEPS", "larger max_steps"),
        ({"f_min": -1.0, "max_steps": 200}, "MAX_STEPS", "not below the true minimum"),
        ({"f_min": 100.0}, "F_MIN_TOO_HIGH", "lower f_min"),
        ({"x0": 0 * ONES, "f_min": -1.0}, "ZERO_GRADIENT", "its value as f_min"),
        ({"hole": 0.5}, "NON_FINITE", "NaN or infinite"),
    ],
)
def test_each_failure_has_its_status_advice_and_best_finite_point(options, status, advice, dtype):
    with pytest.warns(mp.ConvergenceWarning, match=advice):
        solution = run(**options)
    assert solution.status == mp.Status[status] and status in repr(solution)
    assert not solution.success and solution.gap >= solution.value
    assert solution.value == pytest.approx(float(bowl(solution.x, 0.0)), rel=1e-6)
    assert solution.value <= min(14, bowl(solution.x_last, 0.0) * (1 + 1e-6))


def test_a_start_at_the_optimum_succeeds_without_a_step(dtype):
    solution = run(0 * ONES, floor=2.0)
    assert solution.success and solution.steps == 0 and solution.gap == 0


def test_an_objective_that_is_nan_at_the_start_returns_the_start():
    with pytest.warns(mp.ConvergenceWarning):
        solution = run(hole=2.0)
    assert solution.status == mp.Status.NON_FINITE and solution.gap == np.inf
    np.testing.assert_array_equal(solution.x, ONES)


def test_an_unreachable_f_min_is_proved_so():
    mirror = mp.Entropy(constraint=mp.Simplex())
    with pytest.warns(mp.ConvergenceWarning, match="no feasible point"):
        solution = mp.minimize(lambda x: x @ SCALES, ONES, mirror=mirror, f_min=0.5)
    assert solution.status == mp.Status.F_MIN_UNREACHABLE
    np.testing.assert_allclose(solution.x, 1 / 3)


def test_traced_bad_input_gets_a_status():
    @jax.jit
    def fit(x0, scale, f_min):
        return mp.minimize(bowl, x0, (0.0,), mirror=mp.Burg(scale=scale), f_min=f_min, atol=1e-3)

    assert fit(ONES, 1.0, 0.0).success
    for arguments in ((-ONES, 1.0, 0.0), (ONES, -1.0, 0.0), (ONES, 1.0, np.nan)):
        solution = fit(*arguments)
        assert solution.status == mp.Status.INVALID_INPUT and np.isfinite(solution.x).all()


def test_a_poor_start_does_not_loosen_the_default_tolerance(dtype):
    solution = run(1e6 * ONES, floor=1.0)
    assert solution.value - 1 <= (1e-5 if dtype == jnp.float32 else 1e-8) * solution.value


def test_history_and_the_three_iterates_follow_polyaks_rule():
    x, iterates, stepsizes = ONES, [ONES], []
    for _ in range(9):
        stepsizes.append(SCALES @ x**2 / np.sum((2 * SCALES * x) ** 2))
        x = x - stepsizes[-1] * 2 * SCALES * x
        iterates.append(x)
    values = np.square(iterates) @ SCALES
    with pytest.warns(mp.ConvergenceWarning):
        solution = run(max_steps=9, history=True)
    np.testing.assert_allclose(solution.history.value, values)
    np.testing.assert_allclose(solution.history.stepsize, [*stepsizes, 0])
    np.testing.assert_allclose(solution.x, iterates[np.argmin(values)])
    np.testing.assert_allclose(solution.x_last, x)
    np.testing.assert_allclose(solution.x_average, np.mean(iterates[1:], axis=0))

    early = run(max_steps=9, history=True, atol=values[2] * 1.001)
    np.testing.assert_allclose(early.history.gap, values[np.minimum(np.arange(10), 2)])
    assert not early.history.stepsize[2:].any()


def test_one_gradient_for_each_step():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum((x - SCALES) ** 2)

    solution = mp.minimize(counted, ONES, mirror=mp.Entropy(), f_min=0.0)
    jax.effects_barrier()
    # The start, and six values at the end that measure the rounding.
    assert len(calls) == solution.steps + 1 + 6


def test_aux_pytrees_lists_and_integers():
    def fun(x):
        value = jnp.sum((x["w"] - 2) ** 2) + (x["p"][0] - 3) ** 2 + jnp.sum(x["none"])
        return value, {"twice": 2 * x["w"]}

    x0 = {"w": [0, 1], "p": (1,), "none": np.zeros(0)}
    mirror = {"w": mp.Euclidean(), "p": mp.Entropy(), "none": mp.Burg(constraint=mp.Simplex())}
    solution = mp.minimize(fun, x0, mirror=mirror, f_min=0, has_aux=True)
    np.testing.assert_allclose([*solution.x["w"], *solution.x["p"]], [2, 2, 3], atol=1e-3)
    np.testing.assert_array_equal(solution.aux["twice"], 2 * solution.x["w"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"f_min": None, "method": mp.MirrorPolyak()}, TypeError, "needs f_min"),
        ({"f_min": np.nan}, ValueError, "f_min must be finite"),
        ({"x0": -ONES, "mirror": mp.Entropy()}, ValueError, "x0 is outside the domain of Entropy"),
        ({"x0": np.nan * ONES}, ValueError, "x0 is outside the domain"),
        ({"x0": "text"}, TypeError, "x0 must hold real numbers"),
        ({"mirror": {"w": mp.Entropy()}}, ValueError, "mirror does not match"),
        ({"mirror": mp.Entropy}, TypeError, "add parentheses"),
        ({"method": "polyak"}, TypeError, "method must be an instance"),
        ({"rtol": -1.0}, ValueError, "rtol must be non-negative"),
        ({"max_steps": 1.5}, ValueError, "max_steps must be a whole number"),
        ({"max_steps": 10**10}, ValueError, "limit of 2,147,483,646"),
        ({"max_steps": 10**10, "history": True}, ValueError, "limit of 100,000,000 with history"),
        ({"has_aux": True}, TypeError, "must return a pair"),
        ({"resume": ONES}, TypeError, "resume must be the `state`"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        run(**options)


def test_an_objective_must_return_a_scalar():
    with pytest.raises(TypeError, match="fun must return a real floating-point scalar"):
        mp.minimize(lambda x: x, ONES, f_min=0.0)


@pytest.mark.parametrize("method", [None, mp.MirrorPolyak()])
def test_new_data_and_lam_do_not_compile(method, caplog):
    cases = hard_cases("logistic", 60, 8)
    mp.solve(mp.logistic(*next(cases)[1:], 1.0), method=method)
    with jax.log_compiles():
        mp.solve(mp.logistic(*next(cases)[1:], 3), method=method, rtol=1e-6, max_steps=5000)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
        assert "Compiling" in caplog.text


@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
@pytest.mark.parametrize(("method", "chunk"), [(None, 1), (mp.MirrorPolyak(), 7)])
def test_chunks_saved_to_disk_give_the_same_result(method, chunk, tmp_path):
    problem = mp.logistic(*next(hard_cases("logistic", 60, 8))[1:], 1.0)
    whole, part = (mp.solve(problem, method=method, max_steps=k) for k in (10_000, chunk))
    while part.status == mp.Status.MAX_STEPS:
        np.savez(tmp_path / "state.npz", **part.state)
        with np.load(tmp_path / "state.npz") as stored:
            part = mp.solve(problem, method=method, max_steps=chunk, resume=stored)
    assert part.steps == whole.steps > chunk
    for field in ("x", "dual", "x_average", "value", "gap"):
        np.testing.assert_array_equal(getattr(part, field), getattr(whole, field))
    assert mp.solve(problem, method=method, rtol=1e-13, resume=part.state).gap < 1e-11

    other = mp.logistic(*next(hard_cases("logistic", 60, 8))[1:], 1.001)
    assert mp.solve(other, method=method, resume=part.state).status == mp.Status.INVALID_INPUT
    with pytest.raises(ValueError, match="another problem, method or dtype"):
        mp.solve(mp.logistic(np.eye(2), [0, 1], 1.0), method=method, resume=part.state)
    with pytest.raises(ValueError, match="format version 99"):
        mp.solve(problem, method=method, resume={**part.state, "version": 99})


@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
def test_a_state_from_another_problem_with_the_same_value_is_refused():
    _, A, b = next(hard_cases("ridge", 60, 8))
    all_zero = mp.solve(mp.elastic_net(A, b, 1e4, 10.0))
    assert all_zero.success and not all_zero.x.any()
    resumed = mp.solve(mp.elastic_net(A, b, 1.0, 10.0), resume=all_zero.state)
    assert resumed.status == mp.Status.INVALID_INPUT


def test_a_jitted_caller_is_traced_once_for_all_values():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def resumed(floor, state):
        return run(floor=floor, max_steps=500, resume=state)

    for floor in (1.0, 2.0):
        part = jax.jit(lambda floor: run(floor=floor, max_steps=2))(floor)
        assert resumed(floor, part.state).success


class TestEveryWayOfCalling(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True)
    def test_the_answer_is_the_same(self):
        solve = self.variant(lambda x0: run(x0, floor=1.0).x)
        chex.assert_trees_all_close(solve(ONES), np.zeros(3), atol=1e-4)
