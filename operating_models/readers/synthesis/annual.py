"""The annual model, without movement, that has a Stock Synthesis run's own numbers at age.

Natural mortality stays the run's. F at each age is what then leaves the run's survivors, shared
among the fleets as its dead catch is. For a run that is already annual, this changes nothing.

A `RunArray` is by the run's seasons and subpopulations, and a `ModelArray` by the model's groups.
A subpopulation is one morph in one area. A fleet meets the fish that it selects, whether it then
keeps or releases them.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import Float

from operating_models.checks import InputError
from operating_models.gears import Fleet
from operating_models.readers.building import first_year_of
from operating_models.readers.synthesis.gears import Gear
from operating_models.readers.synthesis.population import (
    ROUNDING,
    RunArray,
    RunPopulation,
    gaps_filled,
    ratio,
)
from operating_models.readers.synthesis.selectivity import GearAtAge

# Stands for no fishing where only the shape of selectivity is wanted, and for no M or recruits.
SLIGHT = 1e-12
_LEAST_DISCARDS = 1e-3  # as a share of landings, below which the report's rounding hides them

ModelArray = Float[np.ndarray, "year group age"]


class AnnualModel:
    """A run's `population` in whole years, and in groups that do not mix.

    Attributes:
        merged: Those of "area" and "sex" between which fish pass in the run.
        groups: A row of labels for each group.
        members: `[group, subpopulation]`, 1 where it belongs.
        total_mortality: The run's Z over each season.
        reaching: The fish of each subpopulation at the start of each season, for each fish of its
            group at the start of the year.
        exposure: The same, for the numbers that the season's catches are taken from.
        numbers: The fish at the start of the year, or for recruits when they settle.
        mortality: The model's M.
        fishing: The model's F, of all fleets together.
    """

    def __init__(self, population: RunPopulation, fleets: dict[Gear, GearAtAge]) -> None:
        self.population, self._fleets = population, fleets
        present = population.is_present[None]
        natural = population.mortality * present
        self._effort = {gear: _effort_in_every_year(population, gear) for gear in fleets}
        killing = present * sum(
            self._encounter_rate(gear) * at_age.dead for gear, at_age in fleets.items()
        )
        fished = -np.log1p(-np.minimum(killing, 1 - SLIGHT)) if population.is_pope else killing
        self.total_mortality = natural + fished
        self.merged = self._least_merging()
        self.groups, self.members = self._groups_merging(self.merged)

        # A group's M and F in a season are those that give the survival of its fish together.
        floored = population.numbers + 1e-300
        shares = floored / self._to_subpopulations(self._by_group(floored))
        left = self._by_group(shares * np.exp(-natural))
        taken = self._by_group(shares * np.exp(-natural) * -np.expm1(-fished)) / left
        seasonal_m, self._seasonal_f = -np.log(left), -np.log1p(-np.minimum(taken, 1 - SLIGHT))
        self.mortality = np.maximum(tidy(seasonal_m.sum(axis=1)), 1e3 * SLIGHT)
        self.fishing = self._seasonal_f.sum(axis=1)
        seasonal_z = seasonal_m + self._seasonal_f
        self.reaching = (
            present
            * shares
            * self._to_subpopulations(np.exp(seasonal_z - seasonal_z.cumsum(axis=1)))
        )
        self.numbers = self._entering_numbers()

        if population.is_pope:
            self.exposure = self.reaching * np.exp(-natural / 2)
        else:
            self.exposure = self.reaching * mean_survival(self.total_mortality)
        # The annual F for each share of a group that the run kills. It is alike for all fleets.
        f_per_death = ratio(self.fishing, self.summed(self.exposure * killing), 0.0)
        self._mean_survival = mean_survival(self.mortality + self.fishing)
        self._f_per_death = np.where(f_per_death > 0, f_per_death, 1 / self._mean_survival)

    @property
    def is_converted(self) -> bool:
        """Return whether the run has dynamics that the annual model can only approximate."""
        return bool(self.merged) or self.population.is_pope or len(self.population.durations) > 1

    def summed(self, values: RunArray) -> ModelArray:
        """Sum the run's values over seasons, and over the subpopulations of each group."""
        return self._by_group(values).sum(axis=1)

    def at_start(self, values: RunArray) -> ModelArray:
        """Average `values` over each group's fish on 1 January. It is 0 if none has settled."""
        return tidy(self._by_group(self.reaching * values)[:, 0])

    def fishing_before(self, season: int, share: float) -> ModelArray:
        """Return the F that has acted by a `share` of the way through a `season`."""
        return self._seasonal_f[:, :season].sum(axis=1) + share * self._seasonal_f[:, season]

    def alive(self, season: int, share: np.ndarray | float | None) -> RunArray:
        """Return the survivors at a `share` of one `season`, per fish of their group on 1 January.

        If `share` is None, they are the numbers that the season's catches are taken from. Other
        seasons have zeros.
        """
        alive = (
            self.exposure
            if share is None
            else self.reaching * np.exp(-share * self.total_mortality)
        )
        return alive * (np.arange(alive.shape[1]) == season)[None, :, None, None]

    def fleet(self, gear: Gear) -> tuple[Fleet, np.ndarray]:
        """Return the model's fleet for a gear, over all the run's ages, and its yearly F."""
        at_age, population = self._fleets[gear], self.population
        by_season = self.exposure * self._encounter_rate(gear)
        met, effort = self.summed(by_season), self._effort[gear].sum(axis=1)
        selectivity = self._f_per_death * met / effort[:, None, None]
        fishing = population.effort(gear).sum(axis=1)
        if self.is_converted:
            apical = selectivity.max(axis=(1, 2))
            selectivity, fishing = ratio(selectivity, apical[:, None, None], 0.0), fishing * apical

        def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
            """Average over a group's fish by these `weights`, or by numbers if they are all 0."""
            plain = ratio(self.summed(self.reaching * values), self.summed(self.reaching), 0.0)
            return ratio(self.summed(weights * values), self.summed(weights), plain)

        kept, dead = mean(at_age.kept, by_season), mean(at_age.dead, by_season)
        discard_mortality = np.where(
            kept < 1 - 1e-9, (dead - kept) / np.maximum(1 - kept, 1e-9), 1.0
        )
        is_bycatch = gear.kind == "bycatch"
        weight = mean(at_age.weight, by_season * at_age.dead)
        if not is_bycatch:
            weight = mean(at_age.kept_weight, by_season * at_age.kept)
        discard_weight = None
        # The annual model's catch has other numbers if fishing is seasonal, but the same weight.
        # So weights are divided by its fish caught for each that the run catches.
        catch_number_ratio = self._f_per_death * self._mean_survival
        if (kept < 1 - ROUNDING).any():
            fish_met = self.numbers * met
            landed = (fish_met * (dead if is_bycatch else kept) * weight).sum(axis=(1, 2))
            weight = weight * self._landed_weight_ratio(gear, landed)[:, None, None]
            if not is_bycatch:
                released = mean(at_age.released_weight, by_season * (1 - at_age.kept))
                shares = {"dead": dead - kept, "sel": 1 - kept}
                ours = {fate: (fish_met * shares[fate] * released).sum((1, 2)) for fate in shares}
                released *= self._discard_weight_ratio(gear, ours)[:, None, None]
                discard_weight = tidy(released / catch_number_ratio)
        fleet = Fleet(
            gear.name,
            tidy(selectivity),
            "weight" if gear.by_weight else "numbers",
            is_bycatch,
            tidy(kept).clip(0, 1),
            tidy(discard_mortality, 7).clip(0, 1),
            tidy(weight / catch_number_ratio),
            first_year_of(population.years, fishing),
            discard_weight=discard_weight,
        )
        return fleet, fishing

    def _landed_weight_ratio(self, gear: Gear, landed: np.ndarray) -> np.ndarray:
        """Return by year the run's weight of the catch over ours, for a fleet that discards.

        Ours is `landed`. It needs this correction because the report gives the weights of the fish
        that are met, but not of those that are kept.
        """
        if f"retain(b):_{gear.number}" not in self.population.series:
            return np.ones(len(landed))
        stated = self.population.catch(gear, by_weight=True)
        return _yearly_ratio(stated, landed * (stated > 0))

    def _discard_weight_ratio(self, gear: Gear, ours: dict[str, np.ndarray]) -> np.ndarray:
        """Return by year the run's weight of a fleet's discards over ours.

        Args:
            ours: The weight of the discards that die ("dead"), and of them all ("sel"). The first
                is matched, unless no discards die.
        """
        population, fate = self.population, "dead" if ours["dead"].any() else "sel"
        if not {f"{key}(b):_{gear.number}" for key in (fate, "retain")} <= {*population.series}:
            return np.ones(len(population.years))
        landed = population.catch(gear, "retain", by_weight=True)
        stated = population.catch(gear, fate, by_weight=True) - landed
        return _yearly_ratio(stated, ours[fate] * (stated > _LEAST_DISCARDS * landed))

    def _encounter_rate(self, gear: Gear) -> np.ndarray:
        """Return the rate at which a fleet meets fish: its effort times its selectivity."""
        return self._effort[gear][:, :, None, None] * self._fleets[gear].selectivity

    def _by_group(self, values: np.ndarray) -> np.ndarray:
        """Sum the subpopulations of each group."""
        return self.members @ values

    def _to_subpopulations(self, values: np.ndarray) -> np.ndarray:
        """Give each subpopulation the values of its group."""
        return self.members.T @ values

    def _groups_merging(self, merged: tuple[str, ...]) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the `groups` and `members` that result from pooling over the labels `merged`."""
        dropped = [*merged, "morph"] if "sex" in merged else [*merged]  # a morph has one sex
        labels = self.population.subpopulations.drop(columns=dropped)
        places = labels.groupby(list(labels), sort=False).ngroup().to_numpy()
        groups = labels.drop_duplicates().reset_index(drop=True)
        return groups, (np.arange(len(groups))[:, None] == places[None, :]).astype(float)

    def _entering_numbers(self) -> ModelArray:
        """Return each group's numbers in the first season of the year in which an age is there."""
        population, members = self.population, self.members
        is_first = population.is_present.cumsum(axis=0) == 1
        numbers = members @ (population.numbers * is_first[None]).sum(axis=1)
        # A morph that settles at a later age than another waits, unharmed, in the ages between.
        waiting = members @ population.is_present.any(axis=0) == 0
        for age in reversed(range(numbers.shape[2] - 1)):
            later = np.concatenate([numbers[1:, :, age + 1], numbers[-1:, :, age + 1]])
            numbers[:, :, age] = np.where(waiting[None, :, age], later, numbers[:, :, age])
        return numbers

    def _least_merging(self) -> tuple[str, ...]:
        """Return which of "area" and "sex" must be pooled, so that no fish pass between groups.

        They are the fewest with which each group's survivors are its next numbers at age.
        """
        population = self.population
        numbers = population.numbers[: population.past_years]
        left = numbers * np.exp(-self.total_mortality[: population.past_years])
        aged = np.concatenate([left[:-1, -1, :, :-2], left[:-1, -1, :, -2:].sum(2)[..., None]], 2)
        present = population.is_present
        gaps = [
            ((numbers[1:, 0, :, 1:] - aged) * present[None, -1, :, :-1], aged),
            ((numbers[:, 1:] - left[:, :-1]) * present[None, :-1], left[:, :-1]),
        ]

        @functools.cache
        def worst(merged: tuple[str, ...]) -> float:
            """Return the largest share of the fish that still passes between groups."""
            members = self._groups_merging(merged)[1]
            shares = (
                ratio(np.abs(members @ gap), whole.sum(axis=-2, keepdims=True), 0.0)
                for gap, whole in gaps
            )
            return max(share.max(initial=0.0) for share in shares)

        varied = tuple(
            key for key in ("area", "sex") if population.subpopulations[key].nunique() > 1
        )
        enough = max(2 * ROUNDING, 5 * worst(varied))
        choices = [(), *((key,) for key in varied), varied]
        return next((merged for merged in choices if worst(merged) <= enough), ())


