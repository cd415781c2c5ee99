"""What a solve can be found guilty of."""

from typing import NamedTuple

import mirror_polyak_jax as mp

RTOL = {"float32": 1e-5, "float64": 1e-8}
SLACK = 10
RIGHT, FALSE_GAP = "right", "false gap"
WRONG_STATIONARY, WRONG_SUCCESS = "wrong STATIONARY", "wrong SUCCESS"
WRONG_INFEASIBLE = "wrong INFEASIBLE"


class Outcome(NamedTuple):
    """``judge_lost`` says that the judge's point was the worse one, so that it proved little."""

    verdict: str
    details: str
    judge_lost: bool = False


def verdict(status, false_gap, wrong):
    """One of the names above, or that of the status with which the solve gave up."""
    if false_gap:
        return FALSE_GAP
    if status == mp.Status.SUCCESS:
        return WRONG_SUCCESS if wrong else RIGHT
    if status == mp.Status.STATIONARY:
        return WRONG_STATIONARY if wrong else RIGHT
    return status.name


def is_fault(name, dtype):
    """Raw data may need more digits than float32 has, and it is no fault to say so."""
    return name != RIGHT and (name, dtype) != ("PRECISION_LIMIT", "float32")
