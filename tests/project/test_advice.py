"""Each piece of advice that an error or a status gives, followed to an answer that is right.

The advice for integer leaves and for modules is followed in test_optax_conventions.py.
"""

import ast
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import ROOT
from jax.experimental.sparse import BCOO
from jax.sharding import PartitionSpec as P
from sklearn.linear_model import LinearRegression

import mirror_polyak_jax as mp

RNG = np.random.default_rng(0)
A = RNG.standard_normal((20, 3))
B = A @ [1.0, -2.0, 0.5] + 0.1 * RNG.standard_normal(20)
RIDGE = np.linalg.solve(A.T @ A + np.eye(3), A.T @ B)
FRAME, ONES = pd.DataFrame(A), np.ones((20, 1))
HOLED = np.where(np.arange(20)[:, None] == 0, np.nan, A)
CODES = np.arange(20) % 3
TARGET, START = np.array([0.2, 0.3, 0.5]), np.ones(3) / 3
SIMPLEX, CAPPED = mp.Simplex(), mp.Simplex(upper=0.6)
OPT = mp.mirror_polyak(mp.Entropy())


def ridge(A=A, b=B, lam=1.0, method=None, **options):
    return mp.solve(mp.ridge(A, b, lam, **options), method=method)


def is_ridge(solution):
    return solution.success and np.allclose(solution.x[:3], RIDGE, atol=1e-3)


def predict_after_offset(**options):
    problem = mp.ridge(A, B + 1, 1.0, offset=1.0)
    return problem.predict(mp.solve(problem), A, **options)


def bowl(x):
    return jnp.sum((x - TARGET) ** 2)


def minimize(fun=bowl, x0=START, *args, **options):
    return mp.minimize(fun, x0, *args, **options)


def is_target(solution, shift=0.0):
    settled = solution.success or solution.status == mp.Status.STATIONARY
    return settled and np.allclose(solution.x, TARGET - shift, atol=2e-3)


def at_most(side):
    return mp.Constraint(jnp.sum, upper=side)


def labelled(target):
    return mp.solve(mp.quadratic_program(pd.DataFrame(np.eye(3)), -target))


def from_triangle(U):
    return mp.solve(mp.quadratic_program(U + U.T - np.diag(np.diag(U)), -A.T @ B))


def in_float32(function):
    with jax.enable_x64(False):
        return function()


def on_mesh(step, split=True):
    """Runs ``step(x, gradient, value)`` with the gradient and the value differing by device."""
    spec, mesh = (
        P("i") if split else P(),
        jax.make_mesh((1,), ("i",), (jax.sharding.AxisType.Auto,)),
    )
    mapped = jax.shard_map(
        lambda x, g: step(x, g, jnp.sum(g * g)), mesh=mesh, in_specs=(spec, P("i")), out_specs=spec
    )
    return jax.jit(mapped)(START, TARGET)


def update(x, g, value, mirror=None, axis_name="i"):
    opt = mp.mirror_polyak(mirror, axis_name=axis_name)
    return opt.update(g, opt.init(x), x, value=value)[0]


def total(x):
    return jax.lax.psum(x, "i")


class Stretched(mp.Euclidean):
    def h(self, x):
        return jnp.sum(x * x)

    def h_conjugate(self, u):
        return jnp.sum(u * u) / 4


class StretchedInBall(Stretched):
    def project(self, x):
        return x / jnp.maximum(jnp.linalg.norm(x), 1)


class OwnElasticNet(mp.regularizers.Regularizer):
    def value(self, x):
        return jnp.sum(x * x / 2 + 3 * jnp.abs(x))

    def conjugate(self, w):
        return jnp.sum(jnp.maximum(jnp.abs(w) - 3, 0) ** 2) / 2


def squared(**options):
    return mp.solve(mp.fenchel(A, mp.losses.Squared(B), 1.0, **options))


def is_elastic_net(solution):
    return solution.success and np.allclose(solution.x, ridge(l1=3.0).x, atol=1e-3)


def twin(key=None, **options):
    method = mp.TwinPolyak(jax.random.key(0) if key is None else key)
    return minimize(method=method, f_min=0.0, **options)


KEYS = jax.random.split(jax.random.key(0), 2)
BATCHED = BCOO.fromdense(A, n_batch=1)
COUNTS = np.round(np.exp(B / 4))
L1 = {"penalty": mp.L1(0.2)}  # It moves the minimiser by 0.1.
L1_MINIMUM = 0.03 + 0.2 * 0.7

