import ast
import re
from pathlib import Path

import mirror_polyak_jax as mp

PACKAGE = Path(mp.__file__).parent
# A layer imports only from itself and from those after it.
LAYERS = [
    "__init__",
    "estimators",
    "losses",
    "regularizers",
    "plotting",
    "stochastic",
    "transform",
    "solvers",
    "derivatives",
    "methods",
    "certificates",
    "problems",
    "kinks",
    "newton",
    "reading",
    "data",
    "step",
    "geometry",
    "interior",
    "solution",
    "status",
    "core",
]
SOURCES = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def attributes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]


def test_imports_point_one_way():
    for path, tree in SOURCES.items():
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(tree):
            if name.startswith("mirror_polyak_jax."):
                assert LAYERS.index(name.split(".")[1]) >= own, (path.name, name)


def test_no_private_names_of_dependencies_and_no_change_to_the_configuration():
    for path, tree in SOURCES.items():
        for node in attributes(tree):
            assert not re.match(r"(jax|optax|chex)\.(_[a-z]|config)", ast.unparse(node)), path.name
        assert not [name for name in imports(tree) if "._src" in name], path.name


def test_objects_keep_their_private_members_to_themselves():
    named_tuple_methods = {"_replace", "_asdict", "_fields"}
    uses = [
        f"{path.name}: {ast.unparse(node)}"
        for path, tree in SOURCES.items()
        for node in attributes(tree)
        if re.match(r"_[a-z]", node.attr) and node.attr not in named_tuple_methods
        if ast.unparse(node.value) not in ("self", "cls", "super()")
    ]
    assert not uses


def test_only_one_module_calls_lapack():
    harmless = r"\.sparse\.|^np\.|^mirror_polyak_jax|\.linalg(\.norm)?$"
    uses = [
        f"{path.name}: {name}"
        for path, tree in SOURCES.items()
        for name in [*imports(tree), *map(ast.unparse, attributes(tree))]
        if ".linalg" in name and not re.search(harmless, name)
        if path.name != "factorizations.py"
    ]
    assert not uses


def test_every_loop_works_inside_shard_map():
    for path, tree in SOURCES.items():
        bare = {ast.unparse(node) for node in attributes(tree)} & {
            "lax.while_loop",
            "lax.fori_loop",
        }
        assert not bare or path.name == "loops.py", path.name
