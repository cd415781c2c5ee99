"""Linear models with an L1 term or a kinked loss, on a whole table, a sample, and wide data."""

import dataclasses
import functools

import cvxpy as cp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import mirror_polyak_jax as mp
from families import tables
from families.judged import NEWTON_STEPS, Case, Judged, clarabel
from families.tables import powers


@dataclasses.dataclass
class Model(Case):
    """A point has a row for each column of ``A`` and one for the intercept.

    An ``outlier`` replaces the last target in our solve alone. That target is above every sensible
    prediction already, so the objective changes by a constant, and ``value`` keeps its digits.
    """

    kind: str
    A: np.ndarray
    b: np.ndarray
    lam: float
    l1: float
    intercept: bool
    level: float = 0.5
    outlier: float = 0.0

    def solve(self, dtype):
        A, b, lam, l1 = self.A.astype(dtype), self.b, float(self.lam), float(self.l1)
        if self.kind not in ("hinge", "multinomial"):
            b = np.append(b[:-1], self.outlier or b[-1]).astype(dtype)
        options = {"level": float(self.level)} if self.kind == "quantile" else {}
        if self.kind == "squared":
            model, weights = (mp.elastic_net, (l1, lam)) if lam else (mp.lasso, (l1,))
            problem = model(A, b, *weights, intercept=self.intercept)
        else:
            problem = getattr(mp, self.kind)(A, b, lam, l1=l1, intercept=self.intercept, **options)
        return mp.solve(problem, max_steps=NEWTON_STEPS)

    def point(self, solution):
        x = np.asarray(solution.x, float).reshape(self.A.shape[1], -1)
        return np.vstack([x, solution.intercept if self.intercept else 0 * x[0]])

    def targets(self):
        if self.kind == "multinomial":
            return np.eye(self.b.max() + 1)[self.b]
        return (2.0 * self.b - 1 if self.kind == "hinge" else self.b)[:, None]

    def losses(self, point):
        """Each row's loss, and the size of its slope. At a kink that is the steeper one."""
        z, b = self.A @ point[:-1] + point[-1], self.targets()
        if self.kind == "squared":
            return (z - b) ** 2 / 2, abs(z - b)
        if self.kind == "hinge":
            return np.maximum(0, 1 - b * z), 1.0 * (b * z < 1.01)
        if self.kind == "quantile":
            return np.maximum(self.level * (b - z), (self.level - 1) * (b - z)), np.ones_like(z)
        return -b * scipy.special.log_softmax(z, 1), abs(scipy.special.softmax(z, 1) - b)

    def value(self, point):
        x = point[:-1]
        return self.losses(point)[0].sum() + self.l1 * abs(x).sum() + self.lam * np.sum(x**2) / 2

    def rounding(self, point, eps):
        reach = abs(self.A) @ abs(point[:-1]) + abs(point[-1])
        size = 2 * self.value(point) + np.sum(self.losses(point)[1] * reach)
        return 8 * eps * size + (self.kind == "squared") * np.sum((eps * reach) ** 2)

    def constant(self):
        return self.outlier

    def candidates(self):
        b, is_regression = self.targets(), self.kind in ("squared", "quantile")
        means = self.A.mean(0) * self.intercept
        unit = np.median(abs(b - np.median(b))) if is_regression else 1.0
        # Each variable in units that make both its column and its penalty at most about 1.
        size = unit**2 if self.kind == "squared" else unit
        widths = np.maximum(tables.lengths(self.A - means) / len(b) ** 0.5, self.lam**0.5)
        widths = np.maximum(widths, self.l1 * unit / size / len(b))
        l1, lam = self.l1 * unit / widths / size, self.lam * (unit / widths) ** 2 / size
        design = np.c_[(self.A - means) / widths, np.full(len(b), 1.0 * self.intercept)]
        is_linear = self.kind in ("hinge", "quantile") and not self.lam
        found = (self.by_highs if is_linear else self.by_clarabel)(design, b / unit, l1, lam)

        yield np.zeros((design.shape[1], b.shape[1]))
        for threshold in (0, 1e-9) if found is not None else ():
            x = unit * np.where(abs(found) > threshold, found, 0)[:-1] / widths[:, None]
            yield np.vstack([x, unit * found[-1] * self.intercept - means @ x])

    def by_highs(self, design, b, l1, lam):
        """Splits the coefficients and the residuals into their positive and negative parts."""
        (n, d), rows = design.shape, scipy.sparse.eye_array(len(b))
        above, below = self.level, 1 - self.level
        if self.kind == "hinge":
            design, b, above, below = b * design, np.ones_like(b), 1, 0
        costs = np.r_[l1, 0, l1, 0, np.full(n, above), np.full(n, below)]
        parts = [scipy.sparse.csr_array(design), scipy.sparse.csr_array(-design), rows, -rows]
        x = scipy.optimize.linprog(costs, A_eq=scipy.sparse.hstack(parts), b_eq=b.ravel()).x
        return None if x is None else (x[:d] - x[d : 2 * d])[:, None]

    def by_clarabel(self, design, b, l1, lam):
        w = cp.Variable((design.shape[1], b.shape[1]))
        z = design @ w
        if self.kind == "squared":
            loss = cp.sum_squares(z - b) / 2
        elif self.kind == "hinge":
            loss = cp.sum(cp.pos(1 - cp.multiply(b, z)))
        else:
            loss = cp.sum(cp.log_sum_exp(z, axis=1)) - cp.sum(cp.multiply(b, z))
        penalty = cp.sum(l1 @ cp.abs(w[:-1])) if self.l1 else 0
        penalty += cp.sum(lam @ cp.square(w[:-1])) / 2 if self.lam else 0
        return w.value if clarabel(loss + penalty) else None


