"""What a step of the paper's iteration costs: root-finder evaluations, time and compilation."""

import argparse
import warnings

import datasets
import jax
import jax.numpy as jnp
import timing

import mirror_polyak_jax as mp
from mirror_polyak_jax.certificates import certificate_for
from mirror_polyak_jax.step.projection import project_onto_cut

STEPS = 100


def evaluations_per_step(problem, steps):
    """Replays the solver's steps, since a solution does not keep the root-finder's count."""

    def step(points, _):
        _, score, grads, *_ = certificate_for(problem.lifted()).assess(points, True)
        taken = project_onto_cut(problem.lifted().maps, points, grads, score.excess)
        return taken.points, taken.evaluations

    return jax.lax.scan(step, problem.lifted().start(), length=steps)[1]


@jax.jit
def primal_gradients(A, b):
    """As many gradients of the primal as there are lifted steps, in one compiled loop."""

    def primal(x):
        return jnp.sum(jax.nn.softplus(-b * (A @ x))) + x @ x / 2

    def descend(x, _):
        value, gradient = jax.value_and_grad(primal)(x)
        return x - 1e-5 * gradient, value

    return jax.lax.scan(descend, jnp.zeros(A.shape[1]), length=STEPS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    datasets.add_data_argument(parser)
    folder = parser.parse_args().data
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", mp.ConvergenceWarning)
    timing.print_machine()

    def load(name):
        A, b = datasets.load(name, folder)
        return jnp.asarray(datasets.standardise(A)), jnp.asarray(b)

    def fit(build, A, b, lam=1.0, **options):
        return mp.solve(build(A, b, lam), method=mp.MirrorPolyak(), **options)

    rows = []
    for name, build in (("abalone", mp.ridge), ("a1a", mp.logistic)):
        A, b = load(name)
        first = timing.first_call(lambda: fit(build, A, b))  # noqa: B023
        solution = fit(build, A, b)
        rows.append([f"{name}: steps to a relative gap of 1e-8", int(solution.steps)])
        rows.append([f"{name}: first call, compilation included", f"{first:.2f} s"])
    counts = evaluations_per_step(mp.logistic(A, b, 1.0), int(solution.steps))
    rows.append(["a1a: root-finder evaluations per step, mean", f"{counts.mean():.2f}"])

    A, b = load("a9a")
    problem = mp.logistic(A, b, 1.0)
    times = timing.interleaved(
        {
            "lifted": lambda: mp.solve(problem, method=mp.MirrorPolyak(), max_steps=STEPS),
            "primal": lambda: primal_gradients(A, b),
        },
        rounds=5,
    )
    rows.append(["a9a: a lifted step", f"{1e3 * times['lifted'] / STEPS:.2f} ms"])
    rows.append(
        ["a9a: value and gradient of the primal", f"{1e3 * times['primal'] / STEPS:.2f} ms"]
    )
    rows.append(["a9a: their ratio", f"{times['lifted'] / times['primal']:.2f}"])
    timing.print_table(["standardised, lam 1, float64", "measured"], rows)


if __name__ == "__main__":
    main()
