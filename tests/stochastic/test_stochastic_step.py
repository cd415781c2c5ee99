"""One update of ``stochastic_mirror_polyak``: its formulas, its geometries and its flags."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from geometry_cases import CONSTRAINED, MAPS, Case
from helpers import slow
from minibatches import MIRROR, START, distance, train
from scipy.optimize import brentq
from scipy.special import softmax
from training import assert_same

import mirror_polyak_jax as mp

OPT = mp.stochastic_mirror_polyak(MIRROR, total_steps=200)
update = jax.jit(OPT.update)


def documented_steps(values, grads, x, total_steps, f_min, weight_decay, max_learning_rate):
    """The formulas of docs/training.md for a Euclidean leaf, with no outlier among the batches."""
    m = v = np.zeros(grads.shape[1])
    slope = noise = height = descent = gain = recent = stepsize = 0.0
    for t, (value, g) in enumerate(zip(values, grads, strict=True), 1):
        total = total_steps or 2 * (t - 1) + 100
        left, cooling = (1 - (t - 1) / total, 1) if total_steps else (1, 2 / np.cbrt(total))
        earlier, slow = m, max(left / max(total / 40, 10), 1 / t)
        m = m + (g - m) * max(np.clip(4 / total**0.5, 0.1, 0.25), 1 / t)
        v = v + (g * g - v) * slow
        rms = np.sqrt(v)
        slope += (g @ (g / rms) - slope) * slow
        progress = stepsize * g @ (earlier / rms + weight_decay * x)
        height += (value - f_min - height) / min(max(left * total / 8, 20), t)
        descent, recent = descent + progress, max(0.98 * recent + progress, 0)
        gain, noise = max(gain, descent), np.hypot(0.98 * noise, progress)
        size, unit = rms @ np.abs(x) / rms.sum(), min(slope, rms.sum())
        least = 3 * max(size, 0.01) / total**0.5 * min(t / 20, 1) * unit
        depth = cooling * min(least + gain, (size + 0.3) / total**0.25 * unit)
        depth = min(max(depth, 6 * (recent - 2.5 * noise)), 4 * height)
        stepsize = min(left ** np.clip(np.log10(total), 2, 3) * depth / slope, max_learning_rate)
        x = x - stepsize * ((0.9 * m + 0.1 * g) / rms + weight_decay * x)
        yield x


def test_euclidean_updates_follow_the_documented_formulas():
    """The gradients agree at first, and then are mostly noise, so that each term has its turn."""
    rng, start = np.random.default_rng(0), np.array([0.0, 0.01, -0.02])
    values, grads = rng.uniform(0.45, 0.6, 600), rng.uniform(0.5, 2, (600, 3)) * [1e-2, 1, 30]
    grads[12:] *= rng.choice([1, -1], (588, 3))
    grads[:6] *= rng.choice([1, -1], (6, 3))

    @jax.jit
    def path(options):
        opt = mp.stochastic_mirror_polyak(**options)

        def step(carry, batch):
            updates, state = opt.update(batch[1], carry[1], carry[0], value=batch[0], unused=1)
            return (carry[0] + updates, state), carry[0] + updates

        return jax.lax.scan(step, (start, opt.init(start)), (values, grads))[1]

    plain = {"f_min": -1e9, "weight_decay": 0.0, "max_learning_rate": np.inf}
    changes = {}, {"f_min": 0.4}, {"weight_decay": 0.3}, {"max_learning_rate": 0.01}
    for total_steps, change in itertools.product((600, None), changes):
        options = {"total_steps": total_steps, **plain, **change}
        expected = list(documented_steps(values, grads, start, **options))
        np.testing.assert_allclose(path(options), expected, rtol=1e-7)


def test_a_step_in_the_entropy_is_the_projection_onto_the_average_cut():
    """The cap would send the rare entry to 1. The cut stops it at the depth, 4 times the height."""
    x, g = np.array([0.5, 0.5 - 1e-9, 1e-9]), np.array([0.0, 0.0, -1.0])
    opt = mp.stochastic_mirror_polyak(MIRROR["p"], total_steps=100)
    known = {"samples": jnp.int32(50), "squared_norm": 1.0, "slope": 1e-9, "recent_gain": 1e3}
    state = opt.init(x)._replace(**known, momentum=g, rates=np.full(3, 1e3), height=0.1)
    updates, state = jax.jit(opt.update)(g, state, x, value=0.1, f_min=0.0)
    size = brentq(lambda a: g @ (x - softmax(np.log(x) - a * g)) - 4 * 0.1, 0, 100, xtol=1e-13)
    np.testing.assert_allclose(x + updates, softmax(np.log(x) - size * g), rtol=1e-7)


def test_logarithms_move_a_bounded_step_and_other_leaves_a_whole_one():
    maps = {"free": mp.Euclidean(), "log": mp.Entropy(), "scaled": mp.Entropy(scale=8.0)}
    opt = mp.stochastic_mirror_polyak(maps, total_steps=10_000)
    ones = dict.fromkeys(maps, np.ones(1))
    known = {"samples": jnp.int32(50), "squared_norm": 3.0, "slope": 1.0, "recent_gain": 100.0}
    small = {**ones, "free": np.full(1, 1e-3)}
    rates = jax.tree.map(np.reciprocal, small)
    state = opt.init(ones)._replace(**known, momentum=small, rates=rates)
    updates, state = jax.jit(opt.update)(small, state, ones, value=1.0)
    assert state.stepsize > 50 and np.isclose(updates["free"][0], -state.stepsize)
    np.testing.assert_allclose(np.log1p([updates["log"], updates["scaled"]]), -4 / 10_000**0.25)


def test_a_step_towards_a_pole_at_most_doubles_an_entry():
    x, g = np.ones(2), np.array([1.0, -1e-6])
    opt = mp.stochastic_mirror_polyak(mp.Burg(), total_steps=100)
    known = {"samples": jnp.int32(50), "squared_norm": 1.0, "slope": 1.0, "recent_gain": 10.0}
    state = opt.init(x)._replace(**known, momentum=g, rates=1 / np.abs(g))
    np.testing.assert_allclose(x + jax.jit(opt.update)(g, state, x, value=1.0)[0], [2 / 3, 2])


QUICK = ("Metric", "Burg", "Entropy-Rows", "Euclidean-L2Ball")


@pytest.mark.parametrize("name", [n if n in QUICK else slow(n) for n in [*MAPS, *CONSTRAINED]])
def test_every_geometry_finds_the_mean_of_noisy_targets_and_decays_to_its_centre(name, float32):
    case, rng = Case(name), np.random.default_rng(0)
    start, best = case.point(rng), case.point(rng)
    noise = 0.05 * np.array([case.direction(rng) for _ in range(10)])
    targets = np.tile(best + noise - noise.mean(axis=0), (60,) + (1,) * best.ndim)

    @jax.jit
    def fit(weight_decay, attraction):
        def loss(x, target):
            return attraction * jnp.sum((x - best) ** 2) + 2 * jnp.sum(x * (best - target))

        opt = mp.stochastic_mirror_polyak(case.mirror, weight_decay=weight_decay)
        x, state, statuses = train(opt, loss, start, targets)
        return mp.averaged_params(state, x), statuses

    x, statuses = fit(0.0, 1.0)
    np.testing.assert_allclose(x, best, atol=0.01)
    np.testing.assert_allclose(case.rescale(x) if "Ball" not in name else x, x, atol=1e-5)
    x, more = fit(3.0, 0.0)
    np.testing.assert_allclose(x, centre_of(case), atol=0.05)
    assert not statuses.any() and not more.any()


def centre_of(case):
    level = {"Entropy": 1.0, "Burg": 1.0, "BinaryEntropy": 0.5}.get(case.name, 0.0)
    if case.is_matrix or case.set in ("Simplex", "Rows"):
        return case.rescale(np.eye(3) if case.is_matrix else np.ones(case.shape))
    bounds = (case.constraint.lower, case.constraint.upper) if case.set == "Box" else (0, 1)
    return np.clip(np.full(case.shape, level), *bounds)


@pytest.fixture(scope="module")
def midway():
    return train(OPT, lambda params, _: distance(params), START, np.arange(12))[:2]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("where", ["value", "p", "w"])
def test_a_refused_batch_leaves_everything_as_it_was(where, bad, midway):
    params, state = midway
    given = {"value": np.float32(1), **jax.device_get(jax.grad(distance)(params))}
    given[where] = given[where] + np.float32(bad)
    value = given.pop("value")
    updates, after = update(given, state, params, value=value)
    assert_same(updates, optax.tree.zeros_like(params))
    flagged = {"count": state.count + 1, "stepsize": 0, "status": mp.Status.NON_FINITE}
    assert_same(after, state._replace(**flagged))


def test_a_start_with_no_gradient_is_flagged_and_does_not_count():
    state = OPT.init(START)
    updates, state = update(optax.tree.zeros_like(START), state, START, value=np.float32(1))
    assert state.status == mp.Status.ZERO_GRADIENT and state.samples == 0
    assert_same(updates, optax.tree.zeros_like(START))
    _, state = update(jax.grad(distance)(START), state, START, value=np.float32(1))
    assert state.status == mp.Status.SUCCESS and state.stepsize > 0


def test_parameters_changed_from_outside_are_taken_up(midway):
    params, state = midway
    moved = {**params, "p": np.float32([0.1, 0.1, 0.8])}
    updates, _ = update(jax.grad(distance)(moved), state, moved, value=np.float32(1))
    reset = state._replace(dual=(jnp.log(moved["p"]),), expected=(moved["p"],))
    expected, _ = update(jax.grad(distance)(moved), reset, moved, value=np.float32(1))
    assert_same(updates, expected, rtol=1e-5)
    assert updates["p"].all() and np.isclose(np.sum(moved["p"] + updates["p"]), 1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"total_steps": 0}, ValueError, "total_steps must be positive"),
        ({"total_steps": np.inf}, ValueError, "total_steps must be positive and finite"),
        ({"total_steps": 2.5}, ValueError, "total_steps must be a whole number"),
        ({"total_steps": "all"}, TypeError, "total_steps must be a real number"),
        ({"total_steps": [1, 2]}, ValueError, "total_steps must be a scalar"),
        ({"f_min": np.nan}, ValueError, "f_min must be finite"),
        ({"weight_decay": -0.1}, ValueError, "weight_decay must be non-negative"),
        ({"weight_decay": [0.1, 0.2]}, ValueError, "weight_decay must be a scalar"),
        ({"max_learning_rate": np.nan}, ValueError, "max_learning_rate must be a non-negative"),
        ({"mask": {"p": True}}, ValueError, r"mask does not match .* no entry .*'w'"),
        ({"mask": dict.fromkeys("pwz", True)}, ValueError, r"mask does not match .* at \['z'\]"),
        ({"mask": {"p": True, "w": "no"}}, TypeError, "Each entry of mask must be True or False"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        mp.stochastic_mirror_polyak(**options).init(START)


def test_bad_calls():
    state, plain = OPT.init(START), mp.stochastic_mirror_polyak(total_steps=9)
    with pytest.raises(ValueError, match="stochastic_mirror_polyak needs `value`"):
        OPT.update(START, state, START)
    with pytest.raises(ValueError, match="needs `params`"):
        OPT.update(START, state, value=1.0)
    with pytest.raises(ValueError, match="value must be a scalar"):
        OPT.update(START, state, START, value=np.ones(2))
    with pytest.raises(ValueError, match="state does not match"):
        plain.update(np.ones(2), plain.init(np.ones(3)), np.ones(2), value=1.0)
    with pytest.raises(ValueError, match="state does not match"):
        OPT.update(START, plain.init(START), START, value=1.0)
    with pytest.raises(ValueError, match=r"params\['p'\] is outside the domain"):
        OPT.init({**START, "p": -START["p"]})
    with pytest.raises(TypeError, match="floating-point parameters"):
        plain.init(np.arange(2))


def test_a_state_of_another_version_is_refused():
    later = OPT.init(START)._replace(version=jnp.int32(3))
    with pytest.raises(ValueError, match="state is not of version 1 or 2"):
        OPT.update(START, later, START, value=1.0)
    assert update(START, later, START, value=np.float32(1))[1].status == mp.Status.INVALID_INPUT


def test_traced_options_out_of_range_are_flagged():
    def status(total_steps, scale, decay, cap):
        opt = mp.stochastic_mirror_polyak(
            mp.Euclidean(scale=scale),
            total_steps=total_steps,
            weight_decay=lambda _: decay,
            max_learning_rate=cap,
        )
        updates, state = opt.update(jnp.ones(1), opt.init(jnp.ones(1)), jnp.ones(1), value=1.0)
        return state.status, updates[0]

    bad = [(0, 0), (0, np.nan), (1, -1), (2, -1), (2, np.inf), (3, -1), (3, np.nan)]
    options = np.tile([9.0, 1.0, 0.1, np.inf], (len(bad) + 1, 1))
    for row, (column, number) in enumerate(bad, 1):
        options[row, column] = number
    found, updates = jax.jit(jax.vmap(status))(*options.T)
    assert found.tolist() == [mp.Status.SUCCESS] + len(bad) * [mp.Status.INVALID_INPUT]
    assert updates[0] < 0 and not updates[1:].any()


def test_derivatives_through_steps_match_differences():
    """The second entry never has a gradient."""
    opt = mp.stochastic_mirror_polyak(total_steps=50)

    @jax.jit
    @jax.value_and_grad
    def end(target):
        return train(opt, lambda x, _: (x[0] - target) ** 2, jnp.zeros(2), np.arange(20))[0][0]

    np.testing.assert_allclose(end(1.0)[1], (end(1.001)[0] - end(0.999)[0]) / 0.002, rtol=1e-4)
