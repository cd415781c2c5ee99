"""The bound of each of the paper's four theorems holds at every step."""

import runpy

import numpy as np
import pytest
from helpers import ROOT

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
