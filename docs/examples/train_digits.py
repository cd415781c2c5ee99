"""Minibatch training of a small flax model on digits, with one block on the simplex.

The model mixes two linear classifiers, for the upper and the lower half of the image.
stochastic_mirror_polyak keeps the mixing weights on the simplex with an entropy map. It runs once
knowing the number of steps, and once as if it might stop at any time.
Adam projects them after each update, and runs at six learning rates that fall linearly to zero.
"""

import flax.linen as nn
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

import mirror_polyak_jax as mp

EPOCHS, BATCH = 20, 64
RATES = (0.01, 0.1, 0.3, 1.0, 3.0, 10.0)


class Mixture(nn.Module):
    @nn.compact
    def __call__(self, images):
        mix = self.param("mix", nn.initializers.constant(0.5), (2,))
        upper = nn.Dense(10, kernel_init=nn.initializers.zeros, name="upper")(images[:, :32])
        lower = nn.Dense(10, kernel_init=nn.initializers.zeros, name="lower")(images[:, 32:])
        return mix[0] * upper + mix[1] * lower


X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X / 16, y, test_size=453, random_state=0)
images, labels, test_images = jax.device_put((X_train, y_train, X_test))
rng = np.random.default_rng(0)
batches = np.stack([rng.permutation(len(labels)).reshape(-1, BATCH) for _ in range(EPOCHS)])
model = Mixture()
start = jax.jit(model.init)(jax.random.key(0), images[:1])["params"]


def loss(params, images, labels):
    logits = model.apply({"params": params}, images)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def train(opt, project=False):
    def step(carry, rows):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params, images[rows], labels[rows])
        updates, state = opt.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
        if project:
            params["mix"] = optax.projections.projection_simplex(params["mix"])
        return (params, state), None

    def epoch(carry, rows):
        carry, _ = jax.lax.scan(step, carry, rows)
        return carry, loss(answer(*carry), images, labels)

    def answer(params, state):
        return params if project else mp.averaged_params(state, params)

    last, losses = jax.lax.scan(epoch, (start, opt.init(start)), batches)
    params = answer(*last)
    return losses, params["mix"], model.apply({"params": params}, test_images).argmax(-1)


@jax.jit
def train_with_adam(rate):
    return train(optax.adam(lambda count: rate * (1 - count / steps)), project=True)


steps = EPOCHS * len(labels) // BATCH
mirror = {"mix": mp.Entropy(constraint=mp.Simplex())}
runs = {f"Adam, rate {rate}": train_with_adam(rate) for rate in RATES}
runs["stochastic_mirror_polyak"] = train(mp.stochastic_mirror_polyak(mirror, total_steps=steps))
runs["the same, no total_steps"] = train(mp.stochastic_mirror_polyak(mirror))

reference = LogisticRegression(C=10, max_iter=1000).fit(X_train, y_train).score(X_test, y_test)
print(f"scikit-learn's logistic regression: test accuracy {reference:.3f}")

figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
colours = [*plt.cm.Blues(np.linspace(0.3, 1, len(RATES))), "tab:red", "tab:orange"]
for (name, (losses, mix, predictions)), colour in zip(runs.items(), colours, strict=True):
    accuracy = np.mean(predictions == y_test)
    print(f"{name}: loss {losses[-1]:.4f}, test accuracy {accuracy:.3f}, mix {mix}")
    axes.semilogy(range(1, EPOCHS + 1), losses, label=name, color=colour)

for _, mix, predictions in list(runs.values())[-2:]:
    assert np.mean(predictions == y_test) > reference - 0.02
    assert abs(mix.sum() - 1) < 1e-5 and mix.min() > 0

axes.set(xlabel="epoch", ylabel="training loss", xticks=range(0, EPOCHS + 1, 5))
figure.legend(loc="outside right center")
figure.savefig("train_digits.png", dpi=100)
plt.close(figure)
