"""Arrays that wait in a temporary file, so that memory stays flat while tables are made."""

import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from experiments.storage.files import blaming_disk

_ALIGNMENT = 64  # bytes


class Receipt(NamedTuple):
    """Where one item lies in a `Spool`: its bytes, and each array's offset, type and shape."""

    start: int
    length: int
    structure: PyTreeDef
    arrays: list[tuple[int, np.dtype, tuple[int, ...]]]


class Spool:
    """A file without a name, which is gone as soon as nothing refers to it."""

    def __init__(self) -> None:
        with blaming_disk(Path(tempfile.gettempdir())):
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, item: PyTree) -> Receipt:
        """Keep all the arrays of an item."""
        leaves, structure = jax.tree.flatten(item)
        contents, arrays = bytearray(), []
        for array in map(np.asarray, leaves):
            arrays.append((len(contents), array.dtype, array.shape))
            contents += array.tobytes() + bytes(-array.nbytes % _ALIGNMENT)
        with (
            blaming_disk(Path(tempfile.gettempdir())),
            open(self._file.fileno(), "ab", closefd=False) as file,
        ):
            start = file.tell()
            file.write(contents)
        return Receipt(start, len(contents), structure, arrays)

    def items(self, receipts: list[Receipt]) -> Iterator[PyTree]:
        """Yield the items, whose arrays are read only where they are used."""
        for start, length, structure, arrays in receipts:
            contents = np.memmap(self._file, np.uint8, "r", start, (length,))
            leaves = [np.ndarray(shape, dtype, contents, offset) for offset, dtype, shape in arrays]
            yield jax.tree.unflatten(structure, leaves)
