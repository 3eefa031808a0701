"""Selectivity as a function of parameters, in blocks of years."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from estimators.parameters import Parameter, treatment_of
from estimators.stacked_series import stack
from operating_models import InputError, Stock
from operating_models.checks import position_of
from operating_models.stock import span

Form = Literal["logistic", "dome", "by_age"]
_CURVES = {
    "logistic": ("a50", "width"),
    "dome": ("a50", "width", "a50_falling", "width_falling"),
}
_LEAST_WIDTH, _LEAST_SELECTIVITY = 0.05, 1e-6
# Each parameter has a prior this wide about its start, on its own scale or its log, so that a
# part of a curve which no data reach still has a minimum.
_WEAK_SD = 10.0


class Selectivity(eqx.Module):
    """The form of one fleet's or survey's selectivity in some years.

    It stays zero wherever the stock's own is zero.

    Args:
        form: "logistic" is `1 / (1 + exp((a50 - age) / width))`. "dome" multiplies that by a
            falling one, with `a50_falling` and `width_falling`. Both are scaled to a peak of 1.
            "by_age" has a parameter for each age, which starts at the stock's value. Unless one is
            fixed, the oldest of the most selected ages is fixed at 1.
        years: Those that it applies to. All if None. Years in no block keep the stock's values.
        parameters: Treatments by name, or for "by_age" by age.
        flat_from: With "by_age", older ages share this age's value.
    """

    form: Form = eqx.field(static=True)
    years: tuple[int, ...] | None = eqx.field(static=True)
    parameters: dict[str, Parameter]
    flat_from: int | None = eqx.field(static=True)

    def __init__(
        self,
        form: Form,
        years: Sequence[int] | None = None,
        parameters: Mapping[str, Parameter] | Mapping[int, Parameter] | None = None,
        flat_from: int | None = None,
    ) -> None:
        position_of("form of selectivity", form, [*_CURVES, "by_age"])
        if flat_from is not None and form != "by_age":
            raise InputError("flat_from is for selectivity by age")
        self.form, self.flat_from = form, flat_from
        self.years = None if years is None else tuple(int(year) for year in years)
        self.parameters = {str(name): treatment for name, treatment in (parameters or {}).items()}


class _Block(eqx.Module):
    """A `Selectivity` checked against a stock.

    Attributes:
        label: Tells it from the gear's other blocks in names, such as "from 1990: ".
        names: Its parameters, such as "a50", or for "by_age" the ages.
        rows: Flags the stock's years to which it applies.
        limits: Each parameter's lower bound, start and upper bound. They are logs, except for an
            age at 50%.
    """

    gear: str = eqx.field(static=True)
    form: str = eqx.field(static=True)
    label: str = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    rows: tuple[bool, ...] = eqx.field(static=True)
    treatments: tuple[Parameter, ...]
    limits: Float[np.ndarray, "three parameter"]


class EstimatedSelectivity(eqx.Module):
    """All the selectivity that a fit estimates.

    Attributes:
        links: A `(survey, fleet)` pair for each survey that has a fleet's selectivity.
    """

    blocks: tuple[_Block, ...]
    links: tuple[tuple[str, str], ...] = eqx.field(static=True)

    def __init__(
        self, stock: Stock, given: Mapping[str, Selectivity | Sequence[Selectivity] | str]
    ) -> None:
        blocks, links = [], []
        for gear, forms in given.items():
            stock.gear(gear)
            if isinstance(forms, str):
                position_of("survey", gear, stock.survey_names)
                position_of(f"fleet for {gear!r} to follow:", forms, stock.fleet_names)
                links.append((gear, forms))
                continue
            listed = [*forms] if isinstance(forms, list | tuple) else [forms]
            gear_blocks = [_block(stock, gear, form) for form in listed]
            if (np.sum([block.rows for block in gear_blocks], axis=0) > 1).any():
                raise InputError(f"selectivity of {gear!r}: two blocks share a year")
            blocks += gear_blocks
        self.blocks, self.links = tuple(blocks), tuple(links)

    @property
    def names(self) -> list[str]:
        """A label for each parameter."""
        return [
            f"selectivity_{block.gear}[{block.label}{'age ' if name.isdigit() else ''}{name}]"
            for block in self.blocks
            for name in block.names
        ]

    def limits(self) -> Float[Array, "three parameter"]:
        """Return the lower bounds, starting values and upper bounds of all its parameters."""
        return jnp.concatenate([jnp.zeros((3, 0)), *(block.limits for block in self.blocks)], 1)

    def schedules(self, stock: Stock, values: Array) -> dict[str, Array]:
        """Return, by fleet or survey, the selectivity that `values` stand for."""
        schedules: dict[str, Array] = {}
        if gears := list(dict.fromkeys(block.gear for block in self.blocks)):
            blocks = sorted(self.blocks, key=lambda block: block.form == "by_age")
            applies = np.array(
                [
                    [np.multiply(block.rows, block.gear == gear) for block in blocks]
                    for gear in gears
                ]
            )
            curves = jnp.einsum(
                "gby,ba->gya", applies.astype(float), self._curves(stock.ages, values)
            )
            known = stack([stock.gear(gear).selectivity for gear in gears])
            inside = np.asarray(applies.any(axis=1))[:, :, None, None] & (known > 0)
            estimated = jnp.unstack(jnp.where(inside, curves[:, :, None], known))
            schedules = dict(zip(gears, estimated, strict=True))
        for survey, fleet in self.links:
            followed = schedules.get(fleet, stock.gear(fleet).selectivity)
            schedules[survey] = jnp.where(stock.gear(survey).selectivity > 0, followed, 0.0)
        return schedules

    def penalty(self, values: Array) -> Scalar:
        """Return the negative log of its parameters' priors: a weak one on each, and any given."""
        total = jnp.sum(((values - self.limits()[1]) / _WEAK_SD) ** 2) / 2
        every = [
            pair
            for block in self.blocks
            for pair in zip(block.names, block.treatments, strict=True)
        ]
        for place, (name, treatment) in enumerate(every):
            if treatment.prior is not None:
                value = values[place]
                total += treatment.prior.penalty(
                    value if name.startswith("a50") else jnp.exp(value)
                )
        return total

    def _curves(self, ages: range, values: Array) -> Float[Array, "block age"]:
        """Return each block's selectivity at age, with the blocks "by_age" last.

        All are worked out at once, so that more blocks need no more compiled code.
        """
        firsts = np.cumsum([0, *(len(block.names) for block in self.blocks)])
        limbs, by_age, curves = [], [], []
        for first, block in zip(firsts, self.blocks, strict=False):
            if block.form == "by_age":
                columns = np.array(ages) - int(block.names[0])
                by_age.append(first + columns.clip(0, len(block.names) - 1))
            else:  # a logistic repeats its rising limb in place of a falling one
                limbs.append(first + np.arange(4) % len(block.names))

        def at(places: np.ndarray | list[np.ndarray]) -> Array:
            """Return `values[places]` as a product, whose derivative compiles to one kernel."""
            return jnp.tensordot(np.eye(values.size)[np.array(places)], values, 1)

        if limbs:
            a50, log_width, a50_falling, log_width_falling = at(np.transpose(limbs)[:, :, None])
            each = np.array(ages, float)[None, :]
            logs = jax.nn.log_sigmoid((each - a50) / jnp.exp(log_width))
            # The places of a dome's parameters span 3, and those of a logistic 1.
            if (is_dome := np.ptp(limbs, axis=1)[:, None] > 1).any():
                falling = jax.nn.log_sigmoid((a50_falling - each) / jnp.exp(log_width_falling))
                logs += jnp.where(is_dome, falling, 0.0)
            curves.append(logs - logs.max(axis=1, keepdims=True))
        return jnp.exp(jnp.concatenate([*curves, at(by_age)] if by_age else curves))


