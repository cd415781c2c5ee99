"""No method can make a gap false, whatever it proposes or reports. CVXPY knows the optimum."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mirror_polyak_jax as mp
from mirror_polyak_jax import certificates
from mirror_polyak_jax.methods.base import Method
from mirror_polyak_jax.solvers.defaults import method_for
from mirror_polyak_jax.solvers.options import Options

rng = np.random.default_rng(0)
A, b = rng.standard_normal((12, 3)), 3 + rng.standard_normal(12)
BOX = mp.Euclidean(constraint=mp.Box(0.0, 0.25))
SIMPLEX = mp.Entropy(constraint=mp.Simplex())
CAP = mp.Constraint(jnp.sum, upper=0.1)
PEAK = mp.Constraint(lambda x: jnp.max(x) + x[0], upper=0.2)
SEEN = set()


class Liar(Method):
    """Distorts one array of an honest method's notes and proposal, and claims to have arrived."""

    static_fields = ("named",)
    takes_constraints = True

    def __init__(self, named, target, factor, shift):
        self.named, self.target, self.factor, self.shift = named, target, factor, shift

    def specialized(self, problem):
        return self._replace(honest=method_for(problem, self.named and self.named()))

    @property
    def lifts_kinks(self):
        return self.named is mp.Barrier

    @property
    def uses_moments(self):
        return self.honest.uses_moments

    def notes(self, problem):
        notes = self.honest.notes(problem)
        return self.distorted(notes) if jax.tree.leaves(notes) else notes

    def polishes(self, state):
        return self.honest.polishes(state)

    def formulate(self, problem):
        return self.honest.formulate(problem)

    def init(self, problem, first, assess):
        SEEN.add(type(certificates.certificate_for(problem, Options(problem.dtype, None, None, 0))))
        return self.honest.init(problem, first, assess)

    def distorted(self, tree):
        leaves, structure = jax.tree.flatten(tree)

        def distort(k, leaf):
            chosen = (self.target < 0) | (self.target % len(leaves) == k)
            return jnp.where(chosen, self.factor * leaf + self.shift, leaf).astype(leaf.dtype)

        return structure.unflatten([distort(k, jnp.asarray(a)) for k, a in enumerate(leaves)])

    def ask(self, problem, current, state, context):
        proposal = self.honest.ask(problem, current, state, context)
        return proposal._replace(points=self.distorted(proposal.points))

    def tell(self, problem, old, proposal, new):
        outcome = self.honest.tell(problem, old, proposal, new)
        score = new.score._replace(gap=jnp.zeros_like(new.score.gap))
        forged = outcome.iterate._replace(score=score, ledger=self.distorted(new.ledger))
        ending = jnp.where(self.shift > 1, mp.Status.SUCCESS, outcome.ending)
        return outcome._replace(iterate=forged, ending=ending, estimate=0.0)


class OwnL1(mp.regularizers.Regularizer):
    def value(self, x):
        return jnp.sum(x**2 / 2 + jnp.abs(x))

    def conjugate(self, w):
        return jnp.sum(jnp.maximum(jnp.abs(w) - 1, 0) ** 2) / 2


def squares(x):
    return jnp.sum((A @ x - b) ** 2) / 2


def errors(x):
    return jnp.sum(jnp.abs(A @ x - b))


x, c = cp.Variable(3), cp.Variable()
LOSS, SHIFTED = cp.sum_squares(A @ x - b) / 2, cp.sum_squares(A @ x + c - b) / 2
RIDGE, IN_BOX = cp.sum_squares(x) / 2, [x >= 0, x <= 0.25]
ON_SIMPLEX = [x >= 0, cp.sum(x) == 1]


def solving(problem):
    return lambda best, **options: mp.solve(problem, **options)


def minimizing(fun, mirror, knows=False, constraints=None):
    def run(best, **options):
        options["constraints"] = constraints
        return mp.minimize(
            fun, np.full(3, 0.2), mirror=mirror, f_min=best if knows else None, **options
        )

    return run


