"""Changing a module without running its checks."""

import dataclasses

from jaxtyping import PyTree


def with_fields(module: PyTree, **changes: object) -> PyTree:
    """Return a copy with other values. They are unchecked, so it suits a batch of modules too."""
    new = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(new, field.name, changes.get(field.name, getattr(module, field.name)))
    return new
