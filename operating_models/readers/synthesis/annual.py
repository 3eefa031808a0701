"""The annual model, without movement, that has a run's own numbers at age.

Natural mortality stays the run's. F at each age is what then leaves the run's survivors, shared
among the fleets as its dead catch is. For a run that is already annual, this changes nothing.

Arrays of the run are `[year, season, part, age]`, and those of the model `[year, group, age]`.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

from operating_models.checks import InputError
from operating_models.readers.building import first_year_of
from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.population import ROUNDING, Population, filled, ratio
from operating_models.readers.synthesis.selectivity import AtAge
from operating_models.stock import Fleet

# Stands for no fishing where only the shape of selectivity is wanted, and for no M or recruits.
SLIGHT = 1e-12


class Annual:
    """A `population` in groups that do not mix.

    Attributes:
        merged: Of "area" and "sex", those between which fish pass in the run.
        members: `[group, part]`, 1 where a part belongs.
        total: The run's Z over each season.
        reaching: The fish of each part at the start of each season, for one of its group's at the
            start of the year.
        numbers: At the start of the year, or for recruits when they settle.
        mortality: M, and `fishing` the F of all fleets.
    """

    def __init__(self, population: Population, fleets: dict[Gear, AtAge]) -> None:
        self.population, self._fleets = population, fleets
        present = population.is_present[None]
        natural, self._effort = population.mortality * present, {}
        for gear in fleets:
            if ((effort := population.effort(gear)) < 0).any():
                raise InputError(f"the F of {gear.name} is negative in TIME_SERIES")
            pattern = filled(ratio(effort, effort.sum(axis=1, keepdims=True), np.nan))
            pattern = np.where(np.isnan(pattern), population.durations[None], pattern)
            self._effort[gear] = np.where(
                effort.any(axis=1, keepdims=True), effort, SLIGHT * pattern
            )
        killing = present * sum(self._met(gear) * own.dead for gear, own in fleets.items())
        fished = -np.log1p(-np.minimum(killing, 1 - SLIGHT)) if population.is_pope else killing
        self.total = natural + fished
        self.merged = self._mixing()
        self.groups, self.members = self._grouped(self.merged)

        floored = population.numbers + 1e-300
        self._shares = floored / self._spread(self._by_group(floored))
        left = self._by_group(self._shares * np.exp(-natural))
        taken = self._by_group(self._shares * np.exp(-natural) * -np.expm1(-fished)) / left
        self._natural, self._fished = -np.log(left), -np.log1p(-np.minimum(taken, 1 - SLIGHT))
        self.mortality = np.maximum(tidy(self._natural.sum(axis=1)), 1e3 * SLIGHT)
        self.fishing = self._fished.sum(axis=1)
        steps = self._natural + self._fished
        self.reaching = present * self._shares * self._spread(np.exp(steps - steps.cumsum(axis=1)))
        self.numbers = self._entering(self.members)

        self.exposure = self.reaching * mean_survival(self.total)
        if population.is_pope:
            self.exposure = self.reaching * np.exp(-natural / 2)
        # What a fish exposed in the run is worth as annual F. It is alike for all fleets.
        self._worth = ratio(self.fishing, self.summed(self.exposure * killing), 0.0)
        self._mean = mean_survival(self.mortality + self.fishing)
        self._worth = np.where(self._worth > 0, self._worth, 1 / self._mean)

    @property
    def is_converted(self) -> bool:
        """Whether the run's dynamics are not this model's."""
        return bool(self.merged) or self.population.is_pope or len(self.population.durations) > 1

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Over seasons and the parts of each group."""
        return self._by_group(values).sum(axis=1)

    def at_start(self, values: np.ndarray) -> np.ndarray:
        """The mean over each group's fish on 1 January. Zero for those that are yet to settle."""
        return tidy(self._by_group(self.reaching * values)[:, 0])

    def fishing_before(self, season: int, share: float) -> np.ndarray:
        """The F that has acted by a `share` of the way through a `season`."""
        return self._fished[:, :season].sum(axis=1) + share * self._fished[:, season]

    def alive(self, season: int, share: float | None) -> np.ndarray:
        """As `reaching`, at a `share` of one `season`, or if None as its catches see them."""
        alive = self.exposure if share is None else self.reaching * np.exp(-share * self.total)
        return alive * (np.arange(alive.shape[1]) == season)[None, :, None, None]

    def fleet(self, gear: Gear) -> tuple[Fleet, np.ndarray]:
        """A fleet over all the run's ages, and its yearly F."""
        parts, population = self._fleets[gear], self.population
        by_season = self.exposure * self._met(gear)
        met, effort = self.summed(by_season), self._effort[gear].sum(axis=1)
        selectivity = self._worth * met / effort[:, None, None]
        fishing = population.effort(gear).sum(axis=1)
        if self.is_converted:
            apical = selectivity.max(axis=(1, 2))
            selectivity, fishing = ratio(selectivity, apical[:, None, None], 0.0), fishing * apical

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            plain = ratio(self.summed(self.reaching * values), self.summed(self.reaching), 0.0)
            return ratio(self.summed(weights * values), self.summed(weights), plain)

        kept, dead = mean(parts.kept, by_season), mean(parts.dead, by_season)
        dying = np.where(kept < 1 - 1e-9, (dead - kept) / np.maximum(1 - kept, 1e-9), 1.0)
        is_bycatch = gear.kind == "bycatch"
        weight = mean(parts.weight, by_season * parts.dead)
        if not is_bycatch:
            weight = mean(parts.kept_weight, by_season * parts.kept)
        if (kept < 1 - ROUNDING).any():
            landed = (self.numbers * met * (dead if is_bycatch else kept) * weight).sum(axis=(1, 2))
            weight = weight * self._heavier(gear, landed)[:, None, None]
        # The annual model's catch has other numbers if fishing is seasonal, but the same weight.
        weight = weight / (self._worth * self._mean)
        fleet = Fleet(
            gear.name,
            tidy(selectivity),
            "weight" if gear.by_weight else "numbers",
            is_bycatch,
            tidy(kept).clip(0, 1),
            tidy(dying, 7).clip(0, 1),
            tidy(weight),
            first_year_of(population.years, fishing),
        )
        return fleet, fishing

    def _heavier(self, gear: Gear, landed: np.ndarray) -> np.ndarray:
        """By year, the run's weight of the catch over ours, for a fleet that discards.

        The report gives the weights of the fish that are met, but not of those that are kept.
        """
        if f"retain(b):_{gear.number}" not in self.population.series:
            return np.ones(len(landed))
        stated = self.population.catch(gear, by_weight=True)
        ratios = np.nan_to_num(filled(ratio(stated, landed * (stated > 0), np.nan)), nan=1.0)
        return np.where(np.abs(ratios - 1) > ROUNDING, ratios, 1.0)

    def _met(self, gear: Gear) -> np.ndarray:
        return self._effort[gear][:, :, None, None] * self._fleets[gear].selectivity

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        return self.members @ values

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return self.members.T @ values

    def _grouped(self, merged: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
        parts = self.population.parts
        dropped = [*merged, *["morph"] * ("sex" in merged)]
        labels = parts.drop(columns=dropped)
        places = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
        groups = labels.drop_duplicates().reset_index(drop=True)
        return groups, (np.arange(len(groups))[:, None] == places[None, :]).astype(float)

    def _entering(self, members: np.ndarray) -> np.ndarray:
        population = self.population
        is_first = population.is_present.cumsum(axis=0) == 1
        numbers = members @ (population.numbers * is_first[None]).sum(axis=1)
        # A morph that settles at a later age than another waits, unharmed, in the ages between.
        waiting = members @ population.is_present.any(axis=0) == 0
        for age in reversed(range(numbers.shape[2] - 1)):
            later = np.concatenate([numbers[1:, :, age + 1], numbers[-1:, :, age + 1]])
            numbers[:, :, age] = np.where(waiting[None, :, age], later, numbers[:, :, age])
        return numbers

    def _mixing(self) -> tuple[str, ...]:
        """The least merging after which each group's survivors are next season's numbers."""
        population = self.population
        numbers = population.numbers[: population.past]
        left = numbers * np.exp(-self.total[: population.past])
        aged = np.concatenate([left[:-1, -1, :, :-2], left[:-1, -1, :, -2:].sum(2)[..., None]], 2)
        present = population.is_present
        gaps = [
            ((numbers[1:, 0, :, 1:] - aged) * present[None, -1, :, :-1], aged),
            ((numbers[:, 1:] - left[:, :-1]) * present[None, :-1], left[:, :-1]),
        ]

        @functools.cache
        def worst(merged: tuple[str, ...]) -> float:
            members = self._grouped(merged)[1]
            shares = (
                ratio(np.abs(members @ gap), whole.sum(axis=-2, keepdims=True), 0.0)
                for gap, whole in gaps
            )
            return max(own.max(initial=0.0) for own in shares)

        varied = tuple(key for key in ("area", "sex") if population.parts[key].nunique() > 1)
        enough = max(2 * ROUNDING, 5 * worst(varied))
        choices = [(), *((key,) for key in varied), varied]
        return next((own for own in choices if worst(own) <= enough), ())


def mean_survival(total: np.ndarray) -> np.ndarray:
    """Mean numbers over a period with this `total` mortality, for one fish at its start."""
    return ratio(-np.expm1(-total), total, 1.0)


def tidy(values: Any, digits: int = 10) -> np.ndarray:
    """Rounded, so that what is alike in several years of the run stays exactly alike."""
    values = np.where(np.abs(values) < 1e-200, 0.0, values)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values) + (values == 0))))
    return np.round(values * scale) / scale
