"""What several test files share."""

import functools
import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
DATA = Path(os.environ.get("MIRROR_POLYAK_DATA", ROOT.parent / "shared" / "data"))
# Stated apart from the library's own rule, so that losing them where they are promised shows.
HAS_SPARSE_FACTORS = jax.default_backend() == "cpu" and jax.__version_info__[:2] != (0, 11)

needs_data = pytest.mark.skipif(
    not (DATA / "a1a").exists(), reason="set MIRROR_POLYAK_DATA to the folder of public data sets"
)


# Compiling takes nearly all of the tests' time, and tiny problems gain nothing from optimisation.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def unliftable_abs(a):
    """A kink inside a loop is left to the bundle method."""
    return jax.lax.map(jax.numpy.abs, a[None])[0]


def standardise(A):
    deviation = A.std(axis=0)
    return (A - A.mean(axis=0)) / np.where(deviation > 0, deviation, 1)


def run_python(*arguments, cwd=None, timeout=300, **environment):
    """Runs a fresh interpreter, as a user would, and returns what it printed.

    It is kept on the CPU, which can pose as several devices. This process holds any GPU.
    """
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, "PYTHONPATH": path, "JAX_PLATFORMS": "cpu", **environment},
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def benchmark(name):
    """A script in ``benchmarks/``, as a module. Its neighbours are on the path only meanwhile."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(ROOT / "benchmarks")
        return importlib.import_module(name)


def in_turn(*names, cases, fast=0):
    """Parametrises a test by ``cases``, in float64 and float32 by turns, to halve its compiling.

    All but the first ``fast`` cases are slow.
    """
    rows = [
        pytest.param(
            *(case if len(names) > 1 else [case]),
            "float32" if k % 2 else "float64",
            marks=[pytest.mark.slow] * (k >= fast),
        )
        for k, case in enumerate(cases)
    ]
    return pytest.mark.parametrize([*names, "dtype"], rows, indirect=["dtype"])
