"""L1 terms and kinked losses against the specialists, with an intercept, in float64.

Our time covers building the problem, its input checks, and a solve that certifies 1e-8. Each peer
gets the loosest tolerance, on a grid of half decades, that reaches a true relative suboptimality
of 1e-8. Our answer, our bound and our zeros are checked against the peers' best.
"""

import argparse
import functools
import json
import statistics
import warnings
from pathlib import Path

import datasets
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import timing
from sparse_peers import peers
from timing import milliseconds

import mirror_polyak_jax as mp

ACCURACY = 1e-8
SHARES = (0.1, 0.01, 0.001)  # Of l1_max.
PATH = np.geomspace(1, 0.01, 100)
LEVEL = 0.75
REGRESSION = ["housing raw", "housing standardised", "abalone raw", "abalone standardised"]
CLASSES = ["breast_cancer raw", "breast_cancer standardised"]
BOTH = ["a9a standardised", "w8a CSR", "newsgroups raw", "newsgroups standardised"]
BOTH += ["news20 CSR", "news20 CSR standardised"]
HINGE = [*CLASSES, "a1a CSR", "mushrooms CSR", "a9a CSR", "a9a standardised", "newsgroups raw"]
GROUPS = {
    "lasso": (REGRESSION + BOTH, SHARES),
    "elastic net": (REGRESSION + BOTH, SHARES),
    "logistic": (CLASSES + BOTH, SHARES),
    "path": (REGRESSION[1:3] + BOTH[:5], [1.0]),
    "hinge": ([*HINGE, "news20 CSR"], (1.0, 0.01)),  # Here these are lam.
    "quantile": ([*REGRESSION, "newsgroups raw"], SHARES),
}
# A peer is dropped once an inaccurate fit takes this many times the fastest time so far.
PATIENCE = 4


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


def tune(kind, A, b, strength, found, contenders, to_beat):
    """The tolerance and the time of each peer that is accurate soon enough."""
    is_accurate = judge(kind, A, b, strength, true_value(kind, A, b, strength, *found))
    tuned = {}
    for name, peer in contenders.items():
        if tuning := timing.loosest_tolerance(peer, is_accurate, 2 * to_beat + 0.01):
            tuned[name], to_beat = tuning, min(to_beat, tuning[1])
    return tuned


def measure(kind, A, b, strength, tuned):
    """``tuned`` is from an earlier run, or None."""
    sparse = scipy.sparse.issparse(A)
    # Dense fits are jitted whole. SciPy input is converted on every call.
    solve = functools.partial(fit, kind) if sparse else JITTED[kind]
    ours = functools.partial(solve, *((A, b) if sparse else map(jnp.asarray, (A, b))), strength)
    found, success, steps, bound = jax.device_get(ours())
    if not np.all(success):
        raise SystemExit("Our own solve failed.")
    own = timing.once(ours)
    limit = min(PATIENCE * own, max(own, 2.0))
    contenders = dict(peers(kind, A, b, strength * (PATH if kind == "path" else 1), LEVEL))
    tuned = tuned or tune(kind, A, b, strength, found, contenders, limit)
    best = min((seconds for _, seconds in tuned.values()), default=0)
    close = {
        name: functools.partial(contenders[name], tolerance)
        for name, (tolerance, seconds) in tuned.items()
        if seconds <= 2 * best
    }
    if max(own, best) < 1:
        times = timing.interleaved({"ours": ours, **close})
    else:
        for name in close:
            contenders[name](1e6)  # Compiles, if it is jitted.
        times = {"ours": own, **{name: timing.once(run) for name, run in close.items()}}
    row = {
        "steps": int(np.sum(steps)),
        "support": int(np.count_nonzero(np.atleast_2d(found[0])[-1])),
        "ours": times.pop("ours"),
        "peers": times,
        "tuned": tuned,
        "limit": limit,
    }
    if times:
        name = min(times, key=times.get)
        tighter = tuned[name][0] / (100 if best < 1 else 1)
        row["differs"] = check(kind, A, b, strength, found, bound, contenders[name](tighter))
    return row


JITTED = {kind: jax.jit(functools.partial(fit, kind)) for kind in GROUPS}


def ratio(row):
    """Our time over the fastest peer's, or over the time in which none was accurate."""
    return row["ours"] / min(row["peers"].values(), default=2 * row["limit"])


def cells(label, row):
    best = min(row["peers"], key=row["peers"].get, default=None)
    peer = f"{milliseconds(row['peers'][best])} ({best})" if best else "none in time"
    differs = row.get("differs")
    differs = "" if differs is None else f"{differs[0]}{' (tied)' * all(differs)}"
    times = milliseconds(row["ours"]), peer, f"{'' if best else '< '}{ratio(row):.2f}"
    return [label, row["steps"], row["support"], differs, *times]


def report(results):
    header = ["case", "steps", "non-zeros", "zeros that differ", "ours, ms", "fastest peer, ms"]
    timing.print_table([*header, "ours / peer"], [cells(*item) for item in results.items()])
    rows = []
    for kind in GROUPS:
        if ratios := [ratio(row) for label, row in results.items() if label.startswith(kind)]:
            mean, losses = statistics.geometric_mean(ratios), sum(r > 1 for r in ratios)
            rows.append([kind, len(ratios), f"{mean:.2f}", f"{max(ratios):.2f}", losses])
    timing.print_table(["model", "cases", "geometric mean", "worst", "cases lost"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--only", nargs="+", default=[""], help="cases with one of these words")
    parser.add_argument("--tuned", type=Path, help="take the peers' tolerances from this --json")
    parser.add_argument(
        "--json", type=Path, help="keep the times here, and skip the cases that it has"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scikit-learn", "celer", "skglm")
    kept = arguments.json and arguments.json.exists()
    results = json.loads(arguments.json.read_text()) if kept else {}
    earlier = json.loads(arguments.tuned.read_text()) if arguments.tuned else {}
    for kind, (names, shares) in GROUPS.items():
        for name, share in ((name, share) for name in names for share in shares):
            label = f"{kind}, {name}" + f", {share:g}" * (kind != "path")
            if label not in results and any(part in label for part in arguments.only):
                A, b = datasets.prepared(name, arguments.data)
                unit = 1.0 if kind == "hinge" else float(build(kind, A, b, 1.0).l1_max)
                tuned = earlier.get(label, {}).get("tuned")
                results[label] = measure(kind, A, b, share * unit, tuned)
                timing.note(cells(label, results[label]))
                if arguments.json:
                    arguments.json.write_text(json.dumps(results, indent=1))
    report(results)


if __name__ == "__main__":
    main()
