"""Entropic optimal transport between two histograms.

The objective is the transport cost plus epsilon times the plan's entropy term. Its constraints are
two sets of sums, which no map keeps, so we minimise the negated semi-dual: a smooth function of one
price for each destination. Some optimal prices are no larger than the largest cost, so a box
makes the answer certified. No kernel is formed, so a small
epsilon cannot underflow.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.special

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

grid, epsilon = np.linspace(0, 1, 80), 0.001


def histogram(*bumps):
    mass = 0.02 + sum(np.exp(-(((grid - centre) / width) ** 2)) for centre, width in bumps)
    return mass / mass.sum()


source, target = histogram((0.3, 0.12)), histogram((0.25, 0.06), (0.75, 0.1))
cost = (grid[:, None] - grid) ** 2


def log_plan(prices):
    scores = np.log(target) + (prices - cost) / epsilon
    return np.log(source)[:, None] + jax.nn.log_softmax(scores, axis=1)


def negated_dual(prices):
    scores = np.log(target) + (prices - cost) / epsilon
    return epsilon * source @ jax.nn.logsumexp(scores, axis=1) - target @ prices


box = mp.Euclidean(constraint=mp.Box(-cost.max(), cost.max()))
solution = mp.minimize(negated_dual, np.zeros_like(target), mirror=box)
plan = np.exp(log_plan(solution.x))

# The check: Sinkhorn's iteration on logarithms, in SciPy.
reference = -cost / epsilon
for _ in range(5000):
    reference += np.log(target) - scipy.special.logsumexp(reference, axis=0)
    reference += np.log(source)[:, None] - scipy.special.logsumexp(reference, axis=1, keepdims=True)
reference = np.exp(reference)
best = np.sum(
    reference * cost + epsilon * scipy.special.rel_entr(reference, np.outer(source, target))
)
print(solution)
print(f"least cost with its entropy term {-solution.value:.8f}; Sinkhorn {best:.8f}")
assert (
    solution.success and abs(solution.value + best) < 1e-8 and np.abs(plan - reference).sum() < 1e-5
)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.4), layout="constrained")
left.plot(grid, source, label="source")
left.plot(grid, target, label="target")
left.plot(grid[::2], plan.sum(axis=0)[::2], "k.", label="column sums of the plan")
left.set(xlabel="position", ylabel="mass", ylim=(0, 0.08))
left.legend(loc="upper right")
figure.colorbar(right.imshow(plan, origin="lower", extent=(0, 1, 0, 1)), label="mass moved")
right.set(xlabel="to", ylabel="from")
figure.savefig("optimal_transport.png", dpi=80)