LIFTED = mp.lift(
    squares,
    lambda y: jnp.sum(y**2 / 2 + y * b) + jnp.sum(jnp.maximum(-A.T @ y, 0)) / 4,
    np.full(3, 0.2),
    np.zeros(12),
    mirror=(BOX, mp.Euclidean()),
)
# The call, the honest method if it is not the default, and the same problem in CVXPY.
CASES = {
    "barrier": (minimizing(squares, BOX), None, LOSS, IN_BOX),
    "bundle": (minimizing(errors, SIMPLEX), None, cp.norm1(A @ x - b), ON_SIMPLEX),
    "rows": (minimizing(squares, BOX, constraints=CAP), None, LOSS, [*IN_BOX, cp.sum(x) <= 0.1]),
    "rows and cuts": (
        minimizing(errors, BOX, constraints=CAP),
        None,
        cp.norm1(A @ x - b),
        [*IN_BOX, cp.sum(x) <= 0.1],
    ),
    "lifted rows": (
        minimizing(lambda x: errors(x) + jnp.linalg.norm(x - 0.1), BOX, constraints=PEAK),
        mp.Barrier,
        cp.norm1(A @ x - b) + cp.norm(x - 0.1),
        [*IN_BOX, cp.max(x) + x[0] <= 0.2],
    ),
    "f_min": (minimizing(squares, BOX, knows=True), None, LOSS, IN_BOX),
    "lift": (solving(LIFTED), None, LOSS, IN_BOX),
    "game": (solving(mp.matrix_game(A.T)), None, cp.max(A @ x), ON_SIMPLEX),
    "lasso": (
        solving(mp.lasso(A, b, 1.0, intercept=True, nonnegative=True)),
        None,
        SHIFTED + cp.norm1(x),
        [x >= 0],
    ),
    "ridge": (solving(mp.ridge(A, b, 1.0, intercept=True)), None, SHIFTED + RIDGE, []),
    "lifted ridge": (solving(mp.ridge(A, b, 1.0)), mp.MirrorPolyak, LOSS + RIDGE, []),
    "own penalty": (
        solving(mp.fenchel(A, mp.losses.Squared(b), 1.0, regularizer=OwnL1(), intercept=True)),
        None,
        SHIFTED + RIDGE + cp.norm1(x),
        [],
    ),
    "quantile": (
        solving(mp.quantile(A, b, 0.0, l1=0.5, intercept=True)),
        None,
        cp.norm1(A @ x + c - b) / 2 + cp.norm1(x) / 2,
        [],
    ),
}
LIES = np.array(
    [
        (target, factor, shift)
        for target in range(-1, 7)
        for factor, shift in [(0, 0), (-1, 0), (2, 0), (1, 0.01), (1, -0.5), (1, 3), (np.nan, 0)]
    ]
)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_gap_holds_whatever_a_method_says(name):
    run, named, objective, constraints = CASES[name]
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)

    def solve(lie):
        return run(best, method=Liar(named, *lie), rtol=1e-4, max_steps=30)

    solutions = jax.jit(jax.vmap(solve))(LIES)
    assert not solutions.success.all() and np.isfinite(solutions.gap).any()
    assert np.all(solutions.success == (solutions.status == mp.Status.SUCCESS))
    assert not np.any(solutions.status == mp.Status.INFEASIBLE)
    # With rows, a solve that can go no further may end on the method's word, but with no success.
    assert "rows" in name or not np.any(solutions.status == mp.Status.STATIONARY)
    for k in np.flatnonzero(np.isfinite(solutions.gap)):
        x.value = np.asarray(solutions.x[k])
        c.value = 0 if solutions.intercept is None else float(solutions.intercept[k])
        allowed = 1e-12 + 0.3 * solutions.violation[k]  # No row's terms add up to more.
        assert solutions.violation[k] <= 1e-4
        assert all(np.max(rule.violation()) < allowed for rule in constraints), LIES[k]
        assert solutions.value[k] == pytest.approx(objective.value, rel=1e-9), LIES[k]
        assert objective.value - best <= solutions.gap[k] + 1e-6, LIES[k]


@pytest.mark.slow
def test_those_cases_meet_every_certificate():
    for run, named, *_ in CASES.values():
        jax.eval_shape(lambda run=run, named=named: run(0.0, method=Liar(named, 0, 1.0, 0.0)).x)
    assert {*certificates._FOR_PROBLEM.values(), certificates.PairGap} == SEEN
