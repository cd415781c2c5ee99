"""Small, well scaled problems with one smooth row that curves, from near and far starts.

The row's side is a ``margin`` above its least value, so that the feasible set may be tiny. Clarabel
is the judge.
"""

import dataclasses
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import mirror_polyak_jax as mp
from families.judged import clarabel
from families.verdicts import RTOL, SLACK, WRONG_INFEASIBLE, Outcome, verdict

SIZE, TERMS = 6, 16
# Of the residuals, in JAX and in CVXPY.
ROWS = {
    "squares": (lambda r: r @ r, cp.sum_squares),
    "logsumexp": (jax.nn.logsumexp, cp.log_sum_exp),
    "softplus": (lambda r: jnp.sum(jax.nn.softplus(r)), lambda r: cp.sum(cp.logistic(r))),
    "fourth powers": (lambda r: jnp.sum(r**4), lambda r: cp.sum(r**4)),
    "exponentials": (lambda r: jnp.sum(jnp.exp(r)), lambda r: cp.sum(cp.exp(r))),
    "a smoothed norm": (lambda r: jnp.sqrt(1 + r @ r), lambda r: cp.norm(cp.hstack([1, r]))),
}


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0))
def solve(row, case):
    B, c, q, weight, side, x0 = case
    rule = mp.Constraint(lambda x: ROWS[row][0](B @ x - c), upper=side)
    return mp.minimize(lambda x: q @ x + weight * x @ x / 2, x0, constraints=rule, max_steps=500)


@functools.cache
def draw(row, index, seed):
    """The case, its optimal value, and its multiplier."""
    rng, x = np.random.default_rng([seed, index]), cp.Variable(SIZE)
    B, c = rng.normal(size=(TERMS // 2, SIZE)), rng.normal(size=TERMS)
    B, q, weight = np.r_[B, -B], 2 * rng.normal(size=SIZE), float(index % 2)
    value = ROWS[row][1](B @ x - c)
    assert clarabel(value, [])
    side = value.value + 10 ** rng.uniform(-2, 1) * max(1, abs(value.value) / 10)
    x.value = None
    rule, objective = value <= side, q @ x + weight * cp.sum_squares(x) / 2
    assert clarabel(objective, [rule])
    far = rng.choice([0, 1, 3] if row == "exponentials" else [0, 1, 10, 100, 1000])
    case = B, c, q, weight, side, far * rng.normal(size=SIZE)
    return case, objective.value, float(np.squeeze(rule.dual_value))


@dataclasses.dataclass(frozen=True)
class Curved:
    row: str

    def outcomes(self, dtype, count, seed, cache=None):
        drawn = [draw(self.row, index, seed) for index in range(count)]
        cases = jax.tree.map(lambda *parts: np.array(parts, dtype), *(d[0] for d in drawn))
        found = jax.device_get(solve(self.row, cases))
        for k, ((_, _, q, weight, side, _), best, y) in enumerate(drawn):
            status, x = mp.Status(int(found.status[k])), found.x[k].astype(float)
            excess = q @ x + weight * x @ x / 2 - best
            # The rounding of the row, and the judge's own error.
            noise = (16 * np.finfo(dtype).eps + 1e-8) * (abs(q) @ abs(x) + y * (abs(side) + 1))
            wrong = abs(excess) > SLACK * RTOL[dtype] * abs(best) + noise + RTOL[dtype] * y
            name = verdict(status, excess > found.gap[k] + noise, wrong)
            details = f"{status.name} in {found.steps[k]} steps, excess {excess:.3g}"
            yield Outcome(WRONG_INFEASIBLE if status == mp.Status.INFEASIBLE else name, details)


FAMILIES = {f"a row of {row}": Curved(row) for row in ROWS}
