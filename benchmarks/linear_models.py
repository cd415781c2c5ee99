"""Time to a true relative suboptimality of 1e-8 in float64, against other libraries.

Our time covers building the problem, its input checks, and a solve that certifies 1e-8. Each peer
gets the loosest tolerance, on a grid of half decades, that reaches 1e-8 without knowing it.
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
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
import scipy.special
import timing
from linear_peers import peers
from timing import milliseconds

import mirror_polyak_jax as mp

ACCURACY = 1e-8
KINDS = {"abalone": "ridge", "housing": "ridge", "digits": "multinomial"}
# A peer is dropped from a case once an inaccurate fit takes twice the best peer's time, or twice
# this many times ours (twice ours, in cases that take us seconds).
PATIENCE = 5


def cases(folder):
    for name in (*datasets.LIBSVM, "abalone", "housing", "breast_cancer", "digits", "wide"):
        raw, b = datasets.load(name, folder)
        forms = {"raw": raw}
        if name not in ("breast_cancer", "digits", "wide"):
            forms["standardised"] = datasets.standardise(raw)
        for form, A in forms.items():
            yield f"{name} {form}", KINDS.get(name, "logistic"), A, b
    for name in ("a1a", "mushrooms", "a9a", "w8a", "sparse_1e5"):
        yield f"{name} CSR", "logistic", *datasets.load(name, folder, sparse=True)


def true_value(kind, x, A, b, lam):
    x = np.asarray(x)
    z = A @ x
    if kind == "ridge":
        loss = np.sum((z - b) ** 2) / 2
    elif kind == "logistic":
        loss = np.sum(np.logaddexp(0, -b * z))
    else:
        loss = np.sum(scipy.special.logsumexp(z, axis=1) - z[np.arange(len(b)), b])
    return loss + lam * np.sum(x * x) / 2


def measure(kind, A, b, lam, with_peers, first=None):
    sparse = scipy.sparse.issparse(A)
    options = {"num_classes": len(np.unique(b))} if kind == "multinomial" else {}
    data = (A, b) if sparse else (jnp.asarray(A), jnp.asarray(b))

    def fit(A, b, lam, rtol=ACCURACY):
        solution = mp.solve(getattr(mp, kind)(A, b, lam, **options), rtol=rtol)
        return solution.x, solution.success, solution.steps

    # Dense fits are jitted whole, like the JAX peers'. SciPy input is converted on every call.
    ours = functools.partial(fit if sparse else jax.jit(fit), *data, lam)
    row = {"first": first or timing.first_call(ours)}
    x, success, steps = ours()
    f_star = true_value(kind, ours(1e-12)[0], A, b, lam)

    def is_accurate(x):
        return true_value(kind, x, A, b, lam) - f_star <= ACCURACY * f_star

    if not (success and is_accurate(x)):
        raise SystemExit("Our own solve missed the accuracy.")

    own = timing.once(ours)
    tuned, to_beat = {}, min(PATIENCE * own, max(own, 0.5))
    row["limit"] = 2 * to_beat
    for name, peer in peers(kind, A, b, lam).items() if with_peers else ():
        if found := timing.loosest_tolerance(peer, is_accurate, 2 * to_beat + 0.01):
            tuned[name] = (functools.partial(peer, found[0]), *found)
            to_beat = min(to_beat, found[1])
    close = {name: run for name, (run, _, seconds) in tuned.items() if seconds <= 3 * to_beat}
    times = timing.interleaved({"ours": ours, "unjitted": lambda: fit(*data, lam), **close})
    row.update(steps=int(steps), ours=times["ours"], unjitted=times["unjitted"])
    row["peers"] = {name: times.get(name, seconds) for name, (*_, seconds) in tuned.items()}
    row["tolerances"] = {name: tolerance for name, (_, tolerance, _) in tuned.items()}
    return row


def fastest(row, of=lambda name: True):
    reached = [(seconds, name) for name, seconds in row["peers"].items() if seconds and of(name)]
    return min(reached, default=(np.nan, "none"))


def ratio(row, of=lambda name: True):
    """Our time over the fastest peer's, or over the time in which none was accurate."""
    return row["ours"] / (fastest(row, of)[0] if row["peers"] else row["limit"])


def summarise(title, ratios):
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(f"{title}: geometric mean {mean:.2f}, worst {max(ratios):.2f}, {len(ratios)} cases")


def report(results):
    def is_jax(name):
        return name.startswith("opt")

    def cell(pair):
        return "slower" if np.isnan(pair[0]) else f"{milliseconds(pair[0])} ({pair[1]})"

    header = ["case", "steps", "first call, s", "ours, ms", "not jitted, ms"]
    header += ["scikit-learn, ms", "JAX peers, ms"]
    rows = [
        [
            *(label, row["steps"], f"{row['first']:.2f}", milliseconds(row["ours"])),
            milliseconds(row["unjitted"]),
            *(cell(fastest(row, lambda name: not is_jax(name))), cell(fastest(row, is_jax))),
            f"{'' if row['peers'] else '< '}{ratio(row):.2f}",
        ]
        for label, row in results.items()
    ]
    timing.print_table([*header, "ours / fastest"], rows)
    dense = [row for label, row in results.items() if "CSR" not in label]
    summarise("dense", [ratio(row) for row in dense])
    safeguarded = [ratio(row, lambda name: name != "optimistix.Newton") for row in dense]
    summarise("dense, without optimistix.Newton", safeguarded)
    summarise("sparse", [ratio(row) for label, row in results.items() if "CSR" in label])
    return {label: ratio(row) for label, row in results.items()}


def plot(ratios, path):
    _, ax = plt.subplots(figsize=(7, 0.2 * len(ratios) + 1), layout="constrained")
    colours = ["tab:blue" if ratio <= 1 else "tab:red" for ratio in ratios.values()]
    ax.barh(list(ratios), np.array(list(ratios.values())) - 1, left=1, color=colours)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="our time / the fastest peer's (left of 1: we are faster)")
    ticks = [0.05, 0.1, 0.2, 0.5, 1, 2]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_ylim(len(ratios), -1)
    ax.tick_params(axis="y", labelsize=8)
    plt.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--only", nargs="+", help="run the cases whose label has one of these")
    parser.add_argument("--no-peers", action="store_true", help="time this library alone")
    parser.add_argument("--json", type=Path, help="keep every time here, over several runs")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    timing.print_machine("scikit-learn", "optax", "optimistix")

    kept = arguments.json and arguments.json.exists()
    results = json.loads(arguments.json.read_text()) if kept else {}
    for name, kind, A, b in cases(arguments.data):
        first = None  # Another lam does not compile, so the first call is timed once.
        for lam in (1.0, 0.01):
            label = f"{name}, lam {lam:g}"
            if any(part in label for part in arguments.only or [""]):
                results[label] = measure(kind, A, b, lam, not arguments.no_peers, first)
                first = results[label]["first"]
                if arguments.json:
                    arguments.json.write_text(json.dumps(results, indent=1))
    ratios = report(results)
    if not arguments.no_peers and (kept or not arguments.only):
        plot(ratios, timing.FIGURES / "linear_models.png")


if __name__ == "__main__":
    main()
