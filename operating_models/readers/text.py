"""Files as text, and numbers as people write them."""

import codecs
import functools
import gzip
import math
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

from operating_models.checks import InputError

LARGEST_FILE = 50_000_000  # bytes
_GZIP = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_MISSING |= {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
_SPACING = "[ '\u00a0\u2009\u202f\u2019]"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{re.escape(grouping)}|{_SPACING})\d{{3}})+"
    mark = re.escape(decimal)
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:{mark}\d*)?|{mark}\d+)(?:[eEdD][+-]?\d+)?", re.ASCII
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def check_size(path: Path, largest: int = LARGEST_FILE) -> None:
    """Refuse a file that is missing, is not an ordinary file, or is too large."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if not path.is_file():
        raise InputError(f"{path}: cannot be read: it is not a file")
    if size > largest:
        raise InputError(
            f"{path}: is {size / 1e6:,.0f} MB, but the limit is {largest / 1e6:,.0f} MB"
        )


def read_text(path: Path, largest: int = LARGEST_FILE) -> str:
    """A file in UTF-8, UTF-16 or Windows-1252, gzipped or not, with its line ends made alike."""
    check_size(path, largest)
    data = read_bytes(path, largest + 1)
    if len(data) > largest:
        raise InputError(f"{path}: unpacks to over {largest / 1e6:,.0f} MB, which is the limit")
    text = decoded(data)
    if "\0" in text:
        raise InputError(f"{path}: is not a text file")
    # Old DOS programs end a file with Ctrl-Z.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_bytes(path: Path, most: int) -> bytes:
    """The start of a file, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            is_packed = file.read(2) == _GZIP
            file.seek(0)
            return (gzip.GzipFile(fileobj=file) if is_packed else file).read(most)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"{path}: is a damaged gzip file: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def decoded(data: bytes) -> str:
    """By its byte-order mark, or else by what it can be. Digits are alike in all code pages."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        return data.decode(encoding or "cp1252", errors="replace")


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or holds a usual marker of no data."""
    return text.lower() in _MISSING


@functools.lru_cache(maxsize=4096)  # a schedule by year and age repeats its values
def parse_number(text: str, decimal: str = ".") -> float:
    """The value of `text` with this decimal mark, and NaN if it is not a finite number."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not _NUMBERS[decimal].fullmatch(text):
        return math.nan
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text.lower().replace("d", "e"))
    value = float(digits.replace(decimal, "."))
    return value if math.isfinite(value) else math.nan


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell needs, in order to be a number."""
    marks = set()
    for text in set(cells):
        fitting = [mark for mark in ".," if not math.isnan(parse_number(text, mark))]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks
