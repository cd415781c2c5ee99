"""The base class that makes maps, constraints, losses, problems and methods pytrees."""

from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class PyTreeNode:
    """Attributes are pytree children, except those named in ``static_fields``, which is inherited.

    JAX rebuilds an object without calling ``__init__``, so constructors are free to validate.
    Attributes named in ``_unflattened_fields`` only serve those checks, and JAX drops them.
    """

    static_fields: ClassVar[tuple[str, ...]] = ()
    _unflattened_fields: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        inherited = (getattr(base, "static_fields", ()) for base in cls.__mro__)
        cls.static_fields = tuple(sorted({name for names in inherited for name in names}))
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        names = tuple(sorted(fields.keys() - {*self.static_fields, *self._unflattened_fields}))
        static = tuple((name, fields[name]) for name in self.static_fields if name in fields)
        return [fields[name] for name in names], (names, static)

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, layout = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, layout[0])
        return list(zip(keys, children, strict=True)), layout

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        node = object.__new__(cls)
        vars(node).update(zip(layout[0], children, strict=True))
        vars(node).update(layout[1])
        return node

    def _replace(self, **changes: Any) -> Self:
        node = object.__new__(type(self))
        vars(node).update(vars(self), **changes)
        return node

    def __repr__(self) -> str:
        fields = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(fields)})"


def leaf_names(tree: Any) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(tree))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def owned(tree: T) -> T:
    """A copy that shares no memory with the caller, who may reuse a NumPy array."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)
