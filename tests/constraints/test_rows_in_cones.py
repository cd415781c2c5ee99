"""The interior-point loop on rows that lie in second-order and semidefinite cones."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import slow

import mirror_polyak_jax as mp
from mirror_polyak_jax.interior.product import Block, Blocks
from mirror_polyak_jax.interior.second_order import SecondOrder
from mirror_polyak_jax.interior.semidefinite import Semidefinite
from mirror_polyak_jax.problems.constrained.problem import Constrained
from mirror_polyak_jax.problems.constrained.rows import Rows
from mirror_polyak_jax.problems.objective import Objective, trace_objective

pytestmark = pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
SIZE = 7


def solve(kind, cost, A, b, total, dtype):
    """Least ``cost @ x`` in a box, with ``A @ x + b`` in the cones and ``sum(x) >= total``."""
    x0, box = jnp.zeros(SIZE, dtype), mp.Euclidean(constraint=mp.Box(-3.0, 3.0))
    plain, conic = mp.Constraint(jnp.sum, lower=total), mp.Constraint(lambda x: A @ x + b, lower=0)
    rows = Rows([plain, conic], x0, {})._replace(cones=Blocks([Block(kind, 1, b.shape)]))
    objective = Objective(trace_objective("cost", lambda x: cost @ x, x0, ()), x0, [box])
    return mp.solve(Constrained.from_rows(objective, rows))


def generated(kind, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    if kind is SecondOrder:
        A, b = rng.normal(size=(5, 4, SIZE)), rng.normal(size=(5, 4))
        b[:, 0] = np.linalg.norm(b[:, 1:], axis=1) + rng.random(5)
        cones = [cp.SOC(a[0] @ x + c[0], a[1:] @ x + c[1:]) for a, c in zip(A, b, strict=True)]
    else:
        A, b = rng.normal(size=(2, 4, 4, SIZE)), np.stack([np.eye(4)] * 2)
        A += A.swapaxes(1, 2)
        cones = [sum(x[k] * a[..., k] for k in range(SIZE)) + np.eye(4) >> 0 for a in A]
    return rng.normal(size=SIZE), A, b, x, [*cones, cp.abs(x) <= 3]


@pytest.mark.parametrize("kind", [slow(SecondOrder), slow(Semidefinite)])
def test_the_value_is_clarabels_and_a_conflict_is_proved(kind, dtype):
    for seed in range(8):
        cost, A, b, x, cones = generated(kind, seed)
        best = cp.Problem(cp.Minimize(cost @ x), [*cones, cp.sum(x) >= -0.1]).solve("CLARABEL")
        found = solve(kind, cost, A, b, -0.1, dtype)
        assert found.success and found.steps < 25, (seed, found)
        assert abs(found.value - best) <= found.gap + 1e-7, (seed, found)
        most = cp.Problem(cp.Maximize(cp.sum(x)), cones).solve("CLARABEL")
        assert solve(kind, cost, A, b, most + 0.1, dtype).status == mp.Status.INFEASIBLE, seed
