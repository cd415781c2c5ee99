"""Other libraries' solvers for L2-penalised linear models, as ``tolerance -> (x, intercept)``.

Every library gets the data in its own format, prepared beforehand.
"""

import functools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.linear_model import LogisticRegression, Ridge

MAX_STEPS = 20_000
# Above these many unknowns, a dense Hessian by autodiff or by BFGS updates is far behind.
MOST_NEWTON, MOST_BFGS = 200, 1000


def objective(kind, x, A, b, lam):
    """The last row of ``x`` is the intercept."""
    x, z = x[:-1], A @ x[:-1] + x[-1]
    if kind == "ridge":
        loss = jnp.sum((z - b) ** 2) / 2
    elif kind == "logistic":
        loss = jnp.sum(jax.nn.softplus(-b * z))
    else:
        loss = jnp.sum(optax.softmax_cross_entropy_with_integer_labels(z, b))
    return loss + lam * jnp.sum(x * x) / 2


@functools.partial(jax.jit, static_argnums=0)
def optax_lbfgs(kind, x0, A, b, lam, tolerance):
    fun = functools.partial(objective, kind, A=A, b=b, lam=lam)
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return x + updates, state

    def running(carry):
        count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
        return (count == 0) | ((count < MAX_STEPS) & (optax.tree.norm(grad) > tolerance))

    return jax.lax.while_loop(running, step, (x0, opt.init(x0)))[0]


@functools.partial(jax.jit, static_argnums=(0, 1))
def optimistix_solve(solver, kind, x0, A, b, lam, tolerance):
    return optimistix.minimise(
        lambda x, args: objective(kind, x, *args),
        solver(rtol=tolerance, atol=tolerance),
        x0,
        (A, b, lam),
        max_steps=MAX_STEPS,
        throw=False,
    ).value


@functools.partial(jax.jit, static_argnums=0)
def optimistix_newton(kind, x0, A, b, lam, tolerance):
    """An undamped root-finder on the gradient: no safeguards, and so hard to beat on tiny data."""
    return optimistix.root_find(
        lambda x, args: jax.grad(objective, 1)(kind, x, *args),
        optimistix.Newton(tolerance, tolerance, linear_solver=lineax.Cholesky()),
        x0,
        (A, b, lam),
        max_steps=50,
        tags=frozenset({lineax.positive_semidefinite_tag}),
        throw=False,
    ).value


def sklearn_fit(kind, solver, A, b, lam, tolerance):
    common = {"solver": solver, "tol": tolerance, "max_iter": MAX_STEPS}
    if solver == "liblinear-dual":
        common.update(solver="liblinear", dual=True, random_state=0, max_iter=1000)
    model = Ridge(lam, **common) if kind == "ridge" else LogisticRegression(C=1 / lam, **common)
    model.fit(A, b)
    return model.coef_[0] if kind == "logistic" else model.coef_.T, model.intercept_


def split(solve, *arguments):
    x = np.asarray(solve(*arguments))
    return x[:-1], x[-1]


def peers(kind, A, b, lam):
    (n, d), sparse = A.shape, scipy.sparse.issparse(A)
    if kind == "ridge":
        solvers = ["cholesky", "lsqr", "sparse_cg", "svd"]
    else:
        solvers = ["liblinear"] * (kind == "logistic") + ["newton-cholesky"] * (d <= 1000)
        solvers += ["newton-cg", "lbfgs"]
        solvers += ["liblinear-dual"] * (kind == "logistic" and (sparse or d > n))
    found = {name: functools.partial(sklearn_fit, kind, name, A, b, lam) for name in solvers}

    x0 = jnp.zeros((d + 1, len(np.unique(b))) if kind == "multinomial" else d + 1)
    data = kind, x0, BCOO.from_scipy_sparse(A) if sparse else jnp.asarray(A), jnp.asarray(b), lam
    if x0.size <= MOST_NEWTON and not sparse:
        found["optimistix.Newton"] = functools.partial(split, optimistix_newton, *data)
    found["optax.lbfgs"] = functools.partial(split, optax_lbfgs, *data)
    for solver in [optimistix.LBFGS] + [optimistix.BFGS] * (x0.size <= MOST_BFGS):
        name = f"optimistix.{solver.__name__}"
        found[name] = functools.partial(split, optimistix_solve, solver, *data)
    return found
