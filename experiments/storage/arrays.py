"""Labelled arrays as NetCDF files."""

import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Arrays:
    """Arrays that can be saved without xarray, which takes a second to load.

    Attributes:
        variables: By name, the names of its axes and its numbers.
        labels: Of some of those axes.
    """

    variables: dict[str, tuple[tuple[str, ...], Any]]
    labels: dict[str, list[Any]]

    def whole(self) -> Any:
        """As an `xarray.DataTree`."""
        import xarray

        return xarray.DataTree(xarray.Dataset(self.variables, self.labels))


def write_arrays(arrays: Any, path: Path) -> None:
    """Save `Arrays`, or an `xarray.DataTree`.

    The file is made in memory, since HDF5 crashes the process if a write to disk fails. It calls
    back into Python as it goes, so is kept from the main thread, where Ctrl-C would do the same.
    """
    with ThreadPoolExecutor(1) as thread:
        path.write_bytes(thread.submit(_netcdf_of, arrays).result())


def _netcdf_of(arrays: Any) -> bytes:
    """The contents of the file of `Arrays`, or of an `xarray.DataTree`."""
    if not isinstance(arrays, Arrays):
        return bytes(arrays.to_netcdf(engine="h5netcdf"))
    import h5netcdf
    import h5py

    every = {axis: ((axis,), own) for axis, own in arrays.labels.items()} | arrays.variables
    with h5netcdf.File(contents := io.BytesIO(), "w") as file:
        file.dimensions = {
            axis: size
            for axes, values in every.values()
            for axis, size in zip(axes, np.shape(values), strict=True)
        }
        for name, (axes, values) in every.items():
            if (data := np.asarray(values)).dtype.kind == "U":
                file.create_variable(name, axes, h5py.string_dtype(), data.astype(object))
            else:
                packing = {"compression": "gzip", "compression_opts": 1} if axes else {}
                file.create_variable(name, axes, data=data, **packing)
    return contents.getvalue()
