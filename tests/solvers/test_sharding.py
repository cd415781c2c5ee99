import runpy
import socket
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, run_python
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

EXAMPLE = ROOT / "docs" / "examples" / "distributed.py"


def check(*names):
    assert run_python(ROOT / "tests" / "sharded_checks.py", *names).count("passed") == len(names)


def test_rows_and_sweeps_stay_sharded():
    check("logistic:Explicit", "sweep:Auto")


@pytest.mark.slow
def test_one_problem_for_each_device_inside_shard_map():
    check("one_problem_each:Auto")


@pytest.mark.slow
def test_every_use_on_both_kinds_of_mesh():
    check(
        *("logistic:Auto", "multinomial:Explicit", "paper:Auto", "sweep:Explicit"),
        *("without_jit:Explicit", "derivative:Explicit", "own_function:Explicit"),
        *("unknowns:Explicit", "row:Explicit"),
    )


@pytest.mark.slow
def test_two_processes_each_with_their_own_rows(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLE, "--coordinator", address, "--process"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([*command, str(k)], **pipes) for k in range(2)]
    try:
        outputs = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()

    load_rows = runpy.run_path(str(EXAMPLE))["load_rows"]
    A, b = map(np.concatenate, zip(load_rows(0), load_rows(1), strict=True))
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(A, b)
    expected = log_loss(b, model.predict_proba(A), normalize=False) + np.sum(model.coef_**2) / 2
    for process, (printed, errors) in zip(processes, outputs, strict=True):
        assert process.returncode == 0, errors
        assert "holds 2000 of 4000" in printed
        assert float(printed.split("True value")[1].split()[0]) == pytest.approx(expected, rel=1e-8)
