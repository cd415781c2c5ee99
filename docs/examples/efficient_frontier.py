"""An efficient frontier in one call of vmap. Targets that cannot be met are told apart."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import mirror_polyak_jax as mp

rng, assets, cap = np.random.default_rng(0), 30, 0.15
factors, own_risk = rng.normal(0.05, 0.06, (assets, 3)), rng.uniform(0.08, 0.3, assets)
covariance = factors @ factors.T + np.diag(own_risk**2)
mean = 0.3 * own_risk + rng.normal(0.01, 0.02, assets)
sectors = (np.arange(assets) % 4 == np.arange(4)[:, None]).astype(float)


def least_risk(target):
    return mp.minimize(
        lambda w: w @ covariance @ w,
        jnp.ones(assets) / assets,
        mirror=mp.Euclidean(constraint=mp.Simplex(upper=cap)),
        constraints={
            "return": mp.Constraint(mean, lower=target),
            "sectors": mp.Constraint(sectors, upper=0.35),
        },
    )


targets = np.linspace(0.05, 0.125, 31)
frontier = jax.vmap(least_risk)(targets)
solved, infeasible = (
    np.asarray(frontier.success),
    np.asarray(frontier.status == mp.Status.INFEASIBLE),
)

# The check: SciPy finds the highest return that the caps allow.
most = -scipy.optimize.linprog(-mean, sectors, [0.35] * 4, [[1] * assets], [1], (0, cap)).fun
print(f"{solved.sum()} targets met and {infeasible.sum()} infeasible; the most is {most:.4f}")
assert infeasible.any() and np.all(solved == (targets < most)) and np.all(infeasible == ~solved)

figure, axes = plt.subplots(figsize=(5.5, 3.4), layout="constrained")
axes.plot(np.sqrt(np.diag(covariance)), mean, ".", color="0.6", label="single assets")
axes.plot(
    np.sqrt(frontier.value[solved]), (frontier.x @ mean)[solved], "o-", ms=3, label="proved optimal"
)
axes.hlines(targets[infeasible], 0.06, 0.13, "C3", "dotted", label="proved infeasible")
axes.set(xlabel="risk (standard deviation)", ylabel="expected return")
axes.legend(frameon=False, loc="lower right")
figure.savefig("efficient_frontier.png", dpi=110)
