"""How one estimator's options apply to data with certain series."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from estimators.optimisers.interface import Box
from estimators.state_space.columns import columns_of, correlated_of, labels_for, tags_of
from estimators.state_space.counts import counted
from estimators.state_space.design import ALIVE, CAUGHT, Columns, Correlated, Data, Design
from estimators.state_space.options import Options
from estimators.state_space.parameters import KINDS, NONE, Parameters
from estimators.state_space.series import series_of
from operating_models import InputError, Observations, Stock
from operating_models.checks import position_of
from operating_models.stock import span

_CENTRES = {"median": 0.0, "mean": -0.5, "mode": 1.0}
_RECRUITMENT = {
    "ricker": ("recruitment_log_alpha", "recruitment_log_beta"),
    "beverton-holt": ("recruitment_log_alpha", "recruitment_log_beta"),
    "hockey-stick": ("recruitment_log_level", "recruitment_log_break"),
    "ar1": ("recruitment_log_level", "recruitment_logit_rho"),
}


def first_aged_year(stock: Stock, data: Any) -> int:
    """The first in which every fleet that had started to fish has ages."""
    starts: dict[str, Any] = {fleet.name: fleet.first_year for fleet in stock.fleets}
    aged = {own.source: own.years[0] for own in data.compositions if own.source in starts}
    late = [year for name, year in aged.items() if year > starts[name]]
    return max(late, default=min(aged.values()))


class Layout:
    """The series, the parameters and the `design` of the model.

    Attributes:
        whole: The estimator's stock.
        stock: That over the modelled years, which start with the first catch at age.
        rows: Where those lie in the whole.
        is_recorded: For each of the whole's years, whether a catch of zero means no fishing.
    """

    def __init__(
        self, whole: Stock, options: Options, tables: dict[str, pd.DataFrame], data: Any
    ) -> None:
        self.whole, self.options, self.parameters = whole, options, Parameters()
        self.series = series_of(whole, options, data)
        unknown = tables.get("missing_catch", {}).get("year", [])
        self.is_recorded = ~np.isin(whole.years, unknown)
        first = first_aged_year(whole, data) if options.first_year is None else options.first_year
        if first not in whole.years[:-2]:
            raise InputError(f"a state-space model needs three years, but would start in {first}")
        self.rows = slice(whole.years.index(first), None)
        self.stock = whole.between(whole.years[self.rows]) if self.rows.start else whole
        self.design = self._design(tables)
        self.names = self.parameters.names()
        self.held = np.full(len(self.names), np.nan)
        for name, value in options.fixed.items():
            place = position_of("parameter in fixed:", name, self.names)
            if self.parameters.kinds[place] == "Md":
                raise InputError(f"fixed.{name}: use density_dependence.{name[2:]}.fixed")
            self.held[place] = self.parameters.estimated(place, value)

    @property
    def labels(self) -> list[tuple[str, int | None]]:
        """The series and the age of each column."""
        return [(own.name, age) for own in self.series for age in own.ages or [None]]

    def data(self, observations: Observations) -> Data:
        """Of a batch."""
        found = counted(self.whole, self.series, observations, self.options.added_fish)
        design, (logs, counts) = self.design, jax.tree.map(lambda own: own[:, self.rows], found)
        is_used = np.append(design.is_fished, np.ones(logs.shape[2] - design.ages, bool))
        is_observed, years = ~np.isnan(logs) & is_used, np.arange(design.years)
        last = np.where(is_observed.any(axis=2), years, 0).max(axis=1)
        if design.tags is not None:
            last = np.maximum(last, design.tags.year[design.tags.is_used].max(initial=0))
        starts, inside = np.cumsum([0, *(own.width for own in self.series)]), []
        for own, start in zip(self.series, starts, strict=False):
            has_row = is_observed[..., start : start + own.width].any(axis=2)
            has_row |= np.isin(self.stock.years, own.options.empty_years) & (years <= last[:, None])
            after, before = (
                np.maximum.accumulate(has_row[:, ::way], 1)[:, ::way] for way in (1, -1)
            )
            inside.append(np.repeat((after & before)[..., None], own.width, axis=2))
        logs = np.where(is_observed, logs, 0.0)
        caught = np.where(is_observed, np.exp(logs), 0.0)[..., : design.ages].sum(axis=2)
        unit = (caught > 0).sum(axis=1) / np.where(caught.any(axis=1), caught.sum(axis=1), 1.0)
        is_missing = np.concatenate(inside, axis=2) & ~is_observed & is_used
        is_closed = self.is_recorded & (np.asarray(observations.catch) == 0).all(axis=-1)
        is_open = 1.0 - is_closed[:, self.rows]
        return Data(logs, is_observed, is_missing, last + 1, unit / 3, is_open, counts)

    def uses(self, data: Data) -> np.ndarray:
        """For a batch, how many observations or transitions each parameter acts on."""
        design, columns, count = self.design, self.design.columns, len(self.names) + 1
        seen, steps = data.is_observed, np.arange(design.years) < data.years[:, None]
        uses = np.zeros((len(seen), count))

        def add(keys: Any, amounts: Any) -> None:
            if keys is not None:
                keys, amounts = np.broadcast_arrays(keys % count, amounts)
                places = keys.reshape(len(seen), -1) + count * np.arange(len(seen))[:, None]
                uses.ravel()[:] += np.bincount(places.ravel(), amounts.ravel(), uses.size)

        for name in ("level", "sd", "power", "extra", "link"):
            add(getattr(columns, f"{name}_key"), seen)
        years = data.years[:, None].astype(float)
        for keys in (design.process_keys, design.f_keys, design.strength_keys):
            add(keys, years)
        if design.f_correlation in ("equal", "ar1"):
            add(design.f_keys[-1:], years * (design.f_states - 2))
        add(design.initial_keys, np.ones_like(years))
        add(design.recruitment_keys[1:], steps[:, 1:, None])
        if (correlated := design.correlated) is not None:
            both = (seen[..., correlated.columns] & correlated.is_used).sum(axis=1)
            add(correlated.distance_keys, both.max(axis=2, keepdims=True))
            add(correlated.loading_keys, np.minimum(both[..., None], both[..., None, :]))
        if (tags := design.tags) is not None:
            for keys in (tags.survival_key, tags.precision_key):
                add(keys, np.ones_like(years) * tags.is_used)
        return uses[:, :-1]

    def box(self, data: Data, vectors: np.ndarray, uses: np.ndarray) -> Box:
        """For a batch. A parameter that no data inform stays where `vectors` has it."""
        ones = np.ones_like(vectors)
        lower, upper, step = (
            ones * self.parameters.column(own) for own in ("lower", "upper", "step")
        )
        held = ones * self.held
        for age, own in self.options.density_dependence.items():
            place = self.names.index(f"Md{age}")
            for target, value in ((lower, own.lower), (upper, own.upper), (held, own.fixed)):
                if value is not None:
                    target[:, place] = max(value, 0.0) / data.strength_unit
        held = np.where(np.isnan(held) & (uses == 0), np.clip(vectors, lower, upper), held)
        lower, upper = (np.where(np.isnan(held), end, held) for end in (lower, upper))
        return Box(lower, upper, step, vectors, np.inf * ones)  # type: ignore[arg-type]

    def _design(self, tables: dict[str, pd.DataFrame]) -> Design:
        stock, options, parameters = self.stock, self.options, self.parameters
        count = len(stock.ages)
        usual = np.minimum(np.arange(count), count - 2).tolist()
        labels = np.array(labels_for("f_states", options.f_states, usual))
        if not (is_fished := labels >= 0).any():
            raise InputError("f_states: no age has one")
        states = np.searchsorted(np.unique(labels[is_fished]), labels)
        columns = columns_of(
            stock, options, self.series, parameters, is_fished, tables.get("weights")
        )
        correlated, f_states = correlated_of(self.series, parameters), int(states.max()) + 1
        tails = options.process_heavy_tails
        if isinstance(tails, list):
            labels_for("process_heavy_tails", tails, usual)
        initial = None
        if options.initial_means:
            if options.f_correlation == "separable":
                raise InputError("initial_means cannot be used with a separable F")
            initial = np.append(
                parameters.labelled("initial_numbers", "", [*range(count)], stock.ages),
                parameters.named("initial_f", *(f"initial_f[state {k}]" for k in range(f_states))),
            )
        cells = _cells(columns, correlated, is_fished)
        pooled: Any = cells["pooled"][1] if "pooled" in cells else []
        together: Any = [] if correlated is None else correlated.columns[:, 0]
        return Design(
            mortality=stock.natural_mortality[:, 0],
            fecundity=stock.fecundity[:, 0],
            spawning_time=np.asarray(stock.spawning_time),
            spawning_shift=stock.share_before_spawning[:, 0] - stock.spawning_time,
            f_state=states,
            is_fished=is_fished,
            f_keys=self._f_keys(np.where(is_fished, states, NONE), f_states),
            f_heavy_tails=np.asarray(options.f_heavy_tails) if options.f_heavy_tails else None,
            process_keys=self._process_keys(),
            process_centres=np.repeat(
                [_CENTRES[c] for c in options.process_centres], [1, count - 1]
            ),
            process_heavy_tails=np.ones(count) * tails if np.any(tails) else None,
            recruitment_keys=self._recruitment_keys(),
            initial_keys=initial,
            strength_keys=self._strength_keys(),
            columns=columns,
            correlated=correlated,
            tags=tags_of(stock, tables["tags"], parameters) if "tags" in tables else None,
            cells=cells,
            pooled_measures=tuple(np.unique(columns.measure[pooled]).tolist()),
            correlated_measures=tuple(np.unique(columns.measure[together]).tolist()),
            f_states=f_states,
            lag=stock.ages[0],
            has_plus_group=options.has_plus_group,
            f_correlation=options.f_correlation,
            recruitment_model=options.recruitment_model,
        )

    def _f_keys(self, states: np.ndarray, count: int) -> np.ndarray:
        options, parameters, ages = self.options, self.parameters, np.array(self.stock.ages)
        if options.f_correlation == "separable":
            if options.f_heavy_tails:
                raise InputError("f_heavy_tails cannot be used with a separable F")
            levels = [f"separable_level[state {state}]" for state in range(count - 1)]
            keys = [parameters.named("separable_level", *levels, "separable_level[mean]")]
            for kind in ("separable_rho", "separable_sd"):
                keys.append(parameters.named(kind, f"{kind}[selectivity]", f"{kind}[mean]"))
            return np.concatenate(keys)
        given = labels_for("f_sds", options.f_sds, [0] * len(ages))
        youngest = [given[int(np.argmax(states == state))] for state in states[states >= 0]]
        by_age = parameters.labelled("sd_f", "", youngest, ages[states >= 0].tolist())
        if NONE in by_age:
            raise InputError("f_sds: every age with an F needs one")
        sds = by_age[np.unique(states[states >= 0], return_index=True)[1]]
        has_rho = options.f_correlation in ("equal", "ar1") and count > 1
        return np.append(sds, parameters.named("rho_f", "rho_f") if has_rho else NONE)

    def _process_keys(self) -> np.ndarray:
        ages, parameters = self.stock.ages, self.parameters
        labels = labels_for("process_sds", self.options.process_sds, [0] + [1] * (len(ages) - 1))
        if NONE in (keys := parameters.labelled("sd_process", "", labels, ages)):
            raise InputError("process_sds: every age needs one")
        if keys[0] not in keys[1:]:
            parameters.rename(keys[0], "sd_recruits")
            if len(set(keys[1:])) == 1:
                parameters.rename(keys[1], "sd_survival")
        return keys

    def _recruitment_keys(self) -> np.ndarray:
        options, years = self.options, np.array(self.stock.years)
        keys = np.full((len(years), 2), NONE)
        if options.recruitment_model == "constant":
            period = np.searchsorted(np.sort(options.recruitment_breaks), years)
            starts = [years[period == own][0] for own in np.unique(period)]
            titles = [
                "recruitment_log_level" + f"[from {own}]" * (len(starts) > 1) for own in starts
            ]
            places = self.parameters.named("recruitment", *titles)
            keys[:, 0] = places[np.unique(period, return_inverse=True)[1]]
        elif names := _RECRUITMENT.get(options.recruitment_model):
            keys[:] = self.parameters.named("recruitment", *names)
        return keys

    def _strength_keys(self) -> np.ndarray | None:
        ages, given = self.stock.ages, self.options.density_dependence
        keys = np.full(len(ages), NONE)
        for age, treatment in sorted(given.items(), key=lambda item: int(item[0])):
            if int(age) not in ages[:-1]:
                raise InputError(f"density_dependence.{age}: it can act at ages {span(ages[:-1])}")
            if treatment.prior is not None:
                raise InputError(f"density_dependence.{age}: a state-space model has no priors")
            treatment.build().check(f"density_dependence.{age}", at_least=KINDS["Md"].lower)
            keys[ages.index(int(age))] = self.parameters.named("Md", f"Md{age}")[0]
        return keys if given else None


def _cells(
    columns: Columns, correlated: Correlated | None, is_fished: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """A column of one age needs only that age's two states, which is much the quickest."""
    years, count = columns.level_key.shape
    is_alone = np.append(is_fished, np.ones(count - len(is_fished), bool))
    if correlated is not None:
        is_alone[correlated.columns] = False
    is_single = np.isin(columns.weights, (0, 1)).all(axis=(0, 2)) & (columns.is_spawning == 0)
    is_single &= (columns.weights.any(axis=0).sum(axis=1) == 1) & columns.weights.any(2).all(0)
    chosen = {
        "catch": is_alone & is_single & (columns.measure == CAUGHT),
        "survey": is_alone & is_single & (columns.measure == ALIVE),
    }
    chosen["pooled"] = is_alone & ~chosen["catch"] & ~chosen["survey"]
    chosen["correlated"] = np.ones(0 if correlated is None else len(correlated.columns), bool)
    return {
        name: (np.tile(np.arange(years), own.sum()), np.repeat(np.flatnonzero(own), years))
        for name, own in chosen.items()
        if own.any()
    }
