"""The record of what a run did, and the guard against overwriting a different run."""

import contextlib
import hashlib
import json
import platform
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from experiments.running.chunk_store import CHUNKS, saved_chunks
from experiments.running.environment import code_of, version_of
from experiments.running.jobs import Study
from experiments.running.locks import can_lock
from experiments.running.settings_changes import changes_between
from experiments.storage.files import blaming_disk, remove_partial_files, replacing, within
from experiments.storage.results import FORMAT_VERSION, MANIFEST, read_manifest
from operating_models import InputError

_VERSIONED = ("jaxmse", "jax", "jaxlib", "equinox", "numpy", "pandas")
_LOCK, _SAVING = ".lock", ".jaxmse-saving"
_RESULT_SUFFIXES = (".csv", ".parquet", ".nc", ".html")


def describe(study: Study, device: str) -> dict[str, Any]:
    """Return the manifest of a run: its settings, seed, input hashes, versions and device.

    It holds no absolute path that the study file does not.
    """
    header = study.header
    return {
        "format_version": FORMAT_VERSION,
        "kind": header.kind,
        "title": header.title,
        "description": header.description,
        "replicates": header.replicates if study.has_replicates else 0,
        "seed": header.seed,
        "settings": study.scenarios,
        "stated": [list(key) for key in study.stated],
        "about": study.about,
        **{
            key: list(remarks)
            for key in ("alarms", "warnings", "cautions")
            if (remarks := getattr(study, key))
        },
        "input_hashes": _hashes(study.files, study.folder) | dict(study.digests),
        "derived_inputs": list(study.digests),
        "versions": {
            "python": platform.python_version(),
            **{name: version_of(name) for name in _VERSIONED},
            "source": code_of("any"),
        },
        "device": device,
    }


@contextlib.contextmanager
def claimed(folder: Path, manifest: dict[str, Any]) -> Iterator[None]:
    """Lock `folder` against other runs, once sure that this one would overwrite no other results.

    Half-written files are deleted, and so are any saved chunks (outputs of jobs) with no manifest.
    """
    for name in (CHUNKS, "figures"):
        within(folder, f"{name}/any")
    with blaming_disk(folder):
        _check_folder(folder, manifest)
    with _locked(folder):
        _check_folder(folder, manifest)  # again, since another run may have just ended
        # Without their settings, saved chunks could be of anything.
        unknown = [] if _chunks_manifest(folder) else saved_chunks(folder)
        with blaming_disk(folder):
            for path in unknown:
                path.unlink()
            remove_partial_files(folder)
        yield


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Make a folder, and keep other runs out of it if its file system has locks."""
    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    with contextlib.ExitStack() as held:
        with blaming_disk(folder):
            folder.mkdir(parents=True, exist_ok=True)
            if not can_lock(folder):
                text = (
                    f"{folder}: cannot be locked, so see that no other run writes to it meanwhile"
                )
                warnings.warn(text, stacklevel=2)
            else:
                try:
                    held.enter_context(lock)
                except filelock.Timeout:
                    raise InputError(f"{folder}: another run is writing to it") from None
        yield


@contextlib.contextmanager
def saving(folder: Path) -> Iterator[None]:
    """Mark a claimed folder while its results are written.

    If the run stops meanwhile, the mark tells the next one that the files there are jaxmse's own.
    """
    with replacing(folder / _SAVING):
        pass
    yield
    with blaming_disk(folder):
        (folder / _SAVING).unlink()


def earlier_manifests(folder: Path) -> list[dict[str, Any]]:
    """Return the manifest of any saved chunks, and then that of any finished results."""
    return _chunks_manifest(folder) + _results_manifest(folder)


def record_progress(folder: Path, manifest: dict[str, Any]) -> None:
    """Save a run's manifest in its folder of chunks, so that a later run knows what they are of."""
    with replacing(folder / CHUNKS / MANIFEST) as path:
        path.write_text(json.dumps(manifest | {"tables": {}}), encoding="utf-8")


def recorded_replicates(folder: Path) -> int:
    """Return how many replicates an earlier run in this folder had set out to do."""
    return max((manifest["replicates"] for manifest in earlier_manifests(folder)), default=0)


