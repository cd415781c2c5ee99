"""One update of ``mirror_polyak``: its value, its flags, its errors and its stored state."""

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special
from training import assert_same, quick_jit, run

import mirror_polyak_jax as mp

SIMPLEX = mp.Entropy(constraint=mp.Simplex())
MIRROR = {"p": SIMPLEX, "w": mp.Euclidean()}
PARAMS = {"p": np.float32([0.2, 0.3, 0.5]), "w": np.float32([1.0, -2.0])}
GRADS = {"p": np.float32([1.0, -1.0, 0.5]), "w": np.float32([0.5, 0.25])}


@quick_jit
def mixed_update(grads, state, params, value, mirror=MIRROR, scaling=1.0, eps=0.0, cap=np.inf):
    opt = mp.mirror_polyak(mirror, scaling=scaling, eps=eps, max_learning_rate=cap)
    return opt.update(grads, state, params, value=value)


def update_with(value=0.3, *, grads=GRADS, params=PARAMS, state=None, **options):
    state = mp.mirror_polyak(MIRROR).init(PARAMS) if state is None else state
    options = {"mirror": MIRROR, "scaling": 1.0, "eps": 0.0, "cap": np.inf, **options}
    return mixed_update(grads, state, params, value, **options)


def reference_step(params, grads, value):
    """The projection onto the cut at ``params``, by SciPy."""
    p, w, gp, gw = (np.float64(tree[key]) for tree in (params, grads) for key in "pw")

    def land(a):
        return {"p": scipy.special.softmax(np.log(p) - a * gp), "w": w - a * gw}

    def model(a):
        return value + gp @ (land(a)["p"] - p) + gw @ (land(a)["w"] - w)

    stepsize = scipy.optimize.brentq(model, 0, 100, xtol=1e-14)
    return stepsize, land(stepsize)


def test_euclidean_updates_are_those_of_polyak_sgd(dtype):
    @quick_jit
    def both(grads, value, f_min, cap, scaling, eps):
        options = dict(f_min=f_min, max_learning_rate=cap, scaling=scaling, eps=eps)
        opts = mp.mirror_polyak(**options), optax.polyak_sgd(variant="sps+", **options)
        return [opt.update(grads, opt.init(grads), grads, value=value)[0] for opt in opts]

    rng = np.random.default_rng(0)
    for _ in range(200):
        size = 10 ** rng.uniform(-2, 2)
        grads = {"a": size * rng.normal(size=(3, 2)), "b": size * rng.normal(size=())}
        ours, theirs = both(
            jax.tree.map(dtype.type, grads),
            rng.uniform(0, 3),
            rng.uniform(-1, 1),
            rng.choice([1e-3, 1.0, np.inf]),
            rng.choice([0.0, 0.1, 1.0, 3.0]),
            rng.choice([0.0, 0.5]),
        )
        assert_same(ours, theirs, rtol=20 * np.finfo(dtype).eps)


@pytest.mark.parametrize("cap", [0.01, np.inf])
def test_a_scaling_schedule_gives_the_path_of_polyak_sgd(cap):
    def loss(x):
        return jnp.sum(jnp.arange(1, 4) * (x - 1) ** 2)

    options = dict(scaling=optax.linear_schedule(0.7, 2.0, 5), max_learning_rate=cap)
    ours, state = run(mp.mirror_polyak(**options), loss, np.zeros(3), 8)
    theirs, _ = run(optax.polyak_sgd(variant="sps+", **options), loss, np.zeros(3), 8)
    assert_same(ours, theirs, rtol=1e-12)
    assert state.count == 8


def test_a_tiny_gradient_still_gives_the_polyak_step():
    opt, x = mp.mirror_polyak(), np.ones(1)
    updates, _ = opt.update(np.full(1, 1e-12), opt.init(x), x, value=1e-12)
    assert updates == pytest.approx([-1.0])


def test_f_min_can_change_at_each_step_and_other_arguments_are_ignored():
    opt, x = mp.mirror_polyak(f_min=1.0), np.ones(1)
    extra = dict(value=5.0, grad=x, value_fn=sum, note="text")
    assert opt.update(2 * x, opt.init(x), x, **extra)[1].stepsize == 1.0
    assert opt.update(2 * x, opt.init(x), x, f_min=3.0, **extra)[1].stepsize == 0.5


def test_a_float64_value_keeps_its_digits_with_float32_parameters():
    opt, x = mp.mirror_polyak(f_min=1e9), np.ones(1, np.float32)
    updates, state = opt.update(x, opt.init(x), x, value=np.float64(1e9 + 1))
    assert updates == -1 and updates.dtype == state.stepsize.dtype == np.float32


def test_one_step_size_serves_all_blocks():
    updates, state = update_with(0.3)
    stepsize, landed = reference_step(PARAMS, GRADS, 0.3)
    assert state.stepsize == pytest.approx(stepsize, rel=1e-5)
    assert_same(optax.apply_updates(PARAMS, updates), landed, rtol=1e-5)


