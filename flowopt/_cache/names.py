"""Names for the classes and functions of packages whose version is in the key."""

import sys
from collections.abc import Collection

OWN = frozenset({"flowopt"})


class Uncacheable(Exception):
    """Something cannot be described with certainty, so its code is neither stored nor loaded."""


def full_name(value: object, packages: Collection[str] = OWN) -> str | None:
    """Return the name of a class or function that one of the packages defines, or else `None`."""
    name = f"{getattr(value, '__module__', '')}:{getattr(value, '__qualname__', '')}"
    return name if value is not None and find_by_name(name, packages) is value else None


def find_by_name(name: str, packages: Collection[str] = OWN) -> object:
    """Return what has this `full_name` in a module that is loaded, or `None`."""
    module, _, attribute = name.partition(":")
    is_allowed = module.partition(".")[0] in packages and module in sys.modules
    return vars(sys.modules[module]).get(attribute) if is_allowed else None
