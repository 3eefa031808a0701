"""How a run's settings differ from those of the results in its folder, and whose doing that is.

A user's change must go to another folder. A release's must not strand this one: it may have added a
key, or changed a default that the user never stated.

A key is stated if the study file or an option gives it a value. A layer is a part of that file
which gives settings: the shared tables, one scenario, or one level of a factor.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from operating_models.readers.files.settings import Settings

Key = tuple[str, ...]
Manifest = dict[str, Any]
Cause = Literal["user", "default", "new key"]
ABSENT = type("Absent", (), {"__repr__": lambda _: "not given"})()
_CATCH_AT_AGE = {"method": "mode", "extra_sd": False, "initial_bias_correction": False}
# By estimator, the defaults of the first release that its manifests may not record. Add to this
# when a default changes, or a new key's default gives other results than its absence did.
FIRST_DEFAULTS: dict[str, dict[str, Any]] = {
    "conventional": _CATCH_AT_AGE,
    "density-dependent": _CATCH_AT_AGE,
    "production": {"extra_sd": False},
    "sra": {"extra_sd": False, "index_sd": 0.6},
    "state-space": {"added_fish": 0.0},
    "vpa": {"last_recruits": "replaced"},
}
_FREE = ("description", "report")  # these change no saved result


class Change(NamedTuple):
    """A difference in one setting of one scenario, and its cause.

    Attributes:
        key: The parts of the setting's key. A place in a list is a number.
        old: The earlier run's value, or `ABSENT` if it had no such key.
        new: This run's value, or `ABSENT`.
        cause: "user" if the user made it. "default" if a release has changed a default, which the
            folder's value can replace. "new key" if a release has added the setting.
    """

    scenario: str
    key: tuple[str | int, ...]
    old: Any
    new: Any
    cause: Cause

    def __str__(self) -> str:
        key = ".".join(map(str, self.key))
        return f"scenario {self.scenario}: {key}: was {self.old!r}, now {self.new!r}"


def stated_keys(tables: dict[str, Any], start: Key = ()) -> list[Key]:
    """Return the key of each value in a study file's tables. That of an empty table ends in ""."""
    keys = [] if tables else [(*start, "")]
    for name, value in tables.items():
        if not isinstance(value, dict):
            keys.append((*start, name))
        for entry in value if isinstance(value, list) else [value]:
            if isinstance(entry, dict):
                keys += stated_keys(entry, (*start, name))
    return list(dict.fromkeys(keys))


def layer_of(key: Sequence[str]) -> Key:
    """Return the layer that a key of a study file is in, as the first parts of that key.

    It is `("scenarios", name)`, `("factors", factor, level)`, or `()` for the shared settings.
    """
    return tuple(key[: {"scenarios": 2, "factors": 3}.get(key[0], 0)])


def layers_of(about: dict[str, Any], scenario: str) -> list[Key]:
    """Return the layers whose settings a scenario takes, starting with the shared one.

    `about` is the study's, which gives each scenario's level of each factor.
    """
    levels = entry.get("levels", {}) if isinstance(entry := about.get(scenario), dict) else {}
    named = [
        ("scenarios", level) if factor == "scenarios" else ("factors", factor, level)
        for factor, level in levels.items()
    ]
    return [(), *named]


def changes_between(old: Manifest, new: Manifest) -> list[Change]:
    """Return the settings that differ in the scenarios that two manifests share, with causes."""
    is_same_release = old["versions"].get("source") == new["versions"].get("source")
    changes = []
    for scenario in (name for name in old["settings"] if name in new["settings"]):
        layers = layers_of(new["about"], scenario)
        stated_now, stated_then = (_stated_in(run.get("stated", ()), layers) for run in (new, old))
        recorded, after = (_inherited(run["settings"][scenario]) for run in (old, new))
        before = recorded if "stated" in old else _with_first_defaults(recorded)
        for key, was, value in _differences((), before, after):
            if key[0] in _FREE or (was is None and value is ABSENT):
                continue
            if key[0] == "assessments" and len(key) > 2:  # what a loop's `estimators` resolve to
                key = ("estimators", *key[1:])
            cause: Cause = "user"
            names = _spellings(key)
            if was is ABSENT:
                is_stated = any(
                    stated[: len(name)] == name for stated in stated_now for name in names
                )
                if not is_same_release and (not is_stated or _is_default(names[0][-1], value)):
                    cause = "new key"
            elif not any(
                _overlaps(name, stated) for stated in (*stated_now, *stated_then) for name in names
            ):
                # The first release did not record what was stated, so this may have been deleted.
                is_deleted = value is ABSENT and "stated" not in old and _has(recorded, key)
                cause = "user" if is_deleted else "default"
            changes.append(Change(scenario, key, was, value, cause))
    return changes


