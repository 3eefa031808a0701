"""Why some text is not TOML, in the words of someone who typed it."""

import re
import tomllib
from typing import Any

from operating_models.checks import InputError

DEEPEST = 32  # tables and lists, one inside another
_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*"|\'[^\']*\'')
_BACKSLASH = (
    'a backslash in double quotes starts an escape. Write a path with /, as in "C:/Users", or in '
    "single quotes"
)
# What a line holds outside its strings and its comment, and the cause that this shows.
_CAUSES = {
    "[\u2018\u2019\u201a\u201c\u201d\u201e\u00ab\u00bb]": (
        'it has curly quotes, as word processors type them. Use straight ones: "'
    ),
    "[\u00a0\u2000-\u200d\u202f\u2060\u3000\ufeff]": (
        "it has a no-break or invisible space, as text pasted from a page often does. Type an "
        "ordinary space in its place"
    ),
    "[\u2010-\u2015\u2212]": "it has a dash where a plain minus sign, -, is needed",
    r"=\s*[+-]?\d+,\d": (
        "a number has a comma. Write decimals with a point, as in 0.25, thousands without a "
        "separator, and a list in square brackets"
    ),
    r"\d\s*%": "a number has a percent sign. Write 0.25 for 25%",
    r"[=\[,]\s*[+-]?(\.\d|\d+\.(?!\d))": "a decimal point needs a digit on each side, as in 0.25",
    r"=\s*(True|TRUE|False|FALSE)\b": "true and false are written in lower case",
    r"=\s*(?!true\b|false\b|inf\b|nan\b)[A-Za-z./\\]": "text needs quotes around it",
}


def parse_toml(text: str, origin: str) -> dict[str, Any]:
    """Return the tables of some TOML, or raise an error that gives `origin` and the cause."""
    too_deep = InputError(f"{origin}: has brackets or keys nested over {DEEPEST} deep, the limit")
    try:
        contents = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{origin}: is not valid TOML: {error}{_cause(text, error)}") from None
    if _is_too_deep(contents):
        raise too_deep
    # "C:\new" is valid, but holds a line break.
    if drive := re.search(r'^[^#\n]*=\s*"[A-Za-z]:\\[bfnrt]', text, re.MULTILINE):
        line = text.count("\n", 0, drive.end()) + 1
        raise InputError(f"{origin}, line {line}: {_BACKSLASH}")
    return contents


def _is_too_deep(contents: dict[str, Any]) -> bool:
    """Return whether tables and lists are nested more than `DEEPEST` deep."""
    level: list[Any] = [contents]
    for _ in range(DEEPEST + 1):
        level = [
            inner
            for outer in level
            for inner in (outer.values() if isinstance(outer, dict) else outer)
            if isinstance(inner, dict | list)
        ]
    return bool(level)


def _cause(text: str, error: ValueError) -> str:
    """Return a sentence on the likely slip behind a parser's `error`, or "" if none is known."""
    lines, place = text.rstrip("\n").split("\n"), re.search(r"at line (\d+)", str(error))
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    bare = _STRINGS.sub('""', line).partition("#")[0]
    if "\\" in line and re.search(r"hex value|Unescaped|scalar value", str(error)):
        return f". On that line, {_BACKSLASH}"
    if re.search(r"overwrite|twice", str(error)):
        return ". That key or table is already given above"
    causes = [cause for pattern, cause in _CAUSES.items() if re.search(pattern, bare[:2000])]
    return f". On that line, {causes[0]}" if causes else ""
