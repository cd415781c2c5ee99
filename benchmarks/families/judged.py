"""Solves one problem at a time, and holds it against a point from a solver that is not ours.

Only the judge's point is used, never its value or its status. Both points are valued here, in
float64, and an infeasible one is worth infinity. So a poor judge can miss a fault, but cannot
invent one.

An answer is wrong if its excess over the judge's is more than rounding and a share of the optimal
value: ``SLACK * rtol`` for STATIONARY, and ``sqrt(rtol)`` for SUCCESS, whose gap is checked too.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import pickle
import warnings
import zlib
from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np

import mirror_polyak_jax as mp
from families.tables import FORMS
from families.verdicts import FALSE_GAP, RIGHT, RTOL, SLACK, Outcome, verdict

# Several times what a sound solve takes. With the default of 10,000, failures take all the time.
NEWTON_STEPS, KINK_STEPS = 300, 2000
GIVING_UP = (mp.Status.MAX_STEPS, mp.Status.PRECISION_LIMIT, mp.Status.NON_FINITE)


@dataclasses.dataclass
class Case:
    """A problem. Its numbers are rounded to float32, so that one judge serves both precisions."""

    label: str

    def __post_init__(self):
        for name, value in vars(self).items():
            if isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f":
                setattr(self, name, np.asarray(value, np.float32).astype(float))

    def solve(self, dtype):
        raise NotImplementedError

    def candidates(self):
        """Points from the judge, of which the best counts. None if there is no minimum."""
        raise NotImplementedError

    def value(self, point):
        raise NotImplementedError

    def rounding(self, point, eps):
        """What the documentation allows rounding to do to the value."""
        raise NotImplementedError

    def point(self, solution):
        return np.asarray(solution.x, float)

    def is_feasible(self, point, eps):
        return True

    def scale(self, least):
        """What an error is a share of. The optimal value will not do where it may be 0."""
        return abs(least)

    def constant(self):
        """What ``value`` leaves out of the objective."""
        return 0.0


def clarabel(objective, constraints=()):
    """Leaves its point in the variables, and says whether it found one."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    # Shorter steps get it through most of its breakdowns on exponential cones.
    for tolerance, step in [(1e-12, 0.99), (1e-11, 0.8), (1e-10, 0.5), (1e-8, 0.7)]:
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
            warnings.simplefilter("ignore")  # An inaccurate point is still a fair competitor.
            problem.solve(cp.CLARABEL, max_step_fraction=step, **options)
        if problem.variables()[0].value is not None:
            return True
    return False


source = functools.cache(inspect.getsource)


def judges_point(case, cache=None):
    def find():
        candidates = case.candidates()
        if candidates is None:
            return None
        feasible = [p for p in candidates if case.is_feasible(p, np.finfo(float).eps)]
        return min(feasible, key=lambda p: np.nan_to_num(case.value(p), nan=np.inf))

    if cache is None:
        return find()
    key = pickle.dumps((source(type(case)), source(clarabel), vars(case)))
    file = cache / f"{hashlib.sha256(key).hexdigest()[:24]}.npy"
    with contextlib.suppress(OSError, ValueError, EOFError):  # Missing, or cut short.
        return np.load(file)
    if (point := find()) is not None:
        np.save(file, point)
    return point


def judge(case, solution, dtype, best):
    status, gap = mp.Status(int(solution.status)), float(solution.gap)
    details = f"{case.label}: {status.name} in {int(solution.steps)} steps, gap {gap:.3g}"
    if best is None:
        name = RIGHT if status in GIVING_UP else verdict(status, False, True)
        return Outcome(FALSE_GAP if gap < np.inf else name, f"{details}, with no minimum")

    point, eps = case.point(solution), float(np.finfo(dtype).eps)
    sound = np.isfinite(point).all() and case.is_feasible(point, eps)
    value, least = case.value(point) if sound else np.inf, case.value(best)
    excess, scale = value - least, case.scale(least)
    rounding = case.rounding(best, np.finfo(float).eps) + 8 * eps * case.constant()
    rounding += case.rounding(point, eps) if np.isfinite(value) else 0
    share = SLACK * RTOL[dtype] if status == mp.Status.STATIONARY else RTOL[dtype] ** 0.5
    # Rounding is taken at the judge's point here, or a wild answer would excuse itself.
    allowed = share * scale + case.rounding(best, eps)
    return Outcome(
        verdict(status, not excess <= gap + rounding, not excess <= allowed),
        f"{details}, value {value:.10g}, judge's {least:.10g}, excess {excess:.3g}",
        bool(-excess > 1e-6 * scale + rounding),
    )


@dataclasses.dataclass(frozen=True)
class Judged:
    """``draw(rng, shape, form)`` gives a case. Shapes take turns, and so do forms."""

    name: str
    draw: Callable
    shapes: int = 1

    def case(self, index, seed=1):
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode()), index])
        turn, shape = divmod(index, self.shapes)
        return self.draw(rng, shape, FORMS[turn % len(FORMS)])

    def outcome(self, index, dtype, seed=1, cache=None):
        case = self.case(index, seed)
        with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
            warnings.simplefilter("ignore", mp.ConvergenceWarning)
            solution = jax.device_get(case.solve(dtype))
        assert solution.x.dtype == dtype
        with np.errstate(all="ignore"):
            return judge(case, solution, dtype, judges_point(case, cache))

    def outcomes(self, dtype, count, seed, cache=None):
        return (self.outcome(index, dtype, seed, cache) for index in range(count))
