"""Small problems that are moved, rescaled or started badly, to test what a status claims.

Clarabel or HiGHS solves each problem in its plain form, in variables ``z``. We get it in
``x = t + d z``, with its rows and its objective in other units, and with one more variable ``e``
that is unrelated or has a huge cost. Some are then made infeasible or unbounded, and must not
converge.

A converged answer is wrong if its value is off by more than ``SLACK * rtol`` of the value and the
rounding of the data that we were given, or if a row is missed by more than that.
"""

import dataclasses
import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp
from families.judged import clarabel
from families.verdicts import RIGHT, RTOL, SLACK, WRONG_INFEASIBLE, Outcome, verdict

BATCH, SIZE, ROWS, FEW = 120, 6, 10, 4
CHANGES = ["none", "shift", "variable", "row", "cost", "weight", "unrelated", "far", "corner"]
CHANGES += ["objective", "zero", "parallel", "infeasible", "unbounded", "shift"]
# Roundings of the data's terms that a value or a row may be off by.
ROUNDINGS = 16
# The weight of each norm. Together they outgrow ``q'z``.
KINKED = {"piecewise linear": {1: 3.0, np.inf: 5.0}, "norm": {2: 15.0}}


class Case(NamedTuple):
    """The objective is ``unit * plain(z) + cost * e + weight * (e - aim)^2``.

    ``plain`` is ``q'z + |B z - c|^2 / 2``, and for a smooth one also a sum of softplus terms.
    A kinked one has norms of ``B z - c`` in place of its square. The rows are ``A x <= upper``, of
    which the first is an equality, and ``|z| <= radius``, squared or as a kink.
    ``x`` ends with ``e``.
    """

    B: np.ndarray
    c: np.ndarray
    q: np.ndarray
    t: np.ndarray
    d: np.ndarray
    unit: float
    cost: float
    weight: float
    aim: float
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radius: float
    least: np.ndarray
    most: np.ndarray
    x0: np.ndarray

    def z(self, x):
        return (x[:-1] - self.t) / self.d

    def value(self, x, kind, xp=np):
        z, e = self.z(x), x[-1]
        r = self.B @ z - self.c
        plain = self.q @ z + r @ r / 2 + (xp.sum(xp.logaddexp(0, r)) if kind == "smooth" else 0)
        if kind in KINKED:
            plain = self.q @ z + sum(w * xp.linalg.norm(r, p) for p, w in KINKED[kind].items())
        return self.unit * plain + self.cost * e + self.weight * (e - self.aim) ** 2

    def expanded(self):
        """``P`` and ``q``, as ``quadratic_program`` takes them."""
        B, P = self.B / self.d, np.zeros((SIZE + 1, SIZE + 1))
        P[:-1, :-1], P[-1, -1] = self.unit * B.T @ B, 2 * self.weight
        q = self.unit * (self.q / self.d - B.T @ (self.c + B @ self.t))
        return P, np.append(q, self.cost - 2 * self.weight * self.aim)


class Truth(NamedTuple):
    """``x`` is None if there is no solution. ``y`` has the sizes of the multipliers."""

    change: str
    x: np.ndarray | None
    y: np.ndarray
    ball: float


@functools.partial(jax.jit, static_argnums=(0, 1))
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def solve(kind, setting, case, expanded):
    if kind in ("linear", "quadratic"):
        P, q = expanded
        rows = (
            a[: FEW if setting == "few rows" else ROWS] for a in (case.A, case.lower, case.upper)
        )
        bounds = case.least, case.most
        problem = mp.quadratic_program(P if kind == "quadratic" else None, q, *rows, bounds=bounds)
        return mp.solve(problem, max_steps=500)
    rows = [mp.Constraint(case.A, lower=case.lower, upper=case.upper)]
    if setting == "curved rows":
        rows.append(mp.Constraint(lambda x: jnp.sum(case.z(x) ** 2), upper=case.radius**2))
    if setting == "kinked rows":
        rows.append(mp.Constraint(lambda x: jnp.linalg.norm(case.z(x)), upper=case.radius))
    return mp.minimize(
        lambda x: case.value(x, kind, jnp),
        case.x0,
        mirror=mp.Euclidean(constraint=mp.Box(case.least, case.most))
        if setting != "nothing"
        else None,
        constraints=rows if "rows" in setting else None,
        max_steps=500,
    )


