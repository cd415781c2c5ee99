"""Linear models in plain NumPy, written apart from the library, and data to try them on."""

import numpy as np
import scipy.special

KINDS = ("ridge", "logistic", "multinomial", "poisson", "huber", "squared_hinge")
CLASSES = 3


def loss_terms(kind, z, b):
    """Each row's loss, gradient and Hessian, for predictions of shape (n, outputs)."""
    if kind == "multinomial":
        p, truth = scipy.special.softmax(z, axis=1), np.eye(z.shape[1])[b]
        hessian = p[:, :, None] * (np.eye(z.shape[1]) - p[:, None, :])
        relative = z - np.sum(z * truth, axis=1, keepdims=True)
        return np.logaddexp.reduce(relative, axis=1), p - truth, hessian
    b = np.reshape(b, z.shape)
    if kind == "ridge":
        terms = (z - b) ** 2 / 2, z - b, np.ones_like(z)
    elif kind == "logistic":
        wrong = scipy.special.expit(-b * z)
        terms = np.logaddexp(0, -b * z), -b * wrong, wrong * scipy.special.expit(b * z)
    elif kind == "poisson":
        terms = np.exp(z) - b * z, np.exp(z) - b, np.exp(z)
    elif kind == "huber":
        terms = scipy.special.huber(1.0, z - b), np.clip(z - b, -1, 1), 1.0 * (abs(z - b) < 1)
    else:
        short = np.maximum(1 - b * z, 0)
        terms = short**2, -2 * b * short, 2.0 * (short > 0)
    return terms[0].sum(axis=1), terms[1], terms[2][:, :, None] * np.eye(z.shape[1])


class Model:
    def __init__(self, kind, A, b, lam, intercept=False, weights=None):
        self.kind, self.intercept = kind, intercept
        self.b = np.asarray(b, int if kind == "multinomial" else float)
        self.weights = np.ones(len(b)) if weights is None else np.asarray(weights, float)
        self.A = np.column_stack([np.asarray(A, float), np.ones((len(b), int(intercept)))])
        self.penalty = np.append(np.full(np.shape(A)[1], float(lam)), np.zeros(int(intercept)))

    def stack(self, solution):
        x = np.asarray(solution.x, float).reshape(len(solution.x), -1)
        return np.vstack([x, np.reshape(solution.intercept, (1, -1))]) if self.intercept else x

    def value(self, x):
        with np.errstate(all="ignore"):
            losses = loss_terms(self.kind, self.A @ x, self.b)[0]
            return self.weights @ losses + np.sum(self.penalty @ x**2) / 2

    def rounding(self, x, dtype):
        """How far rounding in ``dtype`` can move the objective at ``x``."""
        losses, slopes, _ = loss_terms(self.kind, self.A @ x, self.b)
        reach = np.sum(abs(slopes) * (abs(self.A) @ abs(x)), axis=1)
        return 8 * np.finfo(dtype).eps * (abs(self.value(x)) + self.weights @ (abs(losses) + reach))

    def minimum(self, x):
        """Damped Newton from ``x``: a value that can only understate the suboptimality of ``x``."""
        for _ in range(60):
            _, slopes, hessians = loss_terms(self.kind, self.A @ x, self.b)
            gradient = self.A.T @ (self.weights[:, None] * slopes) + self.penalty[:, None] * x
            weighted = self.weights[:, None, None] * hessians
            hessian = np.einsum("ni,nkl,nj->ikjl", self.A, weighted, self.A, optimize=True)
            hessian = hessian.reshape(x.size, -1) + np.diag(np.repeat(self.penalty, x.shape[1]))
            scale = 1 / np.sqrt(np.diag(hessian) + 1e-12 * self.penalty[0])
            balanced = hessian * np.outer(scale, scale) + 1e-14 * np.eye(x.size)
            step = (scale * np.linalg.solve(balanced, scale * gradient.ravel())).reshape(x.shape)
            trials = (x - step / 4.0**k for k in range(25))
            lower = next((t for t in trials if self.value(t) < self.value(x)), None)
            if lower is None:
                break
            x = lower
        return self.value(x)

    def check(self, solution):
        """It succeeded, and rightly."""
        assert solution.success, solution
        self.check_gap(solution)

    def check_gap(self, solution):
        """The value is the objective's, and a finite gap bounds the suboptimality."""
        assert np.isfinite(solution.gap)
        x = self.stack(solution)
        rounding = self.rounding(x, solution.x.dtype)
        assert abs(self.value(x) - float(solution.value)) <= rounding + 1e-300
        assert self.value(x) - self.minimum(x) <= float(solution.gap) + rounding
        assert bool(solution.success) == bool(solution.gap <= solution.tolerance)


def targets(kind, scores, rng, noise=1.0):
    noisy = scores + noise * rng.standard_normal(len(scores))
    if kind in ("ridge", "huber"):
        return 3 * noisy + 1
    if kind == "poisson":
        return rng.poisson(np.exp(np.clip(scores, -3, 3))) + (np.arange(len(scores)) == 0.0)
    ranks = np.argsort(np.argsort(noisy))
    if kind == "multinomial":
        return ranks * CLASSES // len(scores)
    return np.where(ranks >= 0.4 * len(scores), 1.0, -1.0)


def hard_cases(kind, n, d, seed=0):
    """``(name, A, b)`` for each way in which real data is awkward."""
    rng = np.random.default_rng(seed)
    plain = rng.standard_normal((n, d))
    scores = plain @ rng.standard_normal(d) / np.sqrt(d)
    b = targets(kind, scores, rng)
    yield "plain", plain, b
    yield "separable", plain, targets(kind, scores, rng, noise=0.0)
    yield "columns differ by 1e6", plain * np.logspace(-3, 3, d), b
    yield "one column of 1e6", plain * np.where(np.arange(d) == 1, 1e6, 1.0), b
    yield "columns far from zero", plain + 100, b
    degenerate = plain.copy()
    degenerate[:, 1], degenerate[:, 2], degenerate[:, 3] = plain[:, 0], 5.0, 0.0
    yield "duplicate, constant and zero columns", degenerate, b
    yield "all zero", np.zeros((n, d)), b


def random_weights(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.where(np.arange(n) % 5 == 4, 0, rng.uniform(0.1, 3, n))
