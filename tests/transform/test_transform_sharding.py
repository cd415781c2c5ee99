"""Sharded parameters. JAX fixes its devices at start-up, so the checks run in a new process."""

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run_python
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from training import assert_same, quick_jit, run, scan

import mirror_polyak_jax as mp

SIMPLEX = mp.Entropy(constraint=mp.Simplex())
# For each leaf: its map, its shape and its sharding.
LAYOUTS = {
    "common": {
        "simplex": (SIMPLEX, (16,), P("a")),
        "weights": (mp.Euclidean(), (4, 4), P("a", "b")),
        "replicated": (mp.Euclidean(), (3,), P()),
        "replicated_simplex": (SIMPLEX, (3,), P()),
    },
    "others": {
        "rows": (mp.Entropy(constraint=mp.Simplex(axis=1)), (4, 3), P("a")),
        "burg": (mp.Burg(), (8,), P("b")),
        "burg_simplex": (mp.Burg(constraint=mp.Simplex()), (8,), P(("a", "b"))),
        "binary": (mp.BinaryEntropy(), (8,), P("a")),
        "box": (mp.Euclidean(constraint=mp.Box(0.0, 0.3)), (8,), P("a")),
        "simplex": (mp.Euclidean(constraint=mp.Simplex()), (8,), P("b")),
        "l1": (mp.Euclidean(constraint=mp.L1Ball()), (8,), P("a")),
        "l2": (mp.Euclidean(constraint=mp.L2Ball(0.4)), (8,), P("a")),
    },
}

# Each with the number of steps that halves the loss.
TRANSFORMATIONS = {
    "exact": (mp.mirror_polyak, 4),
    "stochastic": (functools.partial(mp.stochastic_mirror_polyak, weight_decay=0.01), 25),
}


def make_mesh(kind):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))


def compare_with_one_device(layout, make, length):
    rng = np.random.default_rng(0)
    mirror, shapes, specs = ({k: v[i] for k, v in LAYOUTS[layout].items()} for i in range(3))

    project = quick_jit(lambda points: {key: mirror[key].project(x) for key, x in points.items()})
    start, best = (
        jax.device_get(project({key: rng.uniform(0.1, 0.9, shapes[key]) for key in shapes}))
        for _ in range(2)
    )

    def loss(params, best=best, total=lambda term, key: term):
        return sum(total(jnp.sum((params[key] - best[key]) ** 2), key) for key in params)

    def check(steps, mesh):
        def place(tree):
            return {
                key: jax.device_put(x, NamedSharding(mesh, specs[key])) for key, x in tree.items()
            }

        params = place(start)
        arguments = params, opt.init(params), place(best)
        compiled = quick_jit(steps).lower(*arguments).compile()
        result = compiled(*arguments)
        assert_same(result, expected, rtol=1e-9, atol=1e-12)
        for old, new in zip(*map(jax.tree.leaves, (arguments[:2], result)), strict=True):
            assert old.ndim == 0 or new.sharding.is_equivalent_to(old.sharding, old.ndim)
        assert not re.search("all-gather|all-to-all|collective-permute", compiled.as_text())

    opt = make(mirror)
    expected = run(opt, loss, start, length)
    assert loss(expected[0]) < loss(start) / 2

    for kind in (AxisType.Auto, AxisType.Explicit):
        with jax.set_mesh(mesh := make_mesh(kind)):
            check(
                lambda params, state, best: scan(
                    opt, lambda p: loss(p, best), params, state, length
                ),
                mesh,
            )

    def across_devices(term, key):
        axes = tuple(jax.tree.leaves(tuple(specs[key])))
        return jax.lax.psum(term, axes) if axes else term

    def local_steps(params, state, best):
        local = make(mirror, axis_name=("a", "b"))
        return scan(local, lambda p: loss(p, best, across_devices), params, state, length)

    params = {key: jax.device_put(x, NamedSharding(mesh, specs[key])) for key, x in start.items()}
    state_specs = jax.tree.map(lambda x: jax.typeof(x).sharding.spec, opt.init(params))
    both = specs, state_specs
    check(jax.shard_map(local_steps, mesh=mesh, in_specs=(*both, specs), out_specs=both), mesh)


def check_one_axis():
    mesh, split = jax.make_mesh((4,), ("a",)), P("a")
    x = np.full(8, 0.125)
    g = np.arange(8.0)

    def update(mirror, x, g, value=0.5):
        opt = mp.mirror_polyak(mirror, axis_name="a")
        return opt.update(g, opt.init(x), x, value=value)[0]

    def mapped(function, *arguments, specs=split, **options):
        function = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, **options)
        with jax.set_mesh(mesh):
            return quick_jit(function)(
                *jax.device_put(arguments, jax.tree.map(lambda s: NamedSharding(mesh, s), specs))
            )

    untracked = np.asarray(mapped(lambda x, g: update(SIMPLEX, x, g), x, g, check_vma=False))
    assert (g @ untracked, untracked.sum()) == pytest.approx((-0.5, 0))
    np.testing.assert_allclose(np.diff(np.log(x + untracked), 2), 0, atol=1e-12)
    one_nan = np.where(g == 7, np.nan, g)
    assert_same(mapped(lambda x, g: update(None, x, g), x, one_nan), 0 * x)

    with pytest.raises(ValueError, match="value differs between the devices"):
        mapped(lambda x, g: update(None, x, g, value=g[0]), x, g)
    with pytest.raises(ValueError, match="grads of a replicated leaf differ"):
        mapped(lambda x, g: update(None, x, g), x[:2], g, specs=(P(), split))
    with pytest.raises(ValueError, match="Quartic couples the entries"):
        mapped(lambda x, g: update(mp.Quartic(), x, g), x, g)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["common", pytest.param("others", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", TRANSFORMATIONS)
def test_sharded_steps_match_one_device_and_gather_nothing(layout, kind):
    devices = {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    assert "checked" in run_python(__file__, layout, kind, **devices)


if __name__ == "__main__":
    compare_with_one_device(sys.argv[1], *TRANSFORMATIONS[sys.argv[2]])
    if sys.argv[1:] == ["common", "exact"]:
        check_one_axis()
    print("checked")
