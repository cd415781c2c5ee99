"""L2-penalised fits with an intercept, to a true relative suboptimality of 1e-8 in float64.

Our time is that of the plain call on NumPy or SciPy data: building the problem, its input checks,
and a solve that certifies 1e-8. Each peer gets the loosest tolerance, on a grid of half decades,
that reaches 1e-8 without knowing it.
The optimal value is from our own solve to 1e-11, and the script stops if a peer goes below it.
"""

import argparse
import functools
import warnings

import contest
import datasets
import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.special
import timing
from contest import ACCURACY
from linear_peers import peers

import mirror_polyak_jax as mp

KINDS = {"abalone": "ridge", "housing": "ridge"}
KINDS |= {"digits": "multinomial", "news20_groups": "multinomial"}
FORMS = ("raw", "standardised")
GROUPS = {
    "tables": [f"{name} raw classes" for name in datasets.TABLES],
    "one-hot codes": [f"{name} CSR classes" for name in datasets.CODES],
    "tall, dense": [f"{name} {form}" for name in datasets.LIBSVM[1:] for form in FORMS],
    "tall, sparse": [f"{name} CSR" for name in datasets.LIBSVM[1:]],
    "wide, dense": ["newsgroups raw", "wide raw"],
    "wide, sparse": ["news20 CSR", "news20 CSR unit", "sparse_1e5 CSR"],
    "multinomial": ["digits raw", "news20_groups CSR unit"],
    "tiny": [
        f"{name} {form}"
        for name in ("heart_scale", "breast_cancer", "abalone", "housing")
        for form in FORMS
    ],
}
CASES = {
    f"{name}, lam {lam:g}": (group, name, lam)
    for group, names in GROUPS.items()
    for name in names
    for lam in (1.0, 0.01)
}


def true_value(kind, A, b, lam, x, intercept=0.0):
    x = np.asarray(x)
    z = A @ x + np.asarray(intercept)
    if kind == "ridge":
        loss = np.sum((z - b) ** 2) / 2
    elif kind == "logistic":
        loss = np.sum(np.logaddexp(0, -b * z))
    else:
        loss = np.sum(scipy.special.logsumexp(z, axis=1) - z[np.arange(len(b)), b])
    return loss + lam * np.sum(x * x) / 2


def judge(kind, A, b, lam, penalised):
    """A test of accuracy. liblinear's intercept is ``penalised``, so it gets its own problem."""
    if penalised:
        stack = scipy.sparse.hstack if scipy.sparse.issparse(A) else np.hstack
        A = stack([A, np.ones((len(b), 1))])
    best = mp.solve(getattr(mp, kind)(A, b, lam, intercept=not penalised), rtol=1e-11)
    f_star = true_value(kind, A, b, lam, best.x, 0.0 if penalised else best.intercept)

    def is_accurate(found):
        value = true_value(kind, A, b, lam, *([np.append(*found)] if penalised else found))
        if value < f_star * (1 - ACCURACY / 100):
            raise SystemExit(f"Our optimal value {f_star} is refuted by {value}.")
        return value <= f_star * (1 + ACCURACY)

    return is_accurate


def fit(kind, classes, A, b, lam):
    options = {"num_classes": classes} if kind == "multinomial" else {}
    solution = mp.solve(getattr(mp, kind)(A, b, lam, intercept=True, **options), rtol=ACCURACY)
    return (solution.x, solution.intercept), solution.success, solution.steps


JITTED = jax.jit(fit, static_argnums=(0, 1))


def measure(folder, label, tuned):
    _, name, lam = CASES[label]
    (A, b), kind = datasets.prepared(name, folder), KINDS.get(name.split()[0], "logistic")
    classes = len(np.unique(b))
    ours = functools.partial(fit, kind, classes, A, b, lam)
    (found, success, steps), own = contest.solved(ours)
    if not success:
        raise SystemExit(f"{label}: our own solve failed.")
    judges = functools.cache(functools.partial(judge, kind, A, b, lam))
    contenders = peers(kind, A, b, lam)
    row = contest.race(ours, own, contenders, lambda peer: judges("liblinear" in peer), tuned)
    if tuned is None and not judges(False)(found):
        raise SystemExit(f"{label}: our own solve missed the accuracy.")
    jitted = contest.jitted_time(functools.partial(JITTED, kind, classes), A, b, lam)
    return row | {"steps": int(steps), "jitted": jitted}


def report(results):
    def ratios(wanted):
        return [contest.ratio(row) for label, row in results.items() if wanted(label, row)]

    groups = {
        group: ratios(lambda label, _, group=group: CASES[label][0] == group) for group in GROUPS
    }
    slow = ratios(lambda _, row: contest.fastest(row)[0] > 1e-3)
    contest.print_summary({**groups, "all that take a peer over 1 ms": slow})
    rows = [[label, row["steps"], *contest.cells(row)] for label, row in results.items()]
    header = ["case", "steps", "ours, ms", "jitted, ms", "fastest peer, ms", "ours / peer"]
    timing.print_table(header, rows)
    return groups


def plot(groups, path):
    _, ax = plt.subplots(figsize=(7, 3), layout="constrained")
    for row, ratios in enumerate(groups.values()):
        colours = ["tab:blue" if ratio <= 1 else "tab:red" for ratio in ratios]
        ax.scatter(ratios, row + np.linspace(-0.2, 0.2, len(ratios)), c=colours, s=18)
        ax.plot([np.exp(np.mean(np.log(ratios)))] * 2, [row - 0.35, row + 0.35], color="black")
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set(xscale="log", ylim=(len(groups) - 0.5, -0.5))
    ax.set_xlabel("our time / the fastest peer's (a dot is a case, a bar their geometric mean)")
    ticks = [0.05, 0.1, 0.2, 0.5, 1, 2, 4]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_yticks(range(len(groups)), groups)
    plt.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    contest.add_arguments(parser)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scikit-learn", "optax", "optimistix")
    results = contest.run_cases(arguments, CASES, functools.partial(measure, arguments.data))
    groups = report(results)
    if len(results) == len(CASES):
        plot(groups, timing.FIGURES / "linear_models.png")


if __name__ == "__main__":
    main()
