"""Choose where to measure so that a quadratic model is best determined: a D-optimal design.

The weights lie on a simplex, so the answer comes with a gap. For this problem each tangent gives
the bound of Kiefer and Wolfowitz, the largest leverage less the number of parameters. The gap uses
the best bound of the whole solve, so it can be smaller than that of the final weights alone.
"""

import cvxpy as cp
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)

# Two settings on a grid, with one corner ruled out.
s, t = np.mgrid[-1:1:11j, -1:1:11j].reshape(2, -1)
s, t = s[s + t < 1.01], t[s + t < 1.01]
features = np.stack([np.ones_like(s), s, t, s * t, s**2, t**2], axis=1)
candidates, parameters = features.shape


def objective(weights, features):
    return -jnp.linalg.slogdet((features.T * weights) @ features)[1]


uniform, mirror = np.full(candidates, 1 / candidates), mp.Entropy(constraint=mp.Simplex())
solution = mp.minimize(objective, uniform, (features,), mirror=mirror)
weights, log_det = np.asarray(solution.x), -float(solution.value)
leverages = np.sum(features.T * np.linalg.solve((features.T * weights) @ features, features.T), 0)
bound = leverages.max() - parameters

# The check: CVXPY on the log-determinant itself.
w = cp.Variable(candidates, nonneg=True)
information = features.T @ cp.multiply(w[:, None], features)
best = cp.Problem(cp.Maximize(cp.log_det(information)), [cp.sum(w) == 1]).solve(cp.CLARABEL)
used = weights > 1e-3
print(f"{used.sum()} of {candidates} candidates used after {solution.steps} steps")
print(f"log det {log_det:.6f}, within {solution.gap:.1e} of the best; CVXPY {best:.6f}")
print(f"Kiefer and Wolfowitz's bound at these weights: {bound:.1e}")
assert solution.success and abs(log_det - best) < 1e-6 and bound < 1e-5
assert best - log_det <= solution.gap

figure, ax = plt.subplots(figsize=(4.6, 4.6), layout="constrained")
ax.scatter(s, t, 6, "grey", label="candidates")
ax.scatter(s[used], t[used], 3000 * weights[used], alpha=0.6, label="design (area is weight)")
ax.set(xlabel="first setting", ylabel="second setting", xlim=(-1.2, 1.2), ylim=(-1.2, 1.6))
ax.legend(loc="upper right", markerscale=0.6)
figure.savefig("d_optimal_design.png", dpi=80)
