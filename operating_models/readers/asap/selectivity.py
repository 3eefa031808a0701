"""ASAP3's blocks of selectivity: their starting curves, and how to estimate them.

A block has a row for each age, then two for a logistic curve and four for a dome. Only those of its
own form count. Each row holds a starting value, a phase, a lambda and a CV. A phase of zero or less
fixes the value, and a positive lambda gives it a lognormal prior.
"""

from typing import Any

import numpy as np

from operating_models.checks import InputError
from operating_models.readers.asap.settings import penalty_sd

FORMS = {1: "by_age", 2: "logistic", 3: "dome"}  # by ASAP's option
_CURVE_KEYS = {
    "logistic": ["a50", "width"],
    "dome": ["a50", "width", "a50_falling", "width_falling"],
}


def read_block(
    name: str, form: str, block: np.ndarray, ages: np.ndarray, is_seen: np.ndarray
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return a block's starting selectivity at age, and the settings with which to estimate it.

    `is_seen` flags the ages that the fleet or index of this `name` takes. The others have zero.
    """
    rows = _rows_of(form, block, len(ages))
    values, phases = rows[:, 0], rows[:, 1]
    if form == "by_age":
        parameters = _parameters_by_age(rows, ages, is_seen)
        curve = np.where(phases > 0, np.clip(values, 0.01, None), np.maximum(values, 0))
    elif (values[1::2] <= 0).any():
        raise InputError(f"selectivity of {name!r}: the slope of a curve must be above 0")
    else:
        parameters = {
            key: _parameter(row, {"start": row[0]} if row[0] > 0 else {})
            for key, row in zip(_CURVE_KEYS[form], rows.tolist(), strict=True)
        }
        curve = _logistic_curve(form, values, ages)
    return curve * is_seen, {"form": form, "parameters": parameters}


def is_block_fixed(form: str, block: np.ndarray, is_seen: np.ndarray) -> bool:
    """Return whether no parameter of a block is estimated, at the ages that `is_seen` flags."""
    phases = _rows_of(form, block, len(is_seen))[:, 1]
    return not (phases[is_seen] if form == "by_age" else phases).max() > 0


def _rows_of(form: str, block: np.ndarray, age_count: int) -> np.ndarray:
    """Return the rows of a block that hold this form's parameters."""
    first, count = {
        "by_age": (0, age_count),
        "logistic": (age_count, 2),
        "dome": (age_count + 2, 4),
    }[form]
    return block[first : first + count]


def _parameter(row: list[float], if_estimated: dict[str, float]) -> dict[str, object]:
    """Return one parameter's settings: its fixed value, or `if_estimated` with any prior."""
    value, phase, strength, cv = row
    if phase <= 0:
        return {"fixed": value}
    if strength > 0 and value > 0:
        return {**if_estimated, "prior": {"median": value, "sd": float(penalty_sd(cv, strength))}}
    return dict(if_estimated)


def _parameters_by_age(
    rows: np.ndarray, ages: np.ndarray, is_seen: np.ndarray
) -> dict[str, dict[str, object]]:
    """Return the settings of each age that is seen, and is not fixed at zero."""
    is_used = is_seen & ((rows[:, 0] > 0) | (rows[:, 1] > 0))
    used = dict(zip(map(str, ages[is_used]), rows[is_used].tolist(), strict=True))
    if (rows[is_used, 1] <= 0).any():
        return {age: _parameter(row, {"upper": 1.0}) for age, row in used.items()}
    # The fit then fixes one age at 1 to set the scale, so the others must be free to pass it.
    return {age: settings for age, row in used.items() if (settings := _parameter(row, {}))}


def _logistic_curve(form: str, values: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """Return `1 / (1 + exp(-(age - a50) / width))`, scaled to a peak of 1.

    A dome multiplies that by a second logistic, which falls with age.
    """
    logits = [(ages - values[0]) / values[1]]
    if form == "dome":
        logits.append((values[2] - ages) / values[3])
    log_curve = -np.logaddexp(0, -np.array(logits)).sum(axis=0)
    return np.exp(np.maximum(log_curve - log_curve.max(), -600))