def _block(stock: Stock, gear: str, form: object) -> _Block:
    """Check one block of a fleet or survey against the stock, and set its bounds and starts."""
    name, ages = f"selectivity of {gear!r}", stock.ages
    if not isinstance(form, Selectivity):
        raise InputError(f"{name} must be a Selectivity, a list of them, or the name of a fleet")
    years = stock.years if form.years is None else form.years
    if not years or not set(years) <= set(stock.years):
        raise InputError(f"{name}: a block's years must lie within {span(stock.years)}")
    rows = np.isin(stock.years, years)
    known = np.asarray(stock.gear(gear).selectivity)[rows].max(axis=1).mean(axis=0)
    if not known.any():
        raise InputError(f"{name}: the stock's is zero at every age, so it would stay zero")
    defaults = (
        _by_age_defaults(form, ages, known, name)
        if form.form == "by_age"
        else _curve_defaults(form, ages, known)
    )
    for key in form.parameters:
        position_of(f"parameter of the {name}:", key, list(defaults))

    treatments, limits = [], []
    for key, (least, start, most) in defaults.items():
        is_log = not key.startswith("a50")
        treatment = treatment_of(
            f"{name}: {key}", form.parameters.get(key), **({"at_least": 0} if is_log else {})
        )
        lower = least if np.isnan(treatment.lower) else float(treatment.lower)
        upper = most if np.isnan(treatment.upper) else float(treatment.upper)
        if not np.isnan(treatment.fixed):
            lower = upper = float(treatment.fixed)
        first = start if treatment.start is None else float(treatment.start)
        values = np.array([lower, np.clip(first, lower, upper), upper])
        limits.append(np.log(np.maximum(values, _LEAST_SELECTIVITY**2)) if is_log else values)
        treatments.append(treatment)
    label = "" if form.years is None else f"from {min(years)}: "
    return _Block(
        gear,
        form.form,
        label,
        tuple(defaults),
        tuple(rows.tolist()),
        tuple(treatments),
        np.array(limits).T,
    )


