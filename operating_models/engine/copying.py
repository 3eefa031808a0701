"""Changing a module without running its checks."""

import dataclasses

from jaxtyping import PyTree


def with_fields(module: PyTree, **changes: object) -> PyTree:
    """Return a copy of an Equinox module, such as a stock, with other values for some fields.

    The values are not checked, so it also suits a batch of modules.
    """
    new = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(new, field.name, changes.get(field.name, getattr(module, field.name)))
    return new
