"""Files as text, and numbers as people write them."""

import functools
import gzip
import math
import re
import zlib
from collections.abc import Iterable
from pathlib import Path

import charset_normalizer

from operating_models.checks import InputError

LARGEST_FILE = 50_000_000  # bytes
_ANY_MESS = 1000.0  # a table of numbers is not prose, so no encoding is rejected as unlike it
_GZIP = b"\x1f\x8b"
# Latin-1 is for the few bytes of DOS's code pages that Windows-1252 lacks.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
_MISSING = {"", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
_MISSING |= {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"}
# The names of hidden files, lock files and backups.
_LITTER = re.compile(r"^(\.|~\$)|~$|^#.*#$")
# The spaces and apostrophes that may separate thousands.
_SPACING = "[ '\u00a0\u2009\u202f\u2019]"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """Return the pattern of a number with this `decimal` mark and this separator of thousands."""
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
    """Read a file in UTF-8, UTF-16 or Windows-1252, gzipped or not, with its line ends alike."""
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
    """Return up to `most` bytes from the start of a file, unpacked if it is gzipped."""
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
    """Return bytes as text, in whichever of the usual encodings suits them best."""
    matches = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=_ANY_MESS)
    # The library ranks by how like prose a text is, so may prefer to garble UTF-8's symbols.
    return str(
        max(matches, key=lambda match: "utf_8" in match.encoding and match.multi_byte_usage > 0)
    )


def files_in(folder: Path) -> list[Path]:
    """Return a folder's files, without those that macOS, Office and editors leave beside them."""
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    return [path for path in paths if not _LITTER.search(path.name) and path.is_file()]


def is_missing(text: str) -> bool:
    """Return whether a cell is empty, or holds a usual marker of no data."""
    return text.lower() in _MISSING


@functools.lru_cache(maxsize=4096)  # a schedule by year and age repeats its values
def parse_number(text: str, decimal: str = ".") -> float:
    """Return the value of `text` with this decimal mark, or NaN if it is not a finite number."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not _NUMBERS[decimal].fullmatch(text):
        return math.nan
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", text.lower().replace("d", "e"))
    value = float(digits.replace(decimal, "."))
    return value if math.isfinite(value) else math.nan


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks, of "." and ",", without which some cell would not be a number.

    The result is empty if every number could be read with either mark.
    """
    marks = set()
    for text in set(cells):
        fitting = [mark for mark in ".," if not math.isnan(parse_number(text, mark))]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks
