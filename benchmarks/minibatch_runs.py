"""One optimiser on one training problem: trained in float32, and scored in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import mirror_polyak_jax as mp

SEEDS = 5
RATES = np.logspace(-5, 1, 13)
# How far inside an open domain a projection lands.
MARGIN = 1e-7


def batches(task):
    """For each seed, the rows of each step. Every epoch is shuffled anew."""
    n, used = len(task.data[0]), task.steps // task.epochs * task.batch
    rngs = map(np.random.default_rng, range(SEEDS))
    rows = [[rng.permutation(n)[:used] for _ in range(task.epochs)] for rng in rngs]
    return np.reshape(rows, (SEEDS, task.steps, task.batch))


def each_leaf(function, task, params):
    is_map = lambda node: isinstance(node, mp.MirrorMap)  # noqa: E731
    mapped = lambda m, part: jax.tree.map(lambda x: function(m, x), part)  # noqa: E731
    return jax.tree.map(mapped, task.mirror, params, is_leaf=is_map)


def is_free(task):
    return type(task.mirror) is mp.Euclidean and task.mirror.constraint is None


def project(m, x):
    """The Euclidean projection onto the feasible set of the map ``m``."""
    if isinstance(m, mp.LogDet | mp.VonNeumann):
        values, vectors = jnp.linalg.eigh(x)
        values = jnp.maximum(values, 1e-4) if m.constraint is None else m.constraint.project(values)
        return vectors * values @ vectors.T
    x = x if m.constraint is None else m.constraint.project(x)
    if isinstance(m, mp.Euclidean):
        return x
    return jnp.clip(x, MARGIN, 1 - MARGIN if isinstance(m, mp.BinaryEntropy) else None)


def constrain(m, z):
    """A feasible point for any ``z``: by a softmax, an exponential, a sigmoid or a square."""
    if isinstance(m, mp.LogDet | mp.VonNeumann):
        return z @ z.T / (1 if m.constraint is None else jnp.sum(z * z))
    if isinstance(m.constraint, mp.Simplex):
        return jax.nn.softmax(z, axis=m.constraint.axis)
    if isinstance(m, mp.BinaryEntropy):
        return jax.nn.sigmoid(z)
    return z if isinstance(m, mp.Euclidean) and m.constraint is None else jnp.exp(z)


def unconstrain(m, x):
    if isinstance(m, mp.LogDet | mp.VonNeumann):
        return jnp.linalg.cholesky(x)
    if isinstance(m, mp.BinaryEntropy):
        return jax.scipy.special.logit(x)
    free = isinstance(m, mp.Euclidean) and m.constraint is None
    return x if free else jnp.log(jnp.maximum(x, 1e-3))


def train(task, make_optimiser, rates=(1.0,), form=None, *, ours=False):
    """The last parameters, for each seed and rate. ``form`` says how a peer stays feasible.

    ``ours`` has no rate. In its place is the number of steps after which the run stops.
    """
    start = jax.tree.map(jnp.asarray, task.start)

    def point(z):
        return each_leaf(constrain, task, z) if form == "reparametrised" else z

    def feasible(x):
        return each_leaf(project, task, x) if form == "projected" else x

    def run(rate, all_rows, data):
        opt = optax.with_extra_args_support(make_optimiser(rate))

        def step(count, carry):
            z, state = carry
            batch = [array[all_rows[count]] for array in data]
            value, grads = jax.value_and_grad(lambda z: task.loss(point(z), *batch))(z)
            updates, state = opt.update(grads, state, z, value=value)
            return feasible(optax.apply_updates(z, updates)), state

        z = each_leaf(unconstrain, task, start) if form == "reparametrised" else start
        z, state = jax.lax.fori_loop(0, rate if ours else task.steps, step, (z, opt.init(z)))
        if isinstance(state, optax.contrib.ScheduleFreeState):
            z = feasible(optax.contrib.schedule_free_eval_params(state, z))
        return mp.averaged_params(state, z) if ours else point(z)

    def over_rates(function, rates):
        small = optax.tree.size(start) < 1000 and len(rates) > 1 and not ours
        return jax.vmap(function)(rates) if small else jax.lax.map(function, rates)

    @jax.jit
    def run_all(rates, rows, data):
        return jax.lax.map(lambda r: over_rates(lambda a: run(a, r, data), rates), rows)

    return jax.device_get(run_all(jnp.asarray(rates), batches(task), task.data))


def full_loss(task, params, data=None):
    """With leading axes for seeds and rates, if the parameters have them."""
    score, data = task.score or task.loss, data or task.data

    def loss(params):
        # In float32 a sum misses 1 by enough to take the loss below its least value.
        exact = lambda m, x: x if m.constraint is None else m.project(x)  # noqa: E731
        return score(each_leaf(exact, task, params), *map(jnp.asarray, data))

    with jax.enable_x64(True):
        params = jax.tree.map(lambda x: np.asarray(x, float), params)
        if jax.tree.map(np.shape, params) == jax.tree.map(np.shape, task.start):
            return float(loss(params))
        return np.asarray(jax.jit(lambda p: jax.lax.map(lambda q: jax.lax.map(loss, q), p))(params))


def both_losses(task, params):
    """The loss on the training data, and on the unseen data or NaN, along a first axis."""
    seen = full_loss(task, params)
    return np.stack([seen, full_loss(task, params, task.unseen) if task.unseen else np.nan * seen])


def least_loss(task):
    if isinstance(task.least, float):
        return task.least
    with jax.enable_x64(True):
        start = task.start if task.least is None else task.least
        return float(mp.minimize(task.loss, start, task.data, mirror=task.mirror).value)


def peers(task):
    """Each peer's optimiser for a rate, and the rates to try."""

    def decay(rate):
        return lambda count: rate * (1 - count / task.steps)

    def schedule_free(rate):
        return optax.contrib.schedule_free_adamw(rate, warmup_steps=task.steps // 20)

    def momo(rate):
        bound = -1e9 if task.f_min is None else task.f_min
        return optax.contrib.momo_adam(decay(rate), lower_bound=bound)

    return {
        "Adam": (lambda rate: optax.adam(decay(rate)), RATES),
        "Prodigy": (lambda rate: optax.contrib.prodigy(decay(rate)), [1.0]),
        "schedule-free AdamW": (schedule_free, RATES),
        "MoMo-Adam": (momo, RATES),
    }


def peer_losses(task, name):
    """``both_losses`` at the end, with a row for each seed and a column for each rate and form."""
    forms = [None] if is_free(task) else ["projected", "reparametrised"]
    ends = [train(task, *peers(task)[name], form) for form in forms]
    return np.concatenate([both_losses(task, end) for end in ends], axis=2)
