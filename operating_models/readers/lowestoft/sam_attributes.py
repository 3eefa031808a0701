"""The attributes that SAM's `write.ices` appends to a table, such as the weight of each catch.

Each is a line `#'@name`, and then R code on lines that start with `#'`. The code is never run.
"""

import re
from pathlib import Path

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.files.text import parse_number, read_text

_LINE = re.compile(r"[ \t]*#+'[ \t]*(@?)(.*)")
_VALUES = re.compile(r"(?:(structure|matrix)\()?(?:c\(([^()]*)\)|([^(),]+))(.*)")
_SHAPES = re.compile(r"(?:dim|Dim)=c\((\d+)L?,(\d+)L?\)")


def attributes_of(path: Path) -> dict[str, tuple[int, str]]:
    """Return the line number and the code, without spaces, of each attribute by name."""
    attributes: dict[str, tuple[int, str]] = {}
    name = None
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        if (match := _LINE.match(line)) and match[1]:
            name = match[2].strip()
            attributes[name] = number, ""
        elif match and name is not None:
            attributes[name] = attributes[name][0], attributes[name][1] + "".join(match[2].split())
    return attributes


def weights_from(origin: str, code: str, shape: tuple[int, int]) -> np.ndarray:
    """Read the `[year, age]` weights of observations from a matrix as R's `deparse` writes it.

    These weight each catch at age in the likelihood, and are not the weights of fish. NA becomes
    NaN. `origin` names the file and line in messages.
    """
    match = _VALUES.fullmatch(code)
    words = (match[2] or match[3] or "").split(",") if match else [""]
    values = np.array([parse_number(word.removesuffix("L")) for word in words])
    is_gap = np.isin(words, ["NA", "NA_real_", "NA_integer_", "NaN"])
    function, rest = (match[1], match[4]) if match else (None, "")
    if (np.isnan(values) & ~is_gap).any() or not _is_plain(function, rest):
        raise InputError(
            f"{origin}: its weights are R code, which is not run here. Write the table with SAM's "
            "write.ices(), or give the weights in weights.csv"
        )
    stated = _SHAPES.search(rest)
    sizes = (1, shape[0] * shape[1]) if function == "matrix" else (shape[0] * shape[1],)
    if values.size not in sizes or (stated and tuple(map(int, stated.groups())) != shape):
        raise InputError(
            f"{origin}: its {values.size} weights do not match the table's {shape[0]} years and "
            f"{shape[1]} ages"
        )
    if (values <= 0).any():
        raise InputError(f"{origin}: its weights must be above 0, or NA")
    return np.resize(values, sizes[-1]).reshape(shape, order="C" if "byrow=T" in rest else "F")


def _is_plain(function: str | None, rest: str) -> bool:
    """Return whether the `rest` of the code, after the values, only shapes or names them."""
    if function == "matrix":
        return bool(re.fullmatch(r"(,(nrow=|ncol=)?\d+L?|,byrow=(T|TRUE|F|FALSE))+\)", rest))
    if function == "structure":
        return bool(re.fullmatch(r",\.?(dim|Dim)[^*/+^]*\)", rest))
    return not rest
