"""Laying out settings for a person to edit, as `tomlkit` writes them."""

import textwrap
from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import Item, Table

_WIDTH = 100
_LONGEST_LIST = 70  # characters of a list that stays on the line of its key


def toml_text(settings: Mapping[str, Any], note: str = "") -> str:
    """Return the `settings` as TOML, with a heading for each table, below any `note`."""
    document = tomlkit.document()
    # A note may quote a user's text, and a control character would end or spoil its comment.
    printable = "".join(letter if letter.isprintable() else " " for letter in note)
    for line in textwrap.wrap(printable, _WIDTH - len("# ")):
        document.add(tomlkit.comment(line))
    return document.as_string() + tomlkit.dumps(_with_lists_wrapped(settings))


def dotted_table(settings: Mapping[str, Any]) -> Table:
    """Return a table whose inner tables have dotted keys, as `rule.name`, and no headings."""
    table = tomlkit.table(is_super_table=False)

    def add(path: list[str], value: Any) -> None:
        if isinstance(value, Mapping) and value:
            for name, inner in value.items():
                add([*path, str(name)], inner)
        else:
            entry = _inline(value) if isinstance(value, Mapping) else _with_lists_wrapped(value)
            table.add(tomlkit.key(path), entry)

    for name, value in settings.items():
        add([str(name)], value)
    return table


def _with_lists_wrapped(value: Any) -> Any:
    """Return a setting with each long list on several lines: numbers in rows, others one each."""
    if isinstance(value, Mapping) and not isinstance(value, Item):
        return {name: _with_lists_wrapped(inner) for name, inner in value.items()}
    if not isinstance(value, list | tuple):
        return value
    if len(str(value)) <= _LONGEST_LIST:
        return _inline(value)
    array, in_row = tomlkit.array(), 1
    if all(isinstance(entry, int | float) for entry in value):
        in_row = (_WIDTH - 1) // max(len(f"{entry}, ") for entry in value)
    for first in range(0, len(value), in_row):
        array.add_line(*map(_inline, value[first : first + in_row]), indent="  ")
    array.add_line(indent="")
    return array


def _inline(value: Any) -> Item:
    """Return a setting in the form that is written on one line, with any tables in braces."""
    if isinstance(value, Mapping):
        table = tomlkit.inline_table()
        table.update({str(name): _inline(inner) for name, inner in value.items()})
        return table
    if isinstance(value, list | tuple):
        array = tomlkit.array()
        array.extend(map(_inline, value))
        return array
    return tomlkit.item(value)
