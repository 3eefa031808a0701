"""Copying a bundled study, with its data, for editing."""

import re
import shutil
from pathlib import Path

from experiments.catalogue import bundled_files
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
    study = folder / "study.toml"
    data = [name] if any((source.parent / name).glob("*.csv")) else []
    for target in (study, *(folder / part for part in (*stocks, *data))):
        if target.exists():
            raise InputError(f"{target}: already exists; choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for part in data:
            shutil.copytree(source.parent / part, folder / part, copy_function=shutil.copyfile)
        for stock in stocks:
            (folder / stock).mkdir()
            for file in load_stock(stock).files:
                shutil.copyfile(file, folder / stock / file.name)
        study.write_text(_STOCK_LINE.sub(r'\1"./\2"', text), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}") from None
    return study
