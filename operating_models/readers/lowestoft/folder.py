"""Which file of a Lowestoft (ICES) folder holds what.

An index file lists them, or they have SAM's names. Otherwise each is known by the type code on its
second line. Here a file's key is SAM's name for it, such as "cn": `_HOLDS` says what each means.
Beside those, "dn" and "dw" are the numbers and weights of discards, "total cn" and "total cw" those
of landings and discards together, and "survey" is the file of tuning fleets.
"""

import re
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

from operating_models.checks import InputError
from operating_models.readers.files.text import decoded, files_in, read_bytes, read_text
from operating_models.readers.files.tokens import words

# By the type code on a file's second line, its key.
_CODES = {2: "cn", 3: "cw", 4: "sw", 5: "nm", 6: "mo", 7: "pf", 8: "pm"}
_IN_ORDER = tuple(_CODES.values())  # as an index file lists them, after the catch in tonnes
_CODES |= {22: "dn", 23: "dw", 25: "total cn", 26: "total cw"}
_HOLDS = {
    "cn": "catch numbers",
    "cw": "catch weights",
    "sw": "stock weights",
    "nm": "natural mortality",
    "mo": "maturity",
    "pf": "the share of F before spawning",
    "pm": "the share of M before spawning",
}
_SAM_DISCARDS = "lf", "lw", "dw"  # the share landed, and the weights of landed and discarded fish
_NEEDED = _IN_ORDER[:5]  # all but the shares of F and M before spawning
_USUAL_NAMES = {"canum": "cn", "weca": "cw", "west": "sw", "natmor": "nm", "matprop": "mo"}
_USUAL_NAMES |= {"fprop": "pf", "mprop": "pm"}
_TUNING = re.compile(r"(^|[_-])(survey|fleet|tun|tuning)\.(dat|txt)$", re.IGNORECASE)


def is_catch_file(path: Path) -> bool:
    """Return whether a file has SAM's name for catch numbers, with any prefix or `.txt`."""
    return bool(re.search(r"(^|[_-])cn\.dat(\.txt)?$", path.name, re.I))


def is_known_by_code(path: Path) -> bool:
    """Return whether a file has the type code and layout of catch numbers, but not SAM's name."""
    return (
        not is_catch_file(path) and _key_from_code(path) in ("cn", "total cn") and _is_table(path)
    )


def likeliest_catch(paths: list[Path]) -> list[Path]:
    """Return the likeliest files of catch numbers: totals before landings, then usual names."""
    paths = [path for path in paths if _key_from_code(path) == "total cn"] or paths
    return [path for path in paths if _key_from_name(path) == "cn"] or paths


def is_index(opening: str) -> bool:
    """Return whether some text opens as an index file does: a title, a digit, then file names."""
    lines = [line.strip() for line in opening.splitlines()[1:] if line.strip(" \t*\x1a")]
    named = all(re.search(r"[^\d\s]\S*\.[A-Za-z]\w*$", line) for line in lines[1:6])
    return len(lines) > 4 and bool(re.fullmatch(r"\d", lines[0])) and named


def files_of(path: Path, warnings: list[str]) -> dict[str, Path]:
    """Return a stock's files by key, given its index file or its file of catch numbers."""
    if is_catch_file(path):
        files = _by_name(path)
    elif is_known_by_code(path):
        files = _by_code(path, warnings)
    else:
        files = _by_index(path, warnings)
    files = _with_one_catch(files, warnings)
    if lacking := [key for key in _NEEDED if key not in files]:
        key = lacking[0]
        code = _IN_ORDER.index(key) + 2
        raise InputError(
            f"{path}: the stock has no file of {_HOLDS[key]}: none that an index file lists has "
            f"the type code {code} on its second line, and there is no {key}.dat"
        )
    return files


def tuning_files_of(path: Path, files: dict[str, Path], warnings: list[str]) -> list[Path]:
    """Return a list of the stock's one file of tuning fleets, or an empty list if it has none.

    It is the file under "survey" in `files`, or else the only such file beside `path` that does not
    belong to another stock.
    """
    if "survey" in files:
        return [files["survey"]]
    beside = files_in(path.parent)
    others = [_by_name(file).get("survey") for file in beside if is_catch_file(file)]
    candidates = [
        file for file in beside if file not in others and _key_from_code(file) == "survey"
    ]
    if not candidates:  # one that is empty has no code to be known by
        candidates = [file for file in beside if file not in others and _TUNING.search(file.name)]
    if len(candidates) > 1:
        raise InputError(
            f"{path}: both {candidates[0].name} and {candidates[1].name} hold tuning fleets. "
            "Name one on the last line of an index file, or move the other away"
        )
    warnings.append(
        f"Indices are from {candidates[0].name}, the only file of tuning fleets beside it."
        if candidates
        else "No file of tuning fleets was found beside it."
    )
    return candidates


def prefix_of(catch_file: Path) -> str:
    """Return what comes before SAM's name in each of a stock's files, in lower case."""
    return catch_file.name.lower().rpartition("cn.dat")[0]


