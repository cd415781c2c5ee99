"""Other libraries' solvers for L1 terms and kinked losses, as ``tolerance -> (x, intercept)``.

Every library gets the data in its own format, prepared beforehand.
"""

import functools

import celer
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model, svm

MOST = 100_000
# liblinear penalises the intercept. In a constant column this large, that costs under 1e-8.
INTERCEPT_SCALING = 1e4


def estimator(make, A, b, **options):
    def fit(tolerance):
        model = make(tol=tolerance, **options).fit(A, b)
        return np.ravel(model.coef_), model.intercept_

    return fit


def squared_loss(A, b, l1, l2):
    options = {"alpha": (l1 + l2) / len(b), **({"l1_ratio": l1 / (l1 + l2)} if l2 else {})}
    name = "ElasticNet" if l2 else "Lasso"
    fit = functools.partial(estimator, A=A, b=b, **options)
    if not scipy.sparse.issparse(A) and A.shape[0] > A.shape[1]:
        yield "scikit-learn Gram", fit(getattr(linear_model, name), precompute=True, max_iter=MOST)
    yield "skglm", fit(getattr(skglm, name), max_iter=1000)
    yield "celer", fit(getattr(celer, name), max_iter=1000)
    yield "scikit-learn", fit(getattr(linear_model, name), max_iter=MOST)


def paths(A, b, l1s):
    alphas, sparse = l1s / len(b), scipy.sparse.issparse(A)

    def centred(path, tolerance, **options):
        mean = np.ravel(A.mean(0))
        if sparse:
            options.update(X_offset=mean, X_scale=np.ones_like(mean))
        data = A if sparse else np.asfortranarray(A - mean)
        x = path(data, b - b.mean(), alphas=alphas, tol=tolerance, **options)[1].T
        return x, b.mean() - x @ mean

    def by_skglm(tolerance):
        x = skglm.Lasso(tol=tolerance, max_iter=1000).path(A, b, alphas)[1].T
        return x[:, :-1], x[:, -1]

    scikit_learn = functools.partial(centred, linear_model.lasso_path, max_iter=MOST)
    if not sparse and A.shape[0] > A.shape[1]:
        yield "scikit-learn Gram", functools.partial(scikit_learn, precompute=True)
    by_celer = functools.partial(celer.celer_path, pb="lasso", max_iter=1000, prune=True)
    yield "celer", functools.partial(centred, by_celer)
    yield "skglm", by_skglm
    yield "scikit-learn", functools.partial(scikit_learn, precompute=False)


def logistic(by_rows, by_columns, b, l1):
    """celer's logistic regression has no intercept."""
    options = {"C": 1 / l1, "l1_ratio": 1.0, "solver": "liblinear", "random_state": 0}
    options.update(intercept_scaling=INTERCEPT_SCALING, max_iter=1000)
    yield "liblinear", estimator(linear_model.LogisticRegression, by_rows, b, **options)
    options = {"alpha": l1 / len(b), "max_iter": 1000}
    yield "skglm", estimator(skglm.SparseLogisticRegression, by_columns, b, **options)


def highs(A, b, l1, level, solver, tolerance):
    """It solves to a vertex, so it has no tolerance to tune."""
    model = linear_model.QuantileRegressor(quantile=level, alpha=l1 / len(b), solver=solver)
    return model.fit(A, b).coef_, model.intercept_


def peers(kind, A, b, strength, level):
    by_columns = A.tocsc() if scipy.sparse.issparse(A) else np.asfortranarray(A)
    if kind == "hinge":
        options = {"C": 1 / strength, "loss": "hinge", "max_iter": MOST, "random_state": 0}
        return [("liblinear", estimator(svm.LinearSVC, A, b, **options))]
    if kind == "quantile":
        fit = functools.partial(highs, by_columns, b, strength, level)
        return [(solver, functools.partial(fit, solver)) for solver in ("highs-ds", "highs-ipm")]
    if kind == "logistic":
        return logistic(A, by_columns, b, strength)
    if kind == "path":
        return paths(by_columns, b, strength)
    return squared_loss(by_columns, b, strength, strength * (kind == "elastic net"))
