"""Changing a module without running its checks."""

import dataclasses
from typing import Any


def with_fields(module: Any, **changes: Any) -> Any:
    """A copy with other values, unchecked, so that it suits a batch of modules too."""
    new = object.__new__(type(module))
    for field in dataclasses.fields(module):
        object.__setattr__(new, field.name, changes.get(field.name, getattr(module, field.name)))
    return new