def file_named(folder: Path, *names: str) -> Path | None:
    """Return the file with the first of these names that any has, in either case, or None."""
    files = files_in(folder)
    for name in names:
        matches = [file for file in files if file.name.lower() == name.lower()]
        if len(matches) > 1:
            raise InputError(
                f"{folder}: holds {matches[0].name} and {matches[1].name}; move one away"
            )
        if matches:
            return matches[0]
    return None


def _by_name(path: Path) -> dict[str, Path]:
    """Return the files beside a `cn.dat` that have its prefix and SAM's names, by key."""
    prefix = prefix_of(path)
    for file in files_in(path.parent):
        if re.fullmatch(rf"{re.escape(prefix)}cn(_sum|_\d{{5}})+\.dat", file.name.lower()):
            raise InputError(
                f"{file}: holds the catch of a further fleet, and only one can be read. Add all "
                f"the catches together in {path.name}, and move this file away"
            )
    named = {
        key: file_named(path.parent, f"{prefix}{key}.dat", f"{prefix}{key}.dat.txt")
        for key in (*_IN_ORDER[1:], *_SAM_DISCARDS, "survey")
    }
    return {"cn": path} | {key: file for key, file in named.items() if file}


def _by_code(path: Path, warnings: list[str]) -> dict[str, Path]:
    """Return the files beside a table of catch numbers, each known by its type code."""
    files = {str(_key_from_code(path)): path}
    for key in (key for key in _CODES.values() if key not in files):
        if coded := _file_with_code(path, key, [path]):
            files[key] = coded
    for file in files_in(path.parent):  # one that is empty has no code to be known by
        if (
            (named_key := _key_from_name(file))
            and named_key not in files
            and not any(_header_fields(file))
        ):
            files[named_key] = file
    named = ", ".join(file.name for file in files.values())
    warnings.append(f"There is no index file, so these are known by their type codes: {named}.")
    return files


def _file_with_code(path: Path, key: str, taken: list[Path], is_needed: bool = True) -> Path | None:
    """Return the one table beside `path` with this key's type code, other than those `taken`.

    The result is None if there is no such table. If there are several, they are refused if one
    `is_needed`, and otherwise the result is None.
    """
    others = (file for file in files_in(path.parent) if file not in taken)
    matches = [file for file in others if _key_from_code(file) == key and _is_table(file)]
    matches = [file for file in matches if _key_from_name(file) == key] or matches
    if len(matches) > 1 and is_needed:
        raise InputError(
            f"{path}: both {matches[0].name} and {matches[1].name} beside it have the same type "
            "code. List the stock's own files in an index file"
        )
    return matches[0] if len(matches) == 1 else None


class _Listing(NamedTuple):
    """The files that an index file lists.

    Attributes:
        files: In its order, with None for each that is not there.
        names: Each file's name as the index spells it.
        absent: The line of each name that is not there.
    """

    files: list[Path | None]
    names: dict[Path | None, str]
    absent: dict[str, int]


def _listing(path: Path) -> _Listing:
    """Look for each file that an index file lists, beside it or one folder down."""
    listed, absent = list[Path | None](), dict[str, int]()
    names: dict[Path | None, str] = {}
    for number, line in list(enumerate(read_text(path).split("\n"), start=1))[2:]:
        if name := PureWindowsPath(line.strip(" \t*\"'")).name:
            inside = path.parent.joinpath(*PureWindowsPath(line.strip()).parts[-2:])
            file = file_named(path.parent, name) or (inside if _is_below(inside, path) else None)
            if file is None:
                absent[name] = number
            names[file] = name
            if file is None or file not in listed:
                listed.append(file)
    return _Listing(listed, names, absent)


def _by_index(path: Path, warnings: list[str]) -> dict[str, Path]:
    """Return the files that an index file lists, by key, and any beside it that fill its gaps."""
    listed, names, absent = _listing(path)
    if absent:
        warnings.append(f"{path.name} lists files that are not beside it: {', '.join(absent)}.")
    present = [file for file in listed if file is not None]
    files = _assign_keys(path, listed, warnings)
    # The total catch takes the place of the landings, so neither is looked for beside the other.
    for key in (key for key in _IN_ORDER if not {key, f"total {key}"} & files.keys()):
        if key in _NEEDED and absent:  # it may be one of those, and no other should stand in
            name, number = next(iter(absent.items()))
            raise InputError(
                f"{path}, line {number}: names {name}, which is not beside it, and does not list "
                f"any other file of {_HOLDS[key]}"
            )
        if coded := _file_with_code(path, key, present, is_needed=key in _NEEDED):
            files[key] = coded
            warnings.append(
                f"{path.name} lists no file of {_HOLDS[key]}, so {coded.name} is used, which has "
                "that type code."
            )
    if blank := [file for file in present if not any(_header_fields(file))]:
        _check_not_lost(path, files, f"{blank[0].name}, which is empty")
    if absent:
        _check_not_lost(path, files, f"{next(iter(absent))}, which is not beside it")
    if unused := [names[file] for file in present if file not in files.values()]:
        warnings.append(
            f"These files are not used: {', '.join(unused)}. The catch is the sum of the "
            "numbers at age."
        )
    named = _by_name(files["cn"]) if "cn" in files and is_catch_file(files["cn"]) else {}
    return {key: named[key] for key in (*_SAM_DISCARDS, "survey") if key in named} | files


