"""Labelled arrays as NetCDF files."""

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
    """`Arrays`, or an `xarray.DataTree`."""
    if not isinstance(arrays, Arrays):
        arrays.to_netcdf(path, engine="h5netcdf")
        return
    import h5netcdf
    import h5py

    every = {axis: ((axis,), own) for axis, own in arrays.labels.items()} | arrays.variables
    with h5netcdf.File(path, "w") as file:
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
