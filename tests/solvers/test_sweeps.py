"""Many problems at once: vmap and solve_path."""

import jax
import numpy as np
import pytest
from linear_reference import hard_cases

import mirror_polyak_jax as mp

_, A, B = next(hard_cases("logistic", 60, 8))


@jax.jit
def fit(A, b, lam, weights):
    return mp.solve(mp.logistic(A, b, lam, intercept=True, sample_weight=weights))


def assert_lane(batch, k, alone):
    assert (batch.status[k], batch.steps[k]) == (alone.status, alone.steps)
    np.testing.assert_allclose(batch.x[k], alone.x, atol=1e-9)
    np.testing.assert_allclose(batch.value[k], alone.value, rtol=1e-12)


def test_lanes_that_share_a_matrix_get_their_own_answer_and_status():
    lams = np.array([1e-3, 1.0, 1e3, -1.0, 1.0, 1.0, 1.0, 1.0])
    folds = 1.0 * (np.arange(60) % 8 != np.arange(8)[:, None])
    labels = np.tile(B, (8, 1))
    labels[1] *= -1
    labels[4, 0], labels[5, 0], labels[6], folds[7, 0] = np.nan, 0.5, 1.0, -1.0
    batch = jax.vmap(fit, (None, 0, 0, 0))(A, labels, lams, folds)
    for k in range(3):
        assert_lane(batch, k, fit(A, labels[k], lams[k], folds[k]))
    assert batch.status.tolist() == [mp.Status.SUCCESS] * 3 + [mp.Status.INVALID_INPUT] * 5
    assert np.isfinite(batch.x).all() and np.isinf(batch.gap[3:]).all()
    assert "'INVALID_INPUT': 5" in repr(batch)


def test_whole_data_sets_with_failing_lanes():
    cases = list(hard_cases("logistic", 60, 8))
    matrices, labels = (np.stack([case[k] for case in cases]) for k in (1, 2))
    matrices[0, 3, 3], matrices[1, 0, 0] = np.nan, np.inf
    batch = jax.vmap(fit, (0, 0, None, None))(matrices, labels, 1.0, np.ones(60))
    assert batch.status[:2].tolist() == [mp.Status.INVALID_INPUT] * 2
    for k in range(2, len(cases)):
        assert_lane(batch, k, fit(matrices[k], labels[k], 1.0, np.ones(60)))


def test_a_shared_matrix_is_not_copied_for_each_lane():
    n, d, lanes = 20_000, 200, 32
    sweep = jax.vmap(lambda A, b, lam: mp.solve(mp.logistic(A, b, lam)).x, (None, None, 0))
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((n, d), (n,), (lanes,)))
    memory = jax.jit(sweep).lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert memory < 8 * (n * d + lanes * 40 * (n + d))


def test_a_path_gives_each_lams_answer_in_the_order_asked():
    lams = [1.0, 1e-3, 30.0, 0.1]
    path = mp.solve_path(mp.logistic(A, B, 1.0, intercept=True), lams)
    for k, lam in enumerate(lams):
        alone = fit(A, B, lam, np.ones(60))
        assert abs(path.value[k] - alone.value) <= max(path.gap[k], alone.gap) + 1e-13


@pytest.mark.parametrize("lams", [[1.0, 0.0], [], [[1.0]], [np.nan]])
def test_a_path_refuses_bad_lams(lams):
    with pytest.raises(ValueError, match="lams"):
        mp.solve_path(mp.logistic(A, B, 1.0), lams)