def _chunks_manifest(folder: Path) -> list[dict[str, Any]]:
    """Return the manifest of the folder's saved chunks, in a list that is empty without any."""
    try:
        return [read_manifest(folder / CHUNKS)] if saved_chunks(folder) else []
    except InputError:
        return []


def _results_manifest(folder: Path) -> list[dict[str, Any]]:
    """Return the manifest of the folder's results, in a list that is empty without any."""
    return [read_manifest(folder)] if (folder / MANIFEST).exists() else []


def _check_folder(folder: Path, manifest: dict[str, Any]) -> None:
    """Refuse a folder with results that this run would not reproduce, or files from elsewhere."""
    # An unfinished run can lose only the replicates that it has saved.
    saved = max((int(parts["stop"]) for parts in saved_chunks(folder).values()), default=0)
    earlier_runs = [
        begun | {"replicates": min(saved, begun["replicates"])}
        for begun in _chunks_manifest(folder)
    ]
    for earlier in (earlier_runs := earlier_runs + _results_manifest(folder)):
        if losses := list(_losses(earlier, json.loads(json.dumps(manifest)))):
            listed = "".join(f"\n  {line}" for line in losses[:10])
            raise InputError(
                f"{folder}: holds results that this run would not reproduce. Choose another "
                f"folder, or delete this one. The differences:{listed}"
            )
    if not earlier_runs and folder.is_dir() and not (folder / _SAVING).exists():
        for path in sorted(folder.iterdir()):
            if path.suffix in _RESULT_SUFFIXES or path.name in ("figures", "stock"):
                raise InputError(
                    f"{folder}: holds {path.name} from elsewhere; choose an empty folder"
                )


def _losses(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    """Yield a line for each way in which the `new` run would not reproduce the `old`."""
    if old["replicates"] > new["replicates"]:
        yield f"replicates: was {old['replicates']}, now {new['replicates']}"
    for key in ("kind", "seed"):
        if old[key] != new[key]:
            yield f"{key}: was {old[key]!r}, now {new[key]!r}"
    yield from _changed_inputs(old, new)
    for name in old["settings"]:
        if name not in new["settings"]:
            yield f"scenario {name}: is not in this run"
    changes = changes_between(old, new)
    users = [change for change in changes if change.cause == "user"]
    yield from map(str, users or [change for change in changes if change.cause == "default"])


def _changed_inputs(old: dict[str, Any], new: dict[str, Any]) -> Iterator[str]:
    """Yield a line for each input that has changed, gone or been added since the `old` run."""
    hashes, derived = new["input_hashes"], new["derived_inputs"]
    files = {name: digest for name, digest in hashes.items() if name not in derived}
    is_same_release = old["versions"].get("source") == new["versions"]["source"]

    for name, digest in old["input_hashes"].items():
        # What is derived from the files, another release may write otherwise.
        if name in derived and files and not is_same_release:
            continue
        if not _is_among(hashes, name, digest):
            yield f"{name}: has changed, or is no longer read"
    if is_same_release and old["settings"] == new["settings"]:
        for name, digest in files.items():
            if name not in old["input_hashes"] and not _is_among(old["input_hashes"], name, digest):
                yield f"{name}: is read now, but was not"


def _is_among(hashes: dict[str, str], name: str, digest: str) -> bool:
    """Return whether an input of this name and `digest` is among the `hashes`, even if moved."""
    if name in hashes:
        return hashes[name] == digest
    return (_file_of(name), digest) in {(_file_of(key), other) for key, other in hashes.items()}


def _file_of(name: str) -> str:
    """Return an input's file name, without its folder or the marks that keep it distinct."""
    return name.rpartition("/")[2].rstrip("+")


def _hashes(files: tuple[Path, ...], folder: Path | None) -> dict[str, str]:
    """Return each file's hash, by its path from the study's `folder`.

    A file outside that is named by its own folder and name. A name that is taken gains a "+".
    """
    hashes: dict[str, str] = {}
    start = (folder or Path()).resolve()
    for path in files:
        whole = path.parent.resolve() / path.name
        is_inside = whole.is_relative_to(start) if folder else whole.parent == start
        name = whole.relative_to(start if is_inside else whole.parent.parent).as_posix()
        while name in hashes:
            name += "+"
        hashes[name] = "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()
    return hashes
