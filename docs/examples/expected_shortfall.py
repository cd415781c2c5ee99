"""A portfolio with the least expected shortfall, under a cap on how much of it is traded."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import mirror_polyak_jax as mp

rng, days, assets, worst = np.random.default_rng(0), 500, 20, 25
market = rng.standard_t(4, (days, 1)) * rng.uniform(0.2, 1.2, assets)
losses = market + rng.standard_t(4, (days, assets)) * rng.uniform(0.5, 1.5, assets)  # In per cent.
held = np.ones(assets) / assets


def rebalance(cap):
    return mp.minimize(
        lambda w: jnp.sort(losses @ w)[-worst:].mean(),
        held,
        mirror=mp.Entropy(constraint=mp.Simplex()),
        constraints=mp.Constraint(lambda w: jnp.abs(w - held).sum(), upper=cap),
    )


caps = np.linspace(0.1, 1.5, 15)
plans = jax.vmap(rebalance)(caps)
print("expected shortfall", plans.value.round(3))
assert plans.success.all() and np.all(jnp.abs(plans.x - held).sum(1) < caps + 1e-4)

# The check: the last cap does not bind, so Rockafellar and Uryasev's linear programme applies.
least = scipy.optimize.linprog(
    np.r_[np.zeros(assets), 1, np.full(days, 1 / worst)],
    np.c_[losses, -np.ones(days), -np.eye(days)],
    np.zeros(days),
    [np.r_[np.ones(assets), np.zeros(days + 1)]],
    [1],
).fun
assert np.isclose(plans.value[-1], least, rtol=1e-4)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
left.plot(caps, plans.value, "o-", ms=3)
left.set(xlabel="cap on turnover", ylabel="mean loss on the worst 5% of days, %")
right.stackplot(caps, plans.x.T, colors=plt.cm.tab20.colors)
right.set(xlabel="cap on turnover", ylabel="weights", xlim=caps[[0, -1]], ylim=(0, 1))
figure.savefig("expected_shortfall.png", dpi=80)
