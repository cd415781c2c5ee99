"""A user's subclass of a built-in class must not get shortcuts written for its parent."""

import inspect
from collections.abc import Mapping

_PACKAGE = __name__.partition(".")[0] + "."


def _is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(_PACKAGE)


def overridden(cls: type) -> set[str]:
    """The methods of the nearest built-in ancestor that ``cls`` replaces."""
    if _is_built_in(cls):
        return set()
    parent = next(filter(_is_built_in, cls.__mro__))
    members = {name: inspect.getattr_static(parent, name) for name in dir(parent)}
    return {
        name
        for name, member in members.items()
        if not name.startswith("__")
        and (inspect.isfunction(member) or isinstance(member, property))
        and inspect.getattr_static(cls, name) is not member
    }


def restore_defaults(cls: type, root: type, derived_from: Mapping[str, tuple[str, ...]]) -> None:
    """Gives ``cls`` the default of ``root`` for each inherited method whose source it replaces."""
    replaced = overridden(cls)
    for name, sources in derived_from.items():
        if name not in replaced and replaced.intersection(sources):
            setattr(cls, name, inspect.getattr_static(root, name))