# The advice as the message has it: what provokes it, then each way to follow it.
ERRORS = {
    "Use jax.vmap for many values": (
        lambda: ridge(lam=np.ones(2)),
        lambda: np.allclose(jax.vmap(lambda lam: ridge(lam=lam).x)(np.ones(2)), RIDGE),
    ),
    "Use jax.vmap for many keys": (
        lambda: twin(KEYS),
        lambda: np.all(jax.vmap(lambda key: twin(key).value)(KEYS) < bowl(START)),
    ),
    "Drop or impute them": (
        lambda: ridge(np.ma.masked_invalid(HOLED)),
        lambda: ridge(HOLED[1:], B[1:]).success,
        lambda: ridge(np.ma.masked_invalid(HOLED).filled(0)).success,
    ),
    "Call .toarray() on it": (
        lambda: ridge(b=scipy.sparse.csr_array(B[:, None])),
        lambda: is_ridge(ridge(b=scipy.sparse.csr_array(B[:, None]).toarray())),
    ),
    "Rescale it, or solve in float64": (
        lambda: in_float32(lambda: ridge(1e40 * A)),
        lambda: in_float32(lambda: is_ridge(ridge(1e40 * A / 1e40))),
        lambda: np.allclose(1e40 * ridge(1e40 * A, lam=1e80).x, RIDGE),
    ),
    "Encode it as numbers first": (
        lambda: ridge(FRAME.assign(town=CODES.astype(str))),
        lambda: ridge(pd.get_dummies(FRAME.assign(town=CODES.astype(str)))).success,
    ),
    "Convert them": (
        lambda: ridge(FRAME.assign(day=pd.to_datetime(CODES, unit="D"))),
        lambda: ridge(FRAME.assign(day=pd.to_datetime(CODES, unit="D").day)).success,
    ),
    "Encode them as one-hot": (
        lambda: ridge(FRAME.assign(code=pd.Categorical(CODES))),
        lambda: ridge(pd.get_dummies(FRAME.assign(code=pd.Categorical(CODES)))).success,
        lambda: ridge(FRAME.assign(code=pd.Categorical(CODES)).astype(float)).success,
    ),
    "reorder b with .loc[A.index]": (
        lambda: ridge(FRAME, pd.Series(B)[::-1]),
        lambda: is_ridge(ridge(FRAME, pd.Series(B)[::-1].loc[FRAME.index])),
    ),
    "Put them in one order": (
        lambda: labelled(pd.Series(TARGET)[::-1]),
        lambda: is_target(labelled(pd.Series(TARGET)[::-1].reindex(range(3)))),
    ),
    "pass U + U.T minus its diagonal": (
        lambda: mp.quadratic_program(np.triu(A.T @ A), B[:3]),
        lambda: is_ridge(from_triangle(np.triu(A.T @ A + np.eye(3)))),
    ),
    "Pass its .to_numpy()": (
        lambda: minimize(lambda x, t: jnp.sum((x - t) ** 2), START, (pd.Series(TARGET),)),
        lambda: is_target(
            minimize(lambda x, t: jnp.sum((x - t) ** 2), START, (pd.Series(TARGET).to_numpy(),))
        ),
    ),
    "Use mp.LinearOperator": (
        lambda: ridge(scipy.sparse.linalg.aslinearoperator(A)),
        lambda: is_ridge(ridge(mp.LinearOperator(lambda x: A @ x, A.shape))),
    ),
    "Call A.update_layout(n_batch=0, n_dense=0)": (
        lambda: ridge(BATCHED),
        lambda: is_ridge(ridge(BATCHED.update_layout(n_batch=0, n_dense=0))),
    ),
    "Subtract a typical value": (
        lambda: in_float32(lambda: ridge(b=B + 1e7, intercept=True)),
        lambda: in_float32(lambda: is_ridge(ridge(b=B + 1e7 - 1e7))),
        lambda: np.allclose(ridge(b=B + 1e7, intercept=True).x, ridge(intercept=True).x),
    ),
    "For a constant column use intercept=True": (
        lambda: ridge(np.c_[A, ONES], penalty_weight=[1, 1, 1, 0]),
        lambda: np.allclose(
            ridge(np.c_[A, ONES], penalty_weight=[1, 1, 1, 1e-3]).x[3],
            ridge(intercept=True).intercept,
            rtol=1e-3,
        ),
    ),
    "pass its loss to mp.minimize": (
        lambda: ridge(lam=0.0),
        lambda: np.allclose(
            minimize(lambda x: jnp.sum((A @ x - B) ** 2)).x,
            LinearRegression(fit_intercept=False).fit(A, B).coef_,
        ),
    ),
    "Use mp.multinomial, or mp.ridge": (
        lambda: mp.logistic(A, CODES, 1.0),
        lambda: mp.solve(mp.multinomial(A, CODES, 1.0)).success,
        lambda: ridge(b=CODES).success,
    ),
    "Read them from the problem where it was built": (
        lambda: jax.jit(lambda problem: problem.classes)(mp.logistic(A, B > 0, 1.0)),
        lambda: mp.logistic(A, B > 0, 1.0).classes.tolist() == [False, True],
    ),
    "Use ExactCuts or the default method, or append a column of ones": (
        lambda: ridge(intercept=True, method=mp.MirrorPolyak()),
        lambda: ridge(intercept=True, method=mp.ExactCuts()).success,
        lambda: ridge(intercept=True, l1=1.0).success,
        lambda: ridge(np.c_[A, ONES], method=mp.MirrorPolyak()).success,
    ),
    "no finite gap. Leave out method": (
        lambda: ridge(lam=0.0, l1=1.0, method=mp.MirrorPolyak()),
        lambda: ridge(lam=0.0, l1=1.0).success,
    ),
    "for its dual. Leave out method": (
        lambda: mp.solve(mp.hinge(A, B > 0, 1.0), method=mp.MirrorPolyak()),
        lambda: mp.solve(mp.hinge(A, B > 0, 1.0)).success,
    ),
    "Leave out method for anything else": (
        lambda: ridge(l1=3.0, method=mp.ExactCuts()),
        lambda: ridge(l1=3.0).success,
    ),
    "is not defined. Use MirrorPolyak.": (
        lambda: mp.solve(mp.poisson(A, COUNTS, 1.0), method=mp.NormPolyak()),
        lambda: mp.solve(mp.poisson(A, COUNTS, 1.0), method=mp.MirrorPolyak()).success,
    ),
    "Pass only one": (
        lambda: squared(l1=3.0, regularizer=mp.regularizers.ElasticNet(3.0)),
        lambda: is_elastic_net(squared(regularizer=mp.regularizers.ElasticNet(3.0))),
    ),
    "say where to begin. Pass only one": (
        lambda: mp.solve(mp.ridge(A, B, 1.0), warm_start=ridge(), resume=ridge().state),
        lambda: is_ridge(mp.solve(mp.ridge(A, B, 1.0), resume=ridge().state)),
    ),
    "To start anew, use warm_start": (
        lambda: mp.solve(mp.ridge(A, B, 1.0), resume=ridge(lam=2.0).x),
        lambda: is_ridge(mp.solve(mp.ridge(A, B, 1.0), warm_start=ridge(lam=2.0).x)),
    ),
    "Put them into its value and conjugate": (
        lambda: squared(l1=3.0, regularizer=OwnElasticNet()),
        lambda: is_elastic_net(squared(regularizer=OwnElasticNet())),
    ),
    "For a plain function, use mp.minimize": (
        lambda: mp.solve(bowl),
        lambda: is_target(minimize()),
    ),
    "as in args=(data,)": (
        lambda: minimize(lambda x, shift: bowl(x + shift), START, 0.1),
        lambda: is_target(minimize(lambda x, shift: bowl(x + shift), START, (0.1,)), 0.1),
    ),
    "add parentheses to make one": (
        lambda: minimize(mirror=mp.Entropy),
        lambda: is_target(minimize(mirror=mp.Entropy())),
    ),
    "If that is unknown, leave out method": (
        lambda: minimize(method=mp.MirrorPolyak()),
        lambda: is_target(minimize()),
    ),
    "Run in chunks with resume=": (
        lambda: minimize(max_steps=2**40),
        lambda: is_target(minimize(resume=jax.jit(lambda: minimize(max_steps=1))().state)),
    ),
    "Use MirrorPolyak, which needs no norm": (
        lambda: minimize(mirror=mp.Burg(), f_min=0.0, method=mp.NormPolyak()),
        lambda: is_target(minimize(mirror=mp.Burg(), f_min=0.0, method=mp.MirrorPolyak())),
    ),
    "L1 term exact. Use MirrorPolyak": (
        lambda: minimize(f_min=L1_MINIMUM, method=mp.NormPolyak(), **L1),
        lambda: is_target(minimize(f_min=L1_MINIMUM, method=mp.MirrorPolyak(), **L1), 0.1),
    ),
    "Leave out f_min and method, or use Bundle or Barrier": (
        lambda: minimize(mirror=mp.Entropy(), f_min=L1_MINIMUM, **L1),
        lambda: is_target(minimize(mirror=mp.Entropy(), **L1), 0.1),
        *(
            lambda method=method: is_target(
                minimize(mirror=mp.Entropy(), f_min=L1_MINIMUM, method=method, **L1), 0.1
            )
            for method in (mp.Bundle(), mp.Barrier())
        ),
    ),
    "Level works in every geometry": (
        lambda: twin(mirror=mp.Burg()),
        lambda: is_target(minimize(mirror=mp.Burg(), f_min=0.0, method=mp.Level())),
    ),
    "Euclidean supports all": (
        lambda: mp.Entropy(constraint=mp.L2Ball()),
        lambda: is_target(minimize(mirror=mp.Euclidean(constraint=mp.L2Ball()))),
    ),
    "Euclidean and Entropy take them": (
        lambda: mp.Burg(constraint=CAPPED),
        lambda: is_target(minimize(mirror=mp.Euclidean(constraint=CAPPED))),
        lambda: is_target(minimize(mirror=mp.Entropy(constraint=CAPPED))),
    ),
    "Define `project` as well": (
        lambda: minimize(mirror=Stretched(constraint=mp.L2Ball()), f_min=0.0),
        lambda: is_target(minimize(mirror=StretchedInBall(constraint=mp.L2Ball()), f_min=0.0)),
    ),
    "Use Bundle.": (
        lambda: minimize(mirror=StretchedInBall(constraint=mp.L2Ball()), method=mp.Barrier()),
        lambda: is_target(
            minimize(mirror=StretchedInBall(constraint=mp.L2Ball()), method=mp.Bundle())
        ),
    ),
    "Pass that of the new rows as offset=": (
        lambda: predict_after_offset(),
        lambda: np.allclose(predict_after_offset(offset=0), A @ RIDGE),
        lambda: np.allclose(predict_after_offset(offset=ONES[:, 0]), A @ RIDGE + 1),
    ),
    "takes no constraints. Leave out method": (
        lambda: minimize(constraints=at_most(2.0), method=mp.Level()),
        lambda: is_target(minimize(constraints=at_most(2.0))),
    ),
    "can have no L1 term. Leave out method": (
        lambda: minimize(mirror=mp.Quartic(), method=mp.MirrorLBFGS()),
        lambda: is_target(minimize(mirror=mp.Quartic())),
    ),
    "go into the map": (
        lambda: minimize(constraints=mp.Box(0, 1)),
        lambda: is_target(minimize(mirror=mp.Euclidean(constraint=mp.Box(0, 1)))),
    ),
    "Solve with history=True": (
        lambda: mp.plot_history(ridge()),
        lambda: mp.plot_history(mp.solve(mp.ridge(A, B, 1.0), history=True)).lines,
    ),
    "Pass f_min to plot values": (
        lambda: mp.plot_history(minimize(history=True)),
        lambda: mp.plot_history(minimize(history=True), f_min=0.0).lines,
    ),
    "Call it as:": (
        lambda: OPT.update(TARGET, OPT.init(START), START),
        lambda: OPT.update(TARGET, OPT.init(START), START, value=0.1)[1].stepsize > 0,
    ),
    "Make it with this opt.init": (
        lambda: OPT.update(TARGET, mp.mirror_polyak().init(START), START, value=0.1),
        lambda: OPT.update(TARGET, OPT.init(START), START, value=0.1)[1].stepsize > 0,
    ),
    "Pass the whole loss": (
        lambda: on_mesh(update),
        lambda: np.allclose(on_mesh(lambda x, g, value: update(x, g, total(value))), -TARGET),
    ),
    "Combine them with jax.lax.psum": (
        lambda: on_mesh(lambda x, g, value: update(x, g, total(value)), False),
        lambda: np.allclose(on_mesh(lambda x, g, v: update(x, total(g), total(v)), False), -TARGET),
    ),
    "Replicate it, or shard under jax.jit": (
        lambda: on_mesh(lambda x, g, value: update(x, g, total(value), mp.Quartic())),
        lambda: np.allclose(
            on_mesh(lambda x, g, value: update(x, total(g), total(value), mp.Quartic()), False),
            jax.jit(lambda: update(START, TARGET, TARGET @ TARGET, mp.Quartic(), None))(),
        ),
    ),
}


