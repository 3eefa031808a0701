"""Changing some settings and inheriting the rest, for scenarios and for `--set`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from operating_models import InputError
from operating_models.readers.files.settings import key_parts
from operating_models.readers.files.toml_errors import parse_toml

# A value for one of these replaces an inherited value for the other.
_ALTERNATIVES = {
    "steepness": "compensation_ratio",
    "compensation_ratio": "steepness",
    "variance": "sample_size",
    "sample_size": "variance",
}


def merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `base` with `changes` applied table by table.

    A change to `false` removes the inherited key, unless that is itself a flag. A value for one of
    two alternatives, such as steepness and compensation ratio, removes an inherited value for the
    other.
    """
    replaced = {_ALTERNATIVES.get(key) for key, new in changes.items() if not isinstance(new, dict)}
    result = {k: v for k, v in base.items() if k not in replaced or isinstance(v, dict)}
    for key, value in changes.items():
        old = result.get(key)
        # A truth that names no draws has its fit's, so `false` must stay to say that it has none.
        is_kept = isinstance(old, bool) or (key == "draws" and isinstance(old, str))
        if value is False and old is not None and not is_kept:
            del result[key]
        elif isinstance(old, dict) and isinstance(value, dict):
            result[key] = merged(old, value)
        else:
            result[key] = value
    return result


def overwritten(first: Mapping[str, Any], second: Mapping[str, Any]) -> Iterator[str]:
    """Yield the dotted keys whose values in `first` are lost on merging `second` into it."""
    result = merged(first, second)
    for key, old in first.items():
        if isinstance(old, dict) and isinstance(second.get(key), dict):
            yield from (f"{key}.{inner}" for inner in overwritten(old, second[key]))
        elif result.get(key) != old:
            yield key


def nested(key: str, value: Any) -> dict[str, Any]:
    """Return the tables that a dotted TOML `key` stands for, with `value` innermost.

    So `nested("truth.steepness", 0.7)` is `{"truth": {"steepness": 0.7}}`.
    """
    if not (names := key_parts(key)):
        raise InputError(f"{key!r} is not a key such as truth.recruitment.sd")
    value = _as_toml(value)
    for name in reversed(names):
        value = {name: value}
    return value


def parse_assignment(text: str) -> tuple[str, Any]:
    """Return the key and value of `KEY=VALUE`. A value that is not TOML is taken as text."""
    key, equals, value = (piece.strip() for piece in text.partition("="))
    if not (key and equals and value):
        raise InputError(f"--set {text}: must be KEY=VALUE, such as truth.recruitment.sd=0.6")
    try:
        return key, parse_toml(f"value = {value}", "--set")["value"]
    except InputError:
        return key, value


def parse_assignments(texts: Iterable[str]) -> dict[str, Any]:
    """Return the values of some `KEY=VALUE` by key, refusing any that undoes an earlier one."""
    values: dict[str, Any] = {}
    for text in texts:
        key, value = parse_assignment(text)
        for earlier, old in values.items():
            if any(overwritten(nested(earlier, old), nested(key, value))):
                raise InputError(f"--set {text}: would undo --set {earlier}, so give only one")
        values[key] = value
    return values


def _as_toml(value: Any) -> Any:
    """Return a Python value in the types that a TOML file would give."""
    if isinstance(value, Mapping):
        return {str(key): _as_toml(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_as_toml(entry) for entry in value]
    if hasattr(value, "__fspath__"):
        return str(value)
    return value.tolist() if hasattr(value, "tolist") else value