def test_eps_damps_a_step_in_any_geometry():
    updates, state = update_with(0.3, eps=2.0)
    assert -optax.tree.vdot(GRADS, updates) + 2 * state.stepsize == pytest.approx(0.3, rel=1e-5)


def test_the_sequential_projection_cuts_and_then_clips():
    mirror, x = mp.Euclidean(constraint=mp.Box(0.0, 1.0)), np.array([0.1, 0.9])
    for projection, landed in [("sequential", [0.0, 0.6]), ("joint", [0.0, 0.4])]:
        opt = mp.mirror_polyak(mirror, projection=projection)
        updates, _ = quick_jit(opt.update)(np.ones(2), opt.init(x), x, value=0.6)
        assert x + updates == pytest.approx(landed)


@pytest.mark.parametrize(
    "p", [[0.6, 0.1, 0.3], [0.2, 0.5, 0.3], [0.2, 0.3, 0.9]], ids=["reset", "partly", "infeasible"]
)
def test_parameters_changed_from_outside_are_respected(p):
    params = {**PARAMS, "p": np.float32(p)}
    updates, _ = update_with(0.3, params=params)
    assert_same(
        optax.apply_updates(params, updates), reference_step(params, GRADS, 0.3)[1], rtol=1e-5
    )


def test_a_clip_lifts_a_coordinate_that_the_state_holds_far_below():
    params = {**PARAMS, "p": np.float32([1e-30, 0.5, 0.5])}
    state = mp.mirror_polyak(MIRROR).init(params)
    state = state._replace(dual=(state.dual[0].at[0].set(-500.0),))
    assert update_with(params=params, state=state)[1].dual[0][0] < -499
    params["p"] = np.clip(params["p"], 1e-3, 1)
    updates, _ = update_with(params=params, state=state)
    assert_same(
        optax.apply_updates(params, updates), reference_step(params, GRADS, 0.3)[1], rtol=1e-5
    )


def test_a_boundary_optimum_is_reached_though_rounding_holds_parameters_back(float32):
    cost = np.float32([0.0, 1.0, 100.0])
    p, state = run(mp.mirror_polyak(SIMPLEX), lambda p: cost @ p, np.float32([0.4, 0.3, 0.3]), 12)
    assert cost @ p < 1e-20 and np.all(p > 0)
    assert state.status != mp.Status.F_MIN_UNREACHABLE


def with_entry(key, number):
    return {**GRADS, key: np.float32([number, *GRADS[key][1:]])}


def without_check(mirror_map, **fields):
    """What a traced, and so unchecked, argument can build."""
    return {**MIRROR, "p": mirror_map._replace(**fields)}


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (dict(value=np.nan), "NON_FINITE"),
        (dict(value=np.inf), "NON_FINITE"),
        (dict(grads=with_entry("p", np.nan)), "NON_FINITE"),
        (dict(grads=with_entry("w", np.nan)), "NON_FINITE"),
        (dict(grads=with_entry("w", np.inf)), "NON_FINITE"),
        (dict(grads=with_entry("w", np.nan), value=-1.0), "NON_FINITE"),
        (dict(params={**PARAMS, "p": np.float32([np.nan, 0.3, 0.5])}), "NON_FINITE"),
        (dict(value=-0.1), "F_MIN_TOO_HIGH"),
        (dict(grads=jax.tree.map(np.zeros_like, GRADS)), "ZERO_GRADIENT"),
        (dict(scaling=np.nan), "INVALID_INPUT"),
        (dict(scaling=-1.0), "INVALID_INPUT"),
        (dict(eps=-1.0), "INVALID_INPUT"),
        (dict(cap=np.nan), "INVALID_INPUT"),
        (dict(mirror=without_check(SIMPLEX, scale=-1.0)), "INVALID_INPUT"),
        (dict(value=0.0), "SUCCESS"),
        (dict(scaling=0.0), "SUCCESS"),
    ],
)
def test_a_skipped_step_is_flagged_and_leaves_no_trace(arguments, status):
    updates, state = update_with(**arguments)
    assert mp.Status(int(state.status)).name == status
    assert state.stepsize == 0 and state.count == 1
    assert_same(updates, jax.tree.map(np.zeros_like, PARAMS))
    assert_same(update_with(state=state)[0], update_with()[0])


@pytest.mark.parametrize(
    ("gradient", "value", "status"),
    [
        (np.nan, 1.0, "NON_FINITE"),
        (np.inf, 1.0, "NON_FINITE"),
        (1.0, np.nan, "NON_FINITE"),
        (1.0, -1.0, "F_MIN_TOO_HIGH"),
        (0.0, 1.0, "ZERO_GRADIENT"),
    ],
)
def test_the_closed_form_flags_a_skipped_step_too(gradient, value, status):
    opt, x = mp.mirror_polyak(), np.ones(1)
    updates, state = opt.update(gradient * x, opt.init(x), x, value=value)
    assert updates == 0 and state.status == mp.Status[status]