def table(rng, kind, shape):
    classes = {"hinge": 2, "multinomial": 3}.get(kind)
    if shape == 0:
        name = {"hinge": "breast_cancer", "multinomial": "glass"}.get(kind, "Boston")
        return name, *tables.load(name)
    if shape == 2:
        return tables.sample(rng, ["digits"], 30, 64, classes)
    names = {"hinge": tables.CLASSIFICATIONS, "multinomial": ("glass", "wine")}
    return tables.sample(rng, names.get(kind, tables.REGRESSIONS), 40, 5, classes)


def draw(rng, shape, form, kind, l1=True, l2=False, outlier=False):
    name, A, b = table(rng, kind, shape)
    A, is_regression = tables.in_form(rng, A, form), kind in ("squared", "quantile")
    if is_regression:
        b = b * (powers(rng, -4, 4) if form == "own units" else 1.0)
    # From the l1 that silences a typical column, down five decades.
    typical = np.median(tables.lengths(A - A.mean(0))) / len(b) ** 0.5
    l1 *= len(b) * typical * (b.std() if kind == "squared" else 0.2) * powers(rng, -5, 0.3)
    lam = l2 * len(b) * typical**2 * powers(rng, -6, 0)
    label, options = f"{name} {A.shape}, {form}, lam {lam:.3g}, l1 {l1:.3g}", {}
    if kind == "quantile":
        odds = powers(rng, -0.5, 0.5) if outlier else powers(rng, -2.5, 2.5)
        options["level"] = odds / (1 + odds)
    if outlier:
        options["outlier"] = b.max() * powers(rng, 2, 12)
        b = np.append(b[:-1], 10 * b.max())
    label += "".join(f", {key} {value:.3g}" for key, value in options.items())
    return Model(label, kind, A, b, float(lam), float(l1), shape != 2, **options)


FAMILIES = {
    name: Judged(name, functools.partial(draw, **options), 1 if "outlier" in options else 3)
    for name, options in {
        "lasso": {"kind": "squared"},
        "elastic net": {"kind": "squared", "l2": True},
        "hinge with L2": {"kind": "hinge", "l1": False, "l2": True},
        "hinge with L1": {"kind": "hinge"},
        "quantile with L1": {"kind": "quantile"},
        "quantile with an outlier": {"kind": "quantile", "outlier": True},
        "multinomial with L1": {"kind": "multinomial"},
    }.items()
}