class _Limits(NamedTuple):
    """A parameter's default bounds and start, on its natural scale."""

    lower: float
    start: float
    upper: float


def _curve_defaults(form: Selectivity, ages: range, known: np.ndarray) -> dict[str, _Limits]:
    """Return the bounds and start of each parameter of a logistic or a dome, by name.

    It starts near the `known` curve, which is the stock's own selectivity at age.
    """
    first = ages[int(np.argmax(known >= known.max() / 2))]
    width = _Limits(_LEAST_WIDTH, max(0.5, len(ages) / 20), len(ages))
    limits = [
        _Limits(ages[0] - 1, max(first, ages[1]), ages[-1]),
        width,
        _Limits(ages[0] - 1, ages[-1], 2 * ages[-1]),
        width._replace(start=2 * width.start),
    ]
    return dict(zip(_CURVES[form.form], limits, strict=False))


def _by_age_defaults(
    form: Selectivity, ages: range, known: np.ndarray, name: str
) -> dict[str, _Limits]:
    """Return the bounds and start of selectivity at each age, from the stock's `known` values.

    Unless the user fixes an age, the most selected is held at 1. `name` is for messages.
    """
    selected = np.array(ages)[known > 0]
    if form.flat_from is not None and form.flat_from not in selected:
        raise InputError(f"{name}: flat_from must be an age that it selects")
    last = selected[-1] if form.flat_from is None else form.flat_from
    starts = {age: known[ages.index(age)] for age in range(selected[0], last + 1)}
    held = _Limits(1.0, 1.0, 1.0)
    defaults = {
        str(age): _Limits(_LEAST_SELECTIVITY, start / known.max(), np.inf) if start else held
        for age, start in starts.items()
    }
    treatments = [given for given in form.parameters.values() if isinstance(given, Parameter)]
    if not any(np.any(treatment.fixed > 0) for treatment in treatments):
        defaults[str(max(starts, key=lambda age: (starts[age], age)))] = held
    return defaults
