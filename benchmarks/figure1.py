"""The paper's Figure 1, with exact cuts, L-BFGS and a row for wall time, and its claims' numbers.

Ridge regression on abalone and logistic regression on a1a: standardised, lam = 1, float64.
"""

import argparse
import functools
from pathlib import Path
from typing import NamedTuple

import datasets
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import scipy.optimize
import timing
from jax.scipy.special import xlogy

import mirror_polyak_jax as mp

STEPS = 2000
MOST_STEPS = 50_000
TARGET = 1e-6
FLOOR = 1e-9  # Abalone's values are near 2e5, so their last digit is 3e-11.
RADII = (0.001, 0.01, 0.1, 1.0, 10.0, 100.0, 1000.0)
CASES = {"abalone": "ridge", "a1a": "logistic"}
STYLES = {
    "mirror Polyak, lifted": ("#D55E00", "-"),
    "norm-based, lifted": ("#7B3294", "--"),
    "Polyak, given f*": ("#000000", "-"),
    "level, tuned": ("#0072B2", "-"),
    "level, untuned": ("#56B4E9", "--"),
    "Twin Polyak": ("#B8A000", "-"),
    "exact cuts": ("#009E73", "-"),
    "L-BFGS (optax)": ("#888888", "-."),
}


class Run(NamedTuple):
    value: jax.Array
    steps: jax.Array
    history: mp.History | None


def primal(kind, x, A, b):
    z = A @ x
    loss = (z - b) ** 2 / 2 if kind == "ridge" else jax.nn.softplus(-b * z)
    return jnp.sum(loss) + x @ x / 2


def logistic_dual(y, A, b):
    return jnp.sum(xlogy(y, y) + xlogy(1 - y, 1 - y)) + jnp.sum(((b * y) @ A) ** 2) / 2


def quarter_entropy_lifting(A, b):
    """The appendix's geometry for the norm-based step, 1-strongly convex in the Euclidean norm."""
    n, d = A.shape
    mirror = mp.Euclidean(), mp.BinaryEntropy(scale=1 / 4)
    f = functools.partial(primal, "logistic")
    return mp.lift(f, logistic_dual, jnp.zeros(d), jnp.full(n, 0.5), mirror=mirror, args=(A, b))


def optimal_value(kind, A, b):
    """By BFGS, as in the appendix, with the norm of the gradient there."""
    fun = jax.jit(jax.value_and_grad(functools.partial(primal, kind)))
    options = {"gtol": 1e-6, "norm": 2}
    found = scipy.optimize.minimize(
        fun, np.zeros(A.shape[1]), (A, b), "BFGS", True, options=options
    )
    return float(found.fun), np.linalg.norm(found.jac)


def options(steps):
    """With no number of steps, the whole run and its history."""
    length = {"max_steps": STEPS, "history": True} if steps is None else {"max_steps": steps}
    return {"rtol": 0.0, "atol": FLOOR, **length}


@jax.jit
def solve(problem, method, steps=None, start=None):
    solution = mp.solve(problem, method=method, warm_start=start, **options(steps))
    return Run(solution.value, solution.steps, solution.history)


@functools.partial(jax.jit, static_argnums=0)
def polyak(kind, A, b, f_star, steps=None):
    fun = functools.partial(primal, kind)
    solution = mp.minimize(fun, jnp.zeros(A.shape[1]), (A, b), f_min=f_star, **options(steps))
    return Run(solution.value, solution.steps, solution.history)


@functools.partial(jax.jit, static_argnums=0)
def lbfgs(kind, A, b, f_star, steps=None):
    fun = functools.partial(primal, kind, A=A, b=b)
    opt, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(fun)

    def step(carry):
        k, x, state, values = carry
        value, grad = value_and_grad(x, state=state)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return k + 1, x + updates, state, values.at[k + 1].set(optax.tree.get(state, "value"))

    def running(carry):
        k, *_, values = carry
        return (k < (STEPS if steps is None else steps)) & (values[k] > f_star + FLOOR)

    x0 = jnp.zeros(A.shape[1])
    start = 0, x0, opt.init(x0), jnp.full(STEPS + 1, fun(x0))
    k, *_, values = jax.lax.while_loop(running, step, start)
    return Run(values[k], k, mp.History(values, jnp.full_like(values, jnp.inf), None))


class Case:
    def __init__(self, name, folder):
        self.name, self.kind = name, CASES[name]
        A, b = datasets.load(name, folder)
        A, b = jnp.asarray(datasets.standardise(A)), jnp.asarray(b)
        self.width = A.shape[1]
        self.f_star, self.gradient_norm = optimal_value(self.kind, A, b)
        self.f_zero = float(primal(self.kind, jnp.zeros(self.width), A, b))
        self.problem = problem = jax.device_put(getattr(mp, self.kind)(A, b, 1.0))
        for_norm = problem if self.kind == "ridge" else quarter_entropy_lifting(A, b)
        runs = [
            (solve, problem, mp.MirrorPolyak()),
            (solve, for_norm, mp.NormPolyak()),
            (polyak, self.kind, A, b, self.f_star),
            (solve, problem, mp.Level(self.f_zero, 1.0)),
            (solve, problem, mp.Level(1.0, 1.0)),
            (solve, problem, mp.TwinPolyak(jax.random.key(0))),
            (solve, problem, mp.ExactCuts()),
            (lbfgs, self.kind, A, b, self.f_star),
        ]
        self.runners = {k: functools.partial(*run) for k, run in zip(STYLES, runs, strict=True)}
        self.runs = {label: run() for label, run in self.runners.items()}

    def errors(self, run):
        return np.asarray(run.history.value)[: int(run.steps) + 1] - self.f_star

    def returned_errors(self, run):
        """Of what a solve cut off at each step returns: the best point so far."""
        return np.minimum.accumulate(self.errors(run))

    def outcome(self, run):
        """The steps to TARGET, or in brackets where it ended."""
        errors = self.returned_errors(run)
        reached = np.flatnonzero(errors <= TARGET)
        return f"{reached[0]}" if len(reached) else f"({errors[-1]:.0e})"


