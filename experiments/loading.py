"""From a study's name or file to a checked `Study`."""

import functools
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from experiments.catalogue import PAPERS, bundled_files, module_for
from experiments.running.jobs import Header, Study
from experiments.running.settings_changes import Key, stated_keys
from experiments.studies.idle_settings import announced, without_effect
from experiments.studies.merging import merged, nested
from operating_models import InputError
from operating_models.checks import naming, position_of, suggestion
from operating_models.readers.files.settings import read_toml, validated

FORMAT_VERSION = 1


def locate(study: str | Path) -> Path:
    """Return the study file of a bundled name, of a path, or of a folder made by `init_study`."""
    if study in bundled_files():
        return bundled_files()[str(study)]
    path = Path(study)
    path = path / "study.toml" if path.is_dir() else path
    if not path.is_file():
        raise InputError(
            f"{path}: is neither a study file nor a bundled study. "
            f"{suggestion(path.stem, bundled_files())}"
        )
    return path


def load_study(
    path: Path, overrides: Mapping[str, Any] | None = None, only: Iterable[str] = ()
) -> Study:
    """Read a study file, change the dotted keys in `overrides`, and check every setting.

    `only` names the scenarios to run, and is empty for all.
    """
    contents = read_toml(path, FORMAT_VERSION)
    overrides, only = overrides or {}, tuple(only)
    origin = path.name if path.is_relative_to(PAPERS) else str(path)
    changed = contents
    for key, value in overrides.items():
        changed = merged(changed, nested(key, value))
    settings = [key for key in overrides if key not in Header.model_fields]
    study = _checked_study(
        changed, path, f"{origin} with the settings given" if settings else origin, only
    )
    study.folder, study.stated = path.parent, stated_keys(changed)
    study.reloaded = functools.partial(_reloaded, study, changed, path, origin, only)

    for key in settings:
        with naming(origin, key):
            _check_names(contents, nested(key, overrides[key]), study)
        if _reaches_no_scenario(nested(key, overrides[key]), study):
            raise InputError(
                f"{origin}: {key}: would change nothing, because every {study.part} to be run sets "
                f"it itself or has no use for it. Set it within {study.within}"
            )
    if "replicates" in contents and not study.has_replicates:
        unused = without_effect("replicates", "this kind of study has none")
        study.warnings = [*study.warnings, unused]
    study.warnings = announced(list(study.warnings))
    return study


def _reloaded(
    first: Study,
    contents: dict[str, Any],
    path: Path,
    origin: str,
    only: tuple[str, ...],
    values: Mapping[Key, Any],
) -> Study:
    """Return the `first` study built again, with other `values` for some keys of its file.

    A resumed run uses this to keep the old value of a default that has changed. Those keys do not
    count as ones that the user gave.
    """
    for key, value in values.items():
        contents = _with_value(contents, key, value)
    with warnings.catch_warnings(action="ignore"):  # the first loading gave them
        study = _checked_study(contents, path, origin, only)
    study.folder, study.stated, study.warnings = first.folder, first.stated, first.warnings
    return study


def _with_value(tables: Any, key: Key, value: Any) -> Any:
    """Return the nested tables with one value set, at the path of names in `key`.

    Unlike `merged`, this takes `false` for a value, and replaces a table whole.
    """
    if not key:
        return value
    if not isinstance(tables, dict):
        raise InputError(f"{key[0]} is not within a table")
    return tables | {key[0]: _with_value(tables.get(key[0], {}), key[1:], value)}


def _checked_study(
    contents: dict[str, Any], path: Path, origin: str, only: tuple[str, ...]
) -> Study:
    """Return the study that a file's contents describe, checked by the module of its `kind`."""
    common = {key: value for key, value in contents.items() if key in Header.model_fields}
    body = {key: value for key, value in contents.items() if key not in common}
    header = validated(Header, {"title": path.stem, **common}, origin)
    try:
        kind = module_for(header.kind, "study")
    except InputError as error:
        raise InputError(f"{origin}: kind: {error}") from None
    return kind.STUDY(header, body, path.parent, origin, only)


def _check_names(contents: dict[str, Any], change: dict[str, Any], study: Study) -> None:
    """Refuse a change to a scenario, or to a level of a factor, that is not going to be run."""
    named = [(contents.get("scenarios", {}), change.get("scenarios"))]
    if isinstance(factors := change.get("factors"), dict):
        named += [
            (contents.get("factors", {}).get(name, {}), levels) for name, levels in factors.items()
        ]
    running = {level for name in study.scenarios for level in (name, *name.split(study.separator))}
    for known, given in named:
        if not isinstance(given, dict):
            continue
        for name, value in given.items():
            position_of("scenario or level", name, list(known))
            if value is not False and name not in running:
                raise InputError(f"would change nothing, because {name} is not being run")


def _reaches_no_scenario(change: dict[str, Any], study: Study) -> bool:
    """Return whether a change to the shared settings has no effect on any scenario."""
    if change.keys() & {"scenarios", "factors", "sweep"}:
        return False
    return not any(_reaches(change, stated, resolved) for stated, resolved in study.heirs())


def _reaches(change: object, stated: object, resolved: object) -> bool:
    """Return whether any value in `change` arrives in a scenario's `resolved` settings.

    It does not if the scenario has `stated` another value itself, or has no such setting.
    """
    if not isinstance(change, dict) or not change:
        return stated is None or stated == change or (isinstance(stated, dict) and not change)
    if not isinstance(stated, dict | None) or not isinstance(resolved, dict):
        return False
    return any(
        (resolved.get(key) is not None or value is False)
        and _reaches(value, (stated or {}).get(key), resolved.get(key))
        for key, value in change.items()
    )
