"""The error for bad input, and the checks that raise it."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, PyTree

# Numbers as a user may give them: one, a list, an array, or a pandas table with labels.
Values: TypeAlias = (
    ArrayLike | Sequence[float] | Sequence[Sequence[float]] | pd.Series | pd.DataFrame
)


class InputError(ValueError):
    """A setting, file or array cannot be used. The message names it and says why."""


def is_traced(tree: PyTree) -> bool:
    """Return whether any array in `tree` is being traced, so that its values cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def checked(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> Any:
    """Return `value` as a float64 array, refusing it unless finite and in range.

    Traced values pass unchecked, so constructors work under `jit`, `vmap` and `grad`.
    """
    if is_traced(value):
        return jax.numpy.asarray(value, dtype=float)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers") from None
    rules = [("finite", np.isfinite(array))]
    for words, limit, compare in (
        ("above", above, np.greater),
        ("at least", at_least, np.greater_equal),
        ("below", below, np.less),
        ("at most", at_most, np.less_equal),
    ):
        if limit is not None:
            rules.append((f"{words} {limit:g}", compare(array, limit)))
    for rule, holds in rules:
        if not holds.all():
            position = tuple(int(i) for i in np.argwhere(~holds)[0])
            where = f" at position {list(position)}" if position else ""
            hint = percent_hint(array[position], at_most)
            raise InputError(f"{name} must be {rule}, but is {array[position]:g}{where}{hint}")
    return array


def percent_hint(value: float, at_most: float | None) -> str:
    """Return the end of a message about a share that is above 1, if it could be a percentage."""
    is_percent = at_most == 1 and 2 <= value <= 100
    return f". If that is in percent, write {value / 100:g}" if is_percent else ""


def checked_number(name: str, value: object, **limits: float) -> Any:
    """Return `value` as `checked` does, refusing it unless it is a single number."""
    array = checked(name, value, **limits)
    if array.ndim:
        raise InputError(f"{name} must be one number, but has shape {array.shape}")
    return array


def checked_count(name: str, value: object) -> int:
    """Return `value`, refusing anything but a whole number of 1 or more."""
    if not isinstance(value, int | np.integer) or value < 1:
        raise InputError(f"{name}: must be a whole number, 1 or more, but is {value!r}")
    return int(value)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of the `known` names, or else lists them."""
    names = list(known)
    close = difflib.get_close_matches(name, names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    return f"Choose from {', '.join(map(repr, names))}." if names else "There are none."


def position_of(kind: str, name: str, known: Sequence[str]) -> int:
    """Return where `name` stands among the `known` names of some `kind` of thing."""
    if name not in known:
        raise InputError(f"unknown {kind} {name!r}. {suggestion(name, known)}")
    return list(known).index(name)


def require_unique(kind: str, names: Sequence[str]) -> None:
    """Refuse a name that is used twice."""
    for position, name in enumerate(names):
        if name in names[:position]:
            raise InputError(f"{kind} {name!r} is given twice")


def listing(items: Sequence[str]) -> str:
    """Return the items in words: `a`, `a and b`, or `a, b and c`."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


@contextlib.contextmanager
def naming(origin: str, key: str) -> Iterator[None]:
    """Put the file and the key before the message of any bad input."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{origin}: {key}: {error}") from None