def print_claims(cases):
    def table(title, rows):
        print(title + "\n")
        cells = [[label, *map(cell, cases)] for label, cell in rows.items()]
        timing.print_table(["", *(case.name for case in cases)], cells)

    def outcome(method):
        return lambda case: case.outcome(solve(case.problem, method(case)))

    def stepsizes(run):
        return f"{np.median(np.asarray(run.history.stepsize)[: int(run.steps)]):.2e}"

    def rises(case):
        changes = np.diff(case.errors(case.runs["mirror Polyak, lifted"]))
        return f"{np.sum(changes > FLOOR)} of {len(changes)}"

    def certified(case):
        steps = int(case.runners["mirror Polyak, lifted"](np.int64(MOST_STEPS)).steps)
        return steps if steps < MOST_STEPS else f"over {MOST_STEPS}"

    def twins(case, scale):
        starts = scale * np.random.default_rng(0).standard_normal((3, case.width))
        methods = (mp.TwinPolyak(jax.random.key(seed)) for seed in range(len(starts)))
        runs = (solve(case.problem, m, None, x) for m, x in zip(methods, starts, strict=True))
        return ", ".join(map(case.outcome, runs))

    table(
        f"Steps to f - f* <= {TARGET:g}, or (f - f* after {STEPS} steps):",
        {label: lambda case, k=label: case.outcome(case.runs[k]) for label in STYLES}
        | {
            "norm-based, in mirror Polyak's geometry": outcome(lambda case: mp.NormPolyak()),
            "Twin Polyak, 3 keys": functools.partial(twins, scale=0),
            "Twin Polyak, 3 keys, normal x0": functools.partial(twins, scale=1),
        },
    )
    table(
        "The same for the level method, by its settings:",
        {
            f"delta = {delta}, radius = {radius:g}": outcome(
                lambda case, d=delta, r=radius: mp.Level(1.0 if d == "1" else case.f_zero, r)
            )
            for delta in ("f(x0)", "1")
            for radius in RADII
        }
        | {"delta = 1e6, radius = 1": outcome(lambda case: mp.Level(1e6, 1.0))},
    )
    table(
        "Other figures:",
        {
            "f*": lambda case: f"{case.f_star:.6f}",
            "gradient norm at BFGS's answer": lambda case: f"{case.gradient_norm:.1e}",
            f"mirror Polyak's steps to a gap of {FLOOR:g}": certified,
            "mirror Polyak's steps that raise f": rises,
        }
        | {
            f"median step size, {label}": lambda case, k=label: stepsizes(case.runs[k])
            for label in ("mirror Polyak, lifted", "norm-based, lifted")
        },
    )


def seconds_to_steps(case):
    """For each method, some numbers of steps and the time of a whole solve cut off at each."""
    counts = {
        label: np.unique(np.ceil(int(run.steps) * np.array([0, 0.1, 0.25, 0.5, 1]))).astype(int)
        for label, run in case.runs.items()
    }
    runs = {
        (label, count): functools.partial(case.runners[label], count)
        for label in counts
        for count in counts[label]
    }
    seconds = timing.interleaved(runs, rounds=2, budget=0.01)
    return {label: (own, [seconds[label, k] for k in own]) for label, own in counts.items()}


def plot(cases, output):
    figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), sharey="col", layout="constrained")
    for case, (top, bottom) in zip(cases, axes.T, strict=True):
        for label, (counts, seconds) in seconds_to_steps(case).items():
            colour, dashes = STYLES[label]
            run = case.runs[label]
            best = np.maximum(case.returned_errors(run), FLOOR)
            top.plot(best, color=colour, ls=dashes, lw=1.8, label=label)
            bottom.plot(seconds, best[counts], color=colour, ls=dashes, marker=".", lw=1.8)
        top.set(title=f"{case.name}, {case.kind} regression", xlabel="step", xlim=(-30, STEPS))
        bottom.set(xlabel="seconds, after compilation", xscale="log")
        for ax in (top, bottom):
            ax.set(yscale="log", ylabel=r"$f - f_\star$ at the best point")
            ax.set_ylim(FLOOR / 3, 10 * (case.f_zero - case.f_star))
            ax.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    parser.add_argument("--output", type=Path, default=timing.FIGURES / "figure1.png")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    timing.print_machine("optax")
    cases = [Case(name, arguments.data) for name in CASES]
    print_claims(cases)
    plot(cases, arguments.output)


if __name__ == "__main__":
    main()
