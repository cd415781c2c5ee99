import doctest
import importlib
import pkgutil

import jax
import jax.numpy as jnp
import optax
import pytest

import mirror_polyak_jax as mp

NAMES = {"mp": mp, "jax": jax, "jnp": jnp, "optax": optax}
EXAMPLES = [
    test
    for module in pkgutil.walk_packages(mp.__path__, "mirror_polyak_jax.")
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name), globs=NAMES)
    if test.examples
]


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda test: test.name.rpartition(".")[2])
def test_docstring_example(example, float32):
    assert doctest.DocTestRunner().run(example).failed == 0
