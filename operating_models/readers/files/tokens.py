"""Free-format files: numbers in a fixed order, however they are laid out."""

import math
import re
from pathlib import Path

import numpy as np

from operating_models.checks import InputError, percent_hint
from operating_models.readers.files.text import is_missing, parse_number


def words(line: str) -> list[str]:
    """Return the fields of a line, separated by spaces, tabs or commas, up to any comment."""
    return re.findall(r"[^\s,]+", line.partition("#")[0])


class Tokens:
    """The fields of some numbered lines, read in order.

    Attributes:
        line: The line of the last field read.
        lines: The line of each value of the last array read.
    """

    def __init__(self, path: Path, lines: list[tuple[int, list[str]]]) -> None:
        self.path, self.line = path, lines[0][0] if lines else 1
        self._fields = [(number, word) for number, fields in lines for word in fields]
        self._next, self.lines = 0, np.zeros(0, int)

    def take(
        self,
        what: str,
        *shape: int,
        least: float = -math.inf,
        most: float = math.inf,
        gaps: bool = False,
    ) -> np.ndarray:
        """Read the next array of this `shape`, refusing values outside `least` to `most`.

        Errors call it `what`. With `gaps`, a marker of no data is read as NaN.
        """
        count = math.prod(shape)
        if self._next + count > len(self._fields):
            last = self._fields[-1][0] if self._fields else self.line
            raise InputError(f"{self.path}, line {last}: ends before the end of {what}")
        values = np.empty(count)
        for position in range(count):
            self.line, word = self._fields[self._next + position]
            values[position] = value = parse_number(word)
            if math.isnan(value) and not (gaps and is_missing(word)):
                raise self.error(f"{what} has {word!r}, which is not a number")
            if value < least or value > most:
                too_low = "negative" if least == 0 else f"below {least:g}"
                limit = f"above {most:g}" if value > most else too_low
                raise self.error(f"{what} has {word}, which is {limit}{percent_hint(value, most)}")
        taken = self._fields[self._next : self._next + count]
        self.lines = np.array([line for line, _ in taken], int).reshape(shape)
        self._next += count
        return values.reshape(shape)

    def whole(
        self, what: str, *shape: int, least: float = -math.inf, most: float = math.inf
    ) -> np.ndarray:
        """Read the next array of whole numbers, refusing values outside `least` to `most`."""
        values = self.take(what, *shape, least=max(least, -1e15), most=min(most, 1e15))
        if np.any(values % 1):
            line = self.lines[values % 1 != 0].flat[0]
            raise InputError(f"{self.path}, line {line}: {what} must be whole numbers")
        return values.astype(int)

    def error(self, message: str) -> InputError:
        """Return an error that names the file, and the line of the last field read."""
        return InputError(f"{self.path}, line {self.line}: {message}")
