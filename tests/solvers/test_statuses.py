"""A status says what happened, and a resumed state earns nothing it does not prove again."""

import jax.numpy as jnp
import numpy as np
import pytest
from linear_reference import hard_cases
from sklearn.preprocessing import OneHotEncoder

import mirror_polyak_jax as mp

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")


@pytest.mark.slow
def test_slow_progress_on_one_hot_columns_is_not_a_precision_limit():
    rng, n = np.random.default_rng(2), 30_000
    u, v = rng.integers(1500, size=n), (600 * rng.random(n) ** 2).astype(int)
    A = OneHotEncoder().fit_transform(np.c_[u, v, u % 4, v % 14, rng.integers(6, size=n)])
    b = 0.4 * rng.normal(size=1500)[u] + 0.7 * rng.normal(size=600)[v] + rng.logistic(size=n) > 0
    for lam in (0.05, 0.03, 0.02):
        assert mp.solve(mp.logistic(A, b, lam), rtol=1e-11).success


@pytest.mark.slow
def test_a_tolerance_below_rounding_keeps_the_gap(dtype):
    _, A, b = next(hard_cases("ridge", 60, 8))
    A, b = A.astype(dtype), b.astype(dtype)
    f = lambda x: (jnp.sum((A @ x - b) ** 2) + 30 * x @ x) / 2  # noqa: E731
    q = lambda y: (y @ y + jnp.sum((y @ A) ** 2) / 30) / 2 + y @ b  # noqa: E731
    for problem, method in [
        (mp.elastic_net(A, b, 10.0, 30.0), mp.MirrorPolyak()),
        (mp.ridge(A, b, 1.0), None),
        (mp.lift(f, q, jnp.zeros(8), jnp.zeros(60)), None),
    ]:
        tight, usual = (mp.solve(problem, method=method, rtol=r, atol=0) for r in (1e-20, 1e-5))
        # Below rounding, the paper's step may keep moving until its steps run out.
        ran_out = tight.status == mp.Status.MAX_STEPS and tight.gap < np.spacing(tight.value)
        assert ran_out or tight.status in (mp.Status.PRECISION_LIMIT, mp.Status.SUCCESS), tight
        assert tight.gap <= usual.gap < np.inf


def test_resuming_in_a_smaller_box():
    def solve(upper, **options):
        mirror = mp.Euclidean(constraint=mp.Box(0.0, upper))
        x0 = np.array([9.0, 0, 0, 0])
        return mp.minimize(lambda x: (x.sum() - 4) ** 2, x0, mirror=mirror, f_min=0.0, **options)

    state = solve(9.0).state
    resumed = solve(1.5, resume=state)
    assert resumed.status == mp.Status.INVALID_INPUT and resumed.x.max() <= 1.5
    resumed = solve(1.5, resume={k: v for k, v in state.items() if not k.startswith("cache.")})
    assert resumed.success and resumed.x.max() <= 1.5 and resumed.x.sum() == pytest.approx(4, 1e-4)


def test_resuming_a_game_whose_unused_row_now_wins():
    A = np.array([[2.0, -1], [-1, 1], [3, 3]])
    old = mp.solve(mp.matrix_game(A), rtol=0, atol=0)
    assert mp.solve(mp.matrix_game(A), resume=old.state).success
    A[2] = -5
    assert mp.solve(mp.matrix_game(A), resume=old.state).status == mp.Status.INVALID_INPUT
