"""The bound of each of the paper's four theorems holds at every step."""

import runpy

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT

import mirror_polyak_jax as mp

PROBLEMS = runpy.run_path(str(ROOT / "benchmarks" / "table1_problems.py"))["PROBLEMS"]


def check(rate):
    assert rate.error[0] > 1e-3
    assert np.all(rate.error <= rate.bound)
    # The bounds are worst cases: they alone would let a method that barely moves pass.
    assert rate.error[-1] < rate.error[0] / 20


@pytest.mark.parametrize("problem", PROBLEMS)
def test_bound_holds_at_every_step(problem):
    check(problem(1000))


@pytest.mark.slow
@pytest.mark.parametrize("problem", PROBLEMS[2:])
def test_lipschitz_bounds_hold_for_the_sequential_projection(problem):
    check(problem(1000, seed=1, projection="sequential"))


@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
def test_the_step_size_on_a_lipschitz_function():
    """It is at least ``(f - f*) / (2 G^2)``. Here ``G`` is 1, by Pinsker's inequality."""
    rng = np.random.default_rng(0)
    A, best = rng.choice([-1.0, 1.0], (60, 50)), rng.dirichlet(np.full(50, 0.5))
    history = mp.minimize(
        lambda x: jnp.max(jnp.abs(A @ (x - best))),
        np.full(50, 1 / 50),
        f_min=0.0,
        mirror=mp.Entropy(constraint=mp.Simplex()),
        method=mp.MirrorPolyak(),
        max_steps=200,
        history=True,
    ).history
    assert np.all(history.stepsize[:200] >= history.value[:200] / 2) and history.value[199] > 0