def barrier(x):
    return jnp.sum(x / TARGET - jnp.log(x / TARGET) - 1)


def steep(x):
    return jnp.sum(np.array([1.0, 30.0, 900.0]) * (x - TARGET) ** 2)


def ill_scaled(scale=2e6, **options):
    return mp.solve(mp.logistic(scale * A, CODES > 0, 1.0), **options)


def error_of(call):
    with pytest.raises((ValueError, TypeError, AttributeError, UserWarning)) as raised:
        call()
    return str(raised.value)


FAR = np.full(3, 5.0)
ON_SIMPLEX = {"mirror": mp.Entropy(constraint=SIMPLEX)}
STATUSES = {
    "MAX_STEPS": (
        lambda: minimize(steep, f_min=0.0, max_steps=12),
        lambda: is_target(minimize(steep, f_min=0.0, max_steps=5000)),
        lambda: minimize(steep, f_min=0.0, max_steps=12, rtol=0.1).success,
        lambda: is_target(minimize(steep, max_steps=12)),
    ),
    "PRECISION_LIMIT": (
        lambda: in_float32(ill_scaled),
        lambda: ill_scaled().success,
        lambda: in_float32(lambda: ill_scaled(1.0).success),
        lambda: in_float32(lambda: ill_scaled(rtol=0.1).success),
    ),
    "NON_FINITE": (
        lambda: minimize(barrier, FAR, f_min=-50.0),
        lambda: is_target(minimize(barrier, FAR, f_min=0.0, mirror=mp.Burg())),
    ),
    "F_MIN_TOO_HIGH": (
        lambda: minimize(f_min=1.0),
        lambda: is_target(minimize(f_min=0.0)),
        lambda: is_target(minimize()),
    ),
    "F_MIN_UNREACHABLE": (
        lambda: minimize(f_min=-5.0, **ON_SIMPLEX),
        lambda: is_target(minimize(f_min=0.0, **ON_SIMPLEX)),
        lambda: is_target(minimize(**ON_SIMPLEX)),
    ),
    "ZERO_GRADIENT": (
        lambda: minimize(x0=TARGET, f_min=-1.0),
        lambda: is_target(minimize(x0=TARGET, f_min=bowl(TARGET))),
    ),
    "INVALID_INPUT": (
        lambda: jax.jit(ridge)(HOLED),
        lambda: "A contains NaN" in error_of(lambda: ridge(HOLED)),
        lambda: is_ridge(mp.solve(mp.ridge(A, B, 1.0), warm_start=ridge(2 * A))),
    ),
    "STATIONARY": (
        minimize,
        lambda: minimize(mirror=mp.Euclidean(constraint=mp.Box(-9, 9))).success,
        lambda: minimize(mirror=mp.Euclidean(constraint=mp.L2Ball(9))).success,
        lambda: minimize(strong_convexity=2.0).success,
    ),
    "NOT_CONVEX": (
        lambda: minimize(strong_convexity=9.0),
        lambda: minimize(strong_convexity=1.0).success,
    ),
    "INFEASIBLE": (
        lambda: minimize(constraints=at_most(0.5), **ON_SIMPLEX),
        lambda: is_target(minimize(constraints=at_most(2.0), **ON_SIMPLEX)),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("advice", ERRORS)
def test_the_advice_of_an_error_works(advice):
    provoke, *remedies = ERRORS[advice]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert advice in error_of(provoke)
        assert [bool(remedy()) for remedy in remedies] == [True] * len(remedies)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mirror_polyak_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", [status.name for status in mp.Status][1:])
def test_the_advice_of_a_status_works(name):
    provoke, *remedies = STATUSES[name]
    assert mp.Status(int(provoke().status)).name == name
    assert [bool(remedy()) for remedy in remedies] == [True] * len(remedies)


def test_no_message_gives_advice_that_is_not_followed():
    verbs = "Use|Call|Pass|Leave|Drop|Encode|Convert|Rescale|Subtract|Put|Read|Define|Make|Run"
    verbs += "|Solve|Combine|Replicate|Freeze|Partition|For an?|To start|If that"
    followed = [*ERRORS, "Freeze others", "Partition it"]
    messages = []
    for path in (ROOT / "mirror_polyak_jax").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = [node.value for node in nodes if isinstance(node, ast.Expr)]
        texts = (n.value for n in nodes if isinstance(n, ast.Constant) and n not in docstrings)
        if path.name != "status.py":
            messages += [t for t in texts if isinstance(t, str) and re.search(rf"\. ({verbs}) ", t)]
    assert len(messages) > 30
    assert [text for text in messages if not any(advice in text for advice in followed)] == []
