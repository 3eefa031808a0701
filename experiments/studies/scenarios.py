"""Which scenarios a study has: those listed, crossed with any factors and sweeps."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

from experiments.studies.limits import MOST_SCENARIOS, check_size
from experiments.studies.merging import nested, overwritten
from operating_models import InputError
from operating_models.checks import listing, naming, position_of
from operating_models.readers.files.settings import key_parts

Levels = dict[str, str]  # by factor, the name of a scenario's level
Changes = dict[str, Any]  # nested tables of settings, which replace those inherited
# By its key in the file, such as "factors.noise", the changes that each level of a factor makes.
Factors = dict[str, dict[str, Changes]]
DESIGN_KEYS = "scenarios", "factors", "sweep", "overwrite"


def scenarios_of(
    body: dict[str, Any], origin: str, separator: str
) -> dict[str, tuple[Levels, list[Changes]]]:
    """Return, by name, each scenario's level of every factor and its changes in order.

    Args:
        body: The tables of the study file.
        origin: What messages call that file.
        separator: Joins the names of a scenario's levels into its own.
    """
    factors = _factors_of(body, origin, separator)
    check_size(origin, {"scenarios": math.prod(map(len, factors.values()))}, MOST_SCENARIOS)
    _check_apart(factors, body.get("overwrite", []), origin)
    return {
        separator.join(names): (
            dict(zip(map(_name_of, factors), names, strict=True)),
            [levels[name] for levels, name in zip(factors.values(), names, strict=True)],
        )
        for names in itertools.product(*factors.values())
    }


def prefixes_of(levels: Levels, body: dict[str, Any]) -> list[str]:
    """Return where in the study file each of a scenario's changes is given, for messages.

    Each is a prefix of dotted keys, such as "factors.noise.high.".
    """

    def prefix(factor: str, level: str) -> str:
        if factor in body.get("factors", {}):
            return f"factors.{factor}.{level}."
        return f"scenarios.{level}." if factor == "scenarios" else "sweep."

    return [prefix(*pair) for pair in levels.items()]


def control_of(
    control: str, name: str, listed: dict[str, tuple[Levels, list[Changes]]], separator: str
) -> str:
    """Return the full name of the scenario that is the `control` of the one called `name`.

    A control names a level of one or more factors. The scenario's other levels stay as they are.

    Args:
        listed: Every scenario, as `scenarios_of` returns them.
    """
    levels, layers = listed[name]
    if len(levels) == 1:
        position_of("scenario", control, list(listed))
        return control
    # The last factor to set `control` is the one that it most likely changes.
    setting = [factor for factor, layer in zip(levels, layers, strict=True) if "control" in layer]
    giver = setting[-1:]
    if control in listed:
        differing = [key for key, level in listed[control][0].items() if level != levels[key]]
        if giver and len(differing) > 1:
            raise InputError(
                f"{control!r} differs from this scenario in {listing(differing)}. Name "
                f"one level, as {listed[control][0][giver[0]]!r}, for a control that is alike in "
                "the rest. To compare every scenario with one, give `control` at the top"
            )
        return control
    known = {factor: [others[factor] for others, _ in listed.values()] for factor in levels}
    changed = {}
    for wanted in control.split(separator):
        position_of(
            "scenario or level", wanted, list(dict.fromkeys(itertools.chain(*known.values())))
        )
        holders = [factor for factor in levels if wanted in known[factor] and factor not in changed]
        holders = [factor for factor in holders if factor in giver] or holders
        if len(holders) != 1:
            raise InputError(f"{control!r} must name one level of each factor that it changes")
        changed[holders[0]] = wanted
    return separator.join((levels | changed).values())


def _name_of(key: str) -> str:
    """Return a factor's name from its key in the file: `noise` from `factors.noise`."""
    return key.split(".", 1)[-1]


def _factors_of(body: dict[str, Any], origin: str, separator: str) -> Factors:
    """Return the checked factors of a study. Its scenarios and each sweep count as one too."""
    named = body.get("factors", {})
    if not isinstance(named, dict):
        raise InputError(f"{origin}: factors: should hold a table for each factor")
    every = [(f"factors.{name}", levels) for name, levels in named.items()]
    every += _sweep_factors(body.get("sweep", {}), origin)
    if "scenarios" in body or not every:
        every.insert(0, ("scenarios", body.get("scenarios", {"base": {}})))
    for place, (key, levels) in enumerate(every):
        if _name_of(key) in (_name_of(other) for other, _ in every[:place]):
            raise InputError(f"{origin}: {key}: {_name_of(key)!r} is already a factor")
        if not isinstance(levels, dict) or not levels:
            raise InputError(f"{origin}: {key}: should hold one or more tables of settings")
        for name, changes in levels.items():
            if not isinstance(changes, dict) or not name.strip() or not name.isprintable():
                raise InputError(f"{origin}: {key}.{name}: should be a named table of settings")
            if separator in name and len(every) > 1:
                raise InputError(
                    f"{origin}: {key}.{name}: a level's name cannot contain {separator}"
                )
    return dict(every)


def _check_apart(factors: Factors, allowed: object, origin: str) -> None:
    """Refuse a setting that one factor gives and a later one replaces.

    Args:
        allowed: The study's `overwrite` list, of keys for which that is meant.
    """
    if not isinstance(allowed, list) or not all(isinstance(key, str) for key in allowed):
        raise InputError(f'{origin}: overwrite: should be a list such as ["truth.recruitment.sd"]')
    for pair in itertools.combinations(factors, 2):
        for names in itertools.product(*(factors[key] for key in pair)):
            first, second = (factors[key][name] for key, name in zip(pair, names, strict=True))
            for key in overwritten(first, second):
                if key != "description" and key not in allowed:
                    lost, kept = (
                        "the sweep" if table.startswith("sweep.") else f"{table}.{name}"
                        for table, name in zip(pair, names, strict=True)
                    )
                    raise InputError(
                        f"{origin}: {key}: is set by {lost}, but {kept} would replace it. Set it "
                        f'in only one, or if that is meant put overwrite = ["{key}"] at the top'
                    )


def _sweep_factors(
    sweep: object, origin: str, path: str = ""
) -> Iterator[tuple[str, dict[str, Changes]]]:
    """Yield a factor for each list of values in a `[sweep]`, as its key and its levels.

    A setting's key may be quoted whole or be nested. `path` is the dotted key so far.
    """
    if not isinstance(sweep, dict):
        raise InputError(f"{origin}: sweep{path}: should be a list of values for a setting")
    for key, values in sweep.items():
        is_bare = "." in key or bool(key_parts(key))
        where = f"{path}.{key}" if is_bare else f'{path}."{key}"'
        if not isinstance(values, list):
            yield from _sweep_factors(values, origin, where)
            continue
        check_size(f"{origin}: sweep{where}", {"scenarios": len(values)}, MOST_SCENARIOS)
        with naming(origin, f"sweep{where}"):
            levels = {_level_name(value): nested(where[1:], value) for value in values}
            if len(levels) < len(values) or any(isinstance(value, dict | list) for value in values):
                raise InputError("needs distinct single values; use factors for tables and lists")
        yield f"sweep{where}", levels


def _level_name(value: object) -> str:
    """Return the name of the level at which a sweep has this value."""
    return f"{value:g}" if isinstance(value, float) else str(value).replace("/", "-")
