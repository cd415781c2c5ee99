"""Learns the costs of six power plants from how they were dispatched, through a constrained layer.

For each demand, the layer finds the cheapest outputs that meet it within a cap on emissions.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import mirror_polyak_jax as mp

emissions = np.array([1.0, 0.9, 0.6, 0.5, 0.2, 0.1])
true_costs = np.array([-0.9, -0.4, -0.3, 0.2, 0.5, 0.9])  # Only their differences matter.
demands = np.linspace(0.5, 4.5, 32)


def dispatch(costs, demand):
    return mp.minimize(
        lambda output: costs @ output + output @ output,
        jnp.zeros(6),
        mirror=mp.Euclidean(constraint=mp.Box(0.0, 1.0)),
        constraints=[
            mp.Constraint(jnp.sum, equal=demand),
            mp.Constraint(lambda output: emissions @ output**2, upper=1.5),
        ],
    ).x


layer = jax.vmap(dispatch, (None, 0))
observed = layer(true_costs, demands) + 0.02 * jax.random.normal(jax.random.key(0), (32, 6))
optimizer = optax.adam(optax.linear_schedule(0.1, 0.0, 100))


def train(carry, _):
    costs, state = carry
    gradient = jax.grad(lambda costs: jnp.mean((layer(costs, demands) - observed) ** 2))(costs)
    updates, state = optimizer.update(gradient, state)
    return (costs + updates, state), costs - costs.mean()


path = jax.lax.scan(train, (jnp.zeros(6), optimizer.init(jnp.zeros(6))), length=100)[1]
print("learnt costs", path[-1].round(2), "true", true_costs)
assert np.allclose(path[-1], true_costs, atol=0.05)

figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3.2), layout="constrained")
left.plot(path)
left.hlines(true_costs, 0, 100, "0.5", "dotted")
left.set(xlabel="training step", ylabel="cost of each plant (dotted: true)")
right.plot(demands, layer(path[-1], demands))
right.set_prop_cycle(None)
right.plot(demands, observed, ".", markersize=3)
right.set(xlabel="demand", ylabel="output (dots: observed)")
figure.savefig("learnt_cost.png", dpi=80)
