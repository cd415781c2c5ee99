"""L1 terms and kinked losses against the specialists, with an intercept, in float64.

Our time is that of the plain call on NumPy or SciPy data: building the problem, its input checks,
and a solve that certifies 1e-8. Each peer gets the loosest tolerance, on a grid of half decades,
that reaches a true relative suboptimality of 1e-8. Our answer, our bound and our zeros are checked
against the peers' best.
"""

import argparse
import functools
import warnings

import contest
import datasets
import jax
import numpy as np
import scipy.sparse
import timing
from contest import ACCURACY
from sparse_peers import peers

import mirror_polyak_jax as mp

SHARES = (0.1, 0.01, 0.001)  # Of l1_max.
PATH = np.geomspace(1, 0.01, 100)
LEVEL = 0.75
REGRESSION = ["housing raw", "housing standardised", "abalone raw", "abalone standardised"]
CLASSES = ["breast_cancer raw", "breast_cancer standardised"]
BOTH = ["a9a standardised", "w8a CSR", "newsgroups raw", "newsgroups standardised"]
BOTH += ["news20 CSR", "news20 CSR standardised"]
HINGE = [*CLASSES, "a1a CSR", "mushrooms CSR", "a9a CSR", "a9a standardised", "newsgroups raw"]
GROUPS = {
    "lasso on tables": ([f"{name} raw" for name in datasets.TABLES], SHARES[1:]),
    "lasso": (REGRESSION + BOTH, SHARES),
    "elastic net": (REGRESSION + BOTH, SHARES),
    "logistic": (CLASSES + BOTH, SHARES),
    "path": ([*REGRESSION[1:3], "diamonds raw", *BOTH[:5]], [1.0]),
    "hinge": ([*HINGE, "news20 CSR"], (1.0, 0.01)),  # Here these are lam.
    "quantile": ([*REGRESSION, "newsgroups raw"], SHARES),
}
CASES = {
    f"{kind}, {name}" + f", {share:g}" * (kind != "path"): (kind, name, share)
    for kind, (names, shares) in GROUPS.items()
    for name in names
    for share in shares
}


def build(kind, A, b, strength):
    if kind == "hinge":
        return mp.hinge(A, b, strength, intercept=True)
    if kind == "quantile":
        return mp.quantile(A, b, 0.0, l1=strength, level=LEVEL, intercept=True)
    if kind == "logistic":
        return mp.logistic(A, b, 0.0, l1=strength, intercept=True)
    if kind == "elastic net":
        return mp.elastic_net(A, b, strength, strength, intercept=True)
    return mp.lasso(A, b, strength, intercept=True)


def fit(kind, A, b, strength):
    problem = build(kind, A, b, strength)
    if kind == "path":
        found = mp.solve_path(problem, l1s=strength * PATH, rtol=ACCURACY)
    else:
        found = mp.solve(problem, rtol=ACCURACY)
    return (found.x, found.intercept), found.success, found.steps, found.value - found.gap


def true_value(kind, A, b, strength, x, intercept):
    """For a path, one for each row of ``x``."""
    x, intercept = np.atleast_2d(x), np.ravel(intercept)
    z = np.ascontiguousarray((A @ x.T + intercept).T)  # Else NumPy sums it term by term.
    size, square = np.abs(x).sum(1), np.sum(x * x, 1) / 2
    if kind == "hinge":
        return np.maximum(1 - b * z, 0).sum(1) + strength * square
    if kind == "quantile":
        return np.maximum(LEVEL * (b - z), (LEVEL - 1) * (b - z)).sum(1) + strength * size
    loss = np.logaddexp(0, -b * z).sum(1) if kind == "logistic" else np.sum((z - b) ** 2, 1) / 2
    penalty = size * PATH if kind == "path" else size + square * (kind == "elastic net")
    return loss + strength * penalty


def judge(kind, A, b, strength, best):
    """A test of accuracy. liblinear penalises its intercept, so it is held to its own problem."""
    value = functools.partial(true_value, kind, A, b, strength)
    if kind == "hinge":
        stack = scipy.sparse.hstack if scipy.sparse.issparse(A) else np.hstack
        A = stack([A, np.ones((len(b), 1))])
        best = mp.solve(mp.hinge(A, b, strength), rtol=ACCURACY / 100).value

        def value(x, intercept):
            return true_value(kind, A, b, strength, np.append(x, intercept), 0)

    return lambda found: np.all(value(*found) <= best * (1 + ACCURACY))


def check(kind, A, b, strength, ours, bound, theirs):
    """Raises if a peer refutes us. Counts the zeros that differ and matter to the predictions."""
    value, other = (true_value(kind, A, b, strength, *found) for found in (ours, theirs))
    if np.any(value > other * (1 + ACCURACY)) or np.any(other < bound * (1 - 1e-12)):
        raise SystemExit(f"Our value {value} or bound {bound} is refuted by a peer's {other}.")
    if kind in ("hinge", "path"):
        return None
    x, y = np.ravel(ours[0]), np.ravel(theirs[0])
    differs = (x != 0) != (y != 0)
    # Between dependent columns the minimiser is not unique, and weight moves at no cost.
    moved, image = A @ (x - y), A @ y
    tied = np.std(moved) <= 1e-3 * np.std(image)
    return int(np.sum(differs)), bool(tied)


def measure(folder, label, tuned):
    group, name, share = CASES[label]
    kind = group.removesuffix(" on tables")
    A, b = datasets.prepared(name, folder)
    strength = share * (1.0 if kind == "hinge" else float(build(kind, A, b, 1.0).l1_max))
    ours = functools.partial(fit, kind, A, b, strength)
    (found, success, steps, bound), own = contest.solved(ours)
    if not np.all(success):
        raise SystemExit(f"{label}: our own solve failed.")
    contenders = dict(peers(kind, A, b, strength * (PATH if kind == "path" else 1), LEVEL))
    best = true_value(kind, A, b, strength, *found)
    row = contest.race(ours, own, contenders, lambda _: judge(kind, A, b, strength, best), tuned)
    row["steps"], row["support"] = int(np.sum(steps)), int(np.sum(np.atleast_2d(found[0])[-1] != 0))
    row["jitted"] = contest.jitted_time(JITTED[kind], A, b, strength)
    seconds, fastest = contest.fastest(row)
    if fastest:
        tighter = row["tuned"][fastest][0] / (100 if seconds < 0.5 else 1)
        row["differs"] = check(kind, A, b, strength, found, bound, contenders[fastest](tighter))
    return row


JITTED = {kind: jax.jit(functools.partial(fit, kind)) for kind in GROUPS}


def cells(label, row):
    differs = row.get("differs")
    differs = "" if differs is None else f"{differs[0]}{' (tied)' * all(differs)}"
    return [label, row["steps"], row["support"], differs, *contest.cells(row)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    contest.add_arguments(parser)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scikit-learn", "celer", "skglm")
    results = contest.run_cases(arguments, CASES, functools.partial(measure, arguments.data))
    contest.print_summary(
        {
            kind: [contest.ratio(row) for label, row in results.items() if CASES[label][0] == kind]
            for kind in GROUPS
        }
    )
    header = ["case", "steps", "non-zeros", "zeros that differ", "ours, ms", "jitted, ms"]
    header += ["fastest peer, ms", "ours / peer"]
    timing.print_table(header, [cells(*item) for item in results.items()])


if __name__ == "__main__":
    main()
