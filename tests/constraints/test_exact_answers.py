"""The polish leaves x a few roundings from the solution, which NumPy finds from the active set."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirror_polyak_jax as mp

SIZE, ROWS, ACTIVE = 6, 10, 4


def planted(lanes, angle=1.0, shift=0.0):
    """``(h, u, G)`` and ``x``, which is nearest to ``u`` with ``G x <= h``. Few ties are close."""
    rng = np.random.default_rng(0)
    G, x = rng.normal(size=(lanes, ROWS, SIZE)), shift + rng.normal(size=(lanes, SIZE))
    G[:, 1], G[:, 3] = angle * G[:, 1] + G[:, 0], angle * G[:, 3] - G[:, 2]
    room, y = 10 ** rng.uniform(-3 * angle * (shift == 0), 0, (2, lanes, ROWS))
    room[:, :ACTIVE], y[:, ACTIVE:] = 0, 0
    return (np.einsum("kij,kj->ki", G, x) + room, x + np.einsum("kij,ki->kj", G, y), G), x


def nearest(h, u, G):
    solution = mp.solve(mp.quadratic_program(np.ones(SIZE), -u, G, upper=h))
    return solution.x, solution


def test_x_is_right_to_a_hundred_roundings(dtype):
    data, x = planted(100)
    found, solution = jax.vmap(nearest)(*data)
    assert solution.success.all()
    errors = np.abs(found - x).max(1) / np.abs(x).max(1)
    assert np.quantile(errors, 0.97) <= 100 * np.finfo(dtype).eps


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "shift"), [(1.0, 0.0), (1.0, 100.0), (0.02, 0.0)])
def test_the_derivative_is_that_of_the_active_rows(angle, shift, dtype):
    data, _ = planted(100, angle, shift)
    found, solution = jax.vmap(jax.jacfwd(nearest, has_aux=True))(*data)
    right = np.pad(np.linalg.pinv(data[2][:, :ACTIVE]), [(0, 0), (0, 0), (0, ROWS - ACTIVE)])
    errors = np.abs(found - right).max((1, 2)) / np.abs(right).max((1, 2))
    assert solution.converged.all() and np.isfinite(errors).all()
    assert np.sum(errors > 0.01) <= (dtype == "float32")


@pytest.mark.slow
def test_a_row_that_lies_almost_along_an_active_bound_has_a_derivative(float32):
    def first(h):
        problem = mp.quadratic_program(
            np.ones(2), jnp.array([0.0, -4]), [[0.002, 1.0]], upper=h, bounds=(-1, 1)
        )
        return mp.solve(problem).x[0]

    value, slope = jax.value_and_grad(first)(-1.001)
    assert value == pytest.approx(-0.5, abs=1e-3) and slope == pytest.approx(500, rel=1e-3)
