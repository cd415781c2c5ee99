"""The portfolio that grows fastest, with at most a tenth of the money in any one asset."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
growth = np.exp(0.005 + 0.04 * rng.normal(size=(240, 1)) + 0.08 * rng.normal(size=(240, 50)))


def shortfall(weights, growth):
    return -jnp.mean(jnp.log(growth @ weights))


capped = mp.Euclidean(constraint=mp.Simplex(upper=0.1))
solution = mp.minimize(shortfall, np.full(50, 0.02), (growth,), mirror=capped)

# The check: the same problem in CVXPY.
w = cp.Variable(50, nonneg=True)
model = cp.Minimize(-cp.sum(cp.log(growth @ w)) / len(growth))
best = cp.Problem(model, [cp.sum(w) == 1, w <= 0.1]).solve(cp.CLARABEL)
print(solution)
print(f"{np.sum(solution.x > 0)} assets held, {np.sum(solution.x == 0.1)} at the cap")
print(f"CVXPY {best:.8f}")
assert solution.success and abs(solution.value - best) < 1e-7

figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
axes.plot(100 * np.log(growth).mean(axis=0), solution.x, "o", alpha=0.6)
axes.axhline(0.1, color="0.5", linestyle="dotted")
axes.set(xlabel="mean growth of the asset, %", ylabel="weight (dotted: the cap)")
figure.savefig("portfolio.png", dpi=80)