def _differences(
    key: tuple[str | int, ...], old: Any, new: Any
) -> Iterator[tuple[tuple[str | int, ...], Any, Any]]:
    """Yield the key, the old value and the new of each setting that differs below a `key`."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            yield from _differences((*key, name), old.get(name, ABSENT), new.get(name, ABSENT))
    elif _are_tables(old) and _are_tables(new) and len(old) == len(new):
        for place, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences((*key, place), *pair)
    elif old != new and not (old is ABSENT and new is None):
        yield key, old, new


def _are_tables(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(entry, dict) for entry in value)


def _stated_in(keys: Iterable[Sequence[str]], layers: list[Key]) -> list[Key]:
    """Return the keys that some layers state, as they are named within a scenario."""
    stated = []
    for key in (key for key in keys if layer_of(key) in layers):
        parts = ".".join(key[1:]).split(".") if key[0] == "sweep" else key[len(layer_of(key)) :]
        stated += _spellings(parts)[:1] if parts else []
    return stated


def _spellings(key: Sequence[str | int]) -> list[Key]:
    """Return the keys by which a study file may give the setting that has this key in a manifest.

    A closed loop's `estimators` also inherit from `estimator`, which gives a second spelling.
    Places in lists and the level "parameters" are left out, since only a manifest has those.
    """
    parts = tuple(part for part in key if isinstance(part, str) and part != "parameters")
    is_inherited = parts[:1] == ("estimators",) and len(parts) > 2
    return [parts, ("estimator", *parts[2:])] if is_inherited else [parts]


def _overlaps(key: Key, other: Key) -> bool:
    """Return whether two keys are the same, or one lies within the other."""
    return key[: len(other)] == other[: len(key)]


def _has(tables: Any, key: Sequence[str | int]) -> bool:
    """Return whether nested `tables` hold a value at this `key`."""
    try:
        for part in key:
            tables = tables[part]
    except KeyError:
        return False
    return True


def _inherited(settings: dict[str, Any]) -> dict[str, Any]:
    """Return a loop's settings with its shared `estimator` table put into each of `estimators`."""
    if not isinstance(estimators := settings.get("estimators"), dict) or not estimators:
        return settings
    shared = settings.get("estimator", {})
    whole = {name: shared | value for name, value in estimators.items()}
    tables = {key: value for key, value in shared.items() if isinstance(value, dict)}
    return settings | {"estimator": tables, "estimators": whole}


def _with_first_defaults(settings: dict[str, Any]) -> dict[str, Any]:
    """Return settings of the first release with the defaults that it used but did not record."""
    settings = copy.deepcopy(settings)
    for table in (settings.get("estimator", {}), *settings.get("estimators", {}).values()):
        for key, value in FIRST_DEFAULTS.get(table.get("model"), {}).items():
            table.setdefault(key, value)
    truth, models = settings.get("truth") or {}, settings.get("operating_models", {})
    if truth.get("model") == "conditioned":
        if truth.get("draws") is None and not truth.get("at_age"):
            truth["draws"] = False
        for holder in (settings, *models.values()):
            _fill_first_recruitment(holder.get("truth", {}))
    for holder in (settings, *models.values()):
        _fill_first_recruitment(holder.get("loop", {}))
    for model in (model for model in models.values() if model.get("loop")):
        model.setdefault("own_benchmarks", True)
    return settings


def _fill_first_recruitment(table: dict[str, Any]) -> None:
    """Give a `recruitment` table the first release's defaults, when it inherited nothing."""
    if isinstance(given := table.get("recruitment"), dict) and "sd" in given:
        table["recruitment"] = {"autocorrelation": 0.0, "bias_correction": True} | given


def _is_default(name: str, value: object, kind: type[Settings] = Settings) -> bool:
    """Return whether `kind`, or any class of settings below it, has this default for key `name`."""
    field = kind.model_fields.get(name)
    return (field is not None and field.default == value) or any(
        _is_default(name, value, subclass) for subclass in kind.__subclasses__()
    )
