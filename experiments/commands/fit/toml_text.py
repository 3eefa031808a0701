"""TOML that is laid out for a person to edit: dotted keys, and long lists wrapped."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_WIDTH = 100


def comment(text: str) -> str:
    """Wrapped lines that TOML ignores."""
    return textwrap.fill(text, _WIDTH, initial_indent="# ", subsequent_indent="# ") + "\n"


def table(path: list[str], settings: Mapping[str, Any], note: str = "") -> str:
    """A heading and its keys, after a blank line and any `note`."""
    heading = ".".join(map(_key, path))
    return f"\n{comment(note) if note else ''}[{heading}]\n{keys(settings)}"


def keys(settings: Mapping[str, Any], prefix: str = "") -> str:
    """A line or more for each value."""
    lines = []
    for name, value in settings.items():
        key = prefix + _key(name)
        if isinstance(value, Mapping) and value:
            lines.append(keys(value, f"{key}."))
        elif len(line := f"{key} = {_value(value)}") > _WIDTH and _is_numbers(value):
            rows = textwrap.fill(_value(value)[1:-1], _WIDTH - 2, break_on_hyphens=False)
            lines.append(f"{key} = [\n{textwrap.indent(rows, '  ')},\n]\n")
        elif len(line) > _WIDTH and isinstance(value, list):
            lines += [f"{key} = [\n", *(f"  {_value(item)},\n" for item in value), "]\n"]
        else:
            lines.append(line + "\n")
    return "".join(lines)


def _is_numbers(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, int | float) for item in value)


def _key(name: Any) -> str:
    return str(name) if re.fullmatch(r"[\w-]+", str(name), re.ASCII) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(f"{_key(name)} = {_value(part)}" for name, part in value.items())
        return f"{{ {pairs} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float):
        return repr(float(value))
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
