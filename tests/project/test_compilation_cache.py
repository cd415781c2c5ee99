"""A second process finds the solver in JAX's persistent cache, set up as the manual says."""

import os
import re
import subprocess
import sys

import pytest
from helpers import ROOT

PROGRAM = """
import collections, sys
import jax, numpy as np
import mirror_polyak_jax as mp

events = collections.Counter()
jax.monitoring.register_event_listener(lambda name, **_: events.update([name.split("/")[-1]]))
A = np.random.default_rng(int(sys.argv[1])).standard_normal((40, 3))
assert mp.solve(mp.logistic(A, A[:, 0] > 0, float(sys.argv[1]), intercept=True)).success
print(events["cache_hits"], events["cache_misses"])
"""


@pytest.mark.slow
def test_new_data_in_a_new_process_compiles_nothing(tmp_path):
    settings = dict(re.findall(r"export (\w+)=(\S+)", (ROOT / "docs" / "compiling.md").read_text()))
    assert "JAX_COMPILATION_CACHE_DIR" in settings
    env = {**os.environ, **settings, "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}

    def hits_and_misses(seed):
        output = subprocess.check_output([sys.executable, "-c", PROGRAM, seed], env=env, cwd=ROOT)
        return tuple(map(int, output.split()))

    hits, compiled = hits_and_misses("1")
    assert hits == 0 and compiled > 0
    assert hits_and_misses("2") == (compiled, 0)