def plain_solution(kind, setting, B, c, q, A, upper, radius, least, most):
    """The judge's point, and the sizes of its multipliers."""
    z = cp.Variable(SIZE)
    objective = q @ z + cp.sum_squares(B @ z - c) / 2
    objective += cp.sum(cp.logistic(B @ z - c)) if kind == "smooth" else 0
    if kind in KINKED:
        objective = q @ z + sum(w * cp.norm(B @ z - c, p) for p, w in KINKED[kind].items())
    rows = [A[:1] @ z == upper[:1], A[1:] @ z <= upper[1:]] if "rows" in setting else []
    ball = [cp.norm(z) <= radius] if setting in ("curved rows", "kinked rows") else []
    box = [z[k] >= least[k] for k in np.flatnonzero(least > -np.inf)]
    box += [z[k] <= most[k] for k in np.flatnonzero(most < np.inf)]
    if kind == "piecewise linear":  # On nearly parallel rows, Clarabel's value may be off by 1e-4.
        with np.errstate(invalid="ignore"):
            cp.Problem(cp.Minimize(objective), rows + box).solve(cp.HIGHS)
    else:
        assert clarabel(objective, rows + ball + box)
    y = np.abs(np.concatenate([row.dual_value for row in rows])) if rows else np.zeros(ROWS)
    return np.clip(z.value, least, most), y, float(ball[0].dual_value) if ball else 0.0


