"""A job's output as one zip file, whose checksums reveal any damage.

It is not a pickle, so opening a folder from someone else runs none of their code.
"""

import dataclasses
import importlib
import io
import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from experiments import PACKAGES
from experiments.storage.arrays import netcdf_bytes, read_netcdf

_OUTLINE, _INPUTS = "outline.json", "inputs.json"


def pack(output: object, file: IO[bytes]) -> None:
    """Write a job's `output` to a zip file.

    It can hold arrays, tables and plain values, in lists, tuples, dictionaries, and jaxmse's own
    named tuples and dataclasses.
    """
    with zipfile.ZipFile(file, "w") as archive:

        def member(write: Callable[[IO[bytes]], object]) -> str:
            """Add a file that `write` fills to the archive, and return its name."""
            name, contents = str(len(archive.filelist)), io.BytesIO()
            write(contents)
            archive.writestr(name, contents.getvalue())
            return name

        def outline(value: Any) -> list[Any]:
            """Return a value as JSON: its kind, and then its contents or the file that has them."""
            kind = type(value)
            if value is None or kind in (str, int, float, bool):
                return ["plain", value]
            if kind is range:
                return ["range", value.start, value.stop, value.step]
            if kind in (list, tuple):
                return [kind.__name__, *map(outline, value)]
            if kind is dict and _are_alike(list(value.values())):  # much the quicker to read
                return ["rows", outline(list(value)), outline(np.stack(list(value.values())))]
            if kind is dict:
                return ["dict", *map(outline, value.items())]
            if isinstance(value, np.ndarray | np.generic):
                return ["array", member(lambda to: np.save(to, value, allow_pickle=False))]
            if isinstance(value, pd.DataFrame):
                return ["table", member(value.to_parquet)]
            if hasattr(value, "to_netcdf"):
                return ["tree", member(lambda to: to.write(netcdf_bytes(value)))]
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            return ["record", kind.__module__, kind.__name__, outline(dict(fields))]

        archive.writestr(_OUTLINE, json.dumps(outline(output)))


def _are_alike(values: list[Any]) -> bool:
    """Return whether there are some values, and all are arrays of the same shape and type."""
    are_arrays = all(isinstance(value, np.ndarray) for value in values)
    return are_arrays and len({(value.shape, value.dtype) for value in values}) == 1


def add_inputs(path: Path, inputs: dict[str, str]) -> None:
    """Record in a packed file the digests of the user's files that its output came from."""
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(_INPUTS, json.dumps(inputs))


def inputs_of(path: Path) -> dict[str, str]:
    """Return the digests that `add_inputs` recorded in a packed file, if any."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(_INPUTS)) if _INPUTS in archive.namelist() else {}


def is_whole(path: Path) -> bool:
    """Return whether a packed file is there to its end, and as it was written."""
    try:
        with zipfile.ZipFile(path) as archive:
            return _OUTLINE in archive.namelist() and archive.testzip() is None
    except Exception:  # damage to a header can raise almost anything
        return False


def unpack(path: Path) -> Any:
    """Return the output that `pack` wrote to a file."""
    with zipfile.ZipFile(path) as archive:

        def filled(outline: list[Any]) -> Any:
            """Return the value that an outline describes, reading any file that it names."""
            kind, *details = outline
            if kind == "plain":
                return details[0]
            if kind == "range":
                return range(*details)
            if kind in ("list", "tuple", "dict"):
                return {"list": list, "tuple": tuple, "dict": dict}[kind](map(filled, details))
            if kind == "rows":
                return dict(zip(*map(filled, details), strict=True))
            if kind == "record":
                return _record(details[0], details[1], filled(details[2]))
            contents = io.BytesIO(archive.read(details[0]))
            if kind == "array":
                return np.load(contents, allow_pickle=False)[()]
            if kind == "table":
                return pd.read_parquet(contents)
            return read_netcdf(contents)

        return filled(json.loads(archive.read(_OUTLINE)))


def _record(module: str, name: str, fields: dict[str, object]) -> object:
    """Rebuild one of this project's named tuples or dataclasses, without running its code."""
    if module.partition(".")[0] not in PACKAGES or "__" in module:
        raise ValueError(f"{module} is not part of jaxmse")
    kind = getattr(importlib.import_module(module), name)
    if isinstance(kind, type) and issubclass(kind, tuple):
        return tuple.__new__(kind, fields.values())
    if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        raise ValueError(f"{name} is not a record")
    record = object.__new__(kind)
    vars(record).update(fields)
    return record
