"""A week of hourly dispatch on a grid of 64 towns, with plants, batteries and limited lines."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import mirror_polyak_jax as mp

jax.config.update("jax_enable_x64", True)
rng, hours, towns = np.random.default_rng(0), np.arange(168), np.arange(64).reshape(8, 8)
starts, ends = np.hstack([[a[:-1].ravel(), a[1:].ravel()] for a in (towns, towns.T)])
plants, batteries = towns[::2, ::2].ravel(), towns[1::4, 1::4].ravel()
price = np.linspace(1, 4, len(plants))

daylight = np.maximum(-np.cos(hours * np.pi / 12), 0) * rng.uniform(0.3, 1, 7).repeat(24)
sun = np.outer(daylight, rng.uniform(0, 2, 64))
demand = np.outer(1 + np.sin((hours - 12) * np.pi / 12) / 3, rng.uniform(0.5, 1.5, 64))


def cost(v):
    ramps = jnp.diff(v["output"], axis=0)
    return jnp.sum(price * v["output"] + v["output"] ** 2 / 20) + jnp.sum(ramps**2) / 10 + losses(v)


def losses(v):
    return jnp.sum(v["flow"] ** 2) / 100


def discharge(v):
    return -jnp.diff(v["stored"], axis=0, prepend=0.0)


def supply(v):
    total = jnp.asarray(sun).at[:, plants].add(v["output"]).at[:, batteries].add(discharge(v))
    return total.at[:, ends].add(v["flow"]).at[:, starts].add(-v["flow"])


limits = {"output": (0.0, 9.0), "stored": (0.0, 30.0), "flow": (-2.0, 2.0)}
counts = {"output": len(plants), "stored": len(batteries), "flow": len(starts)}
problem = {
    "fun": cost,
    "x0": {name: np.zeros((len(hours), count)) for name, count in counts.items()},
    "mirror": {name: mp.Euclidean(constraint=mp.Box(*pair)) for name, pair in limits.items()},
    "constraints": mp.Constraint(supply, lower=demand),
}
print(mp.analyze(**problem))
print(solution := mp.minimize(**problem))
assert solution.success and np.all(supply(solution.x) >= demand - 1e-6)

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 4.5), layout="constrained")
released = discharge(solution.x).sum(1)
sources = solution.x["output"].sum(1), sun.sum(1), np.maximum(released, 0)
top.stackplot(
    hours, *sources, labels=["plants", "sun", "batteries"], colors=["grey", "gold", "teal"]
)
top.plot(hours, demand.sum(1), color="black", label="demand")
top.set(ylabel="power", ylim=(0, 125))
top.legend(ncols=4, loc="upper center", frameon=False)
prices = -solution.multipliers  # What one more unit of demand would cost, by hour and town.
bottom.fill_between(hours, prices.min(1), prices.max(1))
bottom.set(xlabel="hour", ylabel="range of prices")
plt.savefig("weekly_dispatch.png", dpi=110)
