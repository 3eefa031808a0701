"""The record of what a run did, and the guard against overwriting a different run."""

import contextlib
import hashlib
import json
import platform
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import filelock

from experiments.running.chunk_store import CHUNKS, saved_chunks
from experiments.running.jobs import Study
from experiments.storage.results import FORMAT_VERSION, MANIFEST, read_manifest, replacing
from operating_models import InputError

_PACKAGES = ("jaxmse", "jax", "jaxlib", "equinox", "numpy", "pandas")
_LOCK = ".lock"
_RESULT_SUFFIXES = (".csv", ".parquet", ".nc", ".html")


def describe(study: Study, device: str) -> dict[str, Any]:
    """The manifest of a run. It holds no absolute path that the study file does not."""
    header = study.header
    return {
        "format_version": FORMAT_VERSION,
        "kind": header.kind,
        "title": header.title,
        "description": header.description,
        "replicates": header.replicates if study.has_replicates else 0,
        "seed": header.seed,
        "settings": study.scenarios,
        "about": study.about,
        **{
            key: list(own)
            for key in ("alarms", "warnings", "cautions")
            if (own := getattr(study, key))
        },
        "input_hashes": _hashes(study.files) | dict(study.digests),
        "versions": {"python": platform.python_version(), **{n: _version(n) for n in _PACKAGES}},
        "device": device,
    }


@contextlib.contextmanager
def claimed(folder: Path, manifest: dict[str, Any]) -> Iterator[None]:
    """Hold `folder` against other runs, once sure that this one would lose nothing in it."""
    _check_folder(folder, manifest)
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another run is writing to it") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    try:
        _check_folder(folder, manifest)  # again, since another run may have just ended
        # Without their settings, saved chunks could be of anything.
        unknown = [] if _progress(folder) else saved_chunks(folder)
        for path in (*unknown, *folder.glob(".*.partial"), *(folder / CHUNKS).glob(".*.partial")):
            path.unlink()
        yield
    finally:
        lock.release()


def record_progress(folder: Path, manifest: dict[str, Any]) -> None:
    """Say what the saved chunks are of, before there are any."""
    with replacing(folder / CHUNKS / MANIFEST) as path:
        path.write_text(json.dumps(manifest | {"tables": {}}), encoding="utf-8")


def recorded_replicates(folder: Path) -> int:
    """How many an earlier run had set out to do."""
    earlier = _progress(folder) + _finished(folder)
    return max((manifest["replicates"] for manifest in earlier), default=0)


def _progress(folder: Path) -> list[dict[str, Any]]:
    try:
        return [read_manifest(folder / CHUNKS)] if saved_chunks(folder) else []
    except InputError:
        return []


def _finished(folder: Path) -> list[dict[str, Any]]:
    return [read_manifest(folder)] if (folder / MANIFEST).exists() else []


def _check_folder(folder: Path, manifest: dict[str, Any]) -> None:
    # An unfinished run can lose only the replicates that it has saved.
    saved = max((int(parts["stop"]) for parts in saved_chunks(folder).values()), default=0)
    every = [own | {"replicates": min(saved, own["replicates"])} for own in _progress(folder)]
    for earlier in (every := every + _finished(folder)):
        if losses := list(_losses(earlier, json.loads(json.dumps(manifest)))):
            listed = "".join(f"\n  {line}" for line in losses[:10])
            raise InputError(
                f"{folder}: holds results that this run would not reproduce. Choose another "
                f"folder, or delete this one. The differences:{listed}"
            )
    if not every and folder.is_dir():
        for path in sorted(folder.iterdir()):
            if path.suffix in _RESULT_SUFFIXES or path.name in ("figures", "stock"):
                raise InputError(
                    f"{folder}: holds {path.name} from elsewhere; choose an empty folder"
                )


def _losses(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    if old["replicates"] > new["replicates"]:
        yield f"replicates: was {old['replicates']}, now {new['replicates']}"
    for key in ("kind", "seed"):
        yield from _differences(key, old[key], new[key])
    for name, digest in old["input_hashes"].items():
        if new["input_hashes"].get(name) != digest:
            yield f"{name}: has changed, or is no longer read"
    for name, settings in old["settings"].items():
        if name not in new["settings"]:
            yield f"scenario {name}: is not in this run"
            continue
        for key in settings.keys() - {"description", "report"}:
            yield from _differences(
                f"scenario {name}: {key}", settings[key], new["settings"][name][key]
            )


def _differences(key: str, old: Any, new: Any) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(f"{key}.{name}", old.get(name), new.get(name))
    elif old != new:
        yield f"{key}: was {old!r}, now {new!r}"


def _hashes(files: tuple[Path, ...]) -> dict[str, str]:
    hashes: dict[str, str] = {}
    for path in files:
        name = f"{path.resolve().parent.name}/{path.name}"
        while name in hashes:
            name += "+"
        hashes[name] = "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
    return hashes


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"
