"""Keeping traced programs on disk, since JAX must trace one before it can find its compiled code.

A program is found by everything that tracing reads: jaxmse's source, the versions of its
libraries, JAX's settings, the shapes, and the arguments that are not arrays. One that involves
anyone else's code, such as a user's rule, is never kept, since its behaviour can change unseen.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import tempfile
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import export
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

import experiments
from experiments.own_code import functions
from experiments.running.environment import (
    code_of,
    source_files,
    use_compilation_cache,
)
from operating_models.engine.compiling import ArrayOrNone, Program, jitted, use_program_cache
from operating_models.engine.xla_options import Purpose, compiler_options

_KNOWN = (*experiments.PACKAGES, "builtins", "copyreg", "equinox", "numpy")
_DAYS_UNUSED = 30
_CHECKSUM_BYTES = 32  # of the SHA-256 hash with which a kept file starts


def keep_programs() -> None:
    """Keep traced programs on disk from now on, and delete those that have long been unused.

    The process must be jaxmse's own, since a patched module would go unseen.
    """
    if (cache := use_compilation_cache()) is None:
        return
    code, folder = f"{code_of('any')} {np.__version__} {sys.version}", cache / "programs"
    with contextlib.suppress(OSError):
        folder.mkdir(exist_ok=True)
        for path in folder.iterdir():
            if time.time() - path.stat().st_mtime > _DAYS_UNUSED * 86400:
                path.unlink()
    use_program_cache(functools.partial(run_kept, folder, code))


def run_kept(
    folder: Path, code: str, program: Program, purpose: Purpose, arrays: list[ArrayOrNone]
) -> PyTree:
    """Return the `program`'s result. It is traced only if `folder` lacks it.

    `code` identifies jaxmse's source and the versions of its libraries. Once a user's file has run
    in this process, the folder is not used.
    """
    # A user's file can patch any module.
    if not functions.any_has_run():
        leaves, structure = jax.tree.flatten(arrays)
        identity = code, repr(sorted(jax.config.values.items())), program, structure
        if kept := _kept_program(folder, purpose, identity, tuple(map(jax.typeof, leaves))):
            return kept(leaves)
    return jitted(purpose)(program, arrays)


@functools.cache
def _kept_program(
    folder: Path,
    purpose: Purpose,
    identity: tuple[str, str, Program, PyTreeDef],
    shapes: tuple[ShapedArray, ...],
) -> Callable[[list[jax.Array]], PyTree] | None:
    """Return a program from `folder`, saving it first if it is new. None if it cannot be kept.

    Args:
        identity: The hash of the code, JAX's settings, the program, and the structure of its list
            of arrays. With the `shapes` of those arrays, they name its file.
    """
    # The hash is of the files, which must therefore be what this process imported.
    if any(path.stat().st_mtime >= experiments.IMPORTED_AT for path in source_files()):
        return None
    *_, program, structure = identity
    try:
        name = hashlib.sha256(_spelled_out((identity, repr(shapes)))).hexdigest()
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    path = folder / name
    if (contents := _read(path)) is None:
        try:
            contents = _traced(program, structure, shapes)
        except (ValueError, NotImplementedError):  # JAX cannot export everything that it can run
            return None
        _write(path, contents)
    serialised, skeleton = pickle.loads(contents)
    call = jax.jit(export.deserialize(serialised).call, compiler_options=compiler_options(purpose))
    outputs = jax.tree.structure(skeleton)
    return lambda leaves: jax.tree.unflatten(outputs, call(*leaves))


def _traced(program: Program, structure: PyTreeDef, shapes: tuple[ShapedArray, ...]) -> bytes:
    """Trace a program for these `shapes`, and return it with its outputs' structure, as bytes."""
    skeletons = []

    def run_program(*leaves: jax.Array) -> list[jax.Array]:
        outputs = program(jax.tree.unflatten(structure, leaves))
        skeletons.append(jax.tree.map(lambda _: 0, outputs))
        return jax.tree.leaves(outputs)

    given = [
        jax.ShapeDtypeStruct(array.shape, array.dtype, weak_type=array.weak_type)
        for array in shapes
    ]
    exported = export.export(jax.jit(run_program), platforms=["cpu"])(*given)
    return pickle.dumps((exported.serialize(), skeletons[0]))


class _Speller(pickle.Pickler):
    """Pickles a value for hashing, and refuses one with code from outside jaxmse and its libraries.

    A change to such code would not change the hash that `code_of` gives.
    """

    def reducer_override(self, value: object) -> Any:
        if isinstance(value, jax.tree_util.PyTreeDef):
            return list, ([jax.tree.unflatten(value, [0] * value.num_leaves)],)
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        if value is functions.OwnFunction or (
            is_code and value.__module__.split(".")[0] not in _KNOWN
        ):
            raise pickle.PicklingError(value)
        return NotImplemented


def _spelled_out(value: object) -> bytes:
    """Return bytes that are the same for equal values, in any process."""
    speller = _Speller(buffer := io.BytesIO())
    speller.fast = True  # so that equal values are spelled alike, whichever parts they share
    speller.dump(value)
    return buffer.getvalue()


def _read(path: Path) -> bytes | None:
    """Return a kept program, or None if its file is missing or fails its checksum."""
    try:
        whole = path.read_bytes()
        path.touch()
    except OSError:
        return None
    checksum, contents = whole[:_CHECKSUM_BYTES], whole[_CHECKSUM_BYTES:]
    return contents if checksum == hashlib.sha256(contents).digest() else None


def _write(path: Path, contents: bytes) -> None:
    """Save a program after its checksum. A failure only means that it is traced again."""
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(contents).digest() + contents)
        os.replace(file.name, path)
