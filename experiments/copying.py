"""Copying a bundled study, with its data, for editing."""

import os
import re
from pathlib import Path

from experiments.catalogue import bundled_files
from experiments.storage.files import write_files
from operating_models import InputError, bundled_stocks, load_stock
from operating_models.checks import position_of

_STOCK_LINE = re.compile(r'^(\s*stock\s*=\s*)"([^"]+)"', re.MULTILINE)


def init_study(name: str, folder: str | Path) -> Path:
    """Copy a bundled study and its data into `folder`, and return the study file.

    Raises:
        InputError: If that would replace anything.
    """
    position_of("bundled study", name, list(bundled_files()))
    folder, source = Path(folder), bundled_files()[name]
    text = source.read_text(encoding="utf-8")
    stocks = {match[2] for match in _STOCK_LINE.finditer(text)} & set(bundled_stocks())
    if os.path.lexists(study := folder / "study.toml"):
        raise InputError(f"{study}: already exists; choose another folder")
    data = source.parent / name
    paths = {
        path.relative_to(source.parent).as_posix(): path
        for path in (sorted(data.rglob("*")) if any(data.glob("*.csv")) else ())
        if path.is_file()
    }
    paths |= {f"{stock}/{path.name}": path for stock in stocks for path in load_stock(stock).files}
    files: dict[str, str | bytes] = {key: path.read_bytes() for key, path in paths.items()}
    # The study comes last, so a copy that was stopped can be made again.
    write_files(files | {study.name: _STOCK_LINE.sub(r'\1"./\2"', text)}, folder)
    return study
