"""``Solution.state``: a flat dict of arrays, which any array store can save.

Version 2 has a stable part, and under ``cache.`` the whole loop. The cache follows the internals of
the release that wrote it, and is dropped when its keys, shapes or dtypes do not fit.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mirror_polyak_jax.core import checks
from mirror_polyak_jax.core.pytree import leaf_names
from mirror_polyak_jax.problems.base import Answer

T = TypeVar("T")

FORMAT_VERSION = 2
_CACHE = "cache."


class Stable(NamedTuple):
    """The part that every later release reads, in the user's variables. Never change a field."""

    best: Answer
    last: Answer
    average: Any
    steps: Array


def _named_leaves(tree: Any, prefix: str = "") -> dict[str, Any]:
    return dict(zip((prefix + n for n in leaf_names(tree)), jax.tree.leaves(tree), strict=True))


def flatten(stable: Stable, cache: Any) -> dict[str, Any]:
    version = jnp.asarray(FORMAT_VERSION, jnp.int32)
    return {"version": version, **_named_leaves(stable), **_named_leaves(cache, _CACHE)}


def as_stored(resume: Any) -> dict[str, Any]:
    """A state of any version, with the keys of the current one."""
    stored = getattr(resume, "state", resume)
    if not isinstance(stored, Mapping) or "version" not in stored:
        raise TypeError("resume must be the `state` of a Solution. To start anew, use warm_start.")
    version = stored["version"]
    if not checks.is_traced(version) and not np.isin(version, (1, FORMAT_VERSION)).all():
        raise ValueError(
            f"resume has format version {version}; this release reads 1 and {FORMAT_VERSION}."
        )
    # The version may be traced, and the keys never are.
    return _from_version_1(stored) if "best.score.value" in stored else dict(stored)


def _from_version_1(old: Mapping[str, Any]) -> dict[str, Any]:
    renamed = {
        r"^steps|^average": r"\g<0>",
        r"^best\.answer": "best",
        r"^last": "last.x",
        r"^method\.(position\.intercept|iterate\.points\.1\.x|leader\.points\.1\.x)$": (
            "last.intercept" if "best.answer.intercept" in old else "unused"
        ),
        r"^method\.average\.1$": "last.dual",
    }
    new = {
        re.sub(pattern, name, key, count=1): old[key]
        for pattern, name in renamed.items()
        for key in old
        if re.match(pattern, key)
    }
    if "method.position.v" in old:  # Exact cuts stored predictions, which follow from x.
        del new["best.dual"]
    elif "best.dual" in new and "last.dual" not in new:
        points = [key for key in old if re.fullmatch(r"method\.points\.\d+\.x", key)]
        new["last.dual"] = old[f"method.points.{len(points) - 1}.x"]
    return new


def _describe(array: Any) -> str:
    return "nothing" if array is None else f"shape {array.shape}"


def read_stable(template: Stable, stored: dict[str, Any]) -> Stable:
    """A dual point that was not stored, as by a primal method, is the best's or the template's."""
    expected = _named_leaves(template)
    found = {key: stored[key] for key in stored if re.match(r"(best|last)\.(x|intercept)", key)}
    for key in sorted(expected.keys() | found.keys()):
        found[key] = stored.get(key)
        if found[key] is None and re.match(r"(best|last)\.dual", key):
            found[key] = stored.get(key.replace("last", "best", 1), expected[key])
        if _describe(found[key]) != _describe(expected.get(key)):
            raise ValueError(
                f"resume comes from another problem, method or dtype: at {key!r} it has "
                f"{_describe(found[key])}, and this solve needs {_describe(expected.get(key))}."
            )
    leaves = [jnp.asarray(found[key], leaf.dtype) for key, leaf in expected.items()]
    return jax.tree.unflatten(jax.tree.structure(template), leaves)


def read_cache(template: T, stored: dict[str, Any]) -> T | None:
    def layout(leaves: dict[str, Any]) -> dict[str, Any]:
        return {k: (a.shape, a.dtype) for k, a in leaves.items() if k.startswith(_CACHE)}

    expected = _named_leaves(template, _CACHE)
    if layout(stored) != layout(expected):
        return None
    return jax.tree.unflatten(jax.tree.structure(template), [stored[key] for key in expected])