def _check_not_lost(index: Path, files: dict[str, Path], listed: str) -> None:
    """Refuse a listed file that cannot be read, if the stock lacks something that it may hold.

    `listed` is the file's name and what is wrong with it, for the message.
    """
    lacking = [_HOLDS[key] for key in _IN_ORDER if not {key, f"total {key}"} & files.keys()]
    if "survey" not in files and "survey" not in map(_key_from_code, files_in(index.parent)):
        lacking.append("tuning fleets")
    if lacking:
        raise InputError(
            f"{index}: names {listed}, and there is no other file of {lacking[0]}. Restore it, or "
            "delete its line"
        )


def _is_below(file: Path, index: Path) -> bool:
    """Return whether a file exists within the folder of the `index` file."""
    return file.is_file() and file.resolve().is_relative_to(index.parent.resolve())


def _assign_keys(path: Path, listed: list[Path | None], warnings: list[str]) -> dict[str, Path]:
    """Return the `listed` files by key: from type codes, or where those repeat, names or order."""
    keys = {file: _key_from_code(file) for file in listed if file is not None}
    sharing = [file for file, key in keys.items() if key and list(keys.values()).count(key) > 1]
    files = {key: file for file, key in keys.items() if key and file not in sharing}
    # The catch in tonnes comes first if it is there. The files that are in no doubt show which.
    shifts = {listed.index(files[key]) - _IN_ORDER.index(key) for key in _IN_ORDER if key in files}
    shift = shifts.pop() if len(shifts) == 1 else None
    for file in sharing:
        place = -1 if shift is None else listed.index(file) - shift
        key = _key_from_name(file) or (_IN_ORDER[place] if 0 <= place < len(_IN_ORDER) else None)
        if key is None and shift is not None and keys[file] != "survey":
            continue  # the catch in tonnes, or one of the outputs that follow the usual files
        if key is None or key in files:
            other = next(twin for twin in sharing if twin != file and keys[twin] == keys[file])
            raise InputError(
                f"{path}: {file.name} and {other.name} have the same type code, and neither their "
                "names nor their order tell them apart. Correct the code on line 2 of one of them"
            )
        files[key] = file
        warnings.append(
            f"{file.name} shares its type code with another file. It is taken as {_HOLDS[key]}, "
            f"from its {'name' if _key_from_name(file) else 'place in ' + path.name}."
        )
    return files


def _with_one_catch(files: dict[str, Path], warnings: list[str]) -> dict[str, Path]:
    """Return the files with "cn" as the total catch, if any has that.

    The landings then become "ln" and "lw", and the discards within that total "total dn".
    """
    if "total cn" in files:
        names = {"cn": "ln", "dn": "total dn", "cw": "lw", "total cn": "cn", "total cw": "cw"}
        files = {names.get(key, key): file for key, file in files.items()}
        if "cw" not in files and "lw" in files:
            files["cw"] = files["lw"]
            if "dw" not in files:
                warnings.append(
                    "No file has the weights of the total catch, so those of the landings stand in."
                )
    elif "total cw" in files:
        warnings.append(
            f"{files.pop('total cw').name} is not used, since no file has the total "
            "catch's numbers."
        )
    return files


def _header_fields(path: Path) -> list[list[str]]:
    """Return the fields of each of lines 2 to 5, or an empty list if the file cannot be read."""
    try:
        return [words(line) for line in decoded(read_bytes(path, 2000)).splitlines()[1:5]]
    except InputError:
        return []


def _key_from_code(path: Path) -> str | None:
    """Return the key that a file's type code gives, or "survey" for tuning fleets, or None."""
    fields = [*_header_fields(path), []][0][:2]
    codes = [int(field) for field in fields if re.fullmatch(r"\d{1,4}", field, re.ASCII)]
    if len(codes) == 1 and 100 < codes[0] < 1000:
        return "survey"
    return _CODES.get(codes[1]) if len(codes) == 2 else None


def _is_table(path: Path) -> bool:
    """Return whether a file opens as a table does: with years, ages, and a code for its layout."""
    lines = _header_fields(path)
    spans = [line[:2] for line in lines[1:3] if len(line) > 1]
    is_whole = len(spans) == 2 and all(word.isdigit() for pair in spans for word in pair)
    return (
        is_whole and [*lines, []][3][:1] in (["1"], ["2"], ["3"], ["5"]) and path.suffix != ".csv"
    )


def _key_from_name(path: Path) -> str | None:
    """Return the key that a file's name gives, as SAM or the Lowestoft programs write it."""
    last = re.split(r"[_\-. ]", path.stem.lower())[-1]
    return last if last in _IN_ORDER else _USUAL_NAMES.get(last)