def _yearly_ratio(stated: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """Return `stated / ours` by year, or exactly 1 where the two differ only by rounding.

    A year in which ours is zero takes the last earlier year's ratio, or else the next year's.
    """
    ratios = np.nan_to_num(gaps_filled(ratio(stated, ours, np.nan)), nan=1.0)
    return np.where(np.abs(ratios - 1) > ROUNDING, ratios, 1.0)


def _effort_in_every_year(population: RunPopulation, gear: Gear) -> np.ndarray:
    """Return a fleet's `[year, season]` effort, made slight and not zero in years without any.

    Such a year keeps the seasonal pattern of a year with fishing, so that it has a selectivity.
    """
    if ((effort := population.effort(gear)) < 0).any():
        raise InputError(f"the F of {gear.name} is negative in TIME_SERIES")
    pattern = gaps_filled(ratio(effort, effort.sum(axis=1, keepdims=True), np.nan))
    pattern = np.where(np.isnan(pattern), population.durations[None], pattern)
    return np.where(effort.any(axis=1, keepdims=True), effort, SLIGHT * pattern)


def mean_survival(total: np.ndarray) -> np.ndarray:
    """Return (1 - exp(-Z)) / Z: the mean numbers over a period, for one fish at its start."""
    return ratio(-np.expm1(-total), total, 1.0)


def tidy(values: np.ndarray, digits: int = 10) -> np.ndarray:
    """Round to significant `digits`, so that what is alike in several years is exactly alike."""
    values = np.where(np.abs(values) < 1e-200, 0.0, values)
    scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values) + (values == 0))))
    return np.round(values * scale) / scale
