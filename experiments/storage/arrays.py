"""Labelled arrays as NetCDF files. xarray is slow to load, so is imported only when needed."""

import io
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import DataTree


def netcdf_bytes(arrays: "DataTree") -> bytes:
    """Return the contents of a NetCDF file that holds the `arrays`.

    The file is made in memory, since HDF5 crashes the process if a write to disk fails. HDF5 calls
    back into Python as it goes, so is kept from the main thread, where Ctrl-C would do the same.
    """
    with ThreadPoolExecutor(1) as thread:
        return bytes(thread.submit(lambda: arrays.to_netcdf(engine="h5netcdf")).result())


def read_netcdf(file: Path | IO[bytes]) -> "DataTree":
    """Read all the arrays of a NetCDF file into memory, and close it.

    HDF5 is given no path, since it would lock the file, which many network file systems refuse.
    """
    import xarray

    file = io.BytesIO(file.read_bytes()) if isinstance(file, Path) else file
    with xarray.open_datatree(file, engine="h5netcdf") as arrays:
        return arrays.load()