def test_an_f_min_out_of_reach_is_flagged_unless_there_is_a_cap():
    p, g = np.array([0.5, 0.5]), np.array([0.0, 1.0])
    free, capped = mp.mirror_polyak(SIMPLEX), mp.mirror_polyak(SIMPLEX, max_learning_rate=2.0)
    updates, state = quick_jit(free.update)(g, free.init(p), p, value=0.6)
    assert not updates.any() and state.status == mp.Status.F_MIN_UNREACHABLE
    updates, state = quick_jit(capped.update)(g, capped.init(p), p, value=0.6)
    assert p + updates == pytest.approx(scipy.special.softmax(-2 * g)) and state.status == 0


def test_misuse_gets_an_error_that_names_the_cause():
    opt = mp.mirror_polyak(MIRROR)
    state = opt.init(PARAMS)
    call = r"opt\.update\(grads, state, params, value=loss\)"
    longer = {**PARAMS, "p": np.full(4, 0.25)}
    for message, attempt in {
        f"`value`.*{call}": lambda: opt.update(GRADS, state, PARAMS),
        f"`params`.*{call}": lambda: opt.update(GRADS, state, value=1.0),
        "value must be a scalar": lambda: opt.update(GRADS, state, PARAMS, value=np.ones(2)),
        "f_min must be a scalar": lambda: opt.update(GRADS, state, PARAMS, value=1, f_min=[0, 0]),
        "grads have leaves": lambda: opt.update(longer, state, PARAMS, value=1.0),
        "state does not match": lambda: opt.update(longer, state, longer, value=1.0),
        r"params\['p'\] is outside": lambda: opt.init({**PARAMS, "p": np.zeros(3)}),
        r"params\['w'\] has dtype int": lambda: opt.init({**PARAMS, "w": np.arange(2)}),
        "max_learning_rate must be a non": lambda: mp.mirror_polyak(max_learning_rate=-1.0),
        "max_learning_rate .* scalar": lambda: mp.mirror_polyak(max_learning_rate=np.ones(2)),
        "scaling must be": lambda: mp.mirror_polyak(scaling=-1.0),
        "mirror must be a MirrorMap": lambda: mp.mirror_polyak(0.1).init(PARAMS),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            attempt()


def test_a_euclidean_state_holds_no_copy_of_the_parameters():
    state = mp.mirror_polyak().init({"w": np.ones((50, 50))})
    assert [leaf.shape for leaf in jax.tree.leaves(state)] == [(), (), ()]


def test_the_stored_format_is_fixed():
    assert mp.MirrorPolyakState._fields == ("count", "stepsize", "status", "dual", "expected")
    mirror = {"a": mp.BinaryEntropy(), "b": mp.Burg(), "c": mp.Entropy(scale=3.0)}
    params = {"a": np.full(1, 0.5, jnp.bfloat16), "b": np.ones(2, "f"), "c": np.full(3, np.e, "f")}
    state = mp.mirror_polyak(mirror).init(params)
    assert [(leaf.dtype.name, leaf.shape) for leaf in jax.tree.leaves(state)] == [
        *[("int32", ()), ("float32", ()), ("int32", ())],
        *[("float32", (1,)), ("float32", (3,))],
        *[("bfloat16", (1,)), ("float32", (3,))],
    ]
    assert np.concatenate(state.dual) == pytest.approx([0, 1, 1, 1])


def test_a_stored_state_resumes():
    params = {**PARAMS, "p": np.float32([1e-32, 0.25, 0.75])}
    stored = {
        "count": np.int32(7),
        "stepsize": np.float32(0.5),
        "status": np.int32(0),
        "dual": {"0": np.float32([-200.0, -1.3862944, -0.2876821])},
        "expected": {"0": np.float32([1e-32, 0.25, 0.75])},
    }
    state = flax.serialization.from_state_dict(mp.mirror_polyak(MIRROR).init(PARAMS), stored)
    _, state = update_with(0.3, params=params, state=state)
    stepsize, landed = reference_step({**PARAMS, "p": [np.exp(-200), 0.25, 0.75]}, GRADS, 0.3)
    assert state.count == 8 and state.stepsize == pytest.approx(stepsize, rel=1e-5)
    assert_same(state.dual[0], np.log(landed["p"]), rtol=1e-5)


def test_gradients_must_have_the_parameters_keys():
    opt, params = mp.mirror_polyak(), {"a": jnp.ones(2), "b": jnp.ones(2)}
    with pytest.raises(ValueError, match="grads have a leaf 'c' where params have 'b'"):
        opt.update({"a": jnp.ones(2), "c": jnp.ones(2)}, opt.init(params), params, value=1.0)
