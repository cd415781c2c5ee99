"""Entropic optimal transport between two histograms.

The plan has the least cost plus epsilon times its entropy term, among those with the right sums of
rows and of columns. The multipliers of those sums are the prices at the two ends.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.special

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

grid, epsilon = np.linspace(0, 1, 80), 0.01


def histogram(*bumps):
    mass = 0.02 + sum(np.exp(-(((grid - centre) / width) ** 2)) for centre, width in bumps)
    return mass / mass.sum()


source, target = histogram((0.3, 0.12)), histogram((0.25, 0.06), (0.75, 0.1))
cost = (grid[:, None] - grid) ** 2


def total_cost(plan):
    return jnp.sum(cost * plan + epsilon * jax.scipy.special.xlogy(plan, plan))


solution = mp.minimize(
    total_cost,
    np.outer(source, target),
    mirror=mp.Euclidean(constraint=mp.Box(0.0, 1.0)),
    constraints={
        "from": mp.Constraint(lambda plan: plan.sum(axis=1), equal=source),
        "to": mp.Constraint(lambda plan: plan.sum(axis=0), equal=target),
    },
)
plan = np.asarray(solution.x)

# The check: Sinkhorn's iteration on logarithms, in SciPy.
reference = -cost / epsilon
for _ in range(1000):
    reference += np.log(target) - scipy.special.logsumexp(reference, axis=0)
    reference += np.log(source)[:, None] - scipy.special.logsumexp(reference, axis=1, keepdims=True)
reference = np.exp(reference)
best = total_cost(reference)
print(solution)
print(f"least cost with its entropy term {solution.value:.8f}; Sinkhorn {best:.8f}")
assert solution.success and abs(solution.value - best) < 1e-8
assert np.abs(plan - reference).sum() < 1e-5

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.plot(grid, source, label="source")
left.plot(grid, target, label="target")
left.plot(grid[::2], plan.sum(axis=0)[::2], "k.", label="column sums of the plan")
left.set(xlabel="position", ylabel="mass", ylim=(0, 0.08))
left.legend(loc="upper right")
figure.colorbar(right.imshow(plan, origin="lower", extent=(0, 1, 0, 1)), label="mass moved")
right.set(xlabel="to", ylabel="from")
figure.savefig("optimal_transport.png", dpi=80)
