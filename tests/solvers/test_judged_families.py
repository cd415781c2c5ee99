"""A slice of each judged family in ``benchmarks/reliability.py``, and checks on the judging."""

import types

import numpy as np
import pytest
from helpers import benchmark, in_turn

import mirror_polyak_jax as mp

FAMILIES = benchmark("reliability").JUDGED
judged, verdicts = benchmark("families.judged"), benchmark("families.verdicts")
CASES = 9


@in_turn("name", cases=FAMILIES)
def test_no_false_gap_no_wrong_answer_and_no_needless_failure(name, dtype):
    family = FAMILIES[name]
    # These all have the family's first shape, so they compile once.
    indices = range(0, CASES * family.shapes, family.shapes)
    outcomes = {index: family.outcome(index, dtype.name) for index in indices}
    faults = [
        f"case {index} | {outcome.verdict} | {outcome.details}"
        for index, outcome in outcomes.items()
        if verdicts.is_fault(outcome.verdict, dtype.name)
    ]
    assert not faults, "\n".join(faults)
    assert any(outcome.verdict == "right" for outcome in outcomes.values())
    assert sum(outcome.judge_lost for outcome in outcomes.values()) <= 1


def verdict_on(case, x, status, gap):
    solution = types.SimpleNamespace(x=x, status=mp.Status[status], gap=gap, steps=1)
    return judged.judge(case, solution, "float64", judged.judges_point(case)).verdict


@pytest.mark.parametrize(
    ("x", "status", "gap", "expected"),
    [
        ([1, 0], "SUCCESS", 0, "right"),
        ([1, 0], "STATIONARY", np.inf, "right"),
        ([1, 0], "MAX_STEPS", np.inf, "MAX_STEPS"),
        ([1.01, 0], "STATIONARY", np.inf, "wrong STATIONARY"),
        ([1.01, 0], "PRECISION_LIMIT", 0.9e-4, "false gap"),
        ([1.01, 0], "PRECISION_LIMIT", 1.1e-4, "PRECISION_LIMIT"),
        ([2, 0], "SUCCESS", 1.1, "wrong SUCCESS"),
        ([1, -1], "SUCCESS", 0, "false gap"),
        ([np.nan, 0], "STATIONARY", np.inf, "wrong STATIONARY"),
    ],
)
def test_planted_faults_are_found(x, status, gap, expected):
    LeastSquares = benchmark("families.smooth").LeastSquares
    case = LeastSquares("", np.eye(2), np.array([1.0, -1.0]), np.zeros(2), nonnegative=True)
    assert verdict_on(case, np.array(x), status, gap) == expected


def test_without_a_minimum_only_giving_up_is_right():
    case = benchmark("families.cones").GraphicalLasso("", np.diag([1.0, -1.0]), np.zeros((2, 2)))
    assert verdict_on(case, np.eye(2), "NON_FINITE", np.inf) == "right"
    assert verdict_on(case, np.eye(2), "STATIONARY", np.inf) == "wrong STATIONARY"
    assert verdict_on(case, np.eye(2), "MAX_STEPS", 1e9) == "false gap"