def draw(rng, dtype, kind, setting, change):
    has_rows, has_set = "rows" in setting, setting != "nothing"
    possible = {"row": has_rows, "parallel": has_rows, "infeasible": has_rows}
    possible |= {"cost": has_set, "corner": has_set, "weight": kind != "linear"}
    change = change if possible.get(change, True) else "none"
    large = 10 ** rng.uniform(2, 9)
    either = large ** rng.choice([-1, 1])

    inside, A = rng.uniform(-0.5, 0.5, SIZE), rng.normal(size=(ROWS, SIZE))
    upper, radius = A @ inside + np.r_[0, rng.uniform(0.1, 1, ROWS - 1)], 1.5
    if setting == "few rows":  # Then Newton's system is solved in the rows.
        A[FEW:], upper[FEW:] = 0, 1
    B, c = rng.normal(size=(2 * SIZE, SIZE)) / 2, 2 * rng.normal(size=2 * SIZE)
    q = rng.normal(size=SIZE)
    if kind == "linear":  # A combination of the rows, so that free variables are held too.
        B, c, q = 0 * B, 0 * c, -rng.uniform(size=ROWS) @ A
    sides = rng.integers(1 if change == "corner" else 0, 3) if has_set else 0
    least, most = np.full(SIZE, -1 if sides else -np.inf), np.full(SIZE, [np.inf, 1][sides // 2])
    if setting == "few rows" and sides:  # Or else the solution would be far from unique.
        q += rng.uniform(size=SIZE)
    if change == "zero" and kind != "smooth":
        # Either a perfect fit, or all the rows meet at the origin.
        c, q, upper = (c, q, 0 * upper) if kind == "linear" else (B @ inside, 0 * q, upper)
    if change == "parallel":
        A[2] = -A[1] + 10 ** rng.uniform(-4, -1) * rng.normal(size=SIZE)
        upper[1:3] = A[1:3] @ inside
        q = q if kind != "linear" else -rng.uniform(size=ROWS) @ A
    z, y, ball = plain_solution(kind, setting, B, c, q, A, upper, radius, least, most)
    # A perfect fit is known exactly. Clarabel stops 1e-8 short of the tip of a cone.
    z = inside if change == "zero" and kind in KINKED else z

    t, d, units, unit = np.zeros(SIZE), np.ones(SIZE), np.ones(ROWS), 1.0
    cost, weight, aim, ends, column = 0.0, float(kind != "linear"), 0.5, [0.0, 1.0], np.zeros(ROWS)
    z0 = rng.normal(size=SIZE)
    # A problem with no solution gets one of the other changes too.
    also = rng.choice(CHANGES[:8]) if change in ("infeasible", "unbounded") else change
    if also == "shift":
        t += 10 ** rng.uniform(1, 9 if dtype == "float64" else 3) * rng.choice([1, -1, 0.3], SIZE)
        z0 -= t * (rng.uniform() < 0.5)
    elif also == "variable":
        d[rng.integers(SIZE)] = either
    elif also == "row":
        units[rng.integers(ROWS)] = either
    elif also == "cost" and has_set:  # An exact penalty on a slack.
        cost, weight, aim, column[1:] = large * (1 + y.sum()), 0.0, 0.0, -float(change == also)
        ends[1] = np.inf if sides < 2 else 1.0
    elif also == "weight" and kind != "linear":
        weight = large
    elif also == "unrelated":
        weight, aim, ends = weight / large**2, large, [large, 2 * large]
        cost = 1 / large if has_set else 0.0
    elif also == "far":
        z0 *= 10 ** rng.uniform(1, 6)
    elif also == "corner":
        z0 = np.where(rng.uniform(size=SIZE) < 0.5, least, np.minimum(most, 1))
    elif also == "objective":
        unit, weight = either, weight * either
    if change == "infeasible":
        mix = rng.uniform(0.5, 1.5, 2).round(1)
        A[3], upper[3] = -mix @ A[1:3], -mix @ upper[1:3] - rng.uniform(0.3, 1)
    if change == "unbounded":
        cost, weight, aim, ends, unit = -1.0, 0.0, 0.0, [0.0, np.inf], large

    A = np.c_[A / d, column] * units[:, None]
    upper = units * upper + A[:, :-1] @ t
    box = np.append(t + d * least, ends[0]), np.append(t + d * most, ends[1])
    lower, x0 = np.r_[upper[0], np.full(ROWS - 1, -np.inf)], np.append(t + d * z0, ends[0])
    case = Case(B, c, q, t, d, unit, cost, weight, aim, A, lower, upper, radius, *box, x0)
    x = None if change in ("infeasible", "unbounded") else np.append(t + d * z, aim)
    label = change if also == change else f"{change}, {also}"
    return case, Truth(label, x, unit * y / units, unit * ball)


def rounding(case, truth, kind, dtype):
    """What rounding the data does to the optimal value, and to each row."""
    eps, x, z = ROUNDINGS * np.finfo(dtype).eps, np.abs(truth.x), case.z(truth.x)
    x = x if np.max(np.abs(z)) > 1e-6 else x + 1  # At the origin, a variable has the size 1.
    rows, size = np.abs(case.A) @ x + np.abs(case.upper), (x[:-1] + np.abs(case.t)) / case.d
    r, B = np.abs(case.B @ z - case.c) + (kind == "smooth"), np.abs(case.B)
    r = 0 * r + sum(KINKED[kind].values()) if kind in KINKED else r
    terms = (np.abs(case.q) + r @ B) @ size + r @ np.abs(case.c)
    terms += eps * np.sum((B @ size + np.abs(case.c)) ** 2)
    terms = case.unit * terms + abs(case.cost) * x[-1] + eps * case.weight * x[-1] ** 2
    return eps * (terms + truth.y @ rows + truth.ball * np.linalg.norm(size)), eps * rows


def judge(case, truth, solution, kind, setting, dtype):
    status, x = mp.Status(int(solution.status)), np.asarray(solution.x, float)
    gap, infeasible = float(solution.gap), truth.change.startswith("infeasible")
    details = f"{truth.change}: {status.name} in {solution.steps} steps, gap {gap:.3g}"
    if status == mp.Status.INFEASIBLE:
        return Outcome(RIGHT if infeasible else WRONG_INFEASIBLE, details)
    if truth.x is None:
        name = verdict(status, False, True)
        return Outcome(name if infeasible or solution.converged else RIGHT, details)

    excess = case.value(x, kind) - case.value(truth.x, kind)
    noise, row_noise = rounding(case, truth, kind, dtype)
    if kind == "quadratic":  # Expanding the square has rounded the data once more.
        P, q = map(np.abs, case.expanded())
        slopes = ROUNDINGS * np.finfo(dtype).eps * (P @ np.abs(x) + q)
        noise += slopes @ np.abs(x - truth.x)
    noise += 1e-9 * case.unit  # The judge's own error.
    rows = case.A @ x
    misses = np.abs(rows - np.clip(rows, case.lower, case.upper)) * ("rows" in setting)
    plainly = SLACK * RTOL[dtype] * np.minimum(np.abs(case.A[:, :-1]) @ case.d, 1)
    allowed = SLACK * RTOL[dtype] * abs(float(solution.value)) + noise
    # A row may be missed by rtol, and the value may gain by that.
    wrong = not (
        -allowed - truth.y @ plainly / SLACK <= excess <= allowed
        and np.all(misses <= row_noise + plainly)
    )
    details += f", tolerance {solution.tolerance:.3g}, excess {excess:.3g}, allowed {allowed:.3g}"
    return Outcome(verdict(status, excess > gap + noise, wrong), details)


@dataclasses.dataclass(frozen=True)
class Claims:
    """The changes take turns."""

    kind: str
    setting: str

    def drawn(self, dtype, index, seed):
        change = CHANGES[index % len(CHANGES)]
        return draw(np.random.default_rng([seed, index]), dtype, self.kind, self.setting, change)

    def outcomes(self, dtype, count, seed, cache=None):
        for done in range(0, count, BATCH):
            pairs = [self.drawn(dtype, k, seed) for k in range(done, min(done + BATCH, count))]
            inputs = [(case, case.expanded()) for case, _ in pairs]
            inputs = jax.tree.map(lambda *parts: np.array(parts, dtype), *inputs)
            solutions = jax.device_get(solve(self.kind, self.setting, *inputs))
            for k, (case, truth) in enumerate(pairs):
                solution = jax.tree.map(lambda a, k=k: a[k], solutions)
                yield judge(case, truth, solution, self.kind, self.setting, dtype)


FAMILIES = {
    f"moved {kind} objective, {setting}": Claims(kind, setting)
    for kind, setting in [
        ("linear", "rows"),
        ("linear", "few rows"),
        ("quadratic", "rows"),
        ("squares", "rows"),
        ("smooth", "rows"),
        ("squares", "curved rows"),
        ("squares", "a box"),
        ("smooth", "a box"),
        ("squares", "nothing"),
        ("smooth", "nothing"),
        ("piecewise linear", "rows"),
        ("piecewise linear", "nothing"),
        ("norm", "a box"),
        ("norm", "nothing"),
        ("squares", "kinked rows"),
    ]
}
