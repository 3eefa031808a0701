"""Jobs and their outputs as bytes, to pass between processes.

Equinox 0.13 keeps for ever each module that is unpickled in the usual way, since it takes the
module to be still initialising. Memory would then grow with every job.
"""

import io
from typing import Any

import cloudpickle
import equinox as eqx


def pickled(value: object) -> bytes:
    """Return a value as bytes for `pickle.loads`, with any functions that it holds."""
    _Pickler(buffer := io.BytesIO()).dump(value)
    return buffer.getvalue()


class _Pickler(cloudpickle.Pickler):
    """Writes an Equinox module as a blank object and its fields."""

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, eqx.Module):
            return _blank, (type(value),), vars(value)
        return super().reducer_override(value)


def _blank(kind: type) -> object:
    """Return an object of this class without running its `__init__`, for pickle to fill in."""
    return object.__new__(kind)
