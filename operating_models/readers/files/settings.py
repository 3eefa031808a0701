"""TOML settings files, checked against a schema, with errors that name the key."""

import re
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import pydantic

from operating_models.checks import InputError, suggestion
from operating_models.readers.files.text import read_text
from operating_models.readers.files.toml_errors import parse_toml

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails


class Settings(pydantic.BaseModel):
    """A table of settings that refuses unknown keys, wrong types, NaN and infinity."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False
    )


def _distinct(values: list[float]) -> list[float]:
    """Refuse a list in which two values would be written alike."""
    if len({f"{value:g}" for value in values}) < len(values):
        raise ValueError("gives a value twice")
    return values


Positive = Annotated[float, pydantic.Field(gt=0)]
NonNegative = Annotated[float, pydantic.Field(ge=0)]
Distinct = pydantic.AfterValidator(_distinct)
SettingsT = TypeVar("SettingsT", bound=Settings)


def read_toml(path: Path, newest_version: int) -> dict[str, Any]:
    """Return the contents of a TOML file, if this release can read its `format_version`."""
    if not (text := read_text(path)).strip():
        raise InputError(f"{path}: is empty")
    contents = parse_toml(text, str(path))
    check_version(path, contents.get("format_version"), newest_version)
    return contents


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a file with no format version, or one from a later release."""
    if type(version) is not int or version < 1:
        raise InputError(
            f"{path}: format_version: must be given, as a whole number such as {newest}"
        )
    if version > newest:
        raise InputError(
            f"{path}: format_version: is {version}, but jaxmse reads up to {newest}; upgrade it"
        )


def validated(
    schema: type[SettingsT],
    contents: object,
    origin: str,
    table: str = "",
    lines: dict[str, int] | None = None,
) -> SettingsT:
    """Return `contents` as a `schema`, or raise an error with a line for each bad key.

    Its messages start with `origin`, and name each key within `table`. `lines` says where each
    dotted key is written.
    """
    try:
        return schema.model_validate(contents)
    except pydantic.ValidationError as error:
        messages = [
            f"{origin}{_where(lines or {}, table, problem)}: {_describe(schema, problem, table)}"
            for problem in error.errors()
        ]
        raise InputError("\n".join(dict.fromkeys(messages))) from None


def key_lines(text: str) -> dict[str, int]:
    """Return the first line on which each dotted key or table of some valid TOML is written."""
    lines: dict[str, int] = {}
    table: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1):
        heading = re.fullmatch(r"\s*\[\[?(.+?)\]\]?\s*(?:#.*)?", line)
        key = heading or re.match(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=""", line)
        if not key or not (parts := key_parts(key[1])):
            continue
        table = parts if heading else table
        path = parts if heading else table + parts
        for length in range(1, len(path) + 1):
            lines.setdefault(".".join(path[:length]), number)
    return lines


def key_parts(key: str) -> list[str]:
    """Return the parts of a dotted TOML key, or an empty list if it is not a valid key."""
    try:
        table = parse_toml(f"{key} = 0", key)
    except InputError:
        return []
    parts = []
    while isinstance(table, dict) and table:
        part, table = next(iter(table.items()))
        parts.append(part)
    return parts


def _where(lines: dict[str, int], table: str, problem: "ErrorDetails") -> str:
    """Return ", line N" for the key that has a `problem`, or for the nearest table around it."""
    path = [*filter(None, [table]), *(part for part in problem["loc"] if isinstance(part, str))]
    keys = (".".join(path[:length]) for length in range(len(path), 0, -1))
    return next((f", line {lines[key]}" for key in keys if key in lines), "")


def _describe(schema: type[Settings], problem: "ErrorDetails", table: str) -> str:
    """Return one of pydantic's errors as its dotted key and its cause, in plain words."""
    location = [str(part) for part in problem["loc"] if part != "[key]"]
    if problem["type"] == "extra_forbidden":
        cause = f"unknown key. {suggestion(location[-1], _keys_at(schema, location[:-1]))}"
    elif problem["type"] == "missing":
        cause = "must be given"
    elif problem["type"] == "value_error":
        cause = str(problem["ctx"]["error"])
    elif problem["type"] in ("model_type", "dict_type"):
        cause = f"should be a table of settings, but is {problem['input']!r}"
    else:
        cause = f"{problem['msg'].removeprefix('Input ')}, but is {problem['input']!r}"
    key = ".".join(filter(None, [table, *location]))
    return f"{key}: {cause}" if key else cause


def _keys_at(schema: type[Settings], location: list[str]) -> list[str]:
    """Return the keys allowed in the table at `location`, passing over names that users choose."""
    annotation: Any = schema
    for part in location:
        if typing.get_origin(annotation) in (dict, list):
            annotation = typing.get_args(annotation)[-1]
        elif part in getattr(annotation, "model_fields", {}):
            annotation = annotation.model_fields[part].annotation
        if type(None) in typing.get_args(annotation):
            annotation = typing.get_args(annotation)[0]
    return list(getattr(annotation, "model_fields", {}))


# By dotted key, why a setting would change nothing. A table's reason holds for all its keys.
Reasons = dict[str, str]


def value_at(tables: object, parts: Sequence[str]) -> Any:
    """Return the value of a key in nested tables, given its parts, or None if it is absent."""
    for part in parts:
        tables = tables.get(part) if isinstance(tables, dict) else None
    return tables


def within(table: str, values: dict[str, Any]) -> dict[str, Any]:
    """Return `values` with the name of their `table` and a dot before each key."""
    return {f"{table}.{key}": value for key, value in values.items()}
