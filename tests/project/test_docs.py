"""Every Python block of the README and the docs runs, and so does every example."""

import re
import runpy
import sys

import jax
import pytest
from helpers import ROOT, slow

import mirror_polyak_jax as mp
from mirror_polyak_jax import estimators

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
# The distributed example needs processes of its own, which test_sharding.py starts.
EXAMPLES = sorted(p for p in (ROOT / "docs" / "examples").glob("*.py") if p.stem != "distributed")


@pytest.fixture
def fresh_interpreter(tmp_path, monkeypatch):
    """JAX's defaults, with whatever the code configures or writes undone afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example"])
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(
    "page",
    [page if page.name == "README.md" else slow(page) for page in PAGES],
    ids=lambda path: path.name,
)
def test_page_runs_and_its_links_resolve(page, fresh_interpreter):
    text, names = page.read_text(), {"__name__": "docs"}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), names)
    prose = re.sub(r"^```.*?^```|`[^`]*`", "", text, flags=re.DOTALL | re.MULTILINE)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
        assert (page.parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_example_runs_and_passes_its_own_checks(example, fresh_interpreter, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


def test_the_api_reference_lists_every_public_name_and_no_other():
    listed = set(re.findall(r"`mp\.([\w.]+)`", (ROOT / "docs" / "api.md").read_text()))
    modules = {"losses": mp.losses, "regularizers": mp.regularizers, "estimators": estimators}
    inner = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert listed == (set(mp.__all__) - set(modules)) | inner


def test_the_table_of_the_papers_results_names_code_and_tests_that_exist():
    rows = re.findall(r"`(\S+)::(\w+)` \| `(\S+)::(\w+)`", (ROOT / "docs" / "paper.md").read_text())
    assert len(rows) > 10
    for source, name, tests, test in rows:
        assert re.search(rf"(def|class) {name}\b", (ROOT / mp.__name__ / source).read_text())
        assert f"def {test}(" in (ROOT / "tests" / tests).read_text()
