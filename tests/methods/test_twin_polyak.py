import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirror_polyak_jax as mp


def test_a_lower_bound_gives_a_gap_and_statuses_are_truthful():
    @jax.jit
    def run(f_min, flat, edge):
        def fun(params):
            squared = sum(jnp.sum((x - 1) ** 2) for x in params.values())
            return jnp.where(squared > edge, jnp.nan, jnp.maximum(squared, flat) + 5)

        x0, method = {"a": jnp.zeros(2), "b": jnp.zeros(())}, mp.TwinPolyak(jax.random.PRNGKey(0))
        return mp.minimize(fun, x0, method=method, f_min=f_min, rtol=1e-3, max_steps=5000)

    tight, loose = run(5.0, 0.0, np.inf), run(4.0, 0.0, np.inf)
    assert tight.success and np.allclose(tight.x["a"], 1, atol=0.1)
    assert not loose.success and loose.gap == loose.value - 4 and loose.value < 5.01
    assert run(9.0, 0.0, np.inf).status == mp.Status.F_MIN_TOO_HIGH
    assert run(4.0, 99.0, np.inf).status == mp.Status.ZERO_GRADIENT
    outside = run(4.0, 0.0, 3.001)  # Only x0 is inside the domain.
    assert outside.status == mp.Status.NON_FINITE and outside.value == 8


@pytest.mark.parametrize(
    "options",
    [
        {"mirror": mp.Entropy()},
        {"mirror": mp.Euclidean(constraint=mp.Simplex())},
        {"penalty": mp.L1(1.0)},
    ],
)
def test_other_geometries_are_refused(options):
    with pytest.raises(ValueError, match="TwinPolyak needs a Euclidean map"):
        mp.minimize(jnp.sum, np.ones(2), method=mp.TwinPolyak(jax.random.key(0)), **options)


def test_it_takes_exactly_one_key():
    with pytest.raises(TypeError, match="key must be a key"):
        mp.TwinPolyak(0)
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        with pytest.raises(ValueError, match="key must be one key"):
            mp.TwinPolyak(jax.random.split(key))
